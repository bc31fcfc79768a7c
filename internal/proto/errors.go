package proto

import (
	"errors"

	"github.com/shoalcache/shoal/internal/codec"
)

// The errors of the public API, which documents them. A function's error is
// matched on another node by its text, so these texts are part of the wire format.
var (
	ErrNotFound       = errors.New("shoal: key not found; load it from its source, or use GetOrLoad")
	ErrClosed         = errors.New("shoal: the node is not running")
	ErrTooLarge       = codec.ErrTooLarge
	ErrFull           = errors.New("shoal: the cache is full, on the key's owner or a replica, and its policy may evict nothing; delete keys, raise MaxBytes or MaxEntries, or choose another Policy")
	ErrDecode         = codec.ErrDecode
	ErrCrossSlot      = errors.New("shoal: a function's keys must lie in one slot; give them the same {tag}, as in cart:{42} and stock:{42}")
	ErrUnknownFunc    = errors.New("shoal: the keys' owner has no such function, so nothing ran; declare it on every node before Start")
	ErrUnavailable    = errors.New("shoal: the call ended before the key's owner had answered, and nothing was applied; try again, with a context that allows enough time")
	ErrNoQuorum       = errors.New("shoal: this node reaches fewer members than Config.Quorum; start more members or restore the network")
	ErrNoReplicas     = errors.New("shoal: fewer than MinReplicas replicas are within MaxLag, so nothing was applied; try again once they have caught up, or add nodes")
	ErrUnknownOutcome = errors.New("shoal: the write may or may not last; read the key to find out, or repeat the write if that is safe")
	ErrOverflow       = errors.New("shoal: the increment would overflow an int64, so nothing was applied; reset the counter")
	ErrWrongType      = errors.New("shoal: the key holds another kind of thing, so nothing was applied; delete the key, or give each kind its own cache name")
	ErrUpgrading      = errors.New("shoal: a member runs a release that lacks this feature, so nothing was applied; try again once every node has been upgraded")

	ErrOverloaded error = overloadedError{}
)

// overloadedError also matches ErrUnavailable, which is what programs that predate it look for.
type overloadedError struct{}

func (overloadedError) Error() string {
	return "shoal: too many calls are waiting, so this one was refused and nothing was applied; back off and try again, or add nodes"
}

func (overloadedError) Is(target error) bool { return target == ErrUnavailable }

// A request that gets no reply fails with exactly one of these.
var (
	// ErrNotSent means that the peer's handler did not get the message and
	// never will, so it is safe to send again.
	ErrNotSent = errors.New("message not delivered")
	// ErrLost means that the peer may have acted on the message.
	ErrLost = errors.New("no reply from the peer")
)

// ErrMalformed is the error of bytes that no node would send or save.
var ErrMalformed = errors.New("malformed message")
