package lease

import (
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
)

// Revocation is an owner's wait for holders to give up their copies. It is over
// once each has answered, or can no longer be serving. L stands for a link. The
// zero value waits for nobody, and must not be copied once in use.
type Revocation[L comparable] struct {
	waiting int
	sentAt  clock.Time
	refills []Refill[L]
	first   [2]Refill[L] // room for the usual number
}

// Refill is a holder's request for the next value.
type Refill[L comparable] struct {
	From    L
	Request proto.Refill
}

// Sent notes that the revocation had been queued for so many holders by now.
func (v *Revocation[L]) Sent(holders int, now clock.Time) { v.waiting, v.sentAt = holders, now }

// Over reports whether no holder can be serving a copy.
func (v *Revocation[L]) Over() bool { return v.waiting == 0 }

// Answered notes a holder's reply, which is a refill request or empty.
func (v *Revocation[L]) Answered(from L, reply []byte) {
	v.waiting--
	in := proto.NewReader(reply)
	if q := in.Refill(); !in.Bad() {
		if v.refills == nil {
			v.refills = v.first[:0]
		}
		v.refills = append(v.refills, Refill[L]{from, q})
	}
}

// Silent is called, again and again, for a holder that has not answered. It
// returns when that holder's lease lapses, and counts it out once that has passed.
//
// A lease runs from a ping that the owner has answered, and answers sent after the
// revocation queue behind it. So the lease ends at most one term after the
// revocation, or after the holder was last heard if that was earlier.
func (v *Revocation[L]) Silent(term Term, heard, now clock.Time) (lapsesAt clock.Time) {
	if lapsesAt = term.LapsesAt(min(heard, v.sentAt)); lapsesAt <= now {
		v.waiting--
	}
	return lapsesAt
}

// Refills returns the holders' requests for the next value.
func (v *Revocation[L]) Refills() []Refill[L] { return v.refills }
