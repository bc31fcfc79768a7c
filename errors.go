package shoal

import "github.com/shoalcache/shoal/internal/proto"

// Match these with [errors.Is]; they are the same whichever node owns the key.
// When the context ended a call, its error matches the context's too.
var (
	// ErrNotFound reports a miss. A loader returns it to say that the source has
	// no such record.
	ErrNotFound = proto.ErrNotFound
	// ErrClosed reports a call before Start, or after Close or Shutdown.
	ErrClosed = proto.ErrClosed
	// ErrTooLarge reports a key over 65,535 bytes, a value over 32 MiB once
	// encoded, too many tags or too long a one, or an entry over its cache's whole budget.
	ErrTooLarge = proto.ErrTooLarge
	// ErrFull reports that the budget is spent and the policy may evict nothing.
	ErrFull = proto.ErrFull
	// ErrDecode reports stored bytes that are not a value of the cache's type.
	ErrDecode = proto.ErrDecode
	// ErrWrongType reports that the key holds another kind of thing than the call
	// works on. Nothing was applied.
	ErrWrongType = proto.ErrWrongType
	// ErrOverflow reports an increment whose result would not fit. Nothing was applied.
	ErrOverflow = proto.ErrOverflow
	// ErrCrossSlot reports a function's keys that lie in different slots, or a
	// function that touched a key outside its call's slot.
	ErrCrossSlot = proto.ErrCrossSlot
	// ErrUnknownFunc reports that the keys' owner has not declared the function.
	// Nothing ran.
	ErrUnknownFunc = proto.ErrUnknownFunc
	// ErrUnavailable reports that no owner answered in time. Nothing was applied.
	ErrUnavailable = proto.ErrUnavailable
	// ErrOverloaded reports a call that was refused at once, because more are waiting
	// than the cluster can serve. Nothing was applied. It also matches [ErrUnavailable].
	ErrOverloaded = proto.ErrOverloaded
	// ErrUpgrading reports that a member, which its text names, runs a release that
	// lacks the feature. Nothing was applied.
	ErrUpgrading = proto.ErrUpgrading
	// ErrNoQuorum reports that this node reaches fewer than [Config.Quorum]
	// members. Nothing was applied.
	ErrNoQuorum = proto.ErrNoQuorum
	// ErrNoReplicas reports that [Config.MinReplicas] is not met. Nothing was applied.
	ErrNoReplicas = proto.ErrNoReplicas
	// ErrUnknownOutcome reports a write that may or may not last: no reply came
	// in time, [WaitReplicas] was not met in time, the disk failed under
	// [FsyncAlways], or only part of a batch could be applied.
	ErrUnknownOutcome = proto.ErrUnknownOutcome
)
