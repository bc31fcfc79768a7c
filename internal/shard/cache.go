package shard

import (
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/loading"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/quota"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// Reading says how a node's own callers read a cache.
type Reading struct {
	Near      bool // keep near copies
	Replicas  bool // let a local replica answer
	Boxed     bool // entries keep their decoded form
	Yields    bool // to any other declaration on this node
	Lifetimes proto.Lifetimes
}

// Cache is one cache on one node.
type Cache struct {
	Store *store.Store
	Meter *meter.Cache
	ID    proto.CacheID
	Name  string
	Mode  proto.Mode // what it shares with other regions; fixed once the node has started

	reading   atomic.Pointer[Reading] // nil until this node declares the cache
	settings  atomic.Pointer[proto.Settings]
	admission atomic.Pointer[lease.Admission] // nil until a key has been read remotely
	crowded   atomic.Bool                     // it has been warned of

	evicting       atomic.Int32 // entries that are gone, but for their near copies
	evictedForHuge clock.Cell   // when a huge value last came to a full cache, or soon after one that did
	collections    atomic.Bool  // it has held one

	ledgerMu sync.Mutex
	ledger   quota.Ledger[*Link]

	flightsMu sync.Mutex
	flights   loading.Flights
}

// Key returns the full name of one of the cache's keys.
func (c *Cache) Key(name string) proto.Key { return proto.Key{Cache: c.ID, Name: name} }

// MaxBytes returns the cache's budget on this node.
func (c *Cache) MaxBytes() int64 { return c.settings.Load().MaxBytes }

// Form returns what kind of bytes the cache's values are.
func (c *Cache) Form() codec.Form { return c.settings.Load().Form }

// Flights calls fn with the record of this process's loads, under its lock.
func (c *Cache) Flights(fn func(*loading.Flights)) {
	c.flightsMu.Lock()
	defer c.flightsMu.Unlock()
	fn(&c.flights)
}

// Count counts a write that a caller on this node has made.
func (c *Cache) Count(kind proto.Kind, st proto.Status) {
	switch {
	case st == proto.Full:
		c.Meter.Count(meter.Full)
	case st == proto.TooLarge:
		c.Meter.Count(meter.Rejected)
	case !st.Applied():
	case kind == proto.Remove:
		c.Meter.Count(meter.Delete)
	default:
		c.Meter.Count(meter.Write)
	}
}

// hugeValue is a size past which no value is applied on a link's reader or an executor.
const hugeValue = 8 << 20

// evictFor evicts for a huge value before its entry is made. Making it is likely to start
// a collection, which sets the heap's next limit at twice all that it finds, victims included.
// While such values stream into a full cache, it also leaves room for two on their way.
func (c *Cache) evictFor(key string, size int, now clock.Time) {
	need := store.Room{Bytes: int64(size)}
	if old := c.Store.Get(store.Data(slot.RangeOf(key)), key); old != nil {
		need.Bytes -= old.Size()
	}
	if last := c.evictedForHuge.Load(); last != 0 && now.Sub(last) < time.Second {
		need.Bytes += min(2*int64(size), c.MaxBytes()/4)
		c.evictedForHuge.Store(now)
	} else if u := c.Store.Usage(); u.Bytes+need.Bytes > u.MaxBytes {
		c.evictedForHuge.Store(now)
	}
	if need.Bytes > 0 && c.Store.Reserve(need) == nil {
		c.Store.Release(need)
	}
}

func (c *Cache) withLedger(fn func(*quota.Ledger[*Link])) {
	c.ledgerMu.Lock()
	defer c.ledgerMu.Unlock()
	fn(&c.ledger)
}

func (c *Cache) admit() *lease.Admission {
	if c.admission.Load() == nil {
		c.admission.CompareAndSwap(nil, lease.NewAdmission(c.MaxBytes()))
	}
	return c.admission.Load()
}

func (c *Cache) reserved() bool { return strings.HasPrefix(c.Name, proto.Reserved) }

// Boxed reports whether the cache's entries have room for a decoded form.
func (c *Cache) Boxed() bool { return c.boxed() }

func (c *Cache) boxed() bool {
	r := c.reading.Load()
	return r != nil && r.Boxed
}

func (c *Cache) newEntry(key, value string, a store.Attrs) *store.Entry {
	return store.NewEntry(key, value, a, c.boxed())
}

// Notice returns what peers are told of the cache.
func (c *Cache) Notice() proto.CacheNotice {
	notice := proto.CacheNotice{Settings: *c.settings.Load()}
	if r := c.reading.Load(); r != nil {
		notice.Declared, notice.Lifetimes = true, &r.Lifetimes
	}
	return notice
}

func (c *Cache) settingsRecord() *proto.Record {
	return &proto.Record{Kind: proto.RecordCache, Note: &proto.Note{Cache: c.settings.Load()}}
}

func limitsOf(s proto.Settings) store.Limits {
	const maxInt = int64(^uint(0) >> 1)
	return store.Limits{MaxBytes: s.MaxBytes, MaxEntries: int(min(s.MaxEntries, maxInt)), Policy: s.Policy}
}

// catalog is a node's caches. It is replaced, and never changed.
type catalog struct {
	list []*Cache
	byID map[proto.CacheID]*Cache
}
