package engine

import (
	"strings"

	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/store"
)

// evictor is a cache as its store's eviction policy sees it.
type evictor struct{ c *Cache }

// Evict removes en for the store.
func (v evictor) Evict(p store.Part, en *store.Entry) bool {
	c := v.c
	r := &c.e.spans[p.Range()]
	r.mu.Lock()
	defer r.mu.Unlock()
	if c.store.Get(p, en.Key()) != en {
		return false
	}
	if p.IsNear() {
		c.store.Remove(p, en.Key())
	} else {
		r.evict(c, en)
	}
	return true
}

// Spare reports whether other nodes have lately read their copies of en.
func (v evictor) Spare(en *store.Entry) bool {
	m := marks(en.Marks())
	return m.holders() != 0 && m.recent(v.c.e.clock.Now())
}

// evict removes a current entry to make room. The caller holds mu.
func (r *span) evict(c *Cache, en *store.Entry) {
	now := r.e.clock.Now()
	gone := en.Gone(now)
	if r.role == roleOwner {
		r.haunt(c, en, now)
	}
	switch {
	case gone: // the replicas' entries expire by themselves
		c.store.Remove(r.data(), en.Key())
		c.meter.Count(meter.Expiry)
		return
	case r.role == roleOwner && !r.frozen:
		r.expel(c, en, now)
	default:
		// The log is standing still for a hand-over, or is not this node's.
		c.store.Remove(r.data(), en.Key())
		removal := change{cache: c, key: strings.Clone(en.Key())}
		r.save(&record{kind: kindEvict, span: r.id, offset: r.at.Offset, first: removal})
		if r.frozen {
			r.untold = append(r.untold, removal)
		}
		if r.leader != nil {
			r.leader.notify(opDropped, appendText(appendU64(appendU64(nil, uint64(c.id)), en.Version()), en.Key()))
		}
	}
	c.meter.Count(meter.Eviction)
}

// serveDropped evicts an entry that a replica has had to evict, so that every
// entry which the owner holds has its copies.
func (l *link) serveDropped(in *reader) {
	c, version, key := l.e.cache(cacheID(in.u64())), in.u64(), in.key()
	if c == nil || in.bad {
		return
	}
	r := l.e.spanOf(key)
	r.mu.Lock()
	defer r.mu.Unlock()
	if en := c.store.Get(r.data(), key); r.role == roleOwner && en != nil && en.Version() == version && !c.store.Pinned(en) {
		r.evict(c, en)
	}
}
