package shard

import (
	"cmp"
	"slices"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/stats"
)

// Report sets the caches of out, with their collections, and its slots that refuse writes.
func (n *Node) Report(out *stats.Node) {
	now, least := n.Clock.Now(), n.Config.MinReplicas
	waiting := map[proto.CacheID]map[string]int{}
	for r := range n.Ranges {
		r.mu.Lock()
		if least > 0 && r.writable(now) && r.replicasWithinLag(now) < least {
			out.Slots.Refusing += slot.PerRange
		}
		for key, line := range r.waiters {
			if waiting[key.Cache] == nil {
				waiting[key.Cache] = map[string]int{}
			}
			waiting[key.Cache][key.Name] = len(line)
		}
		r.mu.Unlock()
	}
	for _, c := range n.Caches() {
		s := n.CacheStats(c)
		if waiters := waiting[c.ID]; waiters != nil || c.collections.Load() {
			n.fillCollections(&s, c, waiters)
		}
		out.Caches = append(out.Caches, s)
	}
}

func (n *Node) fillCollections(s *stats.Cache, c *Cache, waiters map[string]int) {
	const listed = 10 // by size, and as many again by waiters
	kinds := map[kind.Kind]string{
		kind.Hash: "hash", kind.List: "list", kind.Set: "set", kind.SortedSet: "sorted set",
		kind.Stream: "stream", kind.Bitmap: "bitmap", kind.HyperLogLog: "HyperLogLog",
	}
	keys := slices.DeleteFunc(c.Meter.Largest(), func(key string) bool { return waiters[key] > 0 })
	for key, count := range waiters {
		keys, s.Waiters = append(keys, key), s.Waiters+count
	}
	var all []stats.Collection
	for _, key := range keys {
		found := stats.Collection{Key: stats.Key(key), Waiters: waiters[key]}
		if en := c.Store.Get(store.Data(slot.RangeOf(key)), key); en != nil && en.IsTree() && !en.Gone(n.Clock.Now()) {
			found.Kind, found.Bytes = kinds[en.Kind()], sizeOf(en)
		}
		if found.Bytes+found.Waiters > 0 {
			all = append(all, found)
		}
	}
	slices.SortFunc(all, func(a, b stats.Collection) int {
		return cmp.Or(b.Bytes-a.Bytes, b.Waiters-a.Waiters, cmp.Compare(a.Key, b.Key))
	})
	if len(all) > listed {
		rest := slices.DeleteFunc(all[listed:], func(c stats.Collection) bool { return c.Waiters == 0 })
		slices.SortStableFunc(rest, func(a, b stats.Collection) int { return b.Waiters - a.Waiters })
		all = slices.Clone(all[:listed+min(len(rest), listed)])
	}
	for i := range all {
		all[i].Key, all[i].Truncated, all[i].Digest = meter.Shown(string(all[i].Key))
	}
	s.Collections = all
}
