package eviction

import (
	"math"
	"time"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/clock"
)

// Policies tell time in ticks, coarse enough that a hot entry is seldom
// restamped. Under LFU a tick is a minute. Otherwise the tick advances a fixed
// number of times in a turnover, the arrival of as many new keys as the cache
// holds, so that its precision does not depend on the rate of requests. LRU adds
// a tick each second.
const (
	adaptiveTicks = 32
	lruTicks      = 256
)

// advance moves the tick on by n and returns it.
func (c *Chooser) advance(n uint32) uint32 {
	tick := c.tick.Add(n)
	// A racing advance may leave hot a tick behind. Hits then take the slower
	// path, or go unrecorded, until the next tick.
	if c.Policy() == evict.Adaptive {
		c.Hot.Store(uint32(state(0).used(tick, fullBurst<<pastBits)) >> HotShift)
	} else {
		c.Hot.Store(math.MaxUint32)
	}
	return tick
}

// tickAfterInsert counts a new key, and advances the tick once in every period.
func (c *Chooser) tickAfterInsert(period int) uint32 {
	if n := c.inserts.Add(1); n > int64(period) && c.inserts.CompareAndSwap(n, 0) {
		return c.advance(1)
	}
	return c.tick.Load()
}

// tickAt advances the tick by the periods that have passed. A zero now leaves it.
func (c *Chooser) tickAt(now clock.Time, period time.Duration) uint32 {
	next := clock.Time(c.nextTick.Load())
	if now <= next {
		return c.tick.Load()
	}
	var n time.Duration
	from := now
	if next != 0 {
		n, from = now.Sub(next)/period, next
	}
	if c.nextTick.CompareAndSwap(int64(next), int64(from.Add((n+1)*period))) {
		return c.advance(uint32(min(n+1, stampMask/4)))
	}
	return c.tick.Load()
}
