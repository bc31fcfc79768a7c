package store

import (
	"errors"
	"time"
)

// The errors of [Store.Reserve]. Callers turn them into statuses.
var (
	ErrTooLarge = errors.New("store: over the whole budget")
	ErrFull     = errors.New("store: nothing may be evicted")
)

const (
	// A need of more than this fraction of the bytes is large.
	largeShare = 16
	// raceTries is how often a writer may lose the room it freed to other
	// writers before it queues for a turn.
	raceTries = 8
	// patience bounds the wait for room that other writers have reserved, or
	// for victims that are busy.
	patience = 5 * time.Second
	// courtesy is how long a writer waits for a large reservation to become an
	// entry, which is one victim, before it evicts many small ones instead.
	courtesy = 50 * time.Millisecond
)

// ReserveSoon reserves need if that takes little eviction and no waiting. The caller
// holds no range's lock.
func (s *Store) ReserveSoon(need Room) bool {
	const little = 64 << 10
	return s.TryReserve(need) || need.Bytes <= little && s.reserveByRace(need)
}

func (s *Store) reserveByRace(need Room) bool {
	return need.Bytes <= s.budget().Bytes/largeShare && s.attainable(need) && s.race(need, func() Room { return s.evictOne(search{}) })
}

// Reserve reserves need, evicting as it must, expired entries first. The caller
// holds no range's lock. If the room is held by other reservations, Reserve waits
// a few seconds at most for them to be used or released; so a caller that finds
// its room too small should release it and reserve the whole anew.
func (s *Store) Reserve(need Room) error {
	if s.TryReserve(need) {
		return nil
	}
	if !s.budget().Covers(need) {
		return ErrTooLarge
	}
	if s.reserveByRace(need) {
		return nil
	}
	if !s.awaitTurn() {
		return ErrFull
	}
	defer func() { <-s.turn }()
	err := s.hoard(need)
	if err == nil {
		s.served.Add(1)
	}
	return err
}

// awaitTurn queues for the turn, first come first served. It gives up if no
// writer ahead of it gets its room for a while.
func (s *Store) awaitTurn() bool {
	select {
	case s.turn <- struct{}{}:
		return true
	default:
	}
	ticker := time.NewTicker(patience)
	defer ticker.Stop()
	for {
		served := s.served.Load()
		select {
		case s.turn <- struct{}{}:
			return true
		case <-ticker.C:
			if s.served.Load() == served {
				return false
			}
		}
	}
}

// attainable reports whether evicting all that the policy allows would free need.
func (s *Store) attainable(need Room) bool {
	return s.budget().sub(s.pinned()).positive().Covers(need)
}

// race evicts and tries to reserve, in competition with other writers. It gives
// up once it has freed need and some more in vain. It never waits.
func (s *Store) race(need Room, evict func() Room) bool {
	var freed Room
	for lost := 0; lost < raceTries; {
		got := evict()
		if s.TryReserve(need) {
			return true
		}
		if freed = freed.Plus(got); got == (Room{}) || freed.Covers(need) {
			lost++
		}
	}
	return false
}

// hoard reserves need bit by bit as it comes free, so that other writers cannot
// starve this one. Only the holder of the turn may: two hoards could each keep
// the other from finishing.
func (s *Store) hoard(need Room) error {
	var held Room
	var wait backoff
	for s.crowdedOut(need) && wait.sleep(courtesy) {
		if s.TryReserve(need) {
			return nil
		}
	}
	for {
		attainable := s.attainable(need)
		if attainable {
			held = held.Plus(s.reserveUpTo(need.sub(held)))
		}
		switch {
		case held == need:
			return nil
		case !s.budget().Covers(need): // the limits have changed
			s.Release(held)
			return ErrTooLarge
		case !attainable:
			// Evicting live entries would be in vain.
			if s.reap(true) != (Room{}) || s.attainable(need) {
				continue
			}
		case s.evictOne(search{thorough: true}) != (Room{}), s.shed(), wait.sleep(patience):
			continue
		}
		s.Release(held)
		return ErrFull
	}
}

// crowdedOut reports whether need cannot fit beside a large reservation.
func (s *Store) crowdedOut(need Room) bool {
	b, reserved := s.budget(), s.reserved()
	return reserved.Bytes > b.Bytes/largeShare && need.Bytes > b.Bytes-reserved.Bytes
}

// backoff sleeps for longer and longer.
type backoff struct{ slept time.Duration }

// sleep returns false, at once, if the sleeps so far add up to limit.
func (b *backoff) sleep(limit time.Duration) bool {
	if b.slept >= limit {
		return false
	}
	d := min(max(b.slept/2, 20*time.Microsecond), 10*time.Millisecond)
	time.Sleep(d)
	b.slept += d
	return true
}

// Shrink evicts until the store is within its limits, or the policy allows no
// more. The caller holds no range's lock.
func (s *Store) Shrink() {
	var wait backoff
	for !s.budget().Covers(s.stored.load().Plus(Room{Bytes: s.decoded.Load()})) {
		if s.evictOne(search{thorough: true}) != (Room{}) || s.shed() {
			continue
		}
		if s.pinned().Entries >= s.stored.load().Entries || !wait.sleep(courtesy) {
			return
		}
	}
}
