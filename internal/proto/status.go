package proto

import (
	"context"
	"fmt"
)

// Status is the outcome of one operation on a range's owner.
type Status uint8

// The statuses. An empty reply reads as the first.
const (
	Retry Status = iota // nothing was applied; ask again, perhaps elsewhere
	OK
	Miss
	Refused // a condition did not hold
	Present // a load is needless
	Full
	TooLarge
	NoReplicas
	Unconfirmed // applied, but too few replicas acknowledged it in time
	Unsaved     // applied, but the disk failed
	Overflow
	Undecodable
	UnknownFunc
	Failed    // the function returned an error
	Alone     // applied, but a lone node has no replica to wait for
	Forgotten // an earlier attempt may have been applied
)

// BeyondCopies says that a write was applied, and that no slot has as many replicas as it asked for.
const BeyondCopies Status = 25

// Applied reports whether a write that ended in s has changed its owner's copy.
func (s Status) Applied() bool {
	return s == OK || s == Unconfirmed || s == Unsaved || s == Alone || s == BeyondCopies
}

// WrongType says that the key holds a collection. Nothing was applied.
const WrongType Status = 16

// Upgrading says that a member which would hold the entry cannot. Nothing was applied.
const Upgrading Status = 22

// These say that a cache which is mirrored between regions cannot take a write. Nothing was applied.
const (
	NotMirrored Status = iota + 32
	TooManyMembers
)

// Err returns the caller's error for a final status.
func (s Status) Err() error {
	switch s {
	case OK, Refused, Present:
		return nil
	case Miss:
		return ErrNotFound
	case Full:
		return ErrFull
	case TooLarge:
		return fmt.Errorf("%w (the entry is over the cache's whole budget)", ErrTooLarge)
	case NoReplicas:
		return ErrNoReplicas
	case Unconfirmed:
		return fmt.Errorf("%w (too few replicas acknowledged it, and WaitReplicas(n) needs n other members that are well: %w)", ErrUnknownOutcome, context.DeadlineExceeded)
	case BeyondCopies:
		return fmt.Errorf("%w (it was applied, but WaitReplicas asks for more replicas than Config.Copies - 1; use WaitInSync, or raise Copies; a wait would end in %w)",
			ErrUnknownOutcome, context.DeadlineExceeded)
	case Alone:
		return fmt.Errorf("%w (it was applied, but a node with no Addr has no replica for WaitReplicas to wait for)", ErrUnknownOutcome)
	case Forgotten:
		return fmt.Errorf("%w (its reply was lost, and its owner no longer has the result)", ErrUnknownOutcome)
	case Unsaved:
		return fmt.Errorf("%w (its owner could not save it; check the disk under Config.Dir)", ErrUnknownOutcome)
	case Overflow:
		return ErrOverflow
	case Undecodable:
		return ErrDecode
	case UnknownFunc:
		return ErrUnknownFunc
	case WrongType:
		return ErrWrongType
	case NotMirrored:
		return fmt.Errorf("%w (region.Mirror merges only values, counters and sets; give this cache region.Invalidate, or keep it within its region)", ErrWrongType)
	case TooManyMembers:
		return fmt.Errorf("%w (one call may change about 8 MiB of a set that is mirrored between regions, or 100,000 short members; use several)", ErrTooLarge)
	case Upgrading:
		return fmt.Errorf("%w (a member that holds the key's slot cannot store this entry)", ErrUpgrading)
	case Retry:
		return ErrUnavailable
	}
	return fmt.Errorf("%w (its owner gave an answer that this release does not know)", ErrUnknownOutcome)
}
