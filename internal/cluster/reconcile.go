package cluster

import (
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
	"github.com/shoalcache/shoal/internal/slot"
)

// Reconcile is one pass over a node's ranges, which takes each a step towards the plan.
type Reconcile[L Link] struct {
	// Converged says that nothing is left to copy, move or drop.
	Converged bool
	// AwaitsAck says that the next step is only an acknowledgement away.
	AwaitsAck bool
	// Hurry says that this node is drained, and is waiting to hear from a transferee.
	// It may be stopped again before its next tick.
	Hurry bool
	// LostReplicas counts the copies in sync that fell out of reach.
	LostReplicas int
	// Transfers lists the ranges that are ready to be given away.
	Transfers []Transfer[L]

	// Admits, if set, says which links may follow the range that Lead is given next.
	Admits func(L) bool

	table *Table[L]
	plan  *proto.Plan // nil while there is none for the present members
	now   clock.Time
	want  []proto.MemberID // reused from range to range
}

// Transfer is the ranges that go to one transferee.
type Transfer[L Link] struct {
	To     L
	Ranges []slot.Range
}

// NewReconcile starts a pass.
func NewReconcile[L Link](t *Table[L], now clock.Time) *Reconcile[L] {
	p := t.Plan()
	return &Reconcile[L]{table: t, plan: p, now: now, Converged: p != nil}
}

// Tend keeps an owned range's followers in line with the members and their links.
func (c *Reconcile[L]) Tend(own *ownership.State, leader *replication.Leader[L]) {
	if own.Offered() {
		return // the transferee has been told where the log ends, and a lost follower would add to it
	}
	for i := len(leader.Followers()) - 1; i >= 0; i-- {
		f := leader.Followers()[i]
		switch p := c.table.Peer(f.ID); {
		case p == nil && f.Leaving:
			leader.Remove(f)
		case p == nil || !c.reachable(p):
			if f.Synced() {
				c.LostReplicas++
			}
			leader.Lose(f)
		case p.Link != f.Link:
			leader.Reconnect(f, p.Link)
		default:
			f.Leaving = p.Leaving
			f.Reprobe(c.now)
		}
	}
	leader.LoseDismissed(L.Ended)
}

// reachable is false for a member that is alive but cut off from this node.
func (c *Reconcile[L]) reachable(p *Peer[L]) bool {
	return p.linked() || c.now.Sub(p.unlinkedAt) < c.table.cfg.FailAfter
}

// Lead adds the followers that an owned range should have, and then transfers it
// or drops the surplus. A copy is dropped only once those that replace it are in sync.
// It returns how many copies the range should have, or zero if it cannot tell.
func (c *Reconcile[L]) Lead(id slot.Range, own *ownership.State, leader *replication.Leader[L]) (copies int) {
	// A member that has just been drained may have only a moment for its transfers,
	// which the copying that replaces it would slow down.
	yield := c.table.drainedAt != 0 && c.now.Sub(c.table.drainedAt) < c.table.cfg.Tick && !c.table.self.Drained
	if c.plan == nil || yield || own.Transferring() || !own.Serves() {
		c.Converged = false
		return 0
	}
	transfer := c.choose(id, leader)
	ready := true
	for _, member := range c.want {
		f := leader.Follower(member)
		if p := c.table.Peer(member); f == nil && p.linked() {
			leader.Add(member, p.Link)
		}
		ready = ready && f != nil && f.Streaming()
	}
	for i := len(leader.Followers()) - 1; i >= 0; i-- {
		f := leader.Followers()[i]
		switch wanted := slices.Contains(c.want, f.ID); {
		case !wanted && !f.Promotable() && (ready || !f.Outdated()):
			leader.Dismiss(f)
		case !wanted && ready && !transfer && f.Streaming():
			c.AwaitsAck = !leader.PhaseOut(f, c.want) || c.AwaitsAck
		default:
			leader.Keep(f)
		}
	}
	switch {
	case !ready || !transfer:
	case slices.ContainsFunc(leader.Followers(), c.lagging):
		c.Hurry = c.Hurry || c.table.self.Drained
	default:
		own.ScheduleTransfer()
		c.transfer(id, c.table.Peer(c.want[0]).Link)
	}
	c.Converged = c.Converged && ready && !transfer && len(leader.Followers()) == len(c.want)
	if transfer {
		return c.plan.Width
	}
	return 1 + len(c.want)
}

