package engine

import (
	"context"
	"maps"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/meter"
)

// Refreshing reports whether key is being reloaded in the background.
func (c *Cache) Refreshing(key string) bool {
	c.flights.mu.Lock()
	defer c.flights.mu.Unlock()
	return c.flights.refreshing[key]
}

// Refresh reloads keys in the background, but for those that are being reloaded
// already. early says that their values have not expired yet.
func (c *Cache) Refresh(ctx context.Context, wanted Wanted, spec *LoadSpec, early bool) {
	f, e := &c.flights, c.e
	f.mu.Lock()
	if f.refreshing == nil {
		f.refreshing = map[string]bool{}
	}
	for key := range wanted {
		if f.refreshing[key] || len(f.refreshing) >= maxRefreshes {
			delete(wanted, key)
		} else {
			f.refreshing[key] = true
		}
	}
	f.mu.Unlock()
	if len(wanted) == 0 {
		return
	}
	// Nobody waits for a refresh, so it is part of no cycle.
	ctx = context.WithValue(ctx, loadChainKey{}, (*loadChain)(nil))
	e.spawn(func() {
		keys := slices.Collect(maps.Keys(wanted))
		f.enter(keys)
		g := c.acquire(ctx, e.within(e.cfg.Timeout), wanted, spec)
		f.leave(keys)
		if g.own != nil && early {
			c.meter.Add(meter.EarlyRefresh, len(g.own.keys))
		}
		// If another node is loading, or the source is failing, reads of the old
		// value must not each ask again.
		if g.own == nil || e.await(e.ctx, clock.Never, g.own.done) && g.own.err != nil {
			e.await(e.ctx, e.within(loadPoll/4), nil)
		}
		f.mu.Lock()
		defer f.mu.Unlock()
		for _, key := range keys {
			delete(f.refreshing, key)
		}
	})
}
