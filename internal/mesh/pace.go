package mesh

import (
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// Members may differ in FailAfter. Whatever a node relies on, such as its quorum
// or a lease, lasts as long as the shorter setting allows, so each may go by its
// own when it waits for that to lapse. A peer of version 1 makes no such
// allowance, and this node makes up for it where its setting is the longer.

// The settings that a peer may have.
const (
	minFailAfter = 10 * time.Millisecond
	maxFailAfter = 24 * time.Hour
)

// tempo is the part of a peer that says what its FailAfter is.
type tempo struct {
	stated time.Duration // in its hello; 0 from version 1
	// Version 1 pings each FailAfter/16 or a little later, which gives it away.
	gap      time.Duration // the least between two pings so far, or 0
	lastPing clock.Time    // on its clock
	pings    int           // on the open link
}

// bounds returns the least and the most that p's FailAfter can be taken for. Both
// are own while nothing says otherwise.
func (t *tempo) bounds(own time.Duration) (least, most time.Duration) {
	guess := 16 * t.gap
	switch {
	case t.stated != 0:
		return t.stated, t.stated
	case guess == 0 || guess >= own && guess <= own+own/32:
		return own, own
	case guess > own:
		return own, guess
	}
	return max(guess-guess/16, minFailAfter), guess
}

// pinged notes the stamp of a ping. The first on a link is out of step.
func (s *state) pinged(id ID, stamp clock.Time) {
	p := s.peers[id]
	gap := stamp.Sub(p.lastPing)
	p.lastPing, p.pings = stamp, p.pings+1
	if p.stated == 0 && p.pings > 2 && gap > 0 && gap < maxFailAfter && (p.gap == 0 || gap < p.gap) {
		p.gap, s.dirty = gap, true
	}
}

// shared returns the FailAfter that p and this node can both count on.
func (s *state) shared(p *peer) time.Duration {
	least, _ := p.bounds(s.failAfter)
	return min(least, s.failAfter)
}

// overstays reports whether p relies on things for longer than this node would
// wait, and returns its FailAfter.
func (s *state) overstays(p *peer) (time.Duration, bool) {
	_, most := p.bounds(s.failAfter)
	return most, p.stated == 0 && most > s.failAfter
}

// patience returns the silence after which p is given up.
func (s *state) patience(p *peer) time.Duration {
	if most, ok := s.overstays(p); ok {
		return most
	}
	if p.stated == 0 {
		return s.failAfter
	}
	return s.shared(p)
}

// lingers reports whether p, which has no link, could still be serving when a
// recovery round that began now had waited for it.
func (s *state) lingers(now clock.Time, p *peer) bool {
	most, ok := s.overstays(p)
	return ok && s.quorum > 1 && now.Sub(p.heard) < most/8*3
}

// mayLease reports whether p is known to give up its near copies within this node's term.
func (s *state) mayLease(p *peer) bool {
	_, long := s.overstays(p)
	return p.stated != 0 || p.gap != 0 && !long
}

// repace finds the shortest and the longest FailAfter among the members.
func (s *state) repace() {
	was := s.pace
	s.pace, s.longest = s.failAfter, s.failAfter
	for _, p := range s.peers {
		least, most := p.bounds(s.failAfter)
		s.pace, s.longest = min(s.pace, least), max(s.longest, most)
	}
	if s.pace < was {
		s.nextTick, s.out.dial = 0, true // which brings the pause bound in
	}
}
