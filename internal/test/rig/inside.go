package rig

import (
	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/addon"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// HoldRoom reserves room for some entries in a node's cache, as writers that have yet
// to commit do, until release is called.
func HoldRoom(n *shoal.Node, cache string, entries int) (release func()) {
	s, room := addon.Engine(n).Shard().Cache(proto.CacheIDOf(cache)).Store, store.Room{Entries: entries}
	if !s.TryReserve(room) {
		panic("rig: the cache has no such room")
	}
	return func() { s.Release(room) }
}

// Holds reports whether a node's memory has an entry of a key, other than a near copy.
func Holds(n *shoal.Node, cache, key string) bool {
	return addon.Engine(n).Shard().Cache(proto.CacheIDOf(cache)).Store.Get(store.Data(slot.RangeOf(key)), key) != nil
}

// Evict has a node evict its entry of a key, as if it had been chosen to make room, and
// reports whether it did.
func Evict(n *shoal.Node, cache, key string) bool {
	node, part := addon.Engine(n).Shard(), store.Data(slot.RangeOf(key))
	c := node.Cache(proto.CacheIDOf(cache))
	en := c.Store.Get(part, key)
	return en != nil && node.Evict(c, part, en)
}

// Owns reports whether a node answers for a key at this moment.
func Owns(n *shoal.Node, key string) bool { return addon.Engine(n).Shard().Owns(slot.RangeOf(key)) }
