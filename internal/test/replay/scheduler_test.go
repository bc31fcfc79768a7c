package replay_test

import (
	"context"
	"fmt"
	"iter"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// scheduler decides, from its seed alone, what happens next. Exactly one thing runs
// at a time. A task that waits is a coroutine, to which the scheduler hands control
// and which hands it back, so Go's own scheduler never has a choice to make.
type scheduler struct {
	rand    *rand.Rand
	clock   clock.Clock // that of the synctest bubble, which moves only when step sleeps
	now     clock.Time
	sources []source
	ready   []int
	current *task
	failure string // the first
}

func (s *scheduler) fail(format string, args ...any) {
	if s.failure == "" {
		s.failure = fmt.Sprintf("at %v, ", s.now.Sub(0)) + fmt.Sprintf(format, args...)
	}
}

// source is a task, a timer or one end of a connection.
type source interface {
	// due returns when run should be called.
	due(now clock.Time) clock.Time
	// run reports false once the source is finished.
	run() bool
}

// step runs one of the sources that are due, or else moves time on.
func (s *scheduler) step() {
	next := clock.Never
	s.ready = s.ready[:0]
	for i, src := range s.sources {
		if at := src.due(s.now); at <= s.now {
			s.ready = append(s.ready, i)
		} else {
			next = min(next, at)
		}
	}
	switch {
	case len(s.ready) > 0:
		if i := s.ready[s.rand.IntN(len(s.ready))]; !s.sources[i].run() {
			s.sources = slices.Delete(s.sources, i, i+1)
		}
	case next == clock.Never:
		panic("every task waits for ever")
	default:
		time.Sleep(next.Sub(s.now))
		s.now = s.clock.Now()
	}
}

// upTo returns a random duration below d.
func (s *scheduler) upTo(d time.Duration) time.Duration {
	return time.Duration(s.rand.Int64N(int64(d)))
}

// oneIn reports true once in n times.
func (s *scheduler) oneIn(n int) bool { return s.rand.IntN(n) == 0 }

// host is where tasks run. It implements shard.Scheduler.
type host struct {
	*scheduler
	skew            clock.Time // the scheduler's clock minus the host's
	paused, stopped bool
	ctx             context.Context
	cancel          context.CancelFunc
}

func newHost(s *scheduler, c clock.Clock) *host {
	h := &host{scheduler: s, skew: s.now - c.Now()}
	h.ctx, h.cancel = context.WithCancel(context.Background())
	return h
}

// time reads the host's clock.
func (h *host) time() clock.Time { return h.now - h.skew }

// stop ends every wait, so that the tasks return.
func (h *host) stop() {
	h.stopped, h.paused = true, false
	h.cancel()
}

func (h *host) Context() context.Context { return h.ctx }

func (h *host) Go(fn func()) bool {
	if !h.stopped {
		h.start(fn)
	}
	return !h.stopped
}

func (h *host) start(fn func()) {
	t := &task{host: h}
	t.resume, _ = iter.Pull(func(yield func(struct{}) bool) {
		t.yield = yield
		defer func() {
			if v := recover(); v != nil {
				h.fail("panic: %v\n%s", v, debug.Stack())
			}
		}()
		fn()
	})
	h.sources = append(h.sources, t)
}

func (h *host) Each(n, _ int, fn func(int)) {
	left, done := n, make(chan struct{})
	for i := range n {
		h.start(func() {
			defer func() {
				if left--; left == 0 {
					close(done)
				}
			}()
			fn(i)
		})
	}
	for left > 0 {
		h.current.wait(clock.Never, done)
	}
}

func (h *host) After(d time.Duration, fn func()) {
	h.sources = append(h.sources, &timer{host: h, at: h.now.Add(d), fn: fn})
}

func (h *host) Await(_ context.Context, deadline clock.Time, ch <-chan struct{}) bool {
	if received(ch) {
		return true
	}
	return !h.stopped && h.current.wait(deadline.Add(time.Duration(h.skew)), ch)
}

func (h *host) sleep(d time.Duration) { h.Await(h.ctx, h.time().Add(d), nil) }

func received(ch <-chan struct{}) bool {
	select {
	case <-ch:
		return true
	default:
		return false
	}
}

type task struct {
	host   *host
	resume func() (struct{}, bool)
	yield  func(struct{}) bool

	until clock.Time
	ch    <-chan struct{}
	woken bool
}

func (t *task) wait(until clock.Time, ch <-chan struct{}) bool {
	t.until, t.ch, t.woken = until, ch, false
	t.yield(struct{}{})
	return t.woken
}

func (t *task) due(now clock.Time) clock.Time {
	if t.host.paused {
		return clock.Never
	}
	if t.woken = t.woken || t.ch != nil && received(t.ch); t.woken || t.host.stopped {
		return now
	}
	return t.until
}

func (t *task) run() bool {
	t.host.current = t
	_, more := t.resume()
	return more
}

type timer struct {
	host      *host
	at        clock.Time
	fn        func()
	cancelled bool
}

func (t *timer) due(now clock.Time) clock.Time {
	switch {
	case t.cancelled || t.host.stopped:
		return now
	case t.host.paused:
		return clock.Never
	}
	return t.at
}

func (t *timer) run() bool {
	if !t.cancelled && !t.host.stopped {
		t.fn()
	}
	return false
}
