package codec

import (
	"errors"
	"fmt"
	"reflect"
)

var (
	errShort    = errors.New("the bytes end in the middle of a value")
	errLeftover = errors.New("bytes are left over after the value")
	errBareByte = errors.New("found one byte of text")
	errTooDeep  = fmt.Errorf("it is a cycle, or nested over %d levels deep; "+
		"refer to other records by ID, or tag the field that points back `msgpack:\"-\"`", maxDepth)
	errTooLong = fmt.Errorf("%w (the value encodes to over 32 MiB, or is a cycle)", ErrTooLarge)
	errInflate = fmt.Errorf("it would take over %d times its encoded size in memory; "+
		"store a type without the large fields that are left out", inflation)
)

func cannotStore(t reflect.Type, err error) error {
	if errors.Is(err, ErrTooLarge) {
		return errTooLong
	}
	return fmt.Errorf("shoal: cannot store %v: %w", t, err)
}

// cannotRead keeps only the cause's text. A user's decoder may return anything,
// and a failed read must not match ErrNotFound or a context's error.
func cannotRead(t reflect.Type, err error) error {
	cause := err.Error()
	return fmt.Errorf("%w (reading %v: %s)", ErrDecode, t, cause)
}

// fieldError says in which field a failure lies.
type fieldError struct {
	path string
	err  error
}

func (e *fieldError) Error() string { return "field " + e.path + ": " + e.err.Error() }
func (e *fieldError) Unwrap() error { return e.err }

// inField puts name before err's path. A long path keeps its innermost part.
func inField(name string, err error) error {
	const longest = 120
	inner, ok := errors.AsType[*fieldError](err)
	if !ok {
		return &fieldError{name, err}
	}
	if len(inner.path) < longest {
		inner.path = name + "." + inner.path
	}
	return inner
}

// catch, when deferred, turns a panic in a user's method into an error.
func catch(err *error) {
	if r := recover(); r != nil {
		*err = fmt.Errorf("panic: %v", r)
	}
}
