package shard

import (
	"fmt"
	"time"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/quota"
)

// Budget returns the sum of the caches' budgets.
func (n *Node) Budget() int64 { return n.budget() }

// SetMaxBytes changes a declared cache's budget. It lowers it a step at a time, so
// that no writer is left to evict the whole difference, and the replicas and the
// disk keep up with the evictions. Calls for one cache must take turns.
func (n *Node) SetMaxBytes(c *Cache, bytes int64) error {
	const step = 256 << 10
	s := *c.settings.Load()
	for limit := int64(0); limit != bytes; {
		limit = max(bytes, min(c.Store.Usage().Bytes, c.Store.Usage().MaxBytes)-step)
		if needed := c.limitTo(limit, bytes); needed > 0 {
			c.Store.Configure(limitsOf(s))
			return fmt.Errorf("%w (cache %q needs %d bytes here for entries that may not be evicted, so its budget stays at %d)",
				proto.ErrFull, c.Name, needed, s.MaxBytes)
		}
		if c.Store.Shrink(); limit != bytes && !n.Config.Lone {
			n.Sleep(time.Millisecond)
		}
		for i, until := 0, n.Within(n.Config.LeaseTerm()); i < len(n.ranges) && n.congested(); i++ {
			n.ranges[i].throttle(n.Context(), until)
		}
	}
	n.catalogMu.Lock()
	defer n.catalogMu.Unlock()
	notice := c.Notice()
	notice.Settings.MaxBytes = bytes
	_, err := n.configure(notice)
	return err
}

// limitTo sets the store's limit on the way to target. If target would leave out
// entries that may not be evicted, or room promised for such entries, a replica would
// have to drop its copy, so it returns what those need instead.
func (c *Cache) limitTo(limit, target int64) (needed int64) {
	limits := limitsOf(*c.settings.Load())
	for limits.MaxBytes = limit; ; {
		c.withLedger(func(l *quota.Ledger[*Link]) {
			u := c.Store.Usage()
			if needed = u.MaxBytes - l.Free(u).Bytes; needed <= target {
				c.Store.Configure(limits)
				needed = 0
			}
		})
		if needed == 0 || !c.Store.Reap() {
			return needed
		}
	}
}
