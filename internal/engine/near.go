package engine

import (
	"strings"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// This file is the holder's side of near copies; lease.go is the owner's.

// nearState guards against a race: a revocation can be handled between the
// arrival of a leased value and its being kept. A value is kept only if nothing
// in its range was voided while it was asked for, which Engine.voids counts.
type nearState struct {
	writing int        // this node's writes in flight, which gave up their leases
	offTill clock.Time // a survey has suspended near copies until then
	any     bool       // the near tables may hold something
}

// wasRead is the mark of a near copy that has answered a read.
const wasRead = 1 << 15

// hitElsewhere is Hit for a range that this node does not own.
func (c *Cache) hitElsewhere(r slot.Range, key string) (*store.Entry, clock.Time) {
	en, now, source := c.copyOf(r, key)
	if en == nil || !en.Fresh(now) {
		return nil, 0
	}
	if c.meter.Hit(source, key) {
		c.reportHeat(r, key)
	}
	return en, now
}

// copyOf returns key's near copy, or its replica if that may answer.
func (c *Cache) copyOf(r slot.Range, key string) (*store.Entry, clock.Time, meter.Event) {
	if en, now := c.nearCopy(r, key); en != nil {
		return en, now, meter.HitNear
	}
	word := &c.e.access[r]
	if access := word.Load(); access%accessStep == accessReplica && c.reading.Load().Replicas {
		en := c.store.Get(store.Data(r), key)
		if now := c.e.clock.Now(); en != nil && en.Fresh(now) && c.e.valid(now) && word.Load() == access {
			return en, now, meter.HitReplica
		}
	}
	return nil, 0, 0
}

// nearCopy returns key's near copy if its lease is good.
func (c *Cache) nearCopy(r slot.Range, key string) (*store.Entry, clock.Time) {
	e := c.e
	l := e.routes[r].Load()
	if l == nil {
		return nil, 0
	}
	// The heartbeat is read first: the revocations that came before it have
	// been carried out, so it vouches for whatever is found afterwards. The
	// holder stops a sixteenth early, in case its clock is the slower.
	until := l.Confirmed() + clock.Time(e.lease-e.lease/16)
	en := c.store.Get(store.Near(r), key)
	if en == nil {
		return nil, 0
	}
	now := e.clock.Now()
	if now >= until || en.Gone(now) || !e.valid(now) || e.routes[r].Load() != l {
		return nil, 0
	}
	if en.Marks() == 0 {
		en.SetMarks(wasRead) // no other mark is ever set on a near copy, so it needs no lock
	}
	c.store.Touch(en, now)
	return en, now
}

// keepNear stores a leased item, whose value still points into the reply. The
// deadline counts from before the request left, so it is never the later one.
func (c *Cache) keepNear(l *link, ask *asking, it *Item, asked clock.Time) {
	r := c.anticipate(ask.id, store.Near(ask.id), ask.key)
	a := store.Attrs{LoadTime: it.LoadTime, Absent: it.Absent}
	if it.Left > 0 {
		a.Deadline = asked.Add(it.Left)
	}
	en := c.newEntry(ask.key, it.Value, a)
	en.SetVersion(it.Version)
	it.Value = en.Value()

	room := store.Need(nil, en)
	if !c.store.ReserveNear(room) {
		c.rate(ask.key, wastedLease)
		return
	}
	r.mu.Lock()
	if r.e.voids[r.id].Load() == ask.voids && r.near.writing == 0 && asked > r.near.offTill && c.e.routes[r.id].Load() == l {
		c.store.Put(store.Near(r.id), en, &room)
		r.near.any = true
	}
	r.mu.Unlock()
	c.store.Release(room)
}

// dropNear gives up the near copy of one key. The caller holds mu.
func (r *span) dropNear(c *Cache, key string) {
	r.e.voids[r.id].Add(1)
	switch old := c.store.Remove(store.Near(r.id), key); {
	case old == nil:
	case old.Marks() == wasRead:
		c.rate(key, usefulLease)
	default:
		c.rate(key, wastedLease)
	}
}

// dropAllNear gives up the range's near copies in every cache. The caller holds mu.
func (r *span) dropAllNear() {
	r.e.voids[r.id].Add(1)
	if r.near.any {
		r.near.any = false
		for _, c := range *r.e.caches.Load() {
			c.store.Clear(store.Near(r.id))
		}
	}
}

// beginWrite gives up this node's lease on a key that it is about to write, so
// that the owner need not ask for it. endWrite must follow.
func (r *span) beginWrite(c *Cache, key string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.near.writing++
	r.dropNear(c, key)
}

func (r *span) endWrite() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.near.writing--
	r.e.voids[r.id].Add(1)
}

// serveRevoke handles an owner's demand for one key.
func (l *link) serveRevoke(in *reader) {
	if c, key := l.e.cache(cacheID(in.u64())), in.key(); c != nil && !in.bad {
		id := slot.RangeOf(key)
		r := c.anticipate(id, store.Near(id), key)
		r.mu.Lock()
		defer r.mu.Unlock()
		r.dropNear(c, key)
	}
}

// serveVoid handles an owner's demand for whole ranges, of one cache or of all.
func (l *link) serveVoid(in *reader) {
	c := l.e.cache(cacheID(in.u64()))
	for in.more() {
		r := &l.e.spans[in.rangeID()]
		r.mu.Lock()
		if c == nil {
			r.dropAllNear()
		} else {
			r.e.voids[r.id].Add(1)
			c.store.Clear(store.Near(r.id))
		}
		r.mu.Unlock()
	}
}

// maxHeatReport bounds the keys that one tick reports to one owner, in bytes.
const maxHeatReport = 8 << 10

// reportHeat queues a sampled local read for the key's owner, which would
// otherwise take its hottest keys for cold.
func (c *Cache) reportHeat(r slot.Range, key string) {
	l := c.e.routes[r].Load()
	if l == nil || !l.heatMu.TryLock() {
		return
	}
	defer l.heatMu.Unlock()
	if len(l.heat) < maxHeatReport && !strings.HasSuffix(View(l.heat), key) {
		l.heat = appendText(appendU64(l.heat, uint64(c.id)), key)
	}
}

func (l *link) flushHeat() {
	l.heatMu.Lock()
	defer l.heatMu.Unlock()
	if len(l.heat) > 0 {
		l.notify(opHeat, l.heat)
		l.heat = nil
	}
}
