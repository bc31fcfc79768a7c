package shard

import "sync/atomic"

// Nudge wakes one task. Nudges that arrive while it is busy count as one.
type Nudge chan struct{}

// NewNudge returns a nudge that has not been sent.
func NewNudge() Nudge { return make(Nudge, 1) }

// Send never blocks.
func (n Nudge) Send() {
	select {
	case n <- struct{}{}:
	default:
	}
}

// Signal wakes every task that is waiting on it.
type Signal struct{ next atomic.Pointer[chan struct{}] }

// Next returns a channel that the next Fire closes.
func (s *Signal) Next() <-chan struct{} {
	for {
		if ch := s.next.Load(); ch != nil {
			return *ch
		}
		ch := make(chan struct{})
		if s.next.CompareAndSwap(nil, &ch) {
			return ch
		}
	}
}

// Fire never blocks.
func (s *Signal) Fire() {
	if ch := s.next.Swap(nil); ch != nil {
		close(*ch)
	}
}
