// Package eviction decides which entry a full cache gives up.
//
// A policy keeps one [Word] in each entry, which a hit updates without a lock,
// and finds victims by sampling. It holds no pointer to an entry and need not
// be told of removals.
package eviction

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/clock"
)

// Sample describes an entry that may be evicted.
type Sample struct {
	Ref      Ref
	Word     *Word
	Deadline clock.Time
}

// Entries is a policy's view of a cache. Its methods take no lock.
type Entries interface {
	// Size returns the number and the bytes of the entries to choose among.
	Size() (entries int, bytes int64)
	// Sample fills buf with evictable entries, and returns how many it found.
	// Successive calls go round them all. Calls do not overlap.
	Sample(buf []Sample) int
	// Find returns the entry that ref names, with a nil Word if there is none.
	Find(ref Ref) (s Sample, evictable bool)
}

// Chooser runs one cache's policy. It is safe for concurrent use.
type Chooser struct {
	// Hot is what a Word, shifted by HotShift, equals if a hit on it has nothing
	// to record, so that the caller may skip Touch. Only the Chooser writes it.
	Hot atomic.Uint32

	// Hits read these too, and they seldom change.
	tick         atomic.Uint32 // logical time; see tick.go
	era          atomic.Uint32 // see era.go
	policy       atomic.Uint32
	halfLifeBits atomic.Uint32 // a float32, in ticks
	nextTick     atomic.Int64  // when the passing of time next advances tick
	floor        atomic.Int64  // with fewer entries than this, the Chooser is untidy
	entries      Entries
	clock        clock.Clock
	_            [64]byte

	inserts atomic.Int64 // since the last tick

	mu       sync.Mutex // held for bounded steps only; guards the rest
	pool     pool
	samples  [sampleSize]Sample
	adaptive adaptive
}

// New returns a Chooser that runs p over entries.
func New(p evict.Policy, c clock.Clock, entries Entries) *Chooser {
	ch := &Chooser{entries: entries, clock: c}
	ch.setShare(firstShare)
	ch.SetPolicy(p)
	return ch
}

// Policy returns the policy in force.
func (c *Chooser) Policy() evict.Policy { return evict.Policy(c.policy.Load()) }

// SetPolicy changes the policy. The new one starts from the stamps and counts
// that the old one left.
func (c *Chooser) SetPolicy(p evict.Policy) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.Policy() != p {
		c.policy.Store(uint32(p))
		c.pool = pool{}
		c.nextTick.Store(0)
		c.trim(0)
	}
	c.advance(0)
}

// Touch records a hit. It writes to w at most a few times in a tick. If hits
// race, one of them is recorded.
func (c *Chooser) Touch(w *Word, now clock.Time) {
	from := w.load()
	if to := c.inEra(c.touched(from, now)); to != from {
		w.swap(from, to)
	}
}

func (c *Chooser) touched(s state, now clock.Time) state {
	switch c.Policy() {
	case evict.Adaptive:
		return adaptiveHit(s, c.tick.Load(), c.halfLife())
	case evict.AllKeysLFU, evict.VolatileLFU:
		return lfuHit(s, c.tickAt(now, time.Minute))
	default:
		return s.used(c.tickAt(now, time.Second), s.count())
	}
}

// Start prepares the word of a new key, before its entry is visible. If it
// returns true, call [Chooser.Admit] once the entry is visible. A key that is
// read elsewhere is not admitted: it competes by its age alone.
func (c *Chooser) Start(w *Word, readHere bool, entries int) (admit bool) {
	var s state
	switch c.Policy() {
	case evict.Adaptive:
		s = s.used(c.tickAfterInsert(entries/adaptiveTicks), 0)
		if readHere {
			s |= inWindow
		}
	case evict.AllKeysLFU, evict.VolatileLFU:
		s = s.used(c.tickAt(c.clock.Now(), time.Minute), lfuFirstCount)
	default:
		c.tickAt(c.clock.Now(), time.Second)
		s = s.used(c.tickAfterInsert(entries/lruTicks), 0)
	}
	w.store(c.inEra(s))
	return s&inWindow != 0
}

// Inherit passes an entry's heat and its place in the window to its
// replacement, which is not yet visible. The write counts as a use.
func (c *Chooser) Inherit(w, old *Word) {
	w.store(c.inEra(c.touched(old.set(retired)&^retired, 0)))
}

// Victim names the entry to evict next. If the caller leaves it be, it stays a
// candidate. Victim may find none in its bounded search although some exist.
func (c *Chooser) Victim() (Ref, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch c.Policy() {
	case evict.Adaptive:
		return c.adaptiveVictim()
	case evict.AllKeysLFU, evict.VolatileLFU:
		c.tickAt(c.clock.Now(), time.Minute)
	case evict.AllKeysRandom, evict.VolatileRandom:
		defer clear(c.samples[:])
		if n := c.entries.Sample(c.samples[:]); n > 0 {
			return c.samples[rand.IntN(n)].Ref, true
		}
		return 0, false
	}
	c.refill()
	best, ok := c.best()
	if ok {
		c.pool.pop()
	}
	return best.ref, ok
}

// Worth ranks an entry under the policy in force: the lowest goes first.
func (c *Chooser) Worth(s Sample) int64 { return c.worth(s.Word.load(), s.Deadline) }

// Use is Worth, but ranks by the latest use under the policies that ignore use.
func (c *Chooser) Use(s Sample) int64 {
	switch c.Policy() {
	case evict.AllKeysRandom, evict.VolatileRandom, evict.VolatileTTL:
		return -int64(s.Word.load().age(c.tick.Load()))
	default:
		return c.Worth(s)
	}
}

func (c *Chooser) worth(s state, deadline clock.Time) int64 {
	tick := c.tick.Load()
	switch c.Policy() {
	case evict.Adaptive:
		return adaptiveWorth(scoreOf(s, tick, c.halfLife()))
	case evict.AllKeysLFU, evict.VolatileLFU:
		return int64(lfuCount(s, tick))
	case evict.AllKeysRandom, evict.VolatileRandom:
		return rand.Int64()
	case evict.VolatileTTL:
		if deadline == 0 {
			return int64(clock.Never)
		}
		return int64(deadline)
	default:
		return -int64(s.age(tick))
	}
}
