package control

import (
	"fmt"
	"strings"

	"github.com/shoalcache/shoal/internal/cluster"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// This file feeds the table what decides the members' shares: health and budgets.

// Pulse judges this node's health, and announces any change. It is called on each
// tick, by a loop that does nothing else.
func (c *Controller) Pulse() {
	now := c.node.Clock.Now() // a wait for the lock is no stall
	c.mu.Lock()
	defer c.mu.Unlock()
	self := c.table.Self()
	cond := self.Condition
	if cond.Health = c.monitor.Tick(now, self.Drained); cond == self.Condition {
		return
	}
	if !self.Drained {
		cond.Fill = c.node.Fill()
	}
	self.Condition = cond
	shard.Announce(proto.OpCondition, cond, c.table.Links()...)
	c.WakeCoordinator.Send()
}

func (c *Controller) hearCondition(from *shard.Link, cond proto.Condition) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if p := c.table.Peer(from.Peer()); p != nil {
		p.Condition = cond
		c.WakeCoordinator.Send()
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
func (c *Controller) readDrains() {
	for _, p := range c.table.ReadDrains() {
		name, drained := p.Name, p.Drained
		c.node.Go(func() {
			if drained {
				c.cfg.Logger.Warn("shoal: draining a slow member, whose process keeps being stopped or starved of CPU; check its host and its CPU limit", "member", name)
			} else {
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
