package shard

import "github.com/shoalcache/shoal/internal/store"

// DropExtended evicts the extended entries of the ranges that this node owns, so
// that it can leave the rest to nodes of version 1.
func (n *Node) DropExtended() {
	for _, c := range n.Caches() {
		dropped := 0
		for r := range n.Ranges {
			proceed := func() bool { return r.writable(n.Clock.Now()) && c.Store.Extended(r.data()) > 0 }
			r.sweep(c, proceed, (*store.Entry).Extended, func(en *store.Entry) {
				r.evict(c, en)
				dropped++
			})
		}
		if dropped > 0 {
			n.Config.Logger.Warn("shoal: dropped entries, such as those with tags, that the release of the remaining members cannot hold",
				"cache", c.Name, "entries", dropped)
		}
	}
}
