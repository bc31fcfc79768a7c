package control

import (
	"time"

	"github.com/shoalcache/shoal/internal/cluster"
	"github.com/shoalcache/shoal/stats"
)

// How often a node with nothing to move looks over its ranges: while it is being
// written to or has something waiting to lapse, and otherwise.
const (
	quietRound = 500 * time.Millisecond
	idleRound  = 4 * time.Second
)

// Round is one round of the loop that every node runs, on each tick and each Wake.
// It reads the view, takes each range one step towards the plan, and publishes
// what has changed. It does not block.
func (c *Controller) Round() {
	n := c.node
	c.mu.Lock()
	defer c.mu.Unlock()
	now := n.Clock.Now()
	// A peer names the members that it reaches before it answers a ping, so the
	// view must be read after the quorum.
	quorate := c.table.SelfQuarantined() && n.HasQuorum()
	c.readView(now)
	n.ForgetLinks(now)
	if quorate && c.table.ReleaseSelf() {
		c.setQuarantine(false)
		c.changed()
	}
	every := idleRound
	if !c.converged {
		every = c.cfg.Tick() / 16
	} else if c.lapsing || n.Totals.LastAck.Load() >= c.lastRound {
		every = quietRound
	}
	if !n.Woken() && now < c.lastRound.Add(every) {
		return
	}

	c.readDrains(now)
	quarantined := c.table.Tick(now)
	c.publish(now)
	pass, dirtyKeys := cluster.NewReconcile(c.table, now), 0
	c.lastRound, c.lapsing = now, false
	ranges := n.Involved
	if now.Sub(c.lastWhole) >= idleRound {
		ranges, c.lastWhole = n.Ranges, now
	}
	for r := range ranges {
		dirty, lapsing := r.Reconcile(pass, now)
		dirtyKeys, c.lapsing = dirtyKeys+dirty, c.lapsing || lapsing
		c.gather(r)
	}
	c.converged, c.short = pass.Converged && !quarantined, c.short+pass.LostReplicas
	n.WakeOnAck(pass.AwaitsAck)
	if pass.Hurry {
		n.After(c.cfg.Tick()/16, n.Wake)
	}
	n.Totals.DirtyKeys.Store(int64(dirtyKeys))
	c.publish(now)
	for _, t := range pass.Transfers {
		n.Go(func() { c.transfer(t.To, t.Ranges) })
	}
	if c.short > 0 && c.converged {
		slots, took := slotsIn(c.short), now.Sub(c.table.LostAt())
		n.Go(func() { c.cfg.Logger.Info("shoal: finished rebuilding lost copies", "slots", slots, "took", took) }) // not under mu
		if len(c.table.Peers()) > 1 {
			c.noteSlots(stats.EventRebuilt, c.short)
		}
		c.short = 0
	}
}
