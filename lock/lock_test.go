package lock_test

import (
	"context"
	"math"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/lock"
)

func TestLeaseLastsUntilItExpiresOrIsReleased(t *testing.T) {
	run(t, 0, func(t *testing.T, c *cluster) {
		ctx, first := t.Context(), c.take(2, time.Second)
		pass(time.Second - promptly)
		require.NoError(t, first.Extend(ctx, 2*time.Second))
		pass(2*time.Second - promptly)
		c.requireHeld(0)
		c.requireHeld(2)
		pass(promptly)
		assert.ErrorIs(t, first.Extend(ctx, time.Hour), lock.ErrLost)

		second := c.take(0, math.MaxInt64)
		assert.Greater(t, second.Token(), first.Token())
		assert.ErrorIs(t, first.Extend(ctx, 1), lock.ErrLost)
		assert.ErrorIs(t, first.Release(ctx), lock.ErrLost)
		c.requireHeld(1)
		require.NoError(t, second.Release(ctx))
		assert.ErrorIs(t, second.Release(ctx), lock.ErrLost)
		assert.Greater(t, c.take(1, 1).Token(), second.Token(), "even a ttl shorter than a round trip is granted")
	})
}

func TestBadArgumentsAreRefused(t *testing.T) {
	run(t, 0, func(t *testing.T, c *cluster) {
		ctx, l, lease := t.Context(), c.on(2), c.take(2, time.Hour)
		for _, ttl := range []time.Duration{0, -1} {
			_, tryErr := l.TryAcquire(ctx, "other", ttl)
			_, waitErr := l.Acquire(ctx, "other", ttl)
			for _, err := range []error{tryErr, waitErr, lease.Extend(ctx, ttl)} {
				assert.ErrorContains(t, err, "use a positive duration")
			}
		}
		_, err := l.Acquire(ctx, strings.Repeat("n", 1<<16), time.Second)
		assert.ErrorIs(t, err, shoal.ErrTooLarge)
		_, err = lock.New(nil)
		assert.ErrorContains(t, err, "needs a node")
	})
}

func TestLocksAreRefusedRatherThanEvicted(t *testing.T) {
	node, err := shoal.New(shoal.Config{})
	require.NoError(t, err)
	l, err := lock.New(node)
	require.NoError(t, err)
	require.NoError(t, node.Start(t.Context()))
	defer func() { assert.NoError(t, node.Close()) }()
	var leases []*lock.Lease
	for padding := strings.Repeat("n", 60_000); err == nil; {
		require.Less(t, len(leases), 2000, "more locks than fit the budget")
		var lease *lock.Lease
		if lease, err = l.Acquire(t.Context(), "{"+strconv.Itoa(len(leases))+"}"+padding, time.Hour); err == nil {
			leases = append(leases, lease)
		}
	}
	require.ErrorIs(t, err, shoal.ErrFull)
	for _, lease := range leases {
		require.NoError(t, lease.Release(t.Context()))
	}
}

func TestWaitersTakeTurnsInOrder(t *testing.T) {
	for name, meanwhile := range map[string]func(c *cluster){
		"steady":       func(*cluster) {},
		"owner leaves": func(c *cluster) { c.Leave(0) },
		"owner dies":   func(c *cluster) { c.Crash(0) },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, 0, func(t *testing.T, c *cluster) {
				holder := c.take(2, time.Hour)
				var line []<-chan outcome
				for n := range 12 {
					line = append(line, c.queue(rig.Context(t), 1+n%2, time.Hour))
				}
				meanwhile(c)
				c.Settle()
				pass(8 * time.Second) // longer than Config.Timeout
				for _, next := range line {
					require.NoError(t, holder.Release(t.Context()))
					released := time.Now()
					c.requireHeld(1)
					got := <-next
					require.NoError(t, got.err)
					assert.WithinDuration(t, released, got.at, promptly)
					assert.Greater(t, got.lease.Token(), holder.Token())
					holder = got.lease
				}
			})
		})
	}
}

func TestWaiterGetsTheLockAsSoonAsItExpires(t *testing.T) {
	run(t, 0, func(t *testing.T, c *cluster) {
		const ttl = 130 * time.Millisecond
		holder := c.take(0, time.Hour)
		line := []<-chan outcome{c.queue(rig.Context(t), 2, ttl), c.queue(rig.Context(t), 1, ttl), c.queue(rig.Context(t), 0, ttl)}
		require.NoError(t, holder.Extend(t.Context(), ttl))
		last := time.Now()
		for _, next := range line {
			got := <-next
			require.NoError(t, got.err)
			assert.WithinDuration(t, last.Add(ttl), got.at, promptly)
			last = got.at
		}
	})
}

func TestWaitersAskAboutOnceASecond(t *testing.T) {
	run(t, 0, func(t *testing.T, c *cluster) {
		const waiters, seconds = 20, 10
		c.take(0, time.Hour)
		ctx, cancel := context.WithTimeout(t.Context(), seconds*time.Second)
		defer cancel()
		var all sync.WaitGroup
		for range waiters {
			all.Go(func() {
				_, err := c.on(2).Acquire(ctx, c.name, time.Hour)
				assert.ErrorIs(t, err, context.DeadlineExceeded)
				assert.ErrorIs(t, err, lock.ErrHeld)
			})
		}
		all.Wait()
		calls := c.Node(2).Stats().Latency["call"].Count
		assert.GreaterOrEqual(t, int(calls), waiters)
		assert.LessOrEqual(t, int(calls), waiters*(seconds+2))
	})
}

func TestWaitersThatCancelOrVanishLoseTheirPlaces(t *testing.T) {
	run(t, 0, func(t *testing.T, c *cluster) {
		holder := c.take(1, time.Hour)
		ctx, cancel := context.WithCancel(t.Context())
		cancelled, second := c.queue(ctx, 2, time.Hour), c.queue(rig.Context(t), 1, time.Hour)
		var doomed []<-chan outcome
		for range 10 {
			doomed = append(doomed, c.queue(rig.Context(t), 2, time.Hour))
		}
		last := c.queue(rig.Context(t), 1, time.Hour)

		cancel()
		require.ErrorIs(t, (<-cancelled).err, context.Canceled)
		require.NoError(t, holder.Release(t.Context()))
		released, got := time.Now(), <-second
		require.NoError(t, got.err)
		assert.WithinDuration(t, released, got.at, promptly)

		c.Crash(2)
		for _, waiter := range doomed {
			assert.ErrorIs(t, (<-waiter).err, shoal.ErrClosed)
		}
		require.NoError(t, got.lease.Release(t.Context()))
		released, got = time.Now(), <-last
		require.NoError(t, got.err)
		assert.WithinDuration(t, released, got.at, 1500*time.Millisecond)
	})
}

func TestCancelledCallLeavesNoLockHeld(t *testing.T) {
	run(t, 0, func(t *testing.T, c *cluster) {
		for i := range 3 {
			for _, acquire := range []func(context.Context, string, time.Duration) (*lock.Lease, error){c.on(i).Acquire, c.on(i).TryAcquire} {
				for after := time.Duration(0); after < 8*latency; after += latency / 2 {
					ctx, cancel := context.WithCancel(t.Context())
					time.AfterFunc(after, cancel)
					if lease, err := acquire(ctx, c.name, time.Hour); err == nil {
						require.NoError(t, lease.Release(t.Context()))
					} else {
						require.ErrorIs(t, err, context.Canceled)
					}
					pass(promptly)
					require.NoError(t, c.take(1, time.Hour).Release(t.Context()))
				}
			}
		}
	})
}
