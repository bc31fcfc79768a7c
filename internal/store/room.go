package store

import (
	"math"
	"sync/atomic"

	"github.com/shoalcache/shoal/evict"
)

// Room is an amount of budget.
type Room struct {
	Bytes   int64
	Entries int
}

// Need returns the room it takes to replace old, which may be nil, with e. It
// is never negative.
func Need(old, e *Entry) Room {
	if old == nil {
		return e.room()
	}
	if e.sameSize(old) {
		return Room{}
	}
	return Room{Bytes: max(e.Size()-old.Size(), 0)}
}

// Covers reports whether r is at least need, in bytes and in entries.
func (r Room) Covers(need Room) bool { return r.Bytes >= need.Bytes && r.Entries >= need.Entries }

// Plus returns the sum of r and o.
func (r Room) Plus(o Room) Room { return Room{r.Bytes + o.Bytes, r.Entries + o.Entries} }

// Minus returns what is left of r after o, which is never negative.
func (r Room) Minus(o Room) Room { return r.sub(o).positive() }

// IsZero reports whether r is no room at all.
func (r Room) IsZero() bool { return r == Room{} }

func (r Room) sub(o Room) Room { return Room{r.Bytes - o.Bytes, r.Entries - o.Entries} }
func (r Room) positive() Room  { return Room{max(r.Bytes, 0), max(r.Entries, 0)} }
func (r Room) over(n int) Room { return Room{r.Bytes / int64(n), r.Entries / n} }

func (e *Entry) room() Room { return Room{e.Size(), 1} }

// lastingRoom is e's room if it has no deadline.
func (e *Entry) lastingRoom() Room {
	if e.Deadline() != 0 {
		return Room{}
	}
	return e.room()
}

// tally is a Room that is safe for concurrent use. Its halves change apart.
type tally struct{ bytes, entries atomic.Int64 }

func (t *tally) load() Room { return Room{t.bytes.Load(), int(t.entries.Load())} }
func (t *tally) sub(r Room) { t.add(Room{}.sub(r)) }

func (t *tally) add(r Room) {
	if r.Bytes != 0 {
		t.bytes.Add(r.Bytes)
	}
	if r.Entries != 0 {
		t.entries.Add(int64(r.Entries))
	}
}

// take adds to n as much as the limit allows, up to most, and returns that. It
// adds nothing if that would be under least.
func take(n *atomic.Int64, least, most, limit int64) int64 {
	for {
		was := n.Load()
		got := min(most, limit-was)
		if got <= 0 || got < least {
			return 0
		}
		if n.CompareAndSwap(was, was+got) {
			return got
		}
	}
}

// budget returns the limits, with the largest number for none.
func (s *Store) budget() Room {
	b := s.limit.load()
	if b.Bytes == 0 {
		b.Bytes = math.MaxInt64
	}
	if b.Entries == 0 {
		b.Entries = math.MaxInt
	}
	return b
}

// TryReserve reserves need if it is free. It never evicts, so it may be called
// under a range's lock.
func (s *Store) TryReserve(need Room) bool {
	if need == (Room{}) {
		return true
	}
	b, entries := s.budget(), int64(need.Entries)
	if entries > 0 && entries > int64(b.Entries)-s.taken.entries.Load() {
		return false // before holding bytes that another writer could use
	}
	if take(&s.taken.bytes, need.Bytes, need.Bytes, b.Bytes) < need.Bytes {
		return false
	}
	if take(&s.taken.entries, entries, entries, int64(b.Entries)) < entries {
		s.Release(Room{Bytes: need.Bytes})
		return false
	}
	return true
}

// reserveUpTo reserves whatever part of need is free.
func (s *Store) reserveUpTo(need Room) Room {
	b := s.budget()
	return Room{
		take(&s.taken.bytes, 1, need.Bytes, b.Bytes),
		int(take(&s.taken.entries, 1, int64(need.Entries), int64(b.Entries))),
	}
}

// Release returns reserved room that was not used.
func (s *Store) Release(r Room) { s.taken.sub(r) }

// spend takes need out of *from. Should that fall short, the rest goes over the
// budget, so that the accounts stay true and the next writer evicts for it.
func (s *Store) spend(from *Room, need Room) {
	left := from.sub(need)
	*from = left.positive()
	s.taken.add(from.sub(left))
}

// reserved estimates the room that writers hold and have not yet used.
func (s *Store) reserved() Room {
	return s.taken.load().sub(s.stored.load()).sub(Room{Bytes: s.decoded.Load()}).positive()
}

// Pinned reports whether the policy may never evict e, unless it is a near copy.
func (s *Store) Pinned(e *Entry) bool {
	p := s.chooser.Policy()
	return p == evict.NoEviction || e.Deadline() == 0 && isVolatile(p)
}

func isVolatile(p evict.Policy) bool {
	return p == evict.VolatileLRU || p == evict.VolatileLFU || p == evict.VolatileRandom || p == evict.VolatileTTL
}

// pinned returns the room that the policy may never free.
func (s *Store) pinned() Room {
	switch p := s.chooser.Policy(); {
	case p == evict.NoEviction:
		return s.stored.load().sub(s.near.load()).positive()
	case isVolatile(p):
		return s.lasting.load()
	}
	return Room{}
}

// Usage is what a store holds, beside its limits. Reserved room is left out.
type Usage struct {
	Bytes, MaxBytes int64 // Bytes includes decoded forms
	// Entries includes NearEntries and ReplicaEntries.
	Entries, NearEntries, ReplicaEntries, MaxEntries int
	PinnedBytes                                      int64
	PinnedEntries                                    int
	Policy                                           evict.Policy
}

// Usage returns the store's totals. It takes no lock, so under concurrent
// writes they may be from slightly different moments.
func (s *Store) Usage() Usage {
	stored, limit, pinned := s.stored.load(), s.limit.load(), s.pinned()
	return Usage{
		Bytes:          min(stored.Bytes+s.decoded.Load(), s.taken.bytes.Load()),
		MaxBytes:       limit.Bytes,
		Entries:        stored.Entries,
		NearEntries:    int(s.near.entries.Load()),
		ReplicaEntries: int(s.replica.entries.Load()),
		MaxEntries:     limit.Entries,
		PinnedBytes:    pinned.Bytes,
		PinnedEntries:  pinned.Entries,
		Policy:         s.chooser.Policy(),
	}
}
