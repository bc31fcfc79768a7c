package shard

import (
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/store"
)

// Renewals is how hits keep the entries of a sliding cache alive.
//
// A hit is served from memory only while its entry has 7/8 of the TTL left, so
// that it has that long whatever happens next. A later one waits for a renewal.
// From 15/16 a hit queues one, so an entry that is read often never gets that far.
type Renewals struct {
	TTL time.Duration

	start   func() // has the queue drained soon, and must not block
	started atomic.Bool
	// A key has one place, so it is queued once however hot it is. If another key
	// has that place, its next hit tries again.
	queue [4096]atomic.Pointer[store.Entry]
}

// NewRenewals returns an empty queue, which calls start when Drain is due.
func NewRenewals(ttl time.Duration, start func()) *Renewals { return &Renewals{TTL: ttl, start: start} }

// Overdue reports whether a hit on an entry with so long left must wait for a renewal.
func (s *Renewals) Overdue(left time.Duration) bool { return left > 0 && left < s.TTL-s.TTL/8 }

func (s *Renewals) due(left time.Duration) bool { return left > 0 && left < s.TTL-s.TTL/16 }

func (s *Renewals) add(hash uint64, en *store.Entry) {
	if place := &s.queue[hash%uint64(len(s.queue))]; place.Load() == nil && place.CompareAndSwap(nil, en) {
		s.wake()
	}
}

func (s *Renewals) wake() {
	if !s.started.Load() && s.started.CompareAndSwap(false, true) {
		s.start()
	}
}

// Drain passes the queued entries to renew. They keep their places until it returns.
func (s *Renewals) Drain(renew func([]*store.Entry)) {
	var entries []*store.Entry
	var places []int
	for i := range s.queue {
		if en := s.queue[i].Load(); en != nil {
			entries, places = append(entries, en), append(places, i)
		}
	}
	renew(entries)
	for _, i := range places {
		s.queue[i].Store(nil)
	}
	s.started.Store(false)
	for i := range s.queue {
		if s.queue[i].Load() != nil {
			s.wake()
			return
		}
	}
}
