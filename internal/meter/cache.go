package meter

import (
	"strings"
	"sync/atomic"
	"time"
	"unicode/utf8"
	"unsafe"

	"github.com/shoalcache/shoal/stats"
)

// Event is something that a [Cache] counts.
type Event uint8

// The events, named after their fields in [stats.Cache].
const (
	HitOwned Event = iota
	HitNear
	HitReplica
	HitRemote
	Miss
	Write
	Delete
	Load
	LoadError
	LoadSaved
	Stale
	EarlyRefresh
	Eviction
	Expiry
	Revocation
	Full
	Rejected
	events = iota
)

const (
	maxKeyShown = 256 // bytes of a key that are reported
	keysShown   = 10  // length of the lists of hot and of big keys
)

// Cache meters one cache. It is safe for concurrent use.
type Cache struct {
	counts counters
	// A hit is sampled when its scrambled count has none of these bits set, so
	// the mask plus one is the number of hits that a sample stands for.
	mask atomic.Uint32
	big  bigKeys // begins with what every write reads
	hot  hotKeys
	load [histogramWords]atomic.Uint64
}

// NewCache returns a meter with every figure at zero.
func NewCache() *Cache {
	c := &Cache{counts: newCounters(events)}
	c.hot.init(&c.mask)
	c.big.init()
	return c
}

// Count counts one event.
func (c *Cache) Count(e Event) { c.counts.add(int(e), 1) }

// Add counts n events. n must not be negative.
func (c *Cache) Add(e Event, n int) { c.counts.add(int(e), uint64(n)) }

// Hit counts a hit, and reports whether it was sampled for the hot keys. Every
// hit is sampled in a quiet cache, and one in 1,024 in the busiest.
func (c *Cache) Hit(e Event, key string) (sampled bool) {
	// This is counters.add written out: it is too large to be inlined, and the
	// sampling needs the count.
	var n uint64
	at := procPin()*c.counts.stride + int(e)
	if own := c.counts.own; plainAdd && uint(at) < uint(len(own)) {
		word := (*uint64)(unsafe.Pointer(&own[at]))
		n = *word + 1
		*word = n
		procUnpin()
	} else {
		procUnpin()
		n = c.counts.word(at, int(e)).Add(1)
	}
	// Taking every 1,024th hit would see only one key of a loop over 1,024. The
	// square times an irrational is evenly spread over every such stride.
	const golden = 0x9e3779b97f4a7c15
	mask := c.mask.Load()
	if uint32(n*n*golden>>(64-maxSampleBits))&mask != 0 {
		return false
	}
	c.hot.sample(key, mask+1)
	return true
}

// Stored notes that key now takes size bytes. Call it once the entry can be read.
func (c *Cache) Stored(key string, size int) {
	if int64(size) > c.big.floor.Load() {
		c.big.offer(key, int64(size))
	}
}

// Recheck forgets the big keys that have shrunk or gone, which would otherwise
// keep smaller ones off the list. size returns a key's present size, and is called
// with no lock held. Fill does this too; call it every few seconds besides.
func (c *Cache) Recheck(size func(key string) (int, bool)) { c.big.recheck(size) }

// Loaded records how long a loader took. It does not count a [Load].
func (c *Cache) Loaded(took time.Duration) {
	c.load[bucketOf(took)].Add(1)
	c.load[sumWord].Add(ticks(took))
}

// Fill sets the counters, load times, hot keys and big keys of out. size is as
// for [Cache.Recheck].
func (c *Cache) Fill(out *stats.Cache, size func(key string) (int, bool)) {
	c.FillCounters(out)
	if out.HotKeys = c.hot.top(); len(out.HotKeys) > keysShown {
		out.HotKeys, out.WarmKeys = out.HotKeys[:keysShown:keysShown], out.HotKeys[keysShown:]
	}
	c.big.recheck(size)
	out.BigKeys = c.big.top()
}

// Largest returns the big keys whole, and some that come after them, in no order.
func (c *Cache) Largest() (keys []string) {
	for _, k := range c.big.list() {
		keys = append(keys, string(k.Key))
	}
	return keys
}

// FillCounters sets only the counters and the load times.
func (c *Cache) FillCounters(out *stats.Cache) {
	for e, field := range [events]*uint64{
		HitOwned:     &out.Hits.Owned,
		HitNear:      &out.Hits.Near,
		HitReplica:   &out.Hits.Replica,
		HitRemote:    &out.Hits.Remote,
		Miss:         &out.Misses,
		Write:        &out.Writes,
		Delete:       &out.Deletes,
		Load:         &out.Loads,
		LoadError:    &out.LoadErrors,
		LoadSaved:    &out.LoadsSaved,
		Stale:        &out.Stale,
		EarlyRefresh: &out.EarlyRefreshes,
		Eviction:     &out.Evictions,
		Expiry:       &out.Expiries,
		Revocation:   &out.Revocations,
		Full:         &out.Full,
		Rejected:     &out.Rejected,
	} {
		*field = c.counts.sum(e)
	}
	out.LoadTime = histogram(func(i int) uint64 { return c.load[i].Load() })
}

// Shown returns a key as it is reported, in memory of its own.
func Shown(key string) (_ stats.Key, truncated bool, digest uint32) {
	start, truncated := shorten(key)
	return stats.Key(strings.Clone(start)), truncated, digestOf(key)
}

// digestOf tells apart the keys that are too long to report, alike on every node. It
// is FNV-1a, written out so that key does not escape.
func digestOf(key string) uint32 {
	if len(key) <= maxKeyShown {
		return 0
	}
	h := uint32(2166136261)
	for i := range len(key) {
		h = (h ^ uint32(key[i])) * 16777619
	}
	return h
}

// shorten returns the part of key that is reported, and whether there is more.
// It does not split a character.
func shorten(key string) (start string, truncated bool) {
	if len(key) <= maxKeyShown {
		return key, false
	}
	for end := maxKeyShown; end > maxKeyShown-utf8.UTFMax; end-- {
		if utf8.RuneStart(key[end]) {
			return key[:end], true
		}
	}
	return key[:maxKeyShown], true
}
