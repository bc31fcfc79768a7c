package shard

import (
	"cmp"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/quota"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/stats"
)

// Tick does the chores that are due on each tick.
func (n *Node) Tick(now clock.Time) {
	for _, l := range *n.links.Load() {
		l.flushHeat()
	}
	for _, c := range n.Caches() {
		c.withLedger(func(l *quota.Ledger[*Link]) { l.Tick(now) })
	}
	n.boundDirtyKeys(now)
}

// Tidy does the chores that are due once a second.
func (n *Node) Tidy() {
	if !n.Config.Lone {
		n.forgetReceipts(n.Clock.Now())
	}
	for _, c := range n.Caches() {
		c.Store.Shrink()
		c.Meter.Recheck(n.sizeOf(c))
		n.warnOfCrowding(c)
	}
}

// Expiring yields the ranges that hold expired entries, once for each cache.
func (n *Node) Expiring(now clock.Time, yield func(slot.Range)) {
	for _, c := range n.Caches() {
		if !c.Store.AnyDue(now) {
			continue
		}
		for id := range slot.Range(len(n.ranges)) {
			if n.due(c, store.Data(id), now) || n.due(c, store.Near(id), now) {
				yield(id)
			}
		}
	}
}

func (e *env) due(c *Cache, p store.Part, now clock.Time) bool {
	if !p.IsNear() && e.Owns(p.Range()) && e.Outlet.watches(c.ID) {
		return c.Store.DuePromptly(p, now)
	}
	return c.Store.Due(p, now)
}

// Expire removes some expired entries, and reports whether there are more. Every
// copy holds the deadlines and expires by itself, so nothing is sent.
func (r *Range) Expire() (again bool) {
	now := r.env.Clock.Now()
	for _, c := range r.env.Caches() {
		for _, part := range [...]store.Part{r.data(), r.near()} {
			if !r.env.due(c, part, now) {
				continue
			}
			r.mu.Lock()
			removed, more := r.expire(c, part, now)
			owner := r.own.Role() == ownership.Owner
			r.mu.Unlock()
			if again = again || more; owner && !part.IsNear() {
				c.Meter.Add(meter.Expiry, removed)
			}
		}
	}
	return again
}

// boundDirtyKeys forgets the oldest marks once the ranges hold too many dirty keys.
func (n *Node) boundDirtyKeys(now clock.Time) {
	const bytesPerKey, minKeys = 512, 1 << 18 // of the budgets
	limit, total := max(n.budget()/bytesPerKey, minKeys), n.Totals.DirtyKeys.Load()
	if total <= limit {
		return
	}
	type candidate struct {
		r     *Range
		marks int
		since clock.Time
	}
	var all []candidate
	for r := range n.Ranges {
		r.mu.Lock()
		if _, marks, since := r.log.DirtyKeys(); marks > 0 {
			all = append(all, candidate{r, marks, since})
		}
		r.mu.Unlock()
	}
	slices.SortFunc(all, func(a, b candidate) int { return cmp.Or(cmp.Compare(a.since, b.since), b.marks-a.marks) })
	for i := 0; i < len(all) && total > limit/2; i++ {
		r := all[i].r
		r.mu.Lock()
		total -= int64(r.log.ForgetOldestMark(now))
		r.mu.Unlock()
	}
	n.Totals.DirtyKeys.Store(total)
}

// CacheStats returns a cache's figures.
func (n *Node) CacheStats(c *Cache) stats.Cache {
	u := c.Store.Usage()
	s := stats.Cache{
		Name: c.Name, Policy: u.Policy.String(), Bytes: u.Bytes, MaxBytes: u.MaxBytes,
		Entries: u.Entries, NearEntries: u.NearEntries, ReplicaEntries: u.ReplicaEntries, MaxEntries: u.MaxEntries,
	}
	c.Meter.Fill(&s, n.sizeOf(c))
	return s
}

func (n *Node) sizeOf(c *Cache) func(key string) (int, bool) {
	return func(key string) (int, bool) {
		en := c.Store.Get(store.Data(slot.RangeOf(key)), key)
		if en == nil || en.Gone(n.Clock.Now()) {
			return 0, false
		}
		return sizeOf(en), true
	}
}
