package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/mesh"
)

// The errors of the public API, which documents them.
var (
	ErrNotFound       = errors.New("shoal: key not found; load it from its source, or use GetOrLoad")
	ErrClosed         = errors.New("shoal: the node is not running")
	ErrTooLarge       = codec.ErrTooLarge
	ErrFull           = errors.New("shoal: the cache is full, on the key's owner or a replica, and its policy may evict nothing; delete keys, raise MaxBytes or MaxEntries, or choose another Policy")
	ErrDecode         = codec.ErrDecode
	ErrCrossSlot      = errors.New("shoal: a function's keys must lie in one slot; give them the same {tag}, as in cart:{42} and stock:{42}")
	ErrUnknownFunc    = errors.New("shoal: the keys' owner has no such function, so nothing ran; declare it on every node before Start")
	ErrUnavailable    = errors.New("shoal: the call ended before the key's owner had answered, and nothing was applied; try again, with a context that allows enough time")
	ErrNoQuorum       = mesh.ErrNoQuorum
	ErrNoReplicas     = errors.New("shoal: fewer than MinReplicas replicas are within MaxLag, so nothing was applied; try again once they have caught up, or add nodes")
	ErrUnknownOutcome = errors.New("shoal: the write may or may not last; read the key to find out, or repeat the write if that is safe")
)

// ErrOverflow is the error of an increment that does not fit.
var ErrOverflow = errors.New("shoal: the increment would overflow an int64, so nothing was applied; reset the counter")

var errMalformed = errors.New("malformed message")

// status is the outcome of one operation on a range's owner.
type status uint8

// These travel on the wire.
const (
	statusRetry status = iota // nothing was applied; ask again, perhaps elsewhere
	statusOK
	statusMiss
	statusRefused // a condition did not hold
	statusPresent // a load is needless
	statusFull
	statusTooLarge
	statusNoReplicas
	statusUnconfirmed // applied, but too few replicas acknowledged it in time
	statusUnsaved     // applied, but the disk failed
	statusOverflow
	statusUndecodable
	statusUnknownFunc
	statusFailed // the function returned an error
	statusAlone  // applied, but a lone node has no replica to wait for
)

// These say why an attempt has to wait. They never leave the owner.
const (
	statusGated status = iota + 128
	statusLeased
	statusNeedsRoom
	statusNeedsCredit
)

func (s status) waits() bool { return s >= statusGated }

// err returns the caller's error for a final status.
func (s status) err() error {
	switch s {
	case statusOK, statusRefused, statusPresent:
		return nil
	case statusMiss:
		return ErrNotFound
	case statusFull:
		return ErrFull
	case statusTooLarge:
		return fmt.Errorf("%w (the entry is over the cache's whole budget)", ErrTooLarge)
	case statusNoReplicas:
		return ErrNoReplicas
	case statusUnconfirmed:
		return fmt.Errorf("%w (too few replicas acknowledged it: %w)", ErrUnknownOutcome, context.DeadlineExceeded)
	case statusAlone:
		return fmt.Errorf("%w (it was applied, but a node with no Addr has no replica for WaitReplicas to wait for)", ErrUnknownOutcome)
	case statusUnsaved:
		return fmt.Errorf("%w (its owner could not save it; check the disk under Config.Dir)", ErrUnknownOutcome)
	case statusOverflow:
		return ErrOverflow
	case statusUndecodable:
		return ErrDecode
	case statusUnknownFunc:
		return ErrUnknownFunc
	case statusRetry:
		return ErrUnavailable
	}
	return fmt.Errorf("%w (its owner gave an answer that this release does not know)", ErrUnknownOutcome)
}
