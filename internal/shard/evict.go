package shard

import (
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
)

// evictor is a cache as its store's eviction policy sees it.
type evictor struct {
	node  *Node
	cache *Cache
}

func (v evictor) Evict(p store.Part, en *store.Entry) bool { return v.node.Evict(v.cache, p, en) }

func (v evictor) Spare(en *store.Entry) bool {
	m := marksOf(en)
	return m.Holders() != 0 && m.ReadElsewhere(v.node.Clock.Now())
}

// Evict removes en to make room, if it is still the current entry.
func (n *Node) Evict(c *Cache, p store.Part, en *store.Entry) bool {
	r := &n.ranges[p.Range()]
	r.mu.Lock()
	defer r.mu.Unlock()
	if c.Store.Get(p, en.Key()) != en {
		return false
	}
	if p.IsNear() {
		c.Store.Remove(p, en.Key())
	} else {
		r.evict(c, en)
	}
	return true
}

func (r *Range) evict(c *Cache, en *store.Entry) {
	e, key := r.env, c.Key(en.Key())
	now, owner := e.Clock.Now(), r.own.Role() == ownership.Owner
	if holders := r.holdersOf(key, en, now); owner && holders != 0 {
		e.tell(holders, proto.OpRevoke, proto.Revoke{Key: key}.Append(nil))
		r.grantor.Evicted(key, holders, e.Within(e.Config.LeaseTerm()))
	}
	switch {
	case en.Gone(now): // the replicas' entries expire by themselves
		c.Store.Remove(r.data(), key.Name)
		c.Meter.Count(meter.Expiry)
		return
	case owner && !r.own.WritesPaused():
		r.remove(c, en, now)
	default:
		// The log is standing still for a transfer, or is not this node's.
		c.Store.Remove(r.data(), key.Name)
		change := proto.Change{Key: key.Clone()}
		if e.save(&proto.Record{Kind: proto.RecordEvict, Range: r.id, Offset: r.log.Offset(), First: change}); owner {
			r.unlogged = append(r.unlogged, change)
		}
		if leader := r.follower.Leader(); leader != nil {
			leader.notify(proto.OpEvicted, proto.Evicted{Key: key, Version: en.Version()}.Append(nil))
		}
	}
	c.Meter.Count(meter.Eviction)
}

// hearEvicted evicts an entry that a replica has had to evict, so that every entry
// which the owner holds has its copies.
func (n *Node) hearEvicted(in *proto.Reader) {
	gone := in.Evicted()
	c := n.Cache(gone.Key.Cache)
	if c == nil || in.Bad() {
		return
	}
	r := n.rangeOf(gone.Key.Name)
	r.mu.Lock()
	defer r.mu.Unlock()
	if en := c.Store.Get(r.data(), gone.Key.Name); r.own.Role() == ownership.Owner && en != nil && en.Version() == gone.Version && !c.Store.Pinned(en) {
		r.evict(c, en)
	}
}
