package store

import "github.com/shoalcache/shoal/internal/eviction"

// This file settles what near copies may take from real entries. Losing a copy
// costs a round trip, but losing a real entry costs the whole cluster a miss. So
// copies live in room that is otherwise free, and compete with real entries only
// for a small share of the budget.

const (
	// copyShare is that share, as a divisor.
	copyShare = 8
	// idleTries bounds the samples searched for an idle entry.
	idleTries = 4
)

// ReserveNear reserves need for a near copy of key, if it can without waiting.
// Near copies make room for each other once they fill half the budget, and never
// displace a replica. The caller holds no range's lock.
func (s *Store) ReserveNear(key string, need Room) bool {
	half := s.budget().over(2)
	if !half.Covers(need) {
		return false
	}
	// Any reservation may be for a near copy, so all of them count.
	for !half.Covers(s.near.load().Plus(s.reserved()).Plus(need)) {
		if !half.Covers(s.reserved().Plus(need)) || s.evictFrom(near, search{}) == (Room{}) {
			return false
		}
	}
	if !s.TryReserve(need) && !s.displace(key, need, search{}) {
		return false
	}
	if !half.Covers(s.near.load().Plus(s.reserved())) {
		s.Release(need)
		return false
	}
	return true
}

// copies returns the room of the near copies and their decoded forms.
func (s *Store) copies() Room { return s.near.load().Plus(Room{Bytes: s.nearDecoded.Load()}) }

// copiesCrowd reports whether near copies hold more than their share.
func (s *Store) copiesCrowd() bool { return !s.budget().over(copyShare).Covers(s.copies()) }

// displace evicts to reserve need, for a near copy of key or its decoded form.
func (s *Store) displace(key string, need Room, q search) bool {
	b, held := s.budget(), s.stored.load().Plus(Room{Bytes: s.decoded.Load()})
	left := b.Minus(held.Minus(s.copies())) // by the real entries
	amongCopies := left.Covers(need) && (left.Covers(b.over(copyShare)) || s.copiesCrowd())
	return s.attainable(need) && s.race(need, func() Room {
		switch freed := s.reap(false); {
		case freed != (Room{}):
			return freed
		case amongCopies:
			return s.evictFrom(near, q)
		case s.inDemand(key):
			return s.evictIdle(q)
		}
		return Room{}
	})
}

// evictIdle evicts an owned entry that has not been used in this era. If it finds
// none it begins the next era, and evicts a near copy.
func (s *Store) evictIdle(q search) Room {
	var buf [8]eviction.Sample
	for try := 0; try < idleTries && !s.replicasCrowd(); try++ {
		idle := buf[:0]
		for _, c := range buf[:s.sampleRoles(owned, buf[:], false)] {
			if s.chooser.Idle(c.Word) {
				idle = append(idle, c)
			}
		}
		if len(idle) == 0 {
			continue
		}
		if freed := s.evict(least(idle, s.chooser.Worth).Ref, q, 0); freed != (Room{}) {
			return freed
		}
	}
	s.chooser.NextEra()
	return s.evictFrom(near, q)
}

// evictCopyFor evicts a near copy in the place of a real entry, if it finds one
// that is of no more use.
func (s *Store) evictCopyFor(e *Entry, q search) Room {
	if s.near.entries.Load() == 0 {
		return Room{}
	}
	var buf [8]eviction.Sample
	if n := s.sampleRoles(near, buf[:], false); n > 0 {
		if c := least(buf[:n], s.chooser.Use); s.chooser.Use(c) <= s.chooser.Use(eviction.Sample{Word: &e.word}) {
			return s.evict(c.Ref, q, 0)
		}
	}
	return Room{}
}
