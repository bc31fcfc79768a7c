package mesh

import (
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// validity is the part of a state that says until when this node may answer
// from memory. Peers give a node up after FailAfter of silence; both bounds
// lapse well before that.
type validity struct {
	lastTick   clock.Time
	nextTick   clock.Time
	pauseBound clock.Time // 0.6 FailAfter past lastTick
	wokeAt     clock.Time // the last tick that found pauseBound lapsed, or 0
	waking     bool       // some member has yet to answer a ping sent since wokeAt

	quorumBound clock.Time
	quorumEnd   clock.Time // when the quorum will lapse, or when it did
	newest      []clock.Time
	heardOf     map[ID]clock.Time // when a peer was last in contact with each member
	hops        byte              // left of the questions since the last tick
}

// asleep reports a pause that no tick has dealt with yet.
func (s *state) asleep(now clock.Time) bool { return now >= s.pauseBound }

// advance moves the pause bound, and returns how much of everyone's silence is
// to be forgiven because this node was not listening.
func (s *state) advance(now clock.Time) (slept time.Duration) {
	gap := now.Sub(s.lastTick)
	switch {
	case s.lastTick == 0:
		s.quorumEnd = now
	case s.asleep(now):
		s.wokeAt, s.waking, s.dirty = now, true, true
		s.quorumEnd = max(s.quorumEnd, now)
		slept = time.Duration(clock.Never)
	case gap > 2*s.interval():
		slept = gap - s.interval()
	}
	s.lastTick, s.pauseBound = now, now.Add(s.pace/5*3)
	return slept
}

// pong notes the answer to the ping that was sent at sent.
func (s *state) pong(id ID, serial uint64, sent clock.Time) {
	if !s.current(id, serial) {
		return
	}
	p := s.peers[id]
	// The agreement depends on who is linked, and on whether there is a quorum.
	s.stirred = s.stirred || !p.proven || s.quorumBound <= sent
	p.confirmed, p.proven = sent, true
	s.dirty = s.dirty || p.told != toldSure
}

func (s *state) revalidate(now clock.Time) {
	s.waking = s.waking && !s.answeredSince(s.wokeAt)
	s.quorumBound = s.countQuorum(s.answered, s.answers)
	if s.quorumBound > now {
		s.quorumEnd = s.quorumBound
	} else {
		s.quorumEnd = min(s.quorumEnd, now)
	}
}

// answeredSince reports whether every member that is not given up has answered
// a ping sent at t or later.
func (s *state) answeredSince(t clock.Time) bool {
	for _, p := range s.peers {
		if p.standing != givenUp && p.confirmed < t {
			return false
		}
	}
	return true
}

func (s *state) validUntil() clock.Time {
	if s.waking {
		return 0
	}
	return min(s.pauseBound, s.quorumBound)
}

// noQuorumAt is when callers stop waiting for a missing quorum. A node that
// was paused has not been able to look for one, so it counts from waking. One
// that is in contact with a quorum through its peers is waiting for relays.
func (s *state) noQuorumAt(now clock.Time) clock.Time {
	if s.asleep(now) {
		return clock.Never
	}
	relayed := min(s.countQuorum(s.contact, s.contacts), s.quorumEnd.Add(3*s.longest))
	return max(s.quorumEnd, relayed).Add(s.pace / 4)
}
