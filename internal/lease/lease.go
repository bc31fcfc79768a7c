// Package lease keeps near copies from going stale. A range's owner has a
// [Grantor], and runs a [Revocation] before it changes a leased key. Every other
// node has a [Holder] for the range, and an [Admission] for each cache that says
// which keys are worth a lease.
//
// They have no lock, clock or I/O. The caller holds the range's lock, except
// where a method says that it needs none.
package lease

import (
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// Term is how long an answered ping keeps all the leases on a link valid.
// Revocations and the answers to pings share one ordered lane, so an answer proves
// that every earlier revocation has been handled.
type Term time.Duration

// HeldUntil returns when a holder stops reading its copies, given when it sent
// the newest ping that was answered. It stops a sixteenth early, in case its clock
// is the slower.
func (t Term) HeldUntil(confirmed clock.Time) clock.Time { return confirmed + clock.Time(t-t/16) }

// LapsesAt returns when an owner may be sure that a holder has stopped reading,
// given when it last heard from it.
func (t Term) LapsesAt(heard clock.Time) clock.Time { return heard.Add(time.Duration(t)) }

// Mask is a set of links. With more than MaskBits links, several share a bit and
// are all asked.
type Mask uint16

// MaskBits is the number of bits in a Mask.
const MaskBits = 11

// Marks is the record of an entry's leases, kept in the entry so that it takes no
// memory of its own.
//
//	bits 0-10   on the owner, the links that may hold a copy
//	bit 11      Revoking
//	bits 12-15  on the owner, the second in which a copy was last known to be read;
//	            on a near copy, how often it has been read
type Marks uint16

const (
	// Revoking is set on an entry that a write is about to replace. The owner
	// does not lease it meanwhile, so the write needs no latch while it revokes.
	// A holder never reads it again, and keeps it only for its place in the store.
	Revoking Marks = 1 << MaskBits
	// OneRead is the marks of a near copy that has been read once.
	OneRead Marks = Revoking << 1
	// ManyReads is where the count of a near copy's reads stops.
	ManyReads = 15
)

// Holders returns the links that may hold a copy.
func (m Marks) Holders() Mask { return Mask(m % Revoking) }

// Without returns m less some holders.
func (m Marks) Without(holders Mask) Marks { return m &^ Marks(holders) }

// ReadAt returns m with the time at which a copy was read.
func (m Marks) ReadAt(now clock.Time) Marks {
	return m%OneRead | Marks(now/clock.Time(time.Second))*OneRead
}

// ReadElsewhere reports whether a copy was read in this second or the last.
func (m Marks) ReadElsewhere(now clock.Time) bool {
	return m.Holders() != 0 && m.ReadAt(now)-m <= OneRead
}

// Reads returns how often a near copy has been read.
func (m Marks) Reads() int { return int(m / OneRead) }
