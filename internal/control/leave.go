package control

import (
	"context"
	"fmt"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// Leaving reports whether Leave has been called.
func (c *Controller) Leaving() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.table.Self().Leaving
}

// Leave asks the coordinator to plan without this node, and waits until the node
// holds nothing, nobody is left to take anything, or the transfers have stalled.
// It returns proto.ErrClosed if the node stops meanwhile.
func (c *Controller) Leave(ctx context.Context) error {
	n := c.node
	c.mu.Lock()
	shard.Announce(proto.OpClaims, c.table.Leave(), c.table.Links()...)
	c.changed()
	c.mu.Unlock()

	patience := max(c.cfg.Timeout, 3*c.cfg.FailAfter)
	var last holdings
	var giveUp clock.Time
	for hadTakersAt := clock.Never; ; {
		changed, now := n.Rerouted.Next(), n.Clock.Now()
		h, takers, lostAt := c.remaining()
		switch {
		case takers == 0 && h.owned > 0 && lostAt >= hadTakersAt:
			return stranded(h.owned)
		case h.held == 0 || takers == 0:
			return nil
		}
		if c.onlyOlderTakers() {
			n.DropExtended()
		}
		if hadTakersAt = now; h != last {
			last, giveUp = h, n.Within(patience)
		}
		n.Await(ctx, n.Within(c.cfg.Tick()/8), changed)
		switch stalled := n.Clock.Now() > giveUp; {
		case n.Stopped():
			return proto.ErrClosed
		case ctx.Err() != nil:
			return fmt.Errorf("shoal: Shutdown stopped before its hand-over was done; allow it more time: %w", ctx.Err())
		case stalled && h.owned > 0:
			return stranded(h.owned)
		case stalled:
			return nil
		}
	}
}

// holdings changes for as long as a node that is leaving makes progress.
type holdings struct {
	owned, held int // ranges
	copied      uint64
}

// remaining also counts the members that could take ranges, and says when one was last lost.
func (c *Controller) remaining() (h holdings, takers int, lostAt clock.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	h.copied = c.node.Totals.Copied.Load()
	for r := range c.node.Ranges {
		switch r.Role() {
		case ownership.Owner:
			h.owned++
			h.held++
		case ownership.Replica:
			h.held++
		}
	}
	for _, p := range c.table.Peers() {
		if !p.Leaving {
			takers++
		}
	}
	return h, takers, c.table.LostAt()
}

// onlyOlderTakers reports whether every member that could take ranges speaks only wire 1.
func (c *Controller) onlyOlderTakers() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	older := false
	for _, p := range c.table.Peers() {
		if p.Leaving {
			continue
		}
		if older = p.Link != nil && !p.Link.Speaks(proto.Wire2); !older {
			break
		}
	}
	return older
}

func stranded(ranges int) error {
	return fmt.Errorf("shoal: Shutdown could not hand over %d slots; check that the other members are reachable and have room", slotsIn(ranges))
}
