package store

import (
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// Expiry keeps no queue of deadlines. Each segment, each table and the store
// know a time before which none of their entries is gone, and only those whose
// time has come are searched.
//
// When keys expire steadily, a search finds few. A table then rests for a time
// in proportion to the store's size, which caps the cost of searching.
const (
	poorYield    = 8 // fewer than one entry in this many was gone
	restPerEntry = time.Microsecond
	longestRest  = 4 * time.Second
	promptRest   = 400 * time.Millisecond
)

// earliest is a lower bound on some times, safe for concurrent use.
type earliest struct{ t atomic.Int64 }

func (e *earliest) get() clock.Time  { return clock.Time(e.t.Load()) }
func (e *earliest) set(t clock.Time) { e.t.Store(int64(t)) }

func (e *earliest) lower(t clock.Time) {
	for was := e.t.Load(); int64(t) < was && !e.t.CompareAndSwap(was, int64(t)); {
		was = e.t.Load()
	}
}

// expiry is a table's state of expiry. It changes only under the range's lock.
type expiry struct {
	soonest earliest
	rest    atomic.Int64 // not due before this clock.Time

	// A pass over the table may take many calls of Expire.
	passing         bool
	cursor          uint64
	next            clock.Time // what soonest will be when the pass ends
	looked, removed int
}

// expect notes that an entry, already visible in t, is gone at end. The store's
// bound comes last: the reaper resets it and then reads the others.
func (s *Store) expect(t *table, end clock.Time) {
	if x := &t.expiry; x.passing {
		x.next = min(x.next, end)
	}
	t.expiry.soonest.lower(end)
	s.due.lower(end)
	s.soonest.lower(end)
}

// Due reports whether [Store.Expire] has work to do for p. It takes no lock.
func (s *Store) Due(p Part, now clock.Time) bool {
	if t := s.tables[p].Load(); t != nil && now >= t.expiry.soonest.get() && int64(now) >= t.expiry.rest.Load() {
		return true
	}
	return s.chooser.Untidy()
}

// DuePromptly is Due for [Store.ExpirePromptly], which ends a long rest.
func (s *Store) DuePromptly(p Part, now clock.Time) bool {
	t := s.tables[p].Load()
	return s.Due(p, now) || t != nil && now >= t.expiry.soonest.get() && t.expiry.rest.Load() > int64(now.Add(promptRest))
}

// AnyDue reports whether any part may be due. It costs next to nothing while
// none is. One goroutine at a time may call it.
func (s *Store) AnyDue(now clock.Time) bool {
	if now >= s.due.get() {
		s.due.set(clock.Never)
		for p := range s.tables {
			if t := s.tables[p].Load(); t != nil {
				s.due.lower(t.expiry.soonest.get())
			}
		}
	}
	return now >= s.due.get() || s.chooser.Untidy()
}

// Expire removes the entries of p that are gone. It stops after removing limit
// entries, or looking at that many and a few hundred more at most, and reports
// whether to call again. It also gives back memory that the policy no longer
// needs. The caller holds the range's lock.
func (s *Store) Expire(p Part, now clock.Time, limit int) (removed int, more bool) {
	return s.ExpirePromptly(p, now, limit, nil)
}

// ExpirePromptly is Expire for a caller who is told of each entry once it has been
// removed, and for whose sake the table hardly rests. With a nil gone it is Expire.
func (s *Store) ExpirePromptly(p Part, now clock.Time, limit int, gone func(*Entry)) (removed int, more bool) {
	limit = max(limit, 1)
	if t := s.tables[p].Load(); t != nil && now >= t.expiry.soonest.get() {
		removed, more = s.expireTable(p, t, now, limit, gone)
	}
	s.tidy(max(removed, tidyStep))
	return removed, more
}

func (s *Store) expireTable(p Part, t *table, now clock.Time, limit int, tell func(*Entry)) (removed int, more bool) {
	x := &t.expiry
	if !x.passing {
		x.passing, x.cursor, x.next, x.looked, x.removed = true, 0, clock.Never, 0, 0
	}
	for work := 0; ; work++ {
		g := s.leaf(p, x.cursor)
		if g == nil {
			x.next = clock.Never
			break
		}
		if work >= limit {
			return removed, true
		}
		if now >= g.soonest.get() {
			looked, gone, finished := s.expireSegment(p, t, g, now, limit-removed, tell)
			work, removed = work+looked, removed+gone
			x.looked, x.removed = x.looked+looked, x.removed+gone
			if !finished {
				return removed, true
			}
			s.compact(p, t, g, x.cursor)
		}
		x.next = min(x.next, g.soonest.get())
		if x.cursor = g.after(x.cursor); x.cursor == 0 {
			break
		}
	}
	x.passing = false
	x.soonest.set(x.next)
	var rest time.Duration
	if x.removed < x.looked/poorYield {
		rest = min(time.Duration(s.stored.entries.Load())*restPerEntry, longestRest)
	}
	if tell != nil {
		rest = min(rest, promptRest)
	}
	x.rest.Store(int64(now.Add(rest)))
	return removed, false
}

// expireSegment removes up to limit entries from g.
func (s *Store) expireSegment(p Part, t *table, g *segment, now clock.Time, limit int, tell func(*Entry)) (looked, removed int, finished bool) {
	var freed Room
	soonest := clock.Never
	finished = true
	for at, e := range g.all() {
		looked++
		if !e.Gone(now) {
			soonest = min(soonest, e.end())
			continue
		}
		if freed.Entries >= limit {
			finished = false
			break
		}
		s.unlink(t, g, s.hash(e.Key()), at, e)
		if freed = freed.Plus(e.room()); tell != nil {
			tell(e)
		}
	}
	s.free(p, t, freed, Room{})
	if finished {
		g.soonest.set(soonest)
	}
	return looked, freed.Entries, finished
}
