package lock

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// longestPark is how long a refusal is held back, and so how often a waiter
	// shows that it is still there.
	longestPark = time.Second
	// grace is how long a waiter has to ask again before it loses its place.
	grace = 250 * time.Millisecond

	// Waiters beyond these bounds poll until there is a place for them.
	maxLine    = 1024
	maxWaiters = 4096
	maxBarred  = 4096
)

// lobby is the waiters for the locks that one node owns. It is not replicated:
// each waiter says how long it has waited, so a new owner rebuilds the same lines.
type lobby struct {
	mu       sync.Mutex
	lines    map[string]*line // none is empty
	waiters  int
	arrivals uint64
	// barred has those who have withdrawn, and until when a request of theirs
	// that was overtaken could still arrive.
	barred  map[uint64]time.Time
	sweepAt time.Time
}

// line is one lock's waiters, those who have waited longest first.
type line struct{ waiters []*waiter }

type waiter struct {
	holder  uint64
	since   time.Time
	arrival uint64        // breaks ties
	until   time.Time     // when its refusal is sent
	wake    chan struct{} // closed to send it sooner, and then nil
}

func (w *waiter) rouse(now time.Time) {
	if w.wake != nil && w.until.After(now) {
		close(w.wake)
		w.wake, w.until = nil, now
	}
}

func newLobby() *lobby { return &lobby{lines: map[string]*line{}, barred: map[uint64]time.Time{}} }

// mayTake reports whether a lock that is free should go to req.
func (b *lobby) mayTake(name string, req request, now time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, barred := b.barred[req.Holder]; barred {
		return false
	}
	ln := b.line(name, now)
	return ln == nil || ln.waiters[0].holder == req.Holder ||
		ln.find(req.Holder) < 0 && now.Add(-req.Waited).Before(ln.waiters[0].since)
}

// join gives req a place in line, or renews it, and returns how to hold its
// refusal back. The channel is nil if there is no place. left is how long the lock
// will be held, or zero if it is free.
func (b *lobby) join(name string, req request, left time.Duration, now time.Time) (<-chan struct{}, time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, barred := b.barred[req.Holder]; barred {
		return nil, 0
	}
	ln := b.line(name, now)
	if ln == nil {
		if b.waiters >= maxWaiters {
			return nil, 0
		}
		ln = &line{}
		b.lines[strings.Clone(name)] = ln
	}
	// A request that was held up on its way, as in a failover, understates the
	// wait, so the earliest start that any has implied is the one to keep.
	w, d := &waiter{holder: req.Holder, since: now.Add(-req.Waited)}, longestPark
	if i := ln.find(req.Holder); i >= 0 {
		if ln.waiters[i].since.Before(w.since) {
			w.since = ln.waiters[i].since
		}
		w.arrival = ln.waiters[i].arrival
		b.remove(ln, i, now)
	} else {
		b.arrivals++
		w.arrival = b.arrivals
	}
	i := b.insert(ln, w, now)
	if i < 0 {
		return nil, 0
	}
	if i == 0 {
		d = min(d, left)
	} else if ln.prompt(left, now); left < d {
		// The first in line may have vanished, and then this one could be next.
		d = min(d, ln.waiters[0].until.Add(grace).Sub(now))
	}
	w.wake, w.until = make(chan struct{}), now.Add(d)
	return w.wake, d
}

// insert returns w's place. If there is no room, the last in line goes without.
func (b *lobby) insert(ln *line, w *waiter, now time.Time) int {
	i, _ := slices.BinarySearchFunc(ln.waiters, w, func(a, b *waiter) int {
		return cmp.Or(a.since.Compare(b.since), cmp.Compare(a.arrival, b.arrival))
	})
	if n := len(ln.waiters); n >= maxLine || b.waiters >= maxWaiters {
		if i == n {
			return -1
		}
		b.remove(ln, n-1, now)
	}
	ln.waiters = slices.Insert(ln.waiters, i, w)
	b.waiters++
	return i
}

func (b *lobby) remove(ln *line, i int, now time.Time) {
	ln.waiters[i].rouse(now)
	ln.waiters = slices.Delete(ln.waiters, i, i+1)
	b.waiters--
}

// leave takes holder out of line, if it is there, as the lock comes to be held
// for left.
func (b *lobby) leave(name string, holder uint64, left time.Duration, now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	ln := b.line(name, now)
	if ln == nil {
		return
	}
	if i := ln.find(holder); i >= 0 {
		b.remove(ln, i, now)
	}
	if len(ln.waiters) == 0 {
		delete(b.lines, name)
		return
	}
	ln.prompt(left, now)
}

// bar refuses holder's requests from now on.
func (b *lobby) bar(holder uint64, now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.barred) >= maxBarred {
		for other := range b.barred {
			delete(b.barred, other)
			break
		}
	}
	b.barred[holder] = now.Add(attemptTimeout)
}

// line returns a lock's line without those who have vanished, or nil if that
// leaves nobody. The caller holds mu.
func (b *lobby) line(name string, now time.Time) *line {
	if now.After(b.sweepAt) {
		b.sweepAt = now.Add(longestPark)
		maps.DeleteFunc(b.barred, func(_ uint64, until time.Time) bool { return now.After(until) })
		maps.DeleteFunc(b.lines, func(_ string, ln *line) bool { return !b.prune(ln, now) })
	}
	ln := b.lines[name]
	if ln != nil && !b.prune(ln, now) {
		delete(b.lines, name)
		return nil
	}
	return ln
}

// prune drops those who did not ask again in time, and reports whether any remain.
func (b *lobby) prune(ln *line, now time.Time) bool {
	before, overdue := len(ln.waiters), now.Add(-grace)
	ln.waiters = slices.DeleteFunc(ln.waiters, func(w *waiter) bool { return !w.until.After(overdue) })
	b.waiters -= before - len(ln.waiters)
	return len(ln.waiters) > 0
}

func (ln *line) find(holder uint64) int {
	return slices.IndexFunc(ln.waiters, func(w *waiter) bool { return w.holder == holder })
}

// prompt wakes the first in line if it would sleep past the lock's coming free.
func (ln *line) prompt(left time.Duration, now time.Time) {
	if first := ln.waiters[0]; first.until.Sub(now) > left {
		first.rouse(now)
	}
}
