package store

import (
	"sync"
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/clock"
)

const (
	reapBatch = 16   // the most entries that one search returns
	reapSteps = 1024 // about the most entries and segments that it looks at
	// lookCost is how many entries the reaper may look at in vain for each
	// eviction of a live entry.
	lookCost = 16
)

// reaper finds expired entries for writers that need room before expiry has got
// to them. It reads the index without the range locks, in passes. A pass resets
// Store.soonest and lowers it again for everything that it leaves behind.
type reaper struct {
	passing atomic.Bool
	debt    atomic.Int64 // evictions to sit out after searching in vain

	mu   sync.Mutex
	part Part
	hash uint64
}

type found struct {
	part  Part
	entry *Entry
}

// reap evicts a few entries that are gone, and returns the room freed. If
// thorough, it frees nothing only after searching the whole store.
func (s *Store) reap(thorough bool) (freed Room) {
	r := &s.reaper
	if s.soonest.get() == clock.Never && !r.passing.Load() {
		return Room{}
	}
	if !thorough && r.debt.Load() > 0 {
		r.debt.Add(-1)
		return Room{}
	}
	now := s.clock.Now()
	var buf [reapBatch]found
	// The pass under way may be past entries that have expired since, so a
	// thorough search sees that one out and then a whole one.
	for ends := 0; ends < 2 && (now >= s.soonest.get() || r.passing.Load()); {
		gone, ended := s.findGone(now, buf[:0])
		for _, f := range gone {
			if s.host.Evict(f.part, f.entry) || !f.entry.Same(s.Get(f.part, f.entry.Key())) {
				freed = freed.Plus(f.entry.room())
			} else {
				s.soonest.lower(now)
			}
		}
		if freed != (Room{}) || !thorough {
			break
		}
		if ended {
			ends++
		}
	}
	return freed
}

// findGone takes a bounded step of a pass, and appends what it finds to gone.
func (s *Store) findGone(now clock.Time, gone []found) (_ []found, ended bool) {
	r := &s.reaper
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.passing.Swap(true) {
		s.soonest.set(clock.Never)
		r.part, r.hash = 0, 0
	}
	steps := 0
	for ; steps < reapSteps && len(gone) == 0; steps++ {
		p, ok := s.nextPart(r.part, owned|replica|near)
		if !ok {
			r.passing.Store(false)
			ended = true
			break
		}
		if p != r.part {
			r.part, r.hash = p, 0
		}
		t, g := s.tables[p].Load(), s.leaf(p, r.hash)
		if t == nil || g == nil {
			r.part, r.hash = p+1, 0
			continue
		}
		if soonest := t.expiry.soonest.get(); now < soonest {
			s.soonest.lower(soonest)
			r.part, r.hash = p+1, 0
			continue
		}
		soonest := g.soonest.get()
		if now >= soonest {
			soonest = clock.Never
			for _, e := range g.all() {
				steps++
				if e.Gone(now) && len(gone) < cap(gone) {
					gone = append(gone, found{p, e})
				} else {
					soonest = min(soonest, e.end())
				}
			}
		}
		s.soonest.lower(soonest)
		r.part, r.hash = nextSegment(p, r.hash, g)
	}
	r.debt.Store(int64(steps/lookCost - 2*len(gone)))
	return gone, ended
}

// MayReap reports whether some entry may be gone. It takes no lock.
func (s *Store) MayReap(now clock.Time) bool {
	return now >= s.soonest.get() || s.reaper.passing.Load()
}

// Reap evicts a few entries that are gone, and reports whether there were any.
// The caller holds no range's lock.
func (s *Store) Reap() bool { return s.reap(true) != Room{} }
