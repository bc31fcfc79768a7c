package control

import (
	"github.com/shoalcache/shoal/internal/cluster"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/replicate"
	"github.com/shoalcache/shoal/stats"
)

// This file is a member's side of the coordinator's recovery rounds.

func (c *Controller) servePrepare(q proto.PrepareRequest) (a proto.PrepareReply) {
	if a.Agreed = q.View == cluster.ViewDigest(c.node.View()); !a.Agreed {
		return a
	}
	now := c.node.Clock.Now()
	for r := range c.node.Select(q.Ranges) {
		report, ok := r.Prepare(q.Token, now)
		if a.Agreed = a.Agreed && ok; report != nil {
			a.Copies = append(a.Copies, *report)
		}
	}
	c.node.Wake()
	return a
}

func (c *Controller) serveDivergence(q proto.DivergenceRequest) (a proto.DivergenceReply) {
	for _, d := range q.Ranges {
		changes := c.node.Range(d.Range).DivergentKeys(d.Divergence)
		size := len(changes.Keys)
		for _, p := range changes.Prefixes {
			size += 8 + len(p.Text)/4
		}
		if q.MaxKeys -= size; q.MaxKeys < 0 {
			changes = replicate.Changes{All: true}
		}
		a.Changes = append(a.Changes, changes)
	}
	return a
}

// promotions is what one commit gave this node.
type promotions struct {
	taken                       []*proto.Promotion
	failedOver, emptied, merged int
}

func (c *Controller) serveCommit(q proto.CommitRequest) (a proto.CommitReply) {
	done := c.commit(q)
	c.report(done)
	for _, p := range done.taken {
		// The losing copies are dropped on this word, and their divergent keys with them.
		if len(p.Purges) == 0 || c.node.Range(p.Range).Purge(p.Purges) {
			a.Taken = append(a.Taken, p.Range)
		}
	}
	c.node.Rerouted.Fire()
	c.node.Wake()
	return a
}

func (c *Controller) commit(q proto.CommitRequest) (done promotions) {
	n := c.node
	c.mu.Lock()
	defer c.mu.Unlock()
	now := n.Clock.Now()
	// A member that has appeared since the prepare may be the old owner. If it
	// appears later, Linked tells it of these claims before it can serve.
	if q.View != cluster.ViewDigest(n.View()) || !n.Valid(now) {
		q.Promotions = nil
	}
	for i := range q.Promotions {
		p := &q.Promotions[i]
		cause, ok := n.Range(p.Range).Promote(q.Token, p, c.table, now)
		switch {
		case !ok:
			continue
		case len(p.Purges) > 0:
			done.merged++
		case cause == lineage.Failover:
			done.failedOver++
		case cause == lineage.Founded && p.Found.Origin.Depth > 0:
			done.emptied++
		}
		done.taken = append(done.taken, p)
		c.gather(n.Range(p.Range))
	}
	c.short += done.failedOver
	for _, d := range q.Drops {
		n.Range(d.Range).Drop(q.Token, d)
		c.gather(n.Range(d.Range))
	}
	c.publish(now)
	for r := range n.Select(q.Release) {
		if r.Release(q.Token, now); q.Succeeded {
			c.table.Believe(r.ID(), now)
		}
	}
	c.publish(now)
	return done
}

// report is called with no lock held, as a log handler may do anything.
func (c *Controller) report(done promotions) {
	c.node.Totals.Failovers.Add(uint64(done.failedOver))
	c.node.Totals.Merges.Add(uint64(done.merged))
	c.noteSlots(stats.EventFailover, done.failedOver)
	c.noteSlots(stats.EventLost, done.emptied)
	c.noteSlots(stats.EventMerged, done.merged)
	if done.failedOver > 0 {
		c.cfg.Logger.Warn("shoal: took over slots whose owner is gone", "slots", slotsIn(done.failedOver))
	}
	if done.emptied > 0 {
		c.cfg.Logger.Warn("shoal: no copy of some slots is in reach, so they start empty", "slots", slotsIn(done.emptied))
	}
	if done.merged > 0 {
		c.cfg.Logger.Warn("shoal: merged slots with copies that were written apart; the keys changed there are now misses", "slots", slotsIn(done.merged))
	}
}
