package mesh

import (
	"cmp"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
)

// In a large cluster most links rest: they carry no pings, and their silence counts
// only from a ping that has had no answer. A node pings
//
//   - the members that it monitors, and in turn one of all the others;
//   - one whose reply it awaits, or on whose leases it relies;
//   - one that a peer has come to doubt, or has given up;
//   - everyone after a pause, and when several are overdue, as in a partition.
//
// A peer needs no word of this. Its own pings are answered, and what it relies on it
// renews by them. A quorum needs most members' answers all the time, so then no link rests.

// monitored is how many members a node looks after: those that follow it by id.
const monitored = 2

// watch is the part of a peer that says when it is pinged.
type watch struct {
	pingedAt  clock.Time // the last ping; it is unanswered while confirmed is earlier
	excusedAt clock.Time // when it last owed no answer, on a resting link
	wanted    bool       // a ping is due
	doubtedAt clock.Time // when this node or a peer last said that it was overdue
}

// rota is the part of a state that says whose turn it is.
type rota struct {
	ring    []*peer // by id, from this node's on; nil once the members have changed
	turn    int
	sweptAt clock.Time    // when everyone was last pinged for want of some answers
	usual   time.Duration // that an answer takes, from any member
}

func (s *state) crowded() bool { return len(s.peers) >= proto.Few }

// rests reports whether links may rest.
func (s *state) rests() bool { return s.crowded() && s.quorum <= 1 }

// doubt has a member pinged, on a peer's word.
func (s *state) doubt(now clock.Time, id ID) {
	if p := s.peers[id]; p != nil && now.Sub(p.doubtedAt) > s.pace/4 {
		p.wanted, p.doubtedAt = true, now
	}
}

// timed notes how long an answer took.
func (s *state) timed(took time.Duration) {
	if took = min(took, s.pace); took > s.usual {
		s.usual += (took - s.usual) / 4
	} else {
		s.usual -= (s.usual - took) / 16
	}
}

// slack is how much longer a member of a large cluster is waited for. When all answers
// are slow the cluster is busy, and giving members up would make it busier.
func (s *state) slack() time.Duration {
	if !s.crowded() {
		return 0
	}
	return 4 * s.usual
}

// slackFor adds time for a first link with a member that others have reached.
func (s *state) slackFor(p *peer) time.Duration {
	if p.standing == expected && s.crowded() && p.witnessed() {
		return s.slack() + 2*s.pace
	}
	return s.slack()
}

// takeTurns chooses the resting links that a tick pings for the cluster's sake.
func (s *state) takeTurns(now clock.Time) {
	if s.ring == nil {
		for _, p := range s.peers {
			if p.standing != givenUp {
				s.ring = append(s.ring, p)
			}
		}
		slices.SortFunc(s.ring, func(a, b *peer) int { return cmp.Compare(a.ID-s.self.ID, b.ID-s.self.ID) })
	}
	if s.turn++; len(s.ring) > 0 {
		s.ring[s.turn%min(monitored, len(s.ring))].wanted = true
		if s.turn%2 == 0 {
			s.ring[s.turn/2%len(s.ring)].wanted = true
		}
	}
	overdue := 0
	for _, p := range s.ring {
		if p.link == 0 || p.confirmed >= p.pingedAt || now.Sub(p.heard) < s.pace/4+s.slack() {
			continue
		}
		if overdue++; p.doubtedAt == 0 || now.Sub(p.doubtedAt) > 2*s.pace {
			s.out.report.Doubted, p.doubtedAt = append(s.out.report.Doubted, p.ID), now
		}
	}
	if overdue > 1 && (s.sweptAt == 0 || now.Sub(s.sweptAt) > 2*s.pace) {
		s.sweptAt = now
	}
}

// pingsResting reports whether a tick pings p, whose link may rest. needed says that
// this node's own work depends on it.
func (s *state) pingsResting(now clock.Time, p *peer, needed func() bool) bool {
	if p.confirmed < p.pingedAt || !p.proven { // its silence counts already
		again := p.pingedAt <= s.wokeAt || now.Sub(p.pingedAt) >= s.pace/4+s.slack()
		if again {
			p.pingedAt = now
		}
		return again
	}
	due := p.wanted || p.confirmed < max(s.sweptAt, s.wokeAt) || needed()
	if p.excusedAt, p.wanted = now, false; due {
		p.pingedAt = now
	}
	return due
}
