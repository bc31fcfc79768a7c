package engine

import (
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/mesh"
)

// convergence is one control round's work on the ranges. Its methods need both
// e.mu and the span's mu.
type convergence struct {
	e     *Engine
	plan  *plan // nil while there is none for the present members
	now   clock.Time
	done  bool
	again bool // the next step is only an acknowledgement away
	moves map[*link][]*span
	want  []mesh.ID // reused from range to range
}

// refusal notes a member that had no room for a range.
type refusal struct {
	by    mesh.ID
	until clock.Time
}

// lead takes an owned range one step towards the plan. A copy is dropped only
// once those that replace it are in sync.
func (c *convergence) lead(r *span) {
	if !r.moving || !r.mute { // else the heir has been told where the log ends
		c.tend(r)
	}
	if c.plan == nil || r.moving || !r.serving() {
		c.done = false
		return
	}
	heir := c.choose(r)
	ready := true
	for _, id := range c.want {
		fo := r.follower(id)
		if l := c.e.peers[id].link; fo == nil && l != nil {
			r.follow(id, l)
		}
		ready = ready && fo != nil && fo.inStep()
	}
	for i := len(r.followers) - 1; i >= 0; i-- {
		switch fo, wanted := r.followers[i], slices.Contains(c.want, r.followers[i].id); {
		case !wanted && !fo.counts():
			r.dismiss(fo)
		case !wanted && ready && !heir && fo.stage == stageStreaming:
			c.retire(r, fo)
		case fo.surplusAt != 0:
			fo.surplusAt = 0
			r.settleReceipts()
		}
	}
	if ready && heir && !slices.ContainsFunc(r.followers, c.lagging) {
		to := c.e.peers[c.want[0]].link
		if c.moves == nil {
			c.moves = map[*link][]*span{}
		}
		r.moving, c.moves[to] = true, append(c.moves[to], r)
	}
	c.done = c.done && ready && !heir && len(r.followers) == len(c.want)
}

// retire dismisses a surplus follower, but not while it may be the only replica
// of a write that was confirmed on its word.
func (c *convergence) retire(r *span, fo *follower) {
	if fo.surplusAt == 0 {
		fo.surplusAt = r.at.Offset
	}
	if slices.ContainsFunc(c.want, func(id mesh.ID) bool { return r.follower(id).acked < fo.surplusAt }) {
		c.again = true
		return
	}
	r.dismiss(fo)
}

// lagging reports whether fo would keep a hand-over waiting.
func (c *convergence) lagging(fo *follower) bool {
	return !fo.inStep() || c.now.Sub(fo.link.Heard()) > c.e.lease
}

// tend keeps the followers in line with the members and their links.
func (c *convergence) tend(r *span) {
	for i := len(r.followers) - 1; i >= 0; i-- {
		switch fo, p := r.followers[i], c.e.peers[r.followers[i].id]; {
		case p == nil && fo.leaving:
			r.remove(fo)
		case p == nil || !c.reachable(p):
			if fo.synced {
				c.e.short++
			}
			r.lose(fo, c.now)
		case p.link != fo.link:
			if fo.sealed && !fo.synced { // it will be sent a new snapshot, but may have all of the last
				mark := r.markFor(fo)
				r.appendNote(note{Mark: &mark}, c.now)
			}
			r.reconnect(fo, p.link)
		default:
			if fo.leaving = p.leaving; fo.stage == stageUnmet && c.now >= fo.retryAt {
				fo.introduce()
			}
		}
	}
	r.loseDismissed(func(fo *follower) bool { return fo.link.ended() }, c.now)
	if len(r.refusals) > 0 {
		r.refusals = slices.DeleteFunc(r.refusals, func(f refusal) bool { return c.now > f.until })
	}
}

// reachable is false for a member that is alive but cut off from this node.
func (c *convergence) reachable(p *peer) bool {
	return p.link != nil || c.now.Sub(p.unlinkedAt) < c.e.cfg.FailAfter
}

// choose sets want to the members that should follow r. If heir is true there
// is just one, which is to take the range over. A planned holder that has no
// room, or is cut off, is replaced by another if any will do.
func (c *convergence) choose(r *span) (heir bool) {
	self := c.e.self
	c.want = c.want[:0]
	consider := func(id mesh.ID, limit int) {
		if len(c.want) >= limit || id == self.ID || slices.Contains(c.want, id) {
			return
		}
		p := c.e.peers[id]
		if p != nil && !p.leaving && c.reachable(p) && !slices.ContainsFunc(r.refusals, func(f refusal) bool { return f.by == id }) {
			c.want = append(c.want, id)
		}
	}
	if consider(c.plan.holder(r.id, 0), 1); len(c.want) == 1 {
		return true
	}
	limit := c.plan.Width - 1
	if self.leaving {
		limit = 1
	}
	for i := 1; i < c.plan.Width; i++ {
		consider(c.plan.holder(r.id, i), limit)
	}
	for _, fo := range r.followers {
		consider(fo.id, limit)
	}
	for i := 0; i < len(c.plan.Members) && len(c.want) < limit; i++ {
		consider(c.plan.Members[(i+int(r.id))%len(c.plan.Members)], limit)
	}
	return self.leaving && len(c.want) == 1
}

// follow looks after a copy that this node holds for another. One that no owner
// is feeding is an orphan, for the coordinator to promote, merge or drop.
func (c *convergence) follow(r *span) {
	if rt := &c.e.table[r.id]; r.fed && r.leader != nil && rt.owner != nil && rt.owner.link == r.leader {
		r.unledAt, r.orphaned = 0, false
		c.done = c.done && slices.Contains(rt.claim.Replicas, c.e.self.ID)
		return
	}
	c.done = false
	if r.unledAt == 0 {
		r.unledAt = c.now
	}
	switch {
	case r.leader != nil && c.e.peers[r.leader.Member.ID] != nil && c.now.Sub(r.unledAt) < c.e.cfg.FailAfter/2:
		// A link is being redialled, or a new owner is about to call.
	case r.role == roleCopying:
		r.discard()
	default:
		r.orphaned = true
	}
}
