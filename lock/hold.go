package lock

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal"
)

// Hold waits for the lock as [Locker.Acquire] does, and calls fn with its fencing
// token. It renews the lease each third of ttl until fn returns or panics, and then
// releases it. So ttl bounds only how long the others wait after this process dies.
//
// fn's context ends when ctx does, when the lock turns out to be lost, and when
// renewals have failed until only a tenth of ttl is left. fn should then return at once.
//
// Hold returns fn's error, joined with [ErrLost] if the lock may not have been held
// throughout. To stand for election again, call it in a loop.
func (l *Locker) Hold(ctx context.Context, name string, ttl time.Duration, fn func(ctx context.Context, token uint64) error) (err error) {
	if fn == nil {
		return errors.New("lock: Hold was given a nil function; pass the work that the lock guards")
	}
	lease, err := l.Acquire(ctx, name, ttl)
	if err != nil {
		return err
	}
	t := &tenure{lease: lease}
	t.Context, t.end = context.WithCancelCause(ctx)
	// The lease is renewed even once ctx has ended, as fn may take a while to stop.
	renewing, stop := context.WithCancel(context.WithoutCancel(ctx))
	renewed, watched := make(chan struct{}), make(chan struct{})
	go func() { defer close(renewed); t.renew(renewing, ttl) }()
	go func() { defer close(watched); t.watch(renewing) }()
	defer func() {
		t.check()
		stop()
		<-renewed
		<-watched
		t.end(nil)
		// A lease that cannot be released lapses, which takes nothing from fn's work.
		cause := lease.Release(ctx)
		if lost := t.lost.Load(); lost != nil {
			cause = *lost
		}
		if errors.Is(cause, ErrLost) && !errors.Is(err, ErrLost) {
			err = errors.Join(cause, err)
		}
	}()
	if t.Err() != nil {
		return context.Cause(t)
	}
	return fn(t, lease.Token())
}

// tenure is the context of Hold's function.
type tenure struct {
	context.Context
	end   context.CancelCauseFunc
	lease *Lease
	lost  atomic.Pointer[error] // kept apart from the cause, which ctx may have set first
}

func (t *tenure) lose(err error) {
	t.lost.CompareAndSwap(nil, &err)
	t.end(err)
}

// Done and Err look at the clock, since in a process that was paused the function
// may run before any timer does.

func (t *tenure) Done() <-chan struct{} {
	t.check()
	return t.Context.Done()
}

func (t *tenure) Err() error {
	t.check()
	return t.Context.Err()
}

// check ends the tenure if the lease is about to end, and returns how long there is until then.
func (t *tenure) check() time.Duration {
	left, ttl := t.lease.left()
	if left -= ttl / 10; left <= 0 && t.lost.Load() == nil {
		t.lose(fmt.Errorf("%w (it was not renewed in time)", ErrLost))
	}
	return left
}

func (t *tenure) watch(ctx context.Context) {
	for {
		if left := t.check(); left <= 0 || !sleep(ctx, left) {
			return
		}
	}
}

func (t *tenure) renew(ctx context.Context, ttl time.Duration) {
	var backoff time.Duration
	for {
		left, _ := t.lease.left()
		if !sleep(ctx, max(left-ttl/3*2, backoff, time.Millisecond)) {
			return
		}
		attempt, cancel := context.WithTimeout(ctx, min(ttl, attemptTimeout))
		err := t.lease.Extend(attempt, ttl)
		cancel()
		switch {
		case err == nil:
			backoff = 0
		case errors.Is(err, ErrLost):
			t.lose(err)
			return
		case errors.Is(err, shoal.ErrClosed):
			t.lose(fmt.Errorf("%w (%w)", ErrLost, err))
			return
		default:
			backoff = min(ttl/20, longestPark)
		}
	}
}
