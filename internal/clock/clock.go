// Package clock measures a node's time on the monotonic clock.
package clock

import (
	"math"
	"sync/atomic"
	"time"
)

// Time counts nanoseconds on one node's [Clock]. It means nothing on another
// node. A reading is always positive, so zero is free to mean "unset".
type Time int64

// Never is later than any reading.
const Never Time = math.MaxInt64

// Add returns t+d. It stops at Never and at 1 instead of wrapping round.
func (t Time) Add(d time.Duration) Time {
	if d > 0 && t > Never-Time(d) {
		return Never
	}
	return max(t+Time(d), 1)
}

// Sub returns t-u.
func (t Time) Sub(u Time) time.Duration { return time.Duration(t - u) }

// Cell holds a Time that goroutines share without a lock.
type Cell struct{ t atomic.Int64 }

// Load returns the time.
func (c *Cell) Load() Time { return Time(c.t.Load()) }

// Store sets the time.
func (c *Cell) Store(t Time) { c.t.Store(int64(t)) }

// CompareAndSwap sets the time if it is old, and reports whether it was.
func (c *Cell) CompareAndSwap(old, t Time) bool { return c.t.CompareAndSwap(int64(old), int64(t)) }

// Clock reads monotonic time. It follows the fake clock of a synctest bubble.
type Clock struct {
	start time.Time
	last  *reading // nil where Ceiling is Now
}

// New returns a clock whose first reading is one second.
func New() Clock {
	start := time.Now().Add(-time.Second)
	return Clock{start, newReading(start)}
}

// Now returns the current reading.
func (c Clock) Now() Time { return Time(time.Since(c.start)) }
