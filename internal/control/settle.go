package control

import (
	"context"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// Routed reports whether every range that can have an owner yet has one, and this
// node's disk has been weighed.
func (c *Controller) Routed() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.table.Routed(c.node.Clock.Now() < c.awaitDisks)
}

// Settled reports whether every member has carried out the plan, agrees on who
// holds what, and has replicated all that was written before the call.
func (c *Controller) Settled(ctx context.Context) bool {
	q, links, ok := c.settlement()
	settled := make([]bool, len(links))
	c.node.Each(len(links), len(links), func(i int) {
		a, err := shard.Ask(ctx, c.node.Within(2*c.cfg.FailAfter), links[i], proto.OpSettle, q, c.serveSettle)
		settled[i] = err == nil && a.Settled
	})
	return ok && !slices.Contains(settled, false)
}

// settlement returns what this node sees, if it has nothing left to do.
func (c *Controller) settlement() (q proto.SettleRequest, links []*shard.Link, ok bool) {
	c.Round()
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.node.Clock.Now()
	c.readCaches()
	if c.table.Reweigh(now); !c.converged || !c.node.Valid(now) {
		return q, nil, false
	}
	return c.table.Settlement()
}

func (c *Controller) serveSettle(q proto.SettleRequest) proto.SettleReply {
	n := c.node
	own, _, ok := c.settlement()
	// The wait is short, as the asker's context cannot end it.
	return proto.SettleReply{Settled: ok && own == q && n.Flush(n.Context(), n.Within(min(c.cfg.FailAfter, 500*time.Millisecond)), n.Ranges, nil)}
}
