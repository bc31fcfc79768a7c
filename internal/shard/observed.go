package shard

import (
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/observe"
)

// FindItem is [Node.Find] for a caller who wants an item.
func (n *Node) FindItem(c *Cache, renewals *Renewals, key string) (Item, bool) {
	en, now, source := n.Find(c, renewals, key)
	return itemOf(en, now, source), en != nil
}

// Trace notes the read in t, which may be nil.
func (it *Item) Trace(t *observe.Trace) {
	sources := [...]observe.Source{meter.HitOwned: observe.Owned, meter.HitNear: observe.Near, meter.HitReplica: observe.Replica, meter.HitRemote: observe.Remote}
	t.Read(sources[it.source], it.Hit())
}

// Trace returns the trace of the function's run, or nil.
func (tx *Tx) Trace() *observe.Trace { return tx.trace }

// SetTrace must come before the function first runs.
func (tx *Tx) SetTrace(t *observe.Trace) { tx.trace = t }
