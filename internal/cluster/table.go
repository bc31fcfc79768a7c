package cluster

import (
	"cmp"
	"maps"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/placement"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// Table is what a node knows of the members and their claims. After any event
// the caller collects the ranges to look at again from [Table.Rerouted].
//
// A node hears of a range only from those who hold it. Just after a link comes or
// goes it may therefore know half the story, and quarantines what it is told.
type Table[L Link] struct {
	cfg     Config
	self    *Peer[L]
	peers   []*Peer[L] // everyone alive, and those whose links have yet to end
	byID    map[proto.MemberID]*Peer[L]
	members []*Peer[L] // the view, oldest first
	routes  []Route[L]

	lostAt        clock.Time // when a member last vanished without a goodbye
	quarantinedAt clock.Time // since when this node's own ranges have been, or zero
	replan        bool       // as coordinator: ranges have changed hands unplanned

	viewedAt  clock.Time                 // when the view last changed
	drainedAt clock.Time                 // when a peer was last drained, or zero
	shares    []placement.Share          // of the members in this node's own plan
	driftedAt clock.Time                 // since when the budgets have asked for other shares, or zero
	differed  map[proto.CacheID][]string // the settings on which members have been seen to differ

	rerouted []slot.Range
}

// NewTable returns the table of a node that has heard of nobody.
func NewTable[L Link](cfg Config, self proto.Member) *Table[L] {
	t := &Table[L]{cfg: cfg, byID: map[proto.MemberID]*Peer[L]{}, routes: make([]Route[L], cfg.Ranges), differed: map[proto.CacheID][]string{}}
	t.self = t.peer(self, 0)
	t.self.current, t.self.Condition.Health = true, proto.Well
	return t
}

// Self returns this node.
func (t *Table[L]) Self() *Peer[L] { return t.self }

// Peer returns a live member, or nil.
func (t *Table[L]) Peer(id proto.MemberID) *Peer[L] { return t.byID[id] }

// Peers returns everyone alive. The caller must not change the slice.
func (t *Table[L]) Peers() []*Peer[L] { return t.peers }

// Large reports whether the members are so many that news for all of them is costly.
func (t *Table[L]) Large() bool { return len(t.members) > proto.Few }

// Links returns the links that are up.
func (t *Table[L]) Links() (links []L) {
	for _, p := range t.peers {
		if p.linked() {
			links = append(links, p.Link)
		}
	}
	return links
}

// Route returns what the claims say of a range. The caller must not change it.
func (t *Table[L]) Route(id slot.Range) *Route[L] { return &t.routes[id] }

// Via returns the link on which to call a range's owner, and whether that is
// beyond dispute this node. With neither, calls must wait.
func (t *Table[L]) Via(id slot.Range) (link L, mine bool) {
	if rt := &t.routes[id]; rt.Owner != nil && rt.Owner.current && !rt.disputed {
		return rt.Owner.Link, rt.Owner == t.self
	}
	return link, false
}

// Rerouted returns the ranges whose Via may have changed since the last call.
func (t *Table[L]) Rerouted() (ids []slot.Range) {
	ids, t.rerouted = t.rerouted, nil
	return ids
}

// LostAt returns when a member last vanished without a goodbye, or zero.
func (t *Table[L]) LostAt() clock.Time { return t.lostAt }

func (t *Table[L]) peer(m proto.Member, now clock.Time) *Peer[L] {
	p := t.byID[m.ID]
	if p == nil {
		p = &Peer[L]{Member: m, unlinkedAt: now, claims: map[slot.Range]proto.Claim{}}
		t.peers, t.byID[m.ID] = append(t.peers, p), p
	}
	return p
}

func (t *Table[L]) reroute(id slot.Range, now clock.Time) {
	t.routes[id].update(id, now)
	t.rerouted = append(t.rerouted, id)
}

func (t *Table[L]) rerouteAll(claims map[slot.Range]proto.Claim, now clock.Time) {
	for _, id := range slices.Sorted(maps.Keys(claims)) {
		t.reroute(id, now)
	}
}

// Linked notes a new link with m. Its claims count for little until it repeats them.
func (t *Table[L]) Linked(m proto.Member, link L, now clock.Time) {
	p := t.peer(m, now)
	p.Link, p.newest, p.current = link, link, false
}

// Unlinked stops routing through a member's link. Whether the member is gone is
// for the view to say.
func (t *Table[L]) Unlinked(id proto.MemberID, now clock.Time) {
	if p := t.byID[id]; p != nil && p.linked() {
		var none L
		p.Link, p.current, p.unlinkedAt = none, false, now
		t.rerouteAll(p.claims, now)
	}
}

// SetView takes who is alive, oldest first, and reports whether that changed anything.
func (t *Table[L]) SetView(view []proto.Member, now clock.Time) (changed bool) {
	if !slices.EqualFunc(view, t.members, func(m proto.Member, p *Peer[L]) bool { return m == p.Member }) {
		t.members = t.members[:0]
		for _, m := range view {
			p := t.peer(m, now)
			p.Member, t.members = m, append(t.members, p)
		}
		t.viewedAt = now
		changed, t.replan = true, true // the members may be ones that an outdated plan was made for
	}
	for i := len(t.peers) - 1; i >= 0 && !t.viewIsWhole(); i-- {
		// A link that is still up will end, or its member will be back.
		if p := t.peers[i]; p != t.self && !p.linked() && !slices.Contains(t.members, p) {
			t.peers, changed = slices.Delete(t.peers, i, i+1), true
			t.forget(p, now)
		}
	}
	return changed
}

// viewIsWhole is false while a member that has left the view is still linked.
func (t *Table[L]) viewIsWhole() bool { return len(t.peers) == len(t.members) }

func (t *Table[L]) forget(p *Peer[L], now clock.Time) {
	delete(t.byID, p.ID)
	if none := *new(L); p.newest == none || !p.newest.Left() {
		t.lostAt = now
	}
	// Where it was the rival of another owner, the word of its replicas may still be on its way.
	for id := range p.claims {
		if rt := &t.routes[id]; rt.disputed {
			rt.quarantinedRoot, rt.quarantinedUntil = 0, now.Add(t.cfg.FailAfter/2)
		}
	}
	claims := p.claims
	p.claims = nil
	t.rerouteAll(claims, now)
}

// Hear applies a claim update that came on link. It reports false, and does
// nothing, if that link has been replaced.
func (t *Table[L]) Hear(link L, u proto.ClaimUpdate, now clock.Time) bool {
	p := t.byID[link.Peer()]
	if p == nil || p.Link != link {
		return false
	}
	p.current = true
	t.record(p, u, now)
	return true
}

func (t *Table[L]) record(p *Peer[L], u proto.ClaimUpdate, now clock.Time) {
	var replaced map[slot.Range]proto.Claim
	if u.All {
		replaced, p.claims = p.claims, make(map[slot.Range]proto.Claim, len(u.Claims))
	}
	p.Leaving = u.Leaving
	for _, c := range u.Claims {
		// If a newly linked peer started the range empty, and its owner here has just
		// died, the word of a warm replica may still be on its way.
		if rt := &t.routes[c.Range]; u.All && !c.Orphan && rt.Claim.Timeline != 0 && rt.Claim.Root != c.Root {
			rt.quarantinedRoot, rt.quarantinedUntil = c.Root, now.Add(t.cfg.FailAfter/2)
		}
		if c.Timeline == 0 {
			delete(p.claims, c.Range)
		} else {
			if p.claims[c.Range] = c; !slices.Contains(t.routes[c.Range].claimants, p) {
				t.routes[c.Range].claimants = append(t.routes[c.Range].claimants, p)
			}
		}
		t.reroute(c.Range, now)
	}
	t.rerouteAll(replaced, now)
}

// IsNew reports whether c differs from what this node has claimed.
func (t *Table[L]) IsNew(c *proto.Claim) bool {
	old := t.self.claims[c.Range]
	return c.Timeline != old.Timeline || c.Epoch != old.Epoch || c.Orphan != old.Orphan || !slices.Equal(c.Replicas, old.Replicas)
}

// Claim applies changes to this node's own claims, and returns the update for its peers.
func (t *Table[L]) Claim(claims []proto.Claim, now clock.Time) proto.ClaimUpdate {
	u := proto.ClaimUpdate{Leaving: t.self.Leaving, Claims: claims}
	t.record(t.self, u, now)
	return u
}

// AllClaims returns the first update for a new link.
func (t *Table[L]) AllClaims() proto.ClaimUpdate {
	claims := slices.SortedFunc(maps.Values(t.self.claims), func(a, b proto.Claim) int { return cmp.Compare(a.Range, b.Range) })
	return proto.ClaimUpdate{All: true, Leaving: t.self.Leaving, Claims: claims}
}

// Leave notes that this node is shutting down, and returns the update that says so.
func (t *Table[L]) Leave() proto.ClaimUpdate {
	t.self.Leaving = true
	return proto.ClaimUpdate{Leaving: true}
}

// Believe ends the quarantine of a range's claims.
func (t *Table[L]) Believe(id slot.Range, now clock.Time) {
	if rt := &t.routes[id]; rt.quarantinedUntil != 0 {
		rt.quarantinedUntil = 0
		t.reroute(id, now)
	}
}

// Tick lets the quarantines of claims lapse, and reports whether there were any.
func (t *Table[L]) Tick(now clock.Time) (quarantined bool) {
	for i := range t.routes {
		if until := t.routes[i].quarantinedUntil; until != 0 {
			if quarantined = true; now > until {
				t.Believe(slot.Range(i), now)
			}
		}
	}
	return quarantined
}

// QuarantineSelf is for a link that comes up while the node has no quorum. The
// link may restore the quorum, yet not lead to whoever has taken over this node's ranges.
func (t *Table[L]) QuarantineSelf(now clock.Time) { t.quarantinedAt = now }

// SelfQuarantined reports whether this node's ranges must not serve.
func (t *Table[L]) SelfQuarantined() bool { return t.quarantinedAt != 0 }

// ReleaseSelf ends that quarantine, and reports so, if every member has answered
// a ping since it began, and so has made its claims.
func (t *Table[L]) ReleaseSelf() bool {
	for _, p := range t.members {
		if p != t.self && (!p.current || p.Link.Confirmed() < t.quarantinedAt) {
			return false
		}
	}
	t.quarantinedAt = 0
	return true
}

// Routed reports whether every range that can have an owner yet has one, and this
// node's disk has been weighed. patient says that more disks may be on their way.
func (t *Table[L]) Routed(patient bool) bool {
	for i := range t.routes {
		if rt := &t.routes[i]; rt.Owner == nil && !patient || rt.disputed || t.self.claims[slot.Range(i)].Orphan {
			return false
		}
	}
	return true
}
