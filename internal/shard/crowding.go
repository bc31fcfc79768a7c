package shard

import (
	"fmt"

	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// warnOfCrowding warns, once, if far more of a cache's keys lie in one slot than chance
// would put there. They share a hash tag, which a key with braces gets by accident.
func (n *Node) warnOfCrowding(c *Cache) {
	const many, timesUsual, sample = 2048, 16, 64
	if c.crowded.Load() || c.Store.Usage().Entries < many {
		return
	}
	var fullest slot.Range
	var most, total, owned int
	for id := range slot.Range(len(n.ranges)) {
		if !n.Owns(id) {
			continue
		}
		keys := c.Store.Len(store.Data(id))
		if total, owned = total+keys, owned+1; keys > most {
			fullest, most = id, keys
		}
	}
	if most < many || most < timesUsual*(total-most)/owned {
		return
	}
	r, tags, tag := n.Range(fullest), map[string]int{}, ""
	r.mu.Lock()
	c.Store.Scan(r.data(), 0, sample, func(en *store.Entry) {
		t := slot.Tag(en.Key())
		if tags[t]++; tags[t] > tags[tag] {
			tag = t
		}
	})
	r.mu.Unlock()
	if tags[tag] > 1 && !c.crowded.Swap(true) {
		n.Config.Logger.Warn("shoal: many keys share one slot, and so one node, because only the text between a key's first { and } is hashed; "+
			"if that is not meant, build keys without braces, which fmt.Sprint puts around a struct",
			"cache", c.Name, "hash_tag", fmt.Sprintf("%.64s", tag), "slot", slot.Of("{"+tag+"}"), "keys", most)
	}
}
