package engine

import (
	"math/rand/v2"
	"slices"

	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/placement"
	"github.com/shoalcache/shoal/internal/slot"
)

// plan is where the coordinator wants each range. It moves nothing by itself:
// every owner works towards it, so a plan that is lost or outdated does no harm.
type plan struct {
	ID      uint64
	For     uint64    // the digest of the members that it was made for
	Members []mesh.ID // those that are staying
	Width   int       // copies of each range
	Holders []uint16  // Width indexes into Members for each range, the owner's first
}

func (p *plan) holder(r slot.Range, i int) mesh.ID { return p.Members[p.Holders[int(r)*p.Width+i]] }

func (p *plan) wellFormed() bool {
	return p != nil && p.Width > 0 && p.Width <= len(p.Members) && len(p.Holders) == p.Width*slot.Ranges &&
		int(slices.Max(p.Holders)) < len(p.Members)
}

func (l *link) takePlan(p *plan) error {
	if !p.wellFormed() {
		return errMalformed
	}
	e := l.e
	e.mu.Lock()
	defer e.mu.Unlock()
	if from := e.peers[l.Member.ID]; from != nil {
		from.plan = p
	}
	e.stir()
	return nil
}

// digest is a running hash, by which nodes tell whether they see the same thing.
type digest uint64

func (d *digest) add(v uint64) {
	h := (uint64(*d) ^ v) * 0x9e3779b97f4a7c15
	*d = digest(h ^ h>>29)
}

// viewDigest stands for who is alive at this very moment.
func (e *Engine) viewDigest() uint64 {
	var d digest
	for _, m := range e.view() {
		d.add(uint64(m.ID))
	}
	return uint64(d)
}

// The caller of the methods below holds e.mu.

// membersDigest stands for the members, and for which of them are leaving.
func (e *Engine) membersDigest() uint64 {
	var d digest
	for _, p := range e.members {
		if d.add(uint64(p.ID)); p.leaving {
			d.add(1)
		}
	}
	return uint64(d)
}

// coordinator returns the oldest member that is staying, or else the oldest.
func (e *Engine) coordinator() *peer {
	if len(e.members) == 0 {
		return e.self
	}
	return e.members[max(slices.IndexFunc(e.members, func(p *peer) bool { return !p.leaving }), 0)]
}

// currentPlan returns the plan for the present members, or nil. There is none
// while a member that has left the view is still linked, so that its followers
// count as lost rather than as surplus.
func (e *Engine) currentPlan() *plan {
	c := e.coordinator()
	if p := c.plan; p != nil && (c != e.self || !e.replan) && p.For == e.membersDigest() && len(e.peers) == len(e.members) {
		return p
	}
	return nil
}

// makePlan plans from where the ranges are now. Each must have an owner.
func (e *Engine) makePlan() {
	p := &plan{ID: rand.Uint64(), For: e.membersDigest()}
	var members []placement.Member[mesh.ID]
	index := map[mesh.ID]uint16{}
	for _, m := range e.members {
		if !m.leaving {
			index[m.ID] = uint16(len(members))
			members = append(members, placement.Member[mesh.ID]{ID: m.ID, Zone: m.Zone, Host: m.Host})
			p.Members = append(p.Members, m.ID)
		}
	}
	if len(members) == 0 {
		return
	}
	current := make([]placement.Range[mesh.ID], slot.Ranges)
	for i, rt := range e.table {
		current[i] = placement.Range[mesh.ID]{Owner: rt.owner.ID, Replicas: rt.claim.Replicas}
	}
	p.Width = min(e.cfg.Copies, len(members))
	for _, r := range placement.Plan(members, current, p.Width) {
		p.Holders = append(p.Holders, index[r.Owner])
		for _, id := range r.Replicas {
			p.Holders = append(p.Holders, index[id])
		}
	}
	e.self.plan, e.replan = p, false
	announce(opPlan, p, e.links()...)
	e.stir()
}
