package engine

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
)

type phase = uint32

const (
	phaseNew phase = iota
	phaseStarting
	phaseRunning
	phaseShutDown
	phaseClosed
)

// runner is the node's goroutines and timers. It implements [shard.Scheduler].
type runner struct {
	phase   atomic.Uint32
	clock   clock.Clock
	ctx     context.Context // ends with the node
	cancel  context.CancelFunc
	leaving context.Context // ends as the node begins to stop, while its links are still up
	leave   context.CancelFunc

	mu      sync.RWMutex // keeps a goroutine from joining workers once they are awaited
	workers sync.WaitGroup
}

func (r *runner) stopping() bool { return r.phase.Load() > phaseRunning }

// running returns nil, or the ErrClosed that says why the node takes no calls.
func (r *runner) running() error {
	switch r.phase.Load() {
	case phaseRunning:
		return nil
	case phaseShutDown:
		return fmt.Errorf("%w: Shutdown was called; make a new node with New", proto.ErrClosed)
	case phaseClosed:
		return fmt.Errorf("%w: Close was called; make a new node with New", proto.ErrClosed)
	}
	return fmt.Errorf("%w: it has not started; call Start first", proto.ErrClosed)
}

// beginStop moves on to a final phase, unless the node is in one, and returns the last.
func (r *runner) beginStop(to phase) (was phase) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for was = r.phase.Load(); was <= phaseRunning && !r.phase.CompareAndSwap(was, to); {
		was = r.phase.Load()
	}
	r.leave()
	return was
}

// enlist makes Close wait until the caller calls workers.Done.
func (r *runner) enlist() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if r.stopping() {
		return false
	}
	r.workers.Add(1)
	return true
}

// bound returns a context that also ends when the node stops.
func (r *runner) bound(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(r.ctx, cancel)
	return ctx, func() { stop(); cancel() }
}

func (r *runner) Context() context.Context { return r.ctx }

func (r *runner) Go(fn func()) bool {
	if !r.enlist() {
		return false
	}
	go func() {
		defer r.workers.Done()
		fn()
	}()
	return true
}

func (r *runner) Each(n, limit int, fn func(i int)) {
	if n == 1 {
		fn(0)
		return
	}
	var all errgroup.Group
	all.SetLimit(limit)
	for i := range n {
		all.Go(func() error {
			fn(i)
			return nil
		})
	}
	_ = all.Wait() // none fails
}

func (r *runner) After(d time.Duration, fn func()) { time.AfterFunc(d, fn) }

func (r *runner) Await(ctx context.Context, deadline clock.Time, ch <-chan struct{}) bool {
	select {
	case <-ch:
		return true
	default:
	}
	var timeout <-chan time.Time
	if deadline != clock.Never {
		timer := time.NewTimer(deadline.Sub(r.clock.Now()))
		defer timer.Stop()
		timeout = timer.C
	}
	select {
	case <-ch:
		return true
	case <-timeout:
	case <-ctx.Done():
	case <-r.ctx.Done():
	}
	return false
}
