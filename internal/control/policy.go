package control

import "github.com/shoalcache/shoal/internal/shard"

// Restrain keeps each of the caches from evicting what another member's policy
// protects, for as long as that member stays.
func (c *Controller) Restrain(caches ...*shard.Cache) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, cache := range caches {
		if cache != nil {
			cache.Store.Restrain(c.table.Strictest(cache.ID))
		}
	}
}
