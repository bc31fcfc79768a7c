package mesh

import (
	"encoding/binary"
	"maps"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// A cut and a partition look alike until the links time out, and only the first
// is worth waiting for. So a node with no quorum asks, in its pings, when each
// peer was last in contact with the other members, at first or second hand. A
// peer that is asked asks its own in turn. What is passed on is an age, so no
// rumour keeps itself alive. Only callers' patience rests on this, never a promise.

const (
	maxHops     = 8  // that a question travels; the byte after a ping's stamp holds how many are left
	contactSize = 16 // a member's id and an age, after a pong's stamp
	maxContacts = 512
)

// asked notes a peer's question, which may travel so many hops.
func (s *state) asked(hops byte) { s.hops = max(s.hops, min(hops, maxHops)-1) }

// question returns how far the next ping's is to travel, or 0 if there is none.
func (s *state) question(now clock.Time) (hops byte) {
	if hops, s.hops = s.hops, 0; s.quorumBound <= now.Add(s.interval()) {
		return maxHops
	}
	return hops
}

// contacts yields each member that was in contact lately, and when. Some may be
// too far along a chain to be in the view.
func (s *state) contacts(yield func(ID, clock.Time) bool) {
	for id := range s.heardOf {
		if !yield(id, s.contact(id)) {
			return
		}
	}
	for id, at := range s.answers {
		if s.heardOf[id] == 0 && !yield(id, at) {
			return
		}
	}
}

func (s *state) contact(id ID) clock.Time { return max(s.answered(id), s.heardOf[id]) }

// appendContacts adds to a pong the members that were in contact lately.
func (s *state) appendContacts(b []byte, now clock.Time) []byte {
	for id, at := range s.contacts {
		if now.Sub(at) < s.pace && len(b) < maxContacts*contactSize {
			b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, uint64(id)), uint64(now.Sub(at)))
		}
	}
	return b
}

// contacted takes the list from the answer to a ping that was sent at sent.
func (s *state) contacted(sent clock.Time, list []byte) {
	for ; len(list) >= contactSize && len(s.heardOf) < maxPeers; list = list[contactSize:] {
		id, age := ID(binary.BigEndian.Uint64(list)), time.Duration(binary.BigEndian.Uint64(list[8:]))
		if s.admits(id) && age >= 0 {
			s.heardOf[id] = max(s.heardOf[id], sent.Add(-age))
		}
	}
}

func (s *state) forgetContacts(now clock.Time) {
	maps.DeleteFunc(s.heardOf, func(_ ID, at clock.Time) bool { return now.Sub(at) >= s.pace })
}
