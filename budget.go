package shoal

// SetMaxBytes changes the cache's budget on this node, and returns once the node has
// evicted down to it. Calls go on meanwhile.
//
// A budget too small for the entries that the policy may not evict is refused with
// [ErrFull], and nothing changes.
func (c *Cache[V]) SetMaxBytes(n int64) error { return c.raw.SetMaxBytes(n) }
