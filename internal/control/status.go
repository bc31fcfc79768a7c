package control

import (
	"slices"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/stats"
)

// Link returns the link to a member, or nil.
func (c *Controller) Link(id proto.MemberID) *shard.Link {
	c.mu.Lock()
	defer c.mu.Unlock()
	if p := c.table.Peer(id); p != nil {
		return p.Link
	}
	return nil
}

// Slots returns how many slots each member owns.
func (c *Controller) Slots() map[proto.MemberID]int {
	c.mu.Lock()
	defer c.mu.Unlock()
	owned := map[proto.MemberID]int{}
	for id := range slot.Range(c.cfg.Ranges) {
		if p := c.table.Route(id).Owner; p != nil {
			owned[p.ID] += slot.PerRange
		}
	}
	return owned
}

// Holders names a range's owner and its replicas that are in sync.
func (c *Controller) Holders(id slot.Range) (owner string, replicas []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.holders(id)
}

func (c *Controller) holders(id slot.Range) (owner string, replicas []string) {
	rt := c.table.Route(id)
	if rt.Owner == nil {
		return "", nil
	}
	for _, member := range rt.Claim.Replicas {
		if p := c.table.Peer(member); p != nil {
			replicas = append(replicas, p.Name)
		}
	}
	return rt.Owner.Name, replicas
}

// Fill sets the figures of s that say where the slots are, and why.
func (c *Controller) Fill(s *stats.Node) {
	c.mu.Lock()
	defer c.mu.Unlock()
	self, plan, width := c.table.Self(), c.table.Plan(), c.table.Width()
	s.Leaving, s.Coordinator = self.Leaving, c.table.Coordinator() == self
	for _, p := range c.table.Peers() {
		if p.Drained {
			s.Drained = append(s.Drained, p.Name)
		}
	}
	slices.Sort(s.Drained)
	c.readCaches()
	for _, cache := range c.node.Caches() {
		for _, d := range c.table.Differences(cache.ID) {
			s.Differences = append(s.Differences, stats.Difference{Cache: cache.Name, Member: d.Member, Setting: d.Setting, Here: d.Here, There: d.There})
		}
	}
	slots := func(counted bool) int {
		if counted {
			return slot.PerRange
		}
		return 0
	}
	for id := range slot.Range(c.cfg.Ranges) {
		rt := c.table.Route(id)
		run := stats.SlotRun{First: slotsIn(int(id)), Last: slotsIn(int(id)+1) - 1}
		run.Owner, run.Replicas = c.holders(id)
		run.Short = rt.Owner != nil && 1+len(run.Replicas) < width
		run.Moving = rt.Owner != nil && plan != nil && plan.Holder(id, 0) != rt.Owner.ID
		mine := rt.Owner == self
		s.Slots.Owned += slots(mine)
		s.Slots.Short += slots(mine && run.Short)
		s.Slots.Moving += slots(mine && run.Moving)
		s.Slots.Replicated += slots(!mine && slices.Contains(rt.Claim.Replicas, self.ID))
		if id > 0 {
			last := &s.Slots.Map[len(s.Slots.Map)-1]
			if last.Owner == run.Owner && last.Short == run.Short && last.Moving == run.Moving && slices.Equal(last.Replicas, run.Replicas) {
				last.Last = run.Last
				continue
			}
		}
		s.Slots.Map = append(s.Slots.Map, run)
	}
}
