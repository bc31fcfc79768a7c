package clock

import (
	"sync/atomic"
	"time"
)

const (
	// Headroom is the most by which [Clock.Ceiling] is ahead of the clock.
	Headroom = 250 * time.Microsecond
	// freshTicks of the processor's counter take well under Headroom: 131 µs at 1 GHz.
	freshTicks = 1 << 17
)

// reading is what a clock last read, and when by the processor's counter. Since time
// is stored first and only grows, it is never earlier than a tick that was loaded before it.
type reading struct {
	_    [64]byte
	tick atomic.Uint64
	time Cell
	_    [48]byte
}

// newReading returns nil unless the counter follows the clock that start was read from.
func newReading(start time.Time) *reading {
	// The times of a synctest bubble have no monotonic reading for Round to strip.
	if start == start.Round(0) || !counterDrivesClock() { //nolint:staticcheck // Equal ignores that reading
		return nil
	}
	return new(reading)
}

// Ceiling returns a time from now to Headroom later. It is for a caller who asks
// whether something is still good, and has a slower way to be sure that it is not.
//
// Reading the clock waits for every load before it, so the cache misses of one hit
// cannot overlap those of the next. Reading the processor's counter does not. The clock
// is made from that counter, so a pause shows in both, and while the counter has hardly
// moved the last reading will do.
func (c *Clock) Ceiling() Time {
	last := c.last
	if last == nil {
		return c.Now()
	}
	tick := counter()
	if tick-last.tick.Load() < freshTicks {
		return last.time.Load() + Time(Headroom)
	}
	now := c.Now()
	for was := last.time.Load(); was < now && !last.time.CompareAndSwap(was, now); {
		was = last.time.Load()
	}
	last.tick.Store(tick)
	return now
}
