package shard

import (
	"context"
	"slices"
	"sync"

	"github.com/shoalcache/shoal/internal/clock"
)

// latches holds a first-come, first-served lock for each key that is busy. A write
// that has to wait for something holds its key's latch rather than the range's lock,
// so other keys go on, and so do reads. The range's lock guards it.
type latches[K comparable] map[K]latch

type latch struct {
	waiters []chan struct{}
	ticket  uint64 // the Update that holds the latch from afar, or zero
}

func (ls latches[K]) held(key K) bool {
	if len(ls) == 0 {
		return false
	}
	_, held := ls[key]
	return held
}

// take takes a latch that is free.
func (ls *latches[K]) take(key K) {
	if *ls == nil {
		*ls = latches[K]{}
	}
	(*ls)[key] = latch{}
}

// release passes each latch to the next in line, or frees it.
func (ls latches[K]) release(keys ...K) {
	for _, key := range keys {
		if waiters := ls[key].waiters; len(waiters) == 0 {
			delete(ls, key)
		} else {
			close(waiters[0])
			ls[key] = latch{waiters: waiters[1:]}
		}
	}
}

// swapTicket changes the ticket of a held latch, if it is old.
func (ls latches[K]) swapTicket(key K, old, ticket uint64) bool {
	l := ls[key]
	if l.ticket != old {
		return false
	}
	l.ticket = ticket
	ls[key] = l
	return true
}

// acquire waits for a latch, and reports whether the caller now holds it. The
// caller does not hold mu, which guards ls.
func (ls *latches[K]) acquire(ctx context.Context, deadline clock.Time, s Scheduler, mu *sync.Mutex, key K) bool {
	mu.Lock()
	l, held := (*ls)[key]
	if !held {
		ls.take(key)
		mu.Unlock()
		return true
	}
	granted := make(chan struct{})
	l.waiters = append(l.waiters, granted)
	(*ls)[key] = l
	mu.Unlock()
	if s.Await(ctx, deadline, granted) {
		return true
	}

	mu.Lock()
	defer mu.Unlock()
	l = (*ls)[key]
	if i := slices.Index(l.waiters, granted); i >= 0 {
		l.waiters = slices.Delete(l.waiters, i, i+1)
		(*ls)[key] = l
	} else {
		ls.release(key) // it was granted just as the wait ended
	}
	return false
}
