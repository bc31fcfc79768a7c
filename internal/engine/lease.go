package engine

import (
	"context"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/wire"
)

// This file is the owner's side of near copies; near.go is the holder's.

// marks is the owner's record of an entry's leases, kept in the entry so that it
// takes no memory of its own: eleven bits for the links that may hold a copy, one
// for doomed, and four for the second in which a copy was last known to be read.
// With more than eleven links, several share a bit and are all asked.
type marks uint16

const (
	holderBits = 11
	// doomed is set, for good, on an entry that a write is about to replace. It is
	// never leased again, so the write needs no gate while it revokes.
	doomed     marks = 1 << holderBits
	stampShift       = holderBits + 1
)

func (m marks) holders() marks { return m % doomed }

// read returns m with the present time.
func (m marks) read(now clock.Time) marks {
	return m%(1<<stampShift) | marks(now/clock.Time(time.Second))<<stampShift
}

func (m marks) recent(now clock.Time) bool { return m.read(now)-m <= 1<<stampShift }

// ghost stands for an evicted entry whose near copies may live on. Its holders
// have been told, but not waited for.
type ghost struct {
	holders marks
	until   clock.Time
}

// grant leases en to a link, if it may be leased.
func (r *span) grant(c *Cache, en *store.Entry, to *link, now clock.Time) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if c.store.Get(r.data(), en.Key()) != en || !r.leasable(c, en) {
		return false
	}
	r.lease(en, to, now)
	return true
}

// leasable reports whether no write to a current entry's key is under way, and
// nothing else forbids a lease. The caller holds mu.
func (r *span) leasable(c *Cache, en *store.Entry) bool {
	return r.serving() && r.noGrant == 0 && marks(en.Marks())&doomed == 0 && !r.gates.shut(en.Key()) && !r.dooming(c, en.Key())
}

// lease records a holder. The caller holds mu.
func (r *span) lease(en *store.Entry, to *link, now clock.Time) {
	en.SetMarks(uint16(marks(en.Marks()).read(now) | to.mark))
	r.leased |= to.mark
}

// holdersOf returns who may be serving a copy of key, whose entry is en or
// nil. Copies end by themselves at the entry's deadline. The caller holds mu.
func (r *span) holdersOf(key cacheKey, en *store.Entry, now clock.Time) (m marks) {
	if en != nil && (en.Deadline() == 0 || now < en.Deadline()) {
		m = marks(en.Marks())
	}
	if len(r.ghosts) > 0 {
		m |= r.ghosts[key].holders
	}
	return m & r.leased
}

// revoke ends every lease on a key whose gate the caller holds.
func (r *span) revoke(ctx context.Context, deadline clock.Time, key cacheKey) bool {
	r.mu.Lock()
	holders := r.holdersOf(key, key.cache.store.Get(r.data(), key.key), r.e.clock.Now())
	r.mu.Unlock()
	if holders == 0 {
		return true
	}
	key.cache.meter.Count(meter.Revocation)
	if !r.e.recall(ctx, deadline, holders, opRevoke, key.append(nil)) {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if en := key.cache.store.Get(r.data(), key.key); en != nil {
		en.SetMarks(en.Marks() & uint16(doomed))
	}
	delete(r.ghosts, key)
	return true
}

func (k cacheKey) append(b []byte) []byte { return appendText(appendU64(b, uint64(k.cache.id)), k.key) }

// haunt is called before en is evicted. Eviction cannot wait for the holders, so
// a write that comes before their leases would have lapsed does. The caller holds mu.
func (r *span) haunt(c *Cache, en *store.Entry, now clock.Time) {
	key := cacheKey{c, en.Key()}
	holders := r.holdersOf(key, en, now)
	if holders == 0 {
		return
	}
	r.e.tell(holders, opRevoke, key.append(nil))
	if r.ghosts == nil {
		r.ghosts = map[cacheKey]ghost{}
	}
	key.key = strings.Clone(key.key)
	r.ghosts[key] = ghost{holders: holders, until: r.e.within(r.e.lease)}
}

// tell sends a notice to the links with any of the marks.
func (e *Engine) tell(to marks, op wire.Op, body []byte) {
	for _, l := range *e.holders.Load() {
		if l.mark&to != 0 {
			l.notify(op, body)
		}
	}
}

// suspendLeases ends the leases in spans, for one cache or for all if c is nil,
// and grants no more until resume is called. Call resume even if it fails.
func (e *Engine) suspendLeases(ctx context.Context, deadline clock.Time, c *Cache, spans []*span) (resume func(), ok bool) {
	var id cacheID
	if c != nil {
		id = c.id
	}
	demand := appendU64(nil, uint64(id))
	var holders marks
	for _, r := range spans {
		r.mu.Lock()
		r.noGrant++
		if r.leased != 0 {
			holders |= r.leased
			demand = appendUvarint(demand, r.id)
		}
		r.mu.Unlock()
	}
	each := func(fn func(*span)) {
		for _, r := range spans {
			r.mu.Lock()
			fn(r)
			r.mu.Unlock()
		}
	}
	ok = holders == 0 || e.recall(ctx, deadline, holders, opVoid, demand)
	if ok && c == nil {
		each(func(r *span) { r.leased, r.ghosts = 0, nil })
	}
	return func() { each(func(r *span) { r.noGrant-- }) }, ok
}

// serveHeat counts reads that a peer answered from its own memory.
func (l *link) serveHeat(in *reader) {
	now := l.e.clock.Now()
	for in.more() {
		c, key := l.e.cache(cacheID(in.u64())), in.key()
		if c == nil || in.bad {
			return
		}
		r := l.e.spanOf(key)
		r.mu.Lock()
		if en := c.store.Get(r.data(), key); en != nil {
			c.store.Touch(en, now)
			en.SetMarks(uint16(marks(en.Marks()).read(now)))
		}
		r.mu.Unlock()
	}
}
