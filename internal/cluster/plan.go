package cluster

import (
	"cmp"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/placement"
	"github.com/shoalcache/shoal/internal/proto"
)

// Coordinator returns the oldest member that is staying, or else the oldest.
func (t *Table[L]) Coordinator() *Peer[L] {
	if len(t.members) == 0 {
		return t.self
	}
	return t.members[max(slices.IndexFunc(t.members, func(p *Peer[L]) bool { return !p.Leaving }), 0)]
}

// membersDigest stands for the members, and for which of them are leaving.
func (t *Table[L]) membersDigest() uint64 {
	var d digest
	for _, p := range t.members {
		if d.add(uint64(p.ID)); p.Leaving {
			d.add(1)
		}
	}
	return uint64(d)
}

// Plan returns the plan for the present members, or nil. There is none while a
// member that has left the view is still linked, so that its followers count as
// lost rather than as surplus.
func (t *Table[L]) Plan() *proto.Plan {
	c := t.Coordinator()
	if p := c.plan; p != nil && (c != t.self || !t.replan) && p.For == t.membersDigest() && t.viewIsWhole() {
		return p
	}
	return nil
}

// OwnPlan returns the last plan that this node made, or nil.
func (t *Table[L]) OwnPlan() *proto.Plan { return t.self.plan }

// Width returns how many copies each range should have.
func (t *Table[L]) Width() int {
	if p := t.Plan(); p != nil {
		return p.Width
	}
	return min(t.cfg.Copies, len(t.members))
}

// HearPlan takes a member's plan, and reports whether it is well formed.
func (t *Table[L]) HearPlan(from proto.MemberID, p *proto.Plan) bool {
	if p == nil || p.Width <= 0 || p.Width > len(p.Members) || len(p.Holders) != p.Width*len(t.routes) || int(slices.Max(p.Holders)) >= len(p.Members) {
		return false
	}
	if peer := t.byID[from]; peer != nil {
		peer.plan = p
	}
	return true
}

// Outdate notes that ranges are changing hands in a way that the plan did not foresee.
func (t *Table[L]) Outdate() { t.replan = true }

func (t *Table[L]) staying() []*Peer[L] {
	return slices.DeleteFunc(slices.Clone(t.members), func(p *Peer[L]) bool { return p.Leaving })
}

// Reweigh outdates the coordinator's plan if the members' shares are to change: at
// once for a drain, and for budgets once they have differed from the plan's for
// FailAfter/2, as they are changed on one member after another. A member that has
// just joined may only now be declaring its caches, so then there is no wait.
func (t *Table[L]) Reweigh(now clock.Time) {
	if t.Coordinator() != t.self || t.Plan() == nil {
		return
	}
	want := shares(t.staying(), &t.cfg, now)
	switch {
	case !slices.EqualFunc(want, t.shares, func(a, b placement.Share) bool { return a.Standby == b.Standby }):
		t.replan = true
	case slices.EqualFunc(want, t.shares, func(a, b placement.Share) bool { return near(a.Weight, b.Weight) }):
		t.driftedAt = 0
	default:
		t.driftedAt = cmp.Or(t.driftedAt, now)
		t.replan = now.Sub(t.driftedAt) >= t.cfg.FailAfter/2 || now.Sub(t.viewedAt) < t.cfg.FailAfter
	}
}

// ReadDrains notes which members the plan drains, and returns those for which that is news.
func (t *Table[L]) ReadDrains(now clock.Time) (changed []*Peer[L]) {
	plan := t.Plan()
	if plan == nil {
		return nil
	}
	for _, p := range t.members {
		if !p.Leaving && p.Drained != slices.Contains(plan.Drained, p.ID) {
			p.Drained, changed = !p.Drained, append(changed, p)
			if p.Drained && p != t.self {
				t.drainedAt = now
			}
		}
	}
	return changed
}

// Replan returns a new plan with the given id, if one is due and every range has
// an owner to plan from. The caller leads.
func (t *Table[L]) Replan(id uint64, now clock.Time) *proto.Plan {
	if t.Plan() != nil || slices.ContainsFunc(t.routes, func(rt Route[L]) bool { return rt.Owner == nil || rt.disputed }) {
		return nil
	}
	p := &proto.Plan{ID: id, For: t.membersDigest()}
	var staying []placement.Member[proto.MemberID]
	index := map[proto.MemberID]uint16{}
	peers := t.staying()
	t.shares, t.driftedAt = shares(peers, &t.cfg, now), 0
	for i, m := range peers {
		index[m.ID] = uint16(i)
		staying = append(staying, placement.Member[proto.MemberID]{ID: m.ID, Zone: m.Zone, Host: m.Host, Share: t.shares[i]})
		if p.Members = append(p.Members, m.ID); t.shares[i].Standby {
			p.Drained = append(p.Drained, m.ID)
		}
	}
	if len(staying) == 0 {
		return nil
	}
	current := make([]placement.Range[proto.MemberID], len(t.routes))
	for i, rt := range t.routes {
		current[i] = placement.Range[proto.MemberID]{Owner: rt.Owner.ID, Replicas: rt.Claim.Replicas}
	}
	p.Width = min(t.cfg.Copies, len(staying))
	for _, r := range placement.Plan(staying, current, p.Width) {
		p.Holders = append(p.Holders, index[r.Owner])
		for _, id := range r.Replicas {
			p.Holders = append(p.Holders, index[id])
		}
	}
	t.self.plan, t.replan = p, false
	return p
}

// Leads reports whether this node is the coordinator, and has heard from everyone.
func (t *Table[L]) Leads() bool {
	return t.Coordinator() == t.self && t.viewIsWhole() && !slices.ContainsFunc(t.members, func(p *Peer[L]) bool { return !p.current })
}

// Settlement sums up the plan and the routes, and lists the link to each member,
// if nothing that the table knows of is left to do.
func (t *Table[L]) Settlement() (q proto.SettleRequest, links []L, ok bool) {
	p := t.Plan()
	if p == nil || t.driftedAt != 0 && t.Coordinator() == t.self {
		return q, nil, false
	}
	var routes digest
	for i := range t.routes {
		rt := &t.routes[i]
		if !rt.healthy() {
			return q, nil, false
		}
		routes.add(uint64(rt.Owner.ID))
		for _, id := range rt.Claim.Replicas {
			routes.add(uint64(id))
		}
	}
	for _, m := range t.members {
		if !m.current || m.Leaving && m != t.self {
			return q, nil, false
		}
		links = append(links, m.Link)
	}
	return proto.SettleRequest{Plan: p.ID, Routes: uint64(routes)}, links, true
}
