package loading

import (
	"errors"
	"io/fs"
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/proto"
)

// Absent reports whether a loader's error says that there is no such record, and
// nothing else. One that joins ErrNotFound to an outage does not.
func Absent(err error) bool { return errors.Is(err, proto.ErrNotFound) && onlyAbsence(err) }

func onlyAbsence(err error) bool {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		return !slices.ContainsFunc(joined.Unwrap(), func(e error) bool { return e != nil && !onlyAbsence(e) })
	}
	inner := errors.Unwrap(err)
	if errors.Is(inner, proto.ErrNotFound) {
		return onlyAbsence(inner)
	}
	// A loader may keep its source's own word for a miss beside ErrNotFound. The text
	// is that of sql.ErrNoRows and of pgx's, which are not worth linking.
	return errors.Is(err, proto.ErrNotFound) || errors.Is(err, fs.ErrNotExist) || strings.HasSuffix(err.Error(), "no rows in result set")
}

// BatchError returns the error for the callers of a batch loader that has failed. It
// matches all that err does but ErrNotFound, which is true of some keys at most.
func BatchError(err error) error {
	if errors.Is(err, proto.ErrNotFound) {
		return &batchError{err}
	}
	return err
}

type batchError struct{ cause error }

func (e *batchError) Error() string      { return e.cause.Error() }
func (e *batchError) As(target any) bool { return errors.As(e.cause, target) }

func (e *batchError) Is(target error) bool {
	return !errors.Is(target, proto.ErrNotFound) && errors.Is(e.cause, target)
}
