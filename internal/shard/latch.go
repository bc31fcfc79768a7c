package shard

import (
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
)

// latches holds a first-come, first-served lock for each key that is busy. A write
// that has to wait for something holds its key's latch rather than the range's lock,
// so other keys go on, and so do reads. The range's lock guards it.
type latches[K comparable] map[K]latch[K]

type latch[K comparable] struct {
	// key is what the map must be given, since each assignment replaces its key too. It is
	// the holder's own string until the latch may outlast that call, and then a copy.
	key     K
	waiters []chan struct{}
	ticket  uint64 // the Update that holds the latch from afar, or zero
}

func cloneKey[K comparable](key K) K {
	switch k := any(&key).(type) {
	case *string:
		*k = strings.Clone(*k)
	case *proto.Key:
		*k = k.Clone()
	}
	return key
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
	(*ls)[key] = latch[K]{key: key}
}

// release passes each latch to the next in line, or frees it.
func (ls latches[K]) release(keys ...K) {
	for _, key := range keys {
		if l := ls[key]; len(l.waiters) == 0 {
			delete(ls, key)
		} else {
			close(l.waiters[0])
			ls[l.key] = latch[K]{key: l.key, waiters: l.waiters[1:]}
		}
	}
}

// swapTicket changes the ticket of a held latch, if it is old.
func (ls latches[K]) swapTicket(key K, old, ticket uint64) bool {
	l := ls[key]
	if l.ticket != old {
		return false
	}
	l.key, l.ticket = cloneKey(key), ticket
	ls[l.key] = l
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
	if len(l.waiters) == 0 {
		l.key = cloneKey(key)
	}
	l.waiters = append(l.waiters, granted)
	(*ls)[l.key] = l
	mu.Unlock()
	if s.Await(ctx, deadline, granted) {
		return true
	}

	mu.Lock()
	defer mu.Unlock()
	l = (*ls)[key]
	if i := slices.Index(l.waiters, granted); i >= 0 {
		l.waiters = slices.Delete(l.waiters, i, i+1)
		(*ls)[l.key] = l
	} else {
		ls.release(key) // it was granted just as the wait ended
	}
	return false
}
