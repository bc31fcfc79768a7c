package engine

import (
	"context"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// Item is what a read found.
type Item struct {
	Value     string
	Entry     *store.Entry  // set if the value is in this node's memory
	Version   uint64        // zero if nothing is there
	Left      time.Duration // zero: never expires; negative: past its TTL, within StaleFor
	LoadTime  time.Duration
	Absent    bool // a remembered miss
	Unreached bool // a batch could not read it
	source    meter.Event
}

// Hit reports whether the item is a value that has not expired.
func (it *Item) Hit() bool { return it.Version != 0 && it.Left >= 0 && !it.Absent }

func itemOf(en *store.Entry, now clock.Time, source meter.Event) Item {
	if en == nil || en.Gone(now) {
		return Item{}
	}
	a := en.Attrs()
	it := Item{Value: en.Value(), Entry: en, Version: en.Version(), LoadTime: a.LoadTime, Absent: a.Absent, source: source}
	if a.Deadline != 0 {
		if it.Left = a.Deadline.Sub(now); it.Left == 0 {
			it.Left = -1
		}
	}
	return it
}

// ReadMode says what a read needs.
type ReadMode uint8

// The flags of a ReadMode.
const (
	ReadToLoad  ReadMode = 1 << iota // also a value past its TTL, and time left over for a loader
	ReadNoValue                      // only the item's other fields
	readLease                        // a lease, for a near copy
	readOwner                        // the owner's answer, and no near copy
)

// Hit returns key's entry if this node can answer from its memory, and the time.
// It takes no lock and allocates nothing.
func (c *Cache) Hit(key string) (*store.Entry, clock.Time) {
	e, r := c.e, slot.RangeOf(key)
	access := e.access[r].Load()
	if access%accessStep != accessOwner {
		return c.hitElsewhere(r, key)
	}
	en := c.store.Get(store.Data(r), key)
	if en == nil {
		return nil, 0
	}
	// The clock is read after the lookup, so that a pause in between shows.
	now := e.clock.Now()
	if !en.Fresh(now) || !e.valid(now) || e.access[r].Load() != access {
		return nil, 0
	}
	c.store.Touch(en, now)
	c.meter.Hit(meter.HitOwned, key)
	return en, now
}

// Read returns what key holds, wherever that is.
func (c *Cache) Read(ctx context.Context, key string, mode ReadMode) (Item, error) {
	if err := CheckKey(key); err != nil {
		return Item{}, err
	}
	r := slot.RangeOf(key)
	if c.e.running() == nil && ctx.Err() == nil {
		if it, ok := c.readHere(r, key, mode); ok {
			c.count(key, &it, mode)
			return it, nil
		}
	}
	call := c.e.beginRead(ctx, mode)
	it, err := c.read(&call, r, key, mode)
	if call.end(meter.OpGet, c.name, key); err == nil {
		c.count(key, &it, mode)
	}
	return it, err
}

func (e *Engine) beginRead(ctx context.Context, mode ReadMode) call {
	if mode&ReadToLoad != 0 {
		return e.reach(ctx)
	}
	return e.begin(ctx)
}

func (c *Cache) count(key string, it *Item, mode ReadMode) {
	switch {
	case mode&ReadNoValue != 0:
	case mode&ReadToLoad != 0 && it.Left < 0 && !it.Absent:
		c.meter.Count(meter.Stale)
	case it.Hit():
		if c.meter.Hit(it.source, key) && (it.source == meter.HitNear || it.source == meter.HitReplica) {
			c.reportHeat(slot.RangeOf(key), key)
		}
	default:
		c.meter.Count(meter.Miss)
	}
}

// readHere answers from memory if it can: as owner, or with a remembered miss
// from a near copy.
func (c *Cache) readHere(r slot.Range, key string, mode ReadMode) (Item, bool) {
	if en, now, ok := c.lookup(r, key, mode); ok {
		return itemOf(en, now, meter.HitOwned), true
	}
	if mode&readOwner == 0 {
		if en, now := c.nearCopy(r, key); en != nil {
			return itemOf(en, now, meter.HitNear), true
		}
	}
	return Item{}, false
}

// lookup is an owner's read. It returns false if this node may not answer.
func (c *Cache) lookup(r slot.Range, key string, mode ReadMode) (en *store.Entry, now clock.Time, ok bool) {
	word := &c.e.access[r]
	access := word.Load()
	if access&accessOwner == 0 {
		return nil, 0, false
	}
	en = c.store.Get(store.Data(r), key)
	if access&accessCommitting != 0 || word.Load() != access {
		turn := &c.e.spans[r].mu
		turn.Lock()
		en, access = c.store.Get(store.Data(r), key), word.Load()
		turn.Unlock()
	}
	now = c.e.clock.Now()
	if en != nil && mode&ReadNoValue == 0 {
		c.store.Touch(en, now)
	}
	return en, now, access&accessOwner != 0 && c.e.valid(now)
}

func (c *Cache) read(call *call, r slot.Range, key string, mode ReadMode) (Item, error) {
	for {
		l, err := call.locate(r)
		if err != nil {
			return Item{}, err
		}
		if l == nil {
			if it, ok := c.readHere(r, key, mode|readOwner); ok {
				return it, nil
			}
		} else if it, ok := c.readFrom(call, l, r, key, mode); ok {
			return it, nil
		}
		if err := call.pause(); err != nil {
			return Item{}, err
		}
	}
}

// A read request is a cache's id, then a mode and a key for each read. The reply
// has one item for each, or for as many as fit.
const maxReadReply = 4 << 20

func (c *Cache) readFrom(call *call, l *link, r slot.Range, key string, mode ReadMode) (Item, bool) {
	ask := c.askFor(r, key, mode)
	if ask.hot {
		return c.readShared(call, l, &ask)
	}
	return c.readAlone(call, l, &ask)
}

func (c *Cache) readAlone(call *call, l *link, ask *asking) (Item, bool) {
	var buf [128]byte
	resp, err := l.Call(call.ctx, call.deadline, opRead, ask.append(appendU64(buf[:0], uint64(c.id))), "")
	if err != nil {
		return Item{}, false
	}
	defer resp.Release()
	return c.receive(call, l, ask, &reader{rest: resp.Bytes()})
}

// sharedRead is a read of a hot key that other callers may join, as they all
// come at once when its near copy is revoked. They join only while the request
// has not left this node, so the owner's answer comes after each of them asked.
type sharedRead struct {
	key      cacheKey
	mode     ReadMode
	batches  uint64
	deadline clock.Time

	done chan struct{} // closed once item and ok are set
	item Item
	ok   bool
}

func (c *Cache) readShared(call *call, l *link, ask *asking) (Item, bool) {
	key, place := cacheKey{c, ask.key}, &l.reads[int(ask.id)%len(l.reads)]
	batches := l.Batches()
	if s := place.Load(); s != nil && s.batches == batches && s.key == key && s.mode == ask.mode && s.deadline <= call.deadline {
		select {
		case <-s.done:
			if s.ok {
				return s.item, true
			}
		case <-call.ctx.Done():
			return Item{}, false
		}
		return c.readAlone(call, l, ask)
	}
	s := &sharedRead{key: key, mode: ask.mode, batches: batches, deadline: call.deadline, done: make(chan struct{})}
	place.Store(s)
	s.item, s.ok = c.readAlone(call, l, ask)
	place.CompareAndSwap(s, nil)
	close(s.done)
	return s.item, s.ok
}

// asking is one read on its way to another node.
type asking struct {
	id    slot.Range
	key   string
	mode  ReadMode
	hot   bool
	voids voidCount // when it left
}

func (c *Cache) askFor(r slot.Range, key string, mode ReadMode) asking {
	var s score
	if mode&(readOwner|ReadNoValue) == 0 && c.reading.Load().Near {
		s = c.rating(key).readRemotely(c.store.Roomy())
	}
	if s >= leaseScore {
		mode |= readLease
	}
	return asking{id: r, key: key, mode: mode, hot: s >= topScore, voids: c.e.voidsOf(r, key).Load()}
}

func (a *asking) append(b []byte) []byte { return appendText(append(b, byte(a.mode)), a.key) }

const (
	itemAbsent = 1 << iota
	itemLeased
)

// appendHead encodes an item up to its value.
func (it *Item) appendHead(b []byte, leased bool) []byte {
	b = append(b, bit(it.Absent, itemAbsent)|bit(leased, itemLeased))
	b = appendVarint(appendVarint(appendUvarint(b, it.Version), it.Left), it.LoadTime)
	return appendUvarint(b, len(it.Value))
}

// readItem decodes an item, whose value points into the message.
func readItem(in *reader) (it Item, leased bool) {
	flags := in.u8()
	it = Item{Version: in.uvarint(), Left: in.duration(), LoadTime: in.duration(), Absent: flags&itemAbsent != 0, source: meter.HitRemote}
	it.Value = in.value()
	return it, flags&itemLeased != 0
}

// receive decodes the answer to a read, and keeps a near copy if it was leased.
func (c *Cache) receive(call *call, l *link, ask *asking, in *reader) (Item, bool) {
	if st := status(in.u8()); st != statusOK {
		return Item{}, st == statusMiss
	}
	it, leased := readItem(in)
	if in.bad {
		return Item{}, false
	}
	if leased {
		c.keepNear(l, ask, &it, call.start, oneRead)
	} else {
		it.Value = strings.Clone(it.Value)
	}
	return it, true
}
