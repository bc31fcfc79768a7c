package engine

import (
	"context"
	"strings"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/wire"
)

// This file is the owner's side of near copies; near.go is the holder's.

// marks is the owner's record of an entry's leases, kept in the entry so that it
// takes no memory of its own: twelve bits for the links that may hold a copy,
// and four for the second in which one was last known to be read. With more than
// twelve links, several share a bit and are all asked.
type marks uint16

const holderBits = 12

func (m marks) holders() marks { return m % (1 << holderBits) }

func stamp(now clock.Time) marks { return marks(now/clock.Time(time.Second)) << holderBits }

func (m marks) recent(now clock.Time) bool { return stamp(now)-(m-m.holders()) <= 1<<holderBits }

// ghost stands for an evicted entry whose near copies may live on. Its holders
// have been told, but not waited for.
type ghost struct {
	holders marks
	until   clock.Time
}

// grant leases en to a link, unless a write to its key is under way.
func (r *span) grant(c *Cache, en *store.Entry, to *link, now clock.Time) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.serving() || r.noGrant > 0 || r.gates.shut(en.Key()) || c.store.Get(r.data(), en.Key()) != en {
		return false
	}
	en.SetMarks(uint16(marks(en.Marks()).holders() | to.mark | stamp(now)))
	r.leased |= to.mark
	return true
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
		en.SetMarks(0)
	}
	delete(r.ghosts, key)
	return true
}

func (k cacheKey) append(b []byte) []byte { return appendText(appendU64(b, uint64(k.cache.id)), k.key) }

// recall sends a demand to the holders, and waits until each has answered or
// can no longer be serving. A holder's lease runs from a ping that this node has
// answered, and an answer sent from now on queues behind the demand. So the
// lease ends at most one term after the holder was last heard.
func (e *Engine) recall(ctx context.Context, deadline clock.Time, holders marks, op wire.Op, demand []byte) bool {
	var waiting atomic.Int32
	done := make(chan struct{})
	answered := func() {
		if waiting.Add(-1) == 0 {
			close(done)
		}
	}
	waiting.Store(1)
	now := e.clock.Now()
	lapse := now
	for _, l := range *e.holders.Load() {
		if l.mark&holders == 0 || l.Left() {
			continue
		}
		waiting.Add(1)
		var once atomic.Bool
		l.Go(now.Add(e.lease), op, demand, func(_ []byte, err error) {
			if (err == nil || l.Left()) && !once.Swap(true) {
				answered()
			}
		})
		if until := l.Heard().Add(e.lease); until > now {
			lapse = max(lapse, until)
		} else if !once.Swap(true) {
			answered()
		}
	}
	answered()
	return e.await(ctx, min(lapse, deadline), done) || e.clock.Now() >= lapse
}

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
			en.SetMarks(uint16(marks(en.Marks()).holders() | stamp(now)))
		}
		r.mu.Unlock()
	}
}
