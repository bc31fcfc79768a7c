package control

import (
	"fmt"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/cluster"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/stats"
)

// This file feeds the table what decides the members' shares: health and budgets.

// Watch judges this node's health, and announces any change, until the node stops.
// hold blocks while the process is to be taken as stopped.
func (c *Controller) Watch(hold func()) {
	for n := c.node; n.Context().Err() == nil; {
		began := n.Clock.Now()
		n.Sleep(c.cfg.Tick())
		hold()
		took := n.Clock.Now().Sub(began)
		c.woke(took)
		// A coordinator that was stopped can do nothing until its pings are answered,
		// and may be stopped again before its next tick.
		for d := c.cfg.Tick() / 64; took > 2*c.cfg.Tick() && d < c.cfg.Tick(); d *= 2 {
			n.After(d, c.WakeCoordinator.Send)
		}
	}
}

func (c *Controller) woke(took time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	self := c.table.Self()
	cond := self.Condition
	coordinator := c.table.Coordinator().Link // in a large cluster only it is told
	if cond.Health, cond.Stalled = c.monitor.Woke(took, self.Drained, c.node.Clock.Now()); cond == self.Condition && (coordinator == c.informed || !c.table.Large()) {
		return
	}
	if !self.Drained {
		cond.Fill = c.node.Fill()
	}
	if self.Condition, c.informed = cond, coordinator; !c.table.Large() {
		shard.Announce(proto.OpCondition, cond, c.table.Links()...)
	} else if coordinator != nil {
		shard.Announce(proto.OpCondition, cond, coordinator)
	}
	c.reconsider(cond)
}

// reconsider has the coordinator weigh a new condition. To drain a slow member it needs
// fresh answers from the others. The caller holds mu.
func (c *Controller) reconsider(cond proto.Condition) {
	if c.WakeCoordinator.Send(); cond.Health == proto.Slow && c.table.Coordinator() == c.table.Self() {
		for _, l := range c.table.Links() {
			l.Conn.Rely()
		}
	}
}

func (c *Controller) hearCondition(from *shard.Link, cond proto.Condition) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if p := c.table.Peer(from.Peer()); p != nil {
		p.Condition = cond
		c.reconsider(cond)
	}
	return nil
}

func (c *Controller) hearCache(from *shard.Link, notice proto.CacheNotice) error {
	if err := c.node.Adopt(notice); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.noteCache(from.Peer(), proto.CacheIDOf(notice.Settings.Name), notice)
	return nil
}

// The caller of the methods below holds mu. A log handler may do anything, so they
// log on a task of their own.

// readCaches brings the table in line with this node's own caches.
func (c *Controller) readCaches() {
	for _, cache := range c.node.Caches() {
		c.noteCache(c.cfg.Self.ID, cache.ID, cache.Notice())
	}
}

func (c *Controller) noteCache(member proto.MemberID, id proto.CacheID, notice proto.CacheNotice) {
	if news := c.table.HearCache(member, id, notice); len(news) > 0 {
		c.node.Go(func() {
			c.cfg.Logger.Warn("shoal: members have declared a cache with different settings; unless that is meant, give them the same CacheConfig",
				"cache", notice.Settings.Name, "differences", describe(news))
		})
	}
}

func describe(differences []cluster.Difference) string {
	texts := make([]string, len(differences))
	for i, d := range differences {
		texts[i] = fmt.Sprintf("%s is %s here and %s on %s", d.Setting, d.Here, d.There, d.Member)
	}
	return strings.Join(texts, "; ")
}

// readDrains acts on what the plan says of slow members.
func (c *Controller) readDrains(now clock.Time) {
	for _, p := range c.table.ReadDrains(now) {
		name, drained := p.Name, p.Drained
		c.node.Go(func() {
			if drained {
				c.Journal.Note(stats.EventDrained, name)
				c.cfg.Logger.Warn("shoal: draining a slow member, whose process keeps being stopped or starved of CPU; check its host and its CPU limit", "member", name)
			} else {
				c.Journal.Note(stats.EventUndrained, name)
				c.cfg.Logger.Info("shoal: a drained member takes slots again", "member", name)
			}
		})
	}
	for _, p := range c.table.Peers() {
		if p.Link != nil {
			c.node.SetDrained(p.Link, p.Drained)
		}
	}
}
