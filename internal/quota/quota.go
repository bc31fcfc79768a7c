// Package quota accounts for the room of entries that may not be evicted. Such an
// entry is accepted only if every copy of its range can hold it. So a replica
// makes a reservation, and the owner spends the matching credit.
//
// A [Ledger] has no lock, clock or I/O. L is whatever stands for a link.
package quota

import (
	"cmp"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/store"
)

const (
	// CreditTerm is how long an owner may spend a credit.
	CreditTerm = 500 * time.Millisecond
	// A reservation outlasts its credit by the time that a write may take to arrive.
	reservationTerm = 2 * time.Second

	maxAhead = 256 << 10 // bytes reserved beyond what was asked for
	// Room reserved ahead is kept from other writers, so it stays within this
	// fraction of the budget.
	aheadShare = 16
)

// Ledger is one cache's account on one node. The zero value is empty.
type Ledger[L comparable] struct {
	committed    store.Room // to writes under way here, and to reservations
	reservations grants[L]  // made for owners
	credits      grants[L]  // received from replicas
}

type grant[L comparable] struct {
	peer  L
	room  store.Room
	until clock.Time
}

// grants is a list, oldest first. Each lapses by itself: were a new one to prolong
// what is left of the last, a credit could outlast its reservation.
type grants[L comparable] []grant[L]

// draw takes need out of the grants with peer, and returns what they fell short by.
func (gs *grants[L]) draw(peer L, need store.Room) store.Room {
	for i := 0; i < len(*gs) && !need.IsZero(); i++ {
		if g := &(*gs)[i]; g.peer == peer {
			g.room, need = g.room.Minus(need), need.Minus(g.room)
		}
	}
	*gs = slices.DeleteFunc(*gs, func(g grant[L]) bool { return g.room.IsZero() })
	return need
}

// cover reports whether the grants with peer add up to need.
func (gs grants[L]) cover(peer L, need store.Room) bool {
	for i := 0; i < len(gs) && !need.IsZero(); i++ {
		if gs[i].peer == peer {
			need = need.Minus(gs[i].room)
		}
	}
	return need.IsZero()
}

// expire drops the grants that have lapsed, and returns what was left of them.
func (gs *grants[L]) expire(now clock.Time) (left store.Room) {
	n := 0
	for ; n < len(*gs) && now > (*gs)[n].until; n++ {
		left = left.Plus((*gs)[n].room)
	}
	*gs = slices.Delete(*gs, 0, n)
	return left
}

func limitOf(u store.Usage) store.Room {
	return store.Room{Bytes: u.MaxBytes, Entries: cmp.Or(u.MaxEntries, 1<<30)}
}

// Free returns the room that is neither used nor committed.
func (l *Ledger[L]) Free(u store.Usage) store.Room {
	return limitOf(u).Minus(l.committed.Plus(store.Room{Bytes: u.PinnedBytes, Entries: u.PinnedEntries}))
}

// Take sets need aside for a write, out of what was reserved for its sender as
// far as that goes. An owner's own write has no sender. Release must follow.
func (l *Ledger[L]) Take(u store.Usage, need store.Room, from L) bool {
	var none L
	rest := need
	if from != none {
		rest = l.reservations.draw(from, need)
	}
	if !l.Free(u).Covers(rest) {
		l.Release(need.Minus(rest))
		return false
	}
	l.committed = l.committed.Plus(rest)
	return true
}

// Release gives back what Take set aside, once the write is in the store or has failed.
func (l *Ledger[L]) Release(room store.Room) { l.committed = l.committed.Minus(room) }

// Reserve reserves need for an owner, and room for more writes like it while the
// cache is under half full, so that most writes need not ask.
func (l *Ledger[L]) Reserve(u store.Usage, need store.Room, owner L, now clock.Time) (store.Room, bool) {
	free, limit := l.Free(u), limitOf(u)
	if !free.Covers(need) {
		return store.Room{}, false
	}
	if spare := free.Minus(need); spare.Bytes > limit.Bytes/2 && spare.Entries > limit.Entries/2 {
		// A quarter of what may still be reserved leaves some for other owners.
		ahead := store.Room{Bytes: limit.Bytes / aheadShare, Entries: limit.Entries / aheadShare}.Minus(l.committed)
		more := min(ahead.Bytes/4, maxAhead) / max(need.Bytes, 1)
		if need.Entries > 0 {
			more = min(more, int64(ahead.Entries/4/need.Entries))
		}
		need = need.Plus(store.Room{Bytes: more * need.Bytes, Entries: int(more) * need.Entries})
	}
	l.committed = l.committed.Plus(need)
	l.reservations = append(l.reservations, grant[L]{owner, need, now.Add(reservationTerm)})
	return need, true
}

// Credit notes that a replica has reserved room for this node.
func (l *Ledger[L]) Credit(replica L, room store.Room, now clock.Time) {
	l.credits = append(l.credits, grant[L]{replica, room, now.Add(CreditTerm)})
}

// Spend takes need from the credit with each of the replicas. If one has given
// too little it spends nothing, and returns that one.
func (l *Ledger[L]) Spend(replicas []L, need store.Room, now clock.Time) (short L, ok bool) {
	l.credits.expire(now)
	for _, replica := range replicas {
		if !l.credits.cover(replica, need) {
			return replica, false
		}
	}
	for _, replica := range replicas {
		l.credits.draw(replica, need)
	}
	return short, true
}

// Tick lets reservations and credits lapse.
func (l *Ledger[L]) Tick(now clock.Time) {
	l.Release(l.reservations.expire(now))
	l.credits.expire(now)
}
