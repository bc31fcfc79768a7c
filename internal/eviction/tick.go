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
	// path, or go unrecorded, until the next tick. It must not be left an era
	// behind, as the hottest entries would then look idle.
	for stale := true; stale; {
		era, hot := c.era.Load(), uint32(math.MaxUint32)
		if c.Policy() == evict.Adaptive {
			hot = uint32(c.inEra(state(0).used(tick, fullBurst<<pastBits))) >> HotShift
		}
		c.Hot.Store(hot)
		stale = era != c.era.Load()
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
