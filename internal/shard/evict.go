package shard

import (
	"maps"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
)

// An entry that has been evicted must not come back while no node fails. So an owner
// evicts only what it can log, a replica's evictions end up in the log as well, and an
// evicted key is no miss until its near copies have gone.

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
	current := c.Store.Get(p, en.Key())
	if !current.Same(en) {
		return false
	}
	if p.IsNear() {
		c.Store.Remove(p, en.Key())
		return true
	}
	return r.evict(c, current)
}

// evict removes an entry, unless the log is standing still for a transfer.
func (r *Range) evict(c *Cache, en *store.Entry) bool {
	e, key := r.env, c.Key(en.Key())
	now, owner := e.Clock.Now(), r.own.Role() == ownership.Owner
	switch {
	case en.Gone(now) && r.logsExpiry(c, en) && (r.own.WritesPaused() || !owner && !en.Gone(r.overdue(now))):
		return false
	case en.Gone(now): // the other copies expire by themselves, unless it is logged
		c.Store.Remove(r.data(), key.Name)
		r.expired(c, en, now)
		if owner {
			c.Meter.Count(meter.Expiry)
		}
		return true
	case owner && r.own.WritesPaused():
		return false
	case owner:
		r.revokeEvicted(c, en, now)
		r.remove(c, en, now)
		c.Meter.Count(meter.Eviction) // a replica's is counted when its owner follows suit
		r.report(c, en, proto.KeyEvicted, now)
	default:
		c.Store.Remove(r.data(), key.Name)
		e.save(&proto.Record{Kind: proto.RecordEvict, Range: r.id, Offset: r.log.Offset(), First: proto.Change{Key: key}})
		if leader := r.follower.Leader(); leader != nil {
			if r.unlogged == nil {
				r.unlogged = map[proto.Key]uint64{}
			}
			r.unlogged[key.Clone()] = en.Version()
			leader.Conn.Offer(proto.OpEvicted, proto.Evicted{Key: key, Version: en.Version()}.Append(nil), "")
		}
	}
	return true
}

// eviction is the revocation of an entry that is being evicted, which cannot wait for it.
type eviction struct {
	revocation
	r        *Range
	cache    *Cache
	key      proto.Key
	lapsesAt clock.Time
}

func (r *Range) revokeEvicted(c *Cache, en *store.Entry, now clock.Time) {
	holders := r.holdersOf(c.Key(en.Key()), en, now)
	if holders == 0 {
		return
	}
	v := &eviction{revocation: revocation{env: r.env, mu: &r.mu}, r: r, cache: c, key: c.Key(en.Key()).Clone(), lapsesAt: r.env.Within(r.env.Config.LeaseTerm())}
	if v.send(holders, proto.OpRevoke, proto.Revoke{Key: v.key}.Append(nil)); !v.state.Over() {
		c.evicting.Add(1)
		r.grantor.Evicted(v.key, holders, v.lapsesAt)
		v.held = append(v.firstHeld[:0], v)
	}
}

func (v *eviction) resume() {
	v.r.mu.Lock()
	defer v.r.mu.Unlock()
	v.r.grantor.Released(v.key, v.lapsesAt)
	v.cache.evicting.Add(-1)
}

// hearEvicted evicts an entry that a replica has had to evict, so that every entry
// which the owner holds has its copies. A replica sees no reads, so if it has picked a
// hot entry, that is sent again instead.
func (n *Node) hearEvicted(in *proto.Reader) {
	const maxResent = 16 << 10
	gone := in.Evicted()
	c := n.Cache(gone.Key.Cache)
	if c == nil || in.Bad() {
		return
	}
	r := n.rangeOf(gone.Key.Name)
	r.mu.Lock()
	defer r.mu.Unlock()
	switch en := c.Store.Get(r.data(), gone.Key.Name); {
	case r.own.Role() != ownership.Owner || r.own.WritesPaused():
	case en == nil: // the replica waits for a record of the key
		r.append(&proto.Record{Kind: proto.RecordEvict, First: proto.Change{Key: gone.Key}}, n.Clock.Now())
	case en.Version() > gone.Version && !en.IsTree(), c.Store.Pinned(en): // an entry that was sent again has a later version there
	case !en.IsTree() && en.Size() <= maxResent && en.Fresh(n.Clock.Now()) && c.Store.Hot(en):
		r.append(&proto.Record{Kind: proto.RecordEvict, First: proto.Change{Key: c.Key(en.Key()), Entry: en}}, n.Clock.Now())
	default:
		r.evict(c, en)
	}
}

// logEvictions logs what this node evicted as a replica, or reminds the owner to.
func (r *Range) logEvictions(now clock.Time) {
	if len(r.unlogged) == 0 {
		r.unlogged = nil
		return
	}
	leader := r.follower.Leader()
	if leader != nil && now < r.remindAt {
		return
	}
	r.remindAt = now.Add(r.env.Config.Tick())
	for _, key := range slices.SortedFunc(maps.Keys(r.unlogged), proto.Key.Compare) {
		if r.own.Role() == ownership.Owner && !r.own.WritesPaused() {
			if delete(r.unlogged, key); r.env.Cache(key.Cache).Store.Get(r.data(), key.Name) == nil {
				r.append(&proto.Record{Kind: proto.RecordEvict, First: proto.Change{Key: key}}, now)
				if r.env.Outlet.watches(key.Cache) {
					r.emit(proto.KeyEvicted, key)
				}
			}
		} else if leader == nil || !leader.Conn.Offer(proto.OpEvicted, proto.Evicted{Key: key, Version: r.unlogged[key]}.Append(nil), "") {
			return
		}
	}
}
