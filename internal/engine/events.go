package engine

import (
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/mesh"
)

// events receives the mesh's news.
type events struct{ e *Engine }

// Linked tells a new link everything. Its first heartbeat follows, so a node
// that wakes from a pause learns that it has been replaced before it serves.
func (ev events) Linked(s *mesh.Session) mesh.Handler {
	e := ev.e
	l := &link{Session: s, e: e}
	l.feed.init(l)

	e.mu.Lock()
	defer e.mu.Unlock()
	e.enrol(l)
	if !e.mesh.Load().HasQuorum() {
		e.suspectAll()
	}
	p := e.peer(s.Member)
	p.link, p.last, p.announced = l, l, false
	for _, c := range *e.caches.Load() {
		announce(opCache, cacheNotice{Settings: *c.settings.Load(), Declared: c.reading.Load() != nil}, l)
	}
	announce(opClaims, e.allClaims(), l)
	if e.self.plan != nil {
		announce(opPlan, e.self.plan, l)
	}
	e.spawn(l.feed.run)
	e.stir()
	return l
}

// Unlinked stops routing through a link. Whether its peer is gone is for the
// view to say.
func (ev events) Unlinked(s *mesh.Session) {
	e := ev.e
	e.mu.Lock()
	defer e.mu.Unlock()
	if p := e.peers[s.Member.ID]; p != nil && p.link != nil && p.link.Session == s {
		p.link, p.announced, p.unlinkedAt = nil, false, e.clock.Now()
		e.rerouteClaims(p.claims)
	}
	e.stir()
}

// Changed has the control loop read the view.
func (ev events) Changed() { ev.e.stir() }

// enrol gives a link the least used mark. The caller holds e.mu.
func (e *Engine) enrol(l *link) {
	holders := *e.holders.Load()
	var users [holderBits]int
	for i := range users {
		for _, other := range holders {
			if other.mark == 1<<i {
				users[i]++
			}
		}
	}
	l.mark = 1 << slices.Index(users[:], slices.Min(users[:]))
	holders = append(slices.Clone(holders), l)
	e.holders.Store(&holders)
}

// forgetLapsed drops the links that have ended and whose leases have lapsed. The
// caller holds e.mu.
func (e *Engine) forgetLapsed(now clock.Time) {
	lapsed := func(l *link) bool { return l.ended() && now > l.Heard().Add(e.lease) }
	if holders := *e.holders.Load(); slices.ContainsFunc(holders, lapsed) {
		holders = slices.DeleteFunc(slices.Clone(holders), lapsed)
		e.holders.Store(&holders)
	}
}