// lagging reports whether f would keep a transfer waiting.
func (c *Reconcile[L]) lagging(f *replication.Progress[L]) bool {
	return !f.Streaming() || c.now.Sub(f.Link.Heard()) > c.table.cfg.LeaseTerm
}

func (c *Reconcile[L]) transfer(id slot.Range, to L) {
	i := slices.IndexFunc(c.Transfers, func(t Transfer[L]) bool { return t.To == to })
	if i < 0 {
		i, c.Transfers = len(c.Transfers), append(c.Transfers, Transfer[L]{To: to})
	}
	c.Transfers[i].Ranges = append(c.Transfers[i].Ranges, id)
}

// choose sets want to the members that should follow the range. If transfer is
// true there is just one, which is to take the range over. A planned holder that
// has no room, or is cut off, is replaced by another if any will do.
func (c *Reconcile[L]) choose(id slot.Range, leader *replication.Leader[L]) (transfer bool) {
	self := c.table.self
	c.want = c.want[:0]
	consider := func(member proto.MemberID, limit int) {
		if len(c.want) >= limit || member == self.ID || slices.Contains(c.want, member) {
			return
		}
		if p := c.table.Peer(member); p != nil && !p.Leaving && c.reachable(p) && !leader.IsFull(member) && (c.Admits == nil || c.Admits(p.Link)) {
			c.want = append(c.want, member)
		}
	}
	if self.Drained && c.plan.Holder(id, 0) != self.ID {
		// A slow node would take long to make a copy, so whoever has one is to pass it on.
		for _, planned := range [...]bool{true, false} {
			for _, f := range leader.Followers() {
				if f.Streaming() && !c.drained(f.ID) && planned == (f.ID == c.plan.Holder(id, 0)) {
					consider(f.ID, 1)
				}
			}
		}
	}
	// A transfer waits for every follower, so a drained one is replaced first.
	replacing := !self.Drained && c.plan.Width > 1 && slices.ContainsFunc(leader.Followers(), func(f *replication.Progress[L]) bool {
		return c.drained(f.ID) && !c.plan.Holds(id, f.ID)
	})
	if consider(c.plan.Holder(id, 0), 1); len(c.want) == 1 {
		if !replacing {
			return true
		}
		c.Converged = false
	}
	limit := c.plan.Width - 1
	if self.Leaving {
		limit = 1
	}
	for i := 1; i < c.plan.Width; i++ {
		consider(c.plan.Holder(id, i), limit)
	}
	for _, f := range leader.Followers() {
		consider(f.ID, limit)
	}
	for i := 0; i < len(c.plan.Members) && len(c.want) < limit; i++ {
		consider(c.plan.Members[(i+int(id))%len(c.plan.Members)], limit)
	}
	return self.Leaving && len(c.want) == 1
}

func (c *Reconcile[L]) drained(id proto.MemberID) bool { return slices.Contains(c.plan.Drained, id) }

// Follow looks after a copy that this node holds for another. If no owner is
// feeding it, a whole copy becomes an orphan, and a part is to be discarded.
func (c *Reconcile[L]) Follow(id slot.Range, own *ownership.State, f *replication.Follower[L]) (discard bool) {
	var owner, none L
	rt := c.table.Route(id)
	if rt.Owner != nil {
		owner = rt.Owner.Link
	}
	fed, unfed := f.Fed(owner, c.now)
	c.Converged = c.Converged && fed && slices.Contains(rt.Claim.Replicas, c.table.self.ID)
	switch leader := f.Leader(); {
	case fed, own.Swapping():
	case leader != none && c.table.Peer(leader.Peer()) != nil && unfed < c.table.cfg.FailAfter/2:
		// A link is being redialled, or a new owner is about to call.
	case !own.Complete():
		return true
	default:
		f.Orphan()
	}
	return false
}
