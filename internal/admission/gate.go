// Package admission decides whether a call goes to its owner now, waits its turn
// or is refused. Bytes make callers wait, and only their number refuses them. It
// has no lock, clock, goroutine or I/O.
package admission

import (
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

const (
	// Crowd is how many callers a node must have before it refuses one.
	Crowd = 1024

	// minWindow is as far as a window narrows for an owner that is slow to empty it.
	minWindow = 192 << 10
	// maxLine is the bytes waiting at a gate at which it is congested.
	maxLine = 8 << 20
	// maxParked is the most that parked calls widen a window by.
	maxParked = 64 << 20
	// busy is how many callers a gate must have before it times them.
	busy = 32
	// A call is slow if it takes a quarter of the time that it has, or this long.
	maxSlow = 250 * time.Millisecond
	// A gate that has met a crowd stays wary until it has refused no call for
	// wariness. After maxWariness it must meet a crowd again, as those whom it
	// refuses could be a few callers who keep coming back.
	wariness, maxWariness = time.Second, 10 * time.Second
)

// Call is one request, from when it comes to a gate until it leaves.
type Call struct {
	Bytes           int64
	Began, Deadline clock.Time
	// Confirmed says that it will wait for replicas once it is applied.
	Confirmed bool
}

// Waiter is a call in a gate's line.
type Waiter struct {
	Call
	// Turn is closed when the call may go.
	Turn chan struct{}

	place      place
	prev, next *Waiter
	since      clock.Time // when it came to its place
	passed     uint64     // the gate's count when it joined
}

type place uint8

const (
	inLine place = iota
	tooLate
	through
)

// Gate bounds the calls of one [Lane] to one owner. The zero value is open.
type Gate struct {
	callers  int
	flying   int64 // bytes
	parked   Load
	narrowed int64 // bytes taken off the Window

	first, last *Waiter
	waiters     int
	waiting     int64  // bytes
	passed      uint64 // counts the waiters that have gone through

	pace      time.Duration // between one waiter's turn and the next
	service   time.Duration // from a waiter's turn until it leaves
	slowUntil clock.Time
	waryUntil clock.Time
	crowdedAt clock.Time
}

// Callers counts those who load the gate, in flight or in line.
func (g *Gate) Callers() int { return max(g.callers-g.parked.Calls, 0) }

// Busy reports whether the gate has enough callers for their times to matter.
func (g *Gate) Busy() bool { return g.callers >= busy || g.first != nil }

// Open reports whether a call would go through without waiting. One call may
// overfill the window, so that none is too large for it.
func (g *Gate) Open() bool { return g.first == nil && g.hasRoom() }

func (g *Gate) hasRoom() bool { return g.flying-min(g.parked.Bytes, maxParked) < Window-g.narrowed }

// Clear reports whether a call may go through with no question asked.
func (g *Gate) Clear() bool { return g.slowUntil == 0 && g.parked.Bytes < maxLine && g.Open() }

// Refuses reports whether to turn a new call away. callers counts those of the
// whole node, and is called only if it matters.
//
// A crowd alone is no reason, as a burst of small calls is soon over. The gate
// must be congested too. For a while after that it also refuses the calls that
// could only time out in its line.
func (g *Gate) Refuses(c Call, now clock.Time, callers func() int) bool {
	if now >= g.slowUntil {
		g.slowUntil = 0
	}
	var parked Load
	if c.Confirmed { // nothing else bounds the calls that wait for a slow replica
		parked = Load{min(g.parked.Calls, g.callers), g.parked.Bytes}
	}
	slow := g.slowUntil != 0 && g.Callers()+parked.Calls >= busy
	if (slow || g.waiting+parked.Bytes >= maxLine) && callers()+parked.Calls >= Crowd {
		g.crowdedAt = now
	} else if now >= g.waryUntil || time.Duration(g.waiters)*g.pace <= c.Deadline.Sub(now)/3 {
		return false
	}
	g.waryUntil = min(now.Add(wariness), g.crowdedAt.Add(maxWariness))
	return true
}

// Pass lets a call through an Open gate. Leave must follow.
func (g *Gate) Pass(c Call) { g.callers, g.flying = g.callers+1, g.flying+c.Bytes }

// Join puts a call in the line. Quit must follow, whether or not its turn comes.
func (g *Gate) Join(c Call, now clock.Time) *Waiter {
	w := &Waiter{Call: c, Turn: make(chan struct{}), prev: g.last, since: now, passed: g.passed}
	if g.last == nil {
		g.first = w
	} else {
		g.last.next = w
	}
	g.last = w
	g.callers, g.waiters, g.waiting = g.callers+1, g.waiters+1, g.waiting+c.Bytes
	return w
}

func (g *Gate) remove(w *Waiter, to place) {
	if w.prev == nil {
		g.first = w.next
	} else {
		w.prev.next = w.next
	}
	if w.next == nil {
		g.last = w.prev
	} else {
		w.next.prev = w.prev
	}
	w.place, w.prev, w.next = to, nil, nil
	g.waiters, g.waiting = g.waiters-1, g.waiting-w.Bytes
}

// Leave ends a call that passed. now may be zero unless the gate is Busy.
func (g *Gate) Leave(c Call, now clock.Time) {
	g.observe(c, now)
	g.callers, g.flying = g.callers-1, g.flying-c.Bytes
	if g.advance(now); g.callers == 0 {
		g.narrowed = 0
	}
}

// Quit ends a call that joined.
func (g *Gate) Quit(w *Waiter, now clock.Time) {
	switch w.place {
	case through:
		g.service += (now.Sub(w.since) - g.service) / 8
		g.fit(w.Call, now.Sub(w.since))
		g.Leave(w.Call, now)
		return
	case inLine:
		g.remove(w, tooLate)
	case tooLate:
	}
	g.observe(w.Call, now)
	g.callers--
}

// fit narrows the window while the large calls in it take over a quarter of their
// time. What is in flight cannot be passed over, so it must not be a long queue.
func (g *Gate) fit(c Call, inFlight time.Duration) {
	if c.Bytes > Bulk && g.parked.Calls == 0 && inFlight > c.Deadline.Sub(c.Began)/4 {
		g.narrowed = min(g.narrowed+c.Bytes/2, Window-minWindow)
	} else {
		g.narrowed = max(g.narrowed-c.Bytes/4, 0)
	}
}

// Count adds callers who have no bytes in flight, or takes them away: those whom
// the owner has told to ask again.
func (g *Gate) Count(callers int) { g.callers += callers }

// SetParked notes how many of the calls in flight wait on their owner for
// something other than its capacity. They take no room from the others.
func (g *Gate) SetParked(l Load, now clock.Time) {
	g.parked = l
	g.advance(now)
}

func (g *Gate) observe(c Call, now clock.Time) {
	if took := now.Sub(c.Began); g.Busy() && took > min(c.Deadline.Sub(c.Began)/4, maxSlow) {
		g.slowUntil = now.Add(maxSlow)
	}
}

// advance gives turns while there is room. It passes over a waiter that has too
// little time left, if another is behind it: a line that is as long as its
// deadlines would otherwise send only calls that time out on the way.
func (g *Gate) advance(now clock.Time) {
	for w := g.first; w != nil && g.hasRoom(); w = g.first {
		if left := w.Deadline.Sub(now); left <= 0 || w.next != nil && left < min(3*g.service, w.Deadline.Sub(w.Began)/2) {
			g.remove(w, tooLate)
			continue
		}
		g.remove(w, through)
		g.passed++
		g.pace += (now.Sub(w.since)/time.Duration(g.passed-w.passed) - g.pace) / 8
		g.flying, w.since = g.flying+w.Bytes, now
		close(w.Turn)
	}
}
