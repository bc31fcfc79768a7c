package control

import (
	"errors"
	"slices"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

// transferBatch is how many ranges stand still at once for one transferee.
const transferBatch = 128

// transfer gives ranges to a member that is already in sync.
func (c *Controller) transfer(to *shard.Link, ids []slot.Range) {
	resume, ok := to.PauseSnapshots(), true
	for batch := range slices.Chunk(ids, transferBatch) {
		ok = ok && c.transferBatch(to, batch)
	}
	if resume(); !ok {
		c.node.Sleep(c.cfg.Tick() / 8)
	}
	for r := range c.node.Select(ids) {
		r.EndTransfer()
	}
	c.node.Wake()
}

// transferBatch ends the leases and lets the followers catch up while calls go on.
// Then writes stop for one round trip, and reads for another.
func (c *Controller) transferBatch(to *shard.Link, ids []slot.Range) bool {
	n, ctx := c.node, c.node.Context()
	n.SendHeat(to, ids)
	resume, ok := n.SuspendLeases(ctx, n.Within(c.cfg.FailAfter), nil, ids)
	defer resume()
	if !ok || !n.Flush(ctx, n.Within(c.cfg.Timeout), n.Select(ids), nil) {
		return false
	}
	generations := make([]uint64, len(ids))
	for i, id := range ids {
		generations[i] = n.Range(id).PauseWrites()
	}
	n.Flush(ctx, n.Within(c.cfg.LeaseTerm()), n.Select(ids), nil)

	var q proto.TransferRequest
	for i, id := range ids {
		if t, ok := n.Range(id).Offer(to, generations[i]); ok {
			q.Ranges = append(q.Ranges, t)
		}
	}
	a, err := shard.Ask[proto.TransferRequest, proto.TransferReply](ctx, n.Within(2*c.cfg.FailAfter), to, proto.OpTransfer, q, nil)

	c.mu.Lock()
	defer c.mu.Unlock()
	for i, id := range ids {
		n.Range(id).Resume(to, generations[i], err != nil && !errors.Is(err, proto.ErrNotSent))
		c.gather(n.Range(id))
	}
	c.publish(n.Clock.Now())
	n.Rerouted.Fire()
	return a.Taken == len(ids)
}

func (c *Controller) serveTransfer(from *shard.Link, q proto.TransferRequest) (a proto.TransferReply) {
	n := c.node
	c.mu.Lock()
	defer c.mu.Unlock()
	now := n.Clock.Now()
	if c.table.Self().Leaving || !n.Valid(now) || from.Ended() {
		return a
	}
	for i := range q.Ranges {
		if r := n.Range(q.Ranges[i].Range); r.Accept(from, &q.Ranges[i], c.table, now) {
			c.gather(r)
			a.Taken++
		}
	}
	c.publish(now)
	return a
}
