package engine

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// nudge wakes one goroutine. Nudges that arrive while it is busy count as one.
type nudge chan struct{}

func newNudge() nudge { return make(nudge, 1) }

func (n nudge) send() {
	select {
	case n <- struct{}{}:
	default:
	}
}

// signal wakes every goroutine that is waiting on it.
type signal struct{ next atomic.Pointer[chan struct{}] }

// wait returns a channel that the next fire closes.
func (s *signal) wait() <-chan struct{} {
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

func (s *signal) fire() {
	if ch := s.next.Swap(nil); ch != nil {
		close(*ch)
	}
}

// await waits for ch. It returns false if ctx ends, the deadline passes or the
// node stops first. A nil ch makes it a sleep.
func (e *Engine) await(ctx context.Context, deadline clock.Time, ch <-chan struct{}) bool {
	select {
	case <-ch:
		return true
	default:
	}
	timer := time.NewTimer(deadline.Sub(e.clock.Now()))
	defer timer.Stop()
	select {
	case <-ch:
		return true
	case <-timer.C:
	case <-ctx.Done():
	case <-e.ctx.Done():
	}
	return false
}

// within returns the time d from now.
func (e *Engine) within(d time.Duration) clock.Time { return e.clock.Now().Add(d) }
