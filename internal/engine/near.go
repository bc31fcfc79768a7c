package engine

import (
	"hash/maphash"
	"strings"
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// This file is how a holder keeps and reads near copies; lease.go is the owner's side.

type nearState struct {
	offTill clock.Time // a survey has suspended near copies until then
	any     bool       // the near tables may hold something
}

// voidCount guards against a race: a revocation can be handled between the arrival
// of a leased value and its being kept. It counts the leases given up among a share
// of a range's keys, and in its high half this node's writes to them that are in
// flight. A value is kept only if the count is as it was when the value was asked
// for, with no write in flight. It changes under the range's mu.
type voidCount = uint64

const oneWriting voidCount = 1 << 32

func (e *Engine) voidsOf(r slot.Range, key string) *atomic.Uint64 {
	return &e.voids[r][maphash.String(e.seed, key)%uint64(len(e.voids[r]))]
}

// void counts a lease given up, and adds writing to the writes in flight.
func void(count *atomic.Uint64, writing int32) voidCount {
	next := nextVoid(count.Load(), writing)
	count.Store(next)
	return next
}

func nextVoid(count voidCount, writing int32) voidCount {
	return voidCount(uint32(count>>32)+uint32(writing))<<32 | voidCount(uint32(count)+1)
}

func (r *span) voidAll() {
	for i := range r.e.voids[r.id] {
		void(&r.e.voids[r.id][i], 0)
	}
}

// A near copy's marks name no holder. They say whether it is doomed, and in place
// of the time they count the reads of its value on this node.
const (
	oneRead   marks = 1 << stampShift
	manyReads       = 15
)

func (m marks) reads() int { return int(m / oneRead) }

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
	m, now := marks(en.Marks()), e.clock.Now()
	if m&doomed != 0 || now >= until || en.Gone(now) || !e.valid(now) || e.routes[r].Load() != l {
		return nil, 0
	}
	if m.reads() < manyReads {
		en.SwapMarks(uint16(m), uint16(m+oneRead))
	}
	c.store.Touch(en, now)
	return en, now
}

// keepNear stores a leased item, whose value still points into the reply. The
// deadline counts from before the request left, so it is never the later one.
func (c *Cache) keepNear(l *link, ask *asking, it *Item, asked clock.Time, read marks) {
	part := store.Near(ask.id)
	r := c.anticipate(ask.id, part, ask.key)
	a := store.Attrs{LoadTime: it.LoadTime, Absent: it.Absent}
	if it.Left > 0 {
		a.Deadline = asked.Add(it.Left)
	}
	en := c.newEntry(ask.key, it.Value, a)
	en.SetVersion(it.Version)
	en.SetMarks(uint16(read))
	it.Value = en.Value()

	room := store.Need(c.store.Get(part, ask.key), en)
	if room != (store.Room{}) && !c.store.ReserveNear(room) {
		c.rating(ask.key).set(failedScore)
		return
	}
	r.mu.Lock()
	leased := r.e.voidsOf(r.id, ask.key).Load() == ask.voids && ask.voids < oneWriting && asked > r.near.offTill && c.e.routes[r.id].Load() == l
	if leased && room.Covers(store.Need(c.store.Get(part, ask.key), en)) {
		c.store.Put(part, en, &room)
		r.near.any = true
	}
	r.mu.Unlock()
	c.store.Release(room)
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
