package control

import (
	"time"

	"github.com/shoalcache/shoal/internal/cluster"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

type (
	recovery    = cluster.Recovery[*shard.Link]
	participant = cluster.Participant[*shard.Link]
)

// Coordinate runs recovery rounds until every range is well, and sees that there is
// a plan. Every node calls it on each tick and each WakeCoordinator, but only the
// coordinator does anything.
func (c *Controller) Coordinate() {
	succeeded := false
	for backoff := time.Millisecond; c.node.Context().Err() == nil; backoff = min(2*backoff, c.cfg.Tick()) {
		round, wait := c.review()
		if round == nil && wait == 0 {
			return
		}
		// A round that is due straight after a success may only lack claims that are on their way.
		if succeeded = round != nil && !succeeded && c.recover(round); !succeeded {
			c.node.Sleep(max(wait, backoff))
		}
	}
}

func (c *Controller) review() (*recovery, time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.node.Clock.Now()
	c.readView(now)
	if c.readCaches(); !c.table.Leads() || !c.node.Valid(now) {
		return nil, 0
	}
	c.table.Reweigh(now)
	if p := c.table.Replan(c.cfg.Random(), now); p != nil {
		shard.Announce(proto.OpPlan, p, c.table.Links()...)
		c.node.Wake()
	}
	return cluster.Review(c.table, now < c.awaitDisks, c.cfg.Random(), now)
}

// recover carries a round's requests to its participants, and reports whether it succeeded.
func (c *Controller) recover(round *recovery) bool {
	n, ctx := c.node, c.node.Context()
	each := func(fn func(i int, p *participant)) {
		n.Each(len(round.Participants), len(round.Participants), func(i int) { fn(i, round.Participants[i]) })
	}
	began := n.Clock.Now()
	failAfter, _ := n.FailAfters() // no member's fence lapses sooner
	each(func(_ int, p *participant) {
		if a, err := shard.Ask(ctx, began.Add(failAfter), p.Link, proto.OpPrepare, round.Prepare(), c.servePrepare); err == nil {
			p.Prepared(a)
		}
	})
	if round.Decide(n.Clock.Now().Sub(began)) {
		each(func(_ int, p *participant) {
			if q, ok := round.Divergence(p); ok {
				if a, err := shard.Ask(ctx, n.Within(failAfter), p.Link, proto.OpDivergence, q, c.serveDivergence); err == nil {
					p.Diverged(a)
				}
			}
		})
	}
	if round.Compared() {
		each(func(_ int, p *participant) {
			if q, ok := round.Promote(p); ok {
				c.outdatePlan()
				if a, err := shard.Ask(ctx, n.Within(time.Minute), p.Link, proto.OpCommit, q, c.serveCommit); err == nil {
					p.Promoted(a)
				}
			}
		})
	}
	last := round.Release()
	each(func(i int, p *participant) {
		_, _ = shard.Ask(ctx, n.Within(c.cfg.LeaseTerm()), p.Link, proto.OpCommit, last[i], c.serveCommit) // a fence lapses by itself
	})
	return round.Succeeded()
}

func (c *Controller) outdatePlan() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.table.Outdate()
}
