package messaging

import (
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// Upstream is a member as a sink sees it: what it has yet to be told, and how far its feed has come.
type Upstream struct {
	Member proto.MemberID
	// Wake is sent when it has something to be told, or has closed.
	Wake Wake

	untold map[proto.Filter]struct{} // filters whose count has changed
	opened bool                      // it has acknowledged the session
	due    bool                      // it is to be asked even if nothing has changed
	closed bool

	at        proto.FeedPosition // of the next item
	known     uint64             // the version of the filters that the next item was picked by
	rivals    rangeSet           // ranges that it speaks for, and is not listened to
	waitingAt clock.Time         // since when its next item has waited for another feed
}

// Closed reports whether the sink has forgotten the member.
func (u *Upstream) Closed() bool { return u.closed }

// Probe has the member asked whether it still knows the session.
func (u *Upstream) Probe() {
	u.due = true
	u.Wake.Send()
}

func (u *Upstream) tell(f proto.Filter) {
	if u.untold == nil {
		u.untold = map[proto.Filter]struct{}{}
	}
	u.untold[f] = struct{}{}
	u.Probe()
}

type rangeSet [slot.Ranges / 64]uint64

func (s *rangeSet) add(id slot.Range)      { s[id/64] |= 1 << (id % 64) }
func (s *rangeSet) remove(id slot.Range)   { s[id/64] &^= 1 << (id % 64) }
func (s *rangeSet) has(id slot.Range) bool { return s[id/64]>>(id%64)&1 != 0 }
