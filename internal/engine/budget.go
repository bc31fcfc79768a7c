package engine

import (
	"fmt"
	"os"
	"runtime/debug"

	"github.com/shoalcache/shoal/internal/memlimit"
)

// SetMaxBytes changes the cache's budget on this node.
func (c *Cache) SetMaxBytes(n int64) error {
	if n <= 0 {
		return fmt.Errorf("shoal: SetMaxBytes was given %d; use a positive number of bytes", n)
	}
	if c.run.stopping() {
		return c.run.running()
	}
	defer c.checkBudgets()
	c.resizing.Lock()
	defer c.resizing.Unlock()
	return c.node.SetMaxBytes(c.Local, n)
}

// checkBudgets warns if the budgets have changed, and leave the rest of the process
// less than a tenth of its memory.
func (c *client) checkBudgets() {
	total := c.node.Budget()
	if c.checkedBudget.Swap(total) == total {
		return
	}
	limit, name := debug.SetMemoryLimit(-1), "GOMEMLIMIT"
	if container := memlimit.Container(os.DirFS("/")); container < limit {
		limit, name = container, "the container's memory limit"
	}
	if total > limit-limit/10 {
		c.node.Config.Logger.Warn("shoal: the caches' budgets cannot fit in "+name+" beside the rest of the process; lower MaxBytes, or raise the limit",
			"budgets", total, "limit", limit)
	}
}
