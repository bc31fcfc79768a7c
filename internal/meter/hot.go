package meter

import (
	"cmp"
	"hash/maphash"
	"math"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/stats"
)

// HotTracked is the most keys that a cache reports, hot and warm together.
const HotTracked = hotTracked

const (
	hotTracked  = 32               // keys counted one by one
	hotCells    = 1024             // shared counters for all other keys
	hotLifetime = 10 * time.Second // a hit's weight falls by a factor of e in this time
	hotStep     = 250 * time.Millisecond
	hotFaded    = 0.1 // a key with less weight than this is not reported

	samplesPerStep = 256 // the sampling thins out to keep to about this many
	maxSampleBits  = 10  // but never to less than one hit in 1<<maxSampleBits
)

// hotKeys finds the most frequent keys in a stream of weighted samples, with
// older samples fading. The method is filtered space-saving: an untracked key adds
// to a cell that it shares with others, and takes the place of the coldest tracked
// key once that cell outweighs it.
type hotKeys struct {
	seed  maphash.Seed
	clock clock.Clock
	mask  *atomic.Uint32 // Cache.mask; written under mu

	mu      sync.Mutex
	table   *hotTable  // nil until the first sample
	stepped clock.Time // when the weights last faded
	hits    float64    // weight sampled since then
	window  float64    // seconds that the weights stand for, faded as they are
}

type hotTable struct {
	hashes [hotTracked]uint64
	bound  [hotTracked]float64    // a key's weight is at most this
	seen   [hotTracked]float64    // and at least this: what came while it was tracked
	first  [hotTracked]float64    // the part of seen that won it its place
	since  [hotTracked]clock.Time // when that was
	keys   [hotTracked]keyBuffer
	cells  [hotCells]float32
}

// keyBuffer holds the start of a key in place, so that a sample never allocates.
type keyBuffer struct {
	bytes     [maxKeyShown]byte
	n         uint16
	truncated bool
	digest    uint32
}

func (h *hotKeys) init(mask *atomic.Uint32) {
	h.seed, h.clock, h.mask = maphash.MakeSeed(), clock.New(), mask
}

// sample records weight hits on key. A hit never waits, so a sample that meets
// another is dropped.
func (h *hotKeys) sample(key string, weight uint32) {
	hash, now := maphash.String(h.seed, key), h.clock.Now()
	if !h.mu.TryLock() {
		return
	}
	defer h.mu.Unlock()
	if h.table == nil {
		h.table, h.stepped = new(hotTable), now
	}
	h.fade(now)
	h.table.add(key, hash, float64(weight), now)
	h.hits += float64(weight)
	if mask := maskFor(h.hits); mask > h.mask.Load() {
		h.mask.Store(mask)
	}
}

// maskFor returns the sampling mask that suits so many hits in a step.
func maskFor(hits float64) uint32 {
	stride := min(hits/samplesPerStep, 1<<maxSampleBits-1)
	return 1<<bits.Len32(uint32(stride)) - 1
}

// fade ages the weights if a step has passed, and fits the sampling to the
// traffic of that step.
func (h *hotKeys) fade(now clock.Time) {
	passed := now.Sub(h.stepped)
	if passed < hotStep {
		return
	}
	keep := math.Exp(-passed.Seconds() / hotLifetime.Seconds())
	for i := range hotTracked {
		h.table.bound[i] *= keep
		h.table.seen[i] *= keep
		h.table.first[i] *= keep
	}
	for i := range hotCells {
		h.table.cells[i] *= float32(keep)
	}
	h.window = h.window*keep + hotLifetime.Seconds()*(1-keep)
	h.mask.Store(maskFor(h.hits * hotStep.Seconds() / passed.Seconds()))
	h.stepped, h.hits = now, 0
}

func (t *hotTable) add(key string, hash uint64, weight float64, now clock.Time) {
	coldest, least := 0, math.Inf(1)
	for i := range hotTracked {
		if t.hashes[i] == hash {
			t.bound[i] += weight
			t.seen[i] += weight
			return
		}
		if t.bound[i] < least {
			coldest, least = i, t.bound[i]
		}
	}
	cell := &t.cells[hash%hotCells]
	bound := float64(*cell) + weight
	if bound <= least {
		*cell = float32(bound)
		return
	}
	cell = &t.cells[t.hashes[coldest]%hotCells]
	*cell = max(*cell, float32(least))
	t.hashes[coldest], t.bound[coldest], t.seen[coldest] = hash, bound, weight
	t.first[coldest], t.since[coldest] = weight, now
	buf := &t.keys[coldest]
	start, truncated := shorten(key)
	buf.n, buf.truncated, buf.digest = uint16(copy(buf.bytes[:], start)), truncated, digestOf(key)
}

// top returns the tracked keys, hottest first.
func (h *hotKeys) top() []stats.HotKey {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.table == nil {
		return nil
	}
	now := h.clock.Now()
	h.fade(now)
	seconds := max(h.window+now.Sub(h.stepped).Seconds(), 1)
	var keys []stats.HotKey
	for i, seen := range h.table.seen {
		if seen >= hotFaded {
			buf := &h.table.keys[i]
			// A key that has only just become hot is judged by the time since then.
			tracked := hotLifetime.Seconds() * -math.Expm1(-now.Sub(h.table.since[i]).Seconds()/hotLifetime.Seconds())
			rate := max(seen/seconds, (seen-h.table.first[i])/max(tracked, 1))
			keys = append(keys, stats.HotKey{Key: stats.Key(buf.bytes[:buf.n]), Truncated: buf.truncated, Digest: buf.digest, Rate: rate})
		}
	}
	slices.SortFunc(keys, func(a, b stats.HotKey) int {
		return cmp.Or(cmp.Compare(b.Rate, a.Rate), cmp.Compare(a.Key, b.Key))
	})
	return keys
}
