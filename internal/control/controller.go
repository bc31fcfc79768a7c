// Package control is a node's control plane. It feeds the [cluster.Table] what it
// hears, gives the routes to the ranges, announces their claims, and runs the
// transfers and recovery rounds that package cluster decides on. Like package
// shard it has locks, and no sockets or timers.
package control

import (
	"slices"
	"sync"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/cluster"
	"github.com/shoalcache/shoal/internal/history"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/stats"
)

// Controller is one node's control plane.
type Controller struct {
	// WakeCoordinator is sent when Coordinate may have work to do.
	WakeCoordinator shard.Nudge
	// Journal is told what becomes of slots and of slow members, if it is set before the first round.
	Journal *history.Journal

	node *shard.Node
	cfg  *shard.Config

	// mu guards the rest. It is held from any change of a range's owner until the
	// claim is announced, so every link hears the same claims in the same order.
	mu         sync.Mutex
	table      *cluster.Table[*shard.Link]
	monitor    *cluster.Monitor
	view       []proto.Member // as last read
	informed   *shard.Link    // the coordinator that was last told of this node's condition
	claims     []proto.Claim  // that have changed, and are yet to be published
	scratch    proto.Claim
	lastRound  clock.Time
	lastWhole  clock.Time // the last round that looked at every range
	lapsing    bool       // the last round found something that will lapse
	converged  bool       // and nothing to copy, move or drop
	short      int        // owned ranges that lack copies since a member was lost
	awaitDisks clock.Time // until then, members that restart with this one may bring missing ranges
}

// New returns the controller of a node that has heard of nobody.
func New(n *shard.Node) *Controller {
	cfg := &n.Config
	decide := cluster.Config{
		Ranges: cfg.Ranges, Copies: cfg.Copies, Quorum: cfg.Quorum, FailAfter: cfg.FailAfter, Tick: cfg.Tick(), LeaseTerm: cfg.LeaseTerm(),
	}
	return &Controller{node: n, cfg: cfg, WakeCoordinator: shard.NewNudge(), table: cluster.NewTable[*shard.Link](decide, cfg.Self), monitor: cluster.NewMonitor(decide)}
}

// AwaitDisks is for a member that has read copies from its disk. For FailAfter it
// starts no range empty, since the others may be restarting too.
func (c *Controller) AwaitDisks() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.awaitDisks = c.node.Within(c.cfg.FailAfter)
}

// The caller of the methods below holds mu.

// gather notes a range's claim, if it has changed. publish must follow.
func (c *Controller) gather(r *shard.Range) {
	if r.Claim(&c.scratch); c.table.IsNew(&c.scratch) {
		claim := c.scratch
		claim.Replicas = slices.Clone(claim.Replicas)
		c.claims = append(c.claims, claim)
	}
}

// publish announces the claims that were gathered, and gives the ranges their new routes.
func (c *Controller) publish(now clock.Time) {
	if len(c.claims) > 0 {
		shard.Announce(proto.OpClaims, c.table.Claim(c.claims, now), c.table.Links()...)
		c.claims = nil
	}
	if ids := c.table.Rerouted(); len(ids) > 0 {
		for _, id := range ids {
			c.node.Range(id).SetRoute(c.table.Via(id))
		}
		c.changed()
	}
}

// changed wakes the callers who wait for a route, and both loops.
func (c *Controller) changed() {
	c.node.Rerouted.Fire()
	c.node.Wake()
	c.WakeCoordinator.Send()
}

// readView brings the table in line with who is alive.
func (c *Controller) readView(now clock.Time) {
	view := c.node.View()
	if len(view) == len(c.view) && len(view) == len(c.table.Peers()) && &view[0] == &c.view[0] {
		return // a view never changes in place
	}
	if c.view = view; c.table.SetView(view, now) {
		c.publish(now)
		c.changed()
	}
}

func (c *Controller) setQuarantine(on bool) {
	for r := range c.node.Ranges {
		r.SetQuarantine(on)
	}
}

func (c *Controller) noteSlots(kind stats.EventKind, ranges int) {
	if ranges > 0 {
		c.Journal.Add(stats.Event{Kind: kind, Member: c.cfg.Self.Name, Slots: slotsIn(ranges)})
	}
}

func slotsIn(ranges int) int { return ranges * slot.PerRange }
