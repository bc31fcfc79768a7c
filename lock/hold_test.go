package lock_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/lock"
)

func TestHoldKeepsTheLockThroughItsOwnersCrashAndThenFreesIt(t *testing.T) {
	run(t, 0, func(t *testing.T, c *cluster) {
		var held context.Context
		var token uint64
		errWork := errors.New("the work failed")
		err := c.on(2).Hold(t.Context(), c.name, 3*time.Second, func(ctx context.Context, given uint64) error {
			held, token = ctx, given
			pass(10 * time.Second)
			c.Crash(0)
			pass(10 * time.Second)
			c.requireHeld(1)
			assert.NoError(t, ctx.Err())
			return errWork
		})
		assert.Equal(t, errWork, err)
		assert.Error(t, held.Err())
		assert.NotZero(t, token)
		assert.Greater(t, c.take(1, time.Hour).Token(), token)
	})
}

func TestHoldRenewsUntilACancelledFunctionHasStopped(t *testing.T) {
	run(t, 0, func(t *testing.T, c *cluster) {
		ctx, cancel := context.WithCancel(t.Context())
		err := c.on(2).Hold(ctx, c.name, time.Second, func(ctx context.Context, _ uint64) error {
			cancel()
			<-ctx.Done()
			pass(5 * time.Second)
			c.requireHeld(1)
			return ctx.Err()
		})
		assert.Equal(t, context.Canceled, err)
		c.take(1, time.Hour)
	})
}

func TestHoldFreesTheLockAfterAPanic(t *testing.T) {
	run(t, 0, func(t *testing.T, c *cluster) {
		assert.ErrorContains(t, c.on(2).Hold(t.Context(), c.name, time.Hour, nil), "nil function")
		assert.PanicsWithValue(t, "bug", func() {
			_ = c.on(2).Hold(t.Context(), c.name, time.Hour, func(context.Context, uint64) error { panic("bug") })
		})
		c.take(1, time.Hour)
	})
}

func TestALeaderIsStoppedBeforeTheNextIsElected(t *testing.T) {
	for name, fault := range map[string]func(c *cluster){
		"cut off":     func(c *cluster) { c.Partition([]int{2}, []int{0, 1}) },
		"node closed": func(c *cluster) { c.Crash(2) },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, 2, func(t *testing.T, c *cluster) {
				var next <-chan outcome
				var stopped time.Time
				err := c.on(2).Hold(t.Context(), c.name, 10*time.Second, func(ctx context.Context, _ uint64) error {
					next = c.queue(rig.Context(t), 1, time.Hour)
					pass(15 * time.Second)
					fault(c)
					<-ctx.Done()
					stopped = time.Now()
					assert.ErrorIs(t, context.Cause(ctx), lock.ErrLost)
					return nil
				})
				assert.ErrorIs(t, err, lock.ErrLost)
				got := <-next
				require.NoError(t, got.err)
				assert.GreaterOrEqual(t, got.at.Sub(stopped), time.Second)
			})
		})
	}
}

func TestHoldReportsALockThatWasForgotten(t *testing.T) {
	for _, rest := range []time.Duration{0, 11 * time.Second} { // found out by the release, or by a renewal
		run(t, 0, func(t *testing.T, c *cluster) {
			err := c.on(2).Hold(t.Context(), c.name, 30*time.Second, func(ctx context.Context, _ uint64) error {
				c.Crash(0)
				c.Crash(1)
				c.Settle()
				pass(rest)
				assert.Equal(t, rest > 0, ctx.Err() != nil)
				return nil
			})
			assert.ErrorIs(t, err, lock.ErrLost)
		})
	}
}

func TestReleaseFreesTheLockThoughItsContextHasEnded(t *testing.T) {
	run(t, 0, func(t *testing.T, c *cluster) {
		ended, cancel := context.WithDeadline(t.Context(), time.Now())
		defer cancel()
		require.NoError(t, c.take(2, time.Hour).Release(ended))
		lease := c.take(2, time.Hour)

		// The owner is slow, and the caller does not wait for it.
		c.Pause(0)
		short, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer cancel()
		began := time.Now()
		err := lease.Release(short)
		assert.ErrorIs(t, err, shoal.ErrUnknownOutcome)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Less(t, time.Since(began), 250*time.Millisecond)
		c.Crash(0)
		c.Settle()
		pass(time.Second)
		c.take(1, time.Hour)
	})
}

func TestATTLWithNoUnitDrawsOneWarning(t *testing.T) {
	var log rig.Logbook
	node, err := shoal.New(shoal.Config{Logger: log.Warnings()})
	require.NoError(t, err)
	defer func() { assert.NoError(t, node.Close()) }()
	require.NoError(t, node.Start(t.Context()))
	ctx := t.Context()
	for name, use := range map[string]func(l *lock.Locker, name string){
		"try":  func(l *lock.Locker, name string) { _, _ = l.TryAcquire(ctx, name, 30) },
		"wait": func(l *lock.Locker, name string) { _, _ = l.Acquire(ctx, name, 30) },
		"hold": func(l *lock.Locker, name string) {
			_ = l.Hold(ctx, name, 30, func(context.Context, uint64) error { return nil })
		},
		"extend": func(l *lock.Locker, name string) {
			lease, err := l.Acquire(ctx, name, time.Hour)
			require.NoError(t, err)
			require.NoError(t, lease.Extend(ctx, 30))
		},
	} {
		l, err := lock.New(node)
		require.NoError(t, err)
		use(l, name)
		use(l, name)
		said := log.Take()
		assert.Equal(t, 1, strings.Count(said, "\n"), said)
		assert.Contains(t, said, `as in 30 * time.Second" lock=`+name)
	}
}

func TestHoldReportsALeaseThatLapsedWhileACancelledFunctionWoundDown(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		ctx, cancel := context.WithCancel(t.Context())
		err := c.on(2).Hold(ctx, c.name, time.Second, func(context.Context, uint64) error {
			cancel()
			c.Partition([]int{2}, []int{0, 1})
			pass(5 * time.Second)
			return nil
		})
		assert.ErrorIs(t, err, lock.ErrLost)
	})
}
