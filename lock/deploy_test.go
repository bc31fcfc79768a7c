package lock_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/lock"
)

// runBare is run for nodes that have no locks until a test calls on them.
func runBare(t *testing.T, test func(t *testing.T, c *cluster)) {
	synctest.Test(t, func(t *testing.T) { test(t, start(t, 0, false)) })
}

func TestLocksWorkThoughTheirOwnerHasNone(t *testing.T) {
	runBare(t, func(t *testing.T, c *cluster) {
		var holders atomic.Int64
		var last atomic.Uint64
		var rivals sync.WaitGroup
		for n := range 8 {
			l := c.on(1 + n%2)
			rivals.Go(func() {
				for range 5 {
					assert.NoError(t, l.Hold(rig.Context(t), c.name, 300*time.Millisecond, func(_ context.Context, token uint64) error {
						assert.EqualValues(t, 1, holders.Add(1))
						assert.Greater(t, token, last.Swap(token))
						pass(time.Duration(n) * 60 * time.Millisecond)
						holders.Add(-1)
						return nil
					}))
				}
			})
		}
		rivals.Wait()

		holder := c.take(1, time.Hour)
		waiter := c.queue(rig.Context(t), 2, time.Second)
		pass(3 * time.Second)
		require.NoError(t, holder.Release(t.Context()))
		released, got := time.Now(), <-waiter
		require.NoError(t, got.err)
		assert.WithinDuration(t, released, got.at, 150*time.Millisecond)
		pass(time.Second)
		assert.ErrorIs(t, got.lease.Extend(t.Context(), time.Hour), lock.ErrLost)

		cache := c.Node(0).Stats().Caches[0]
		assert.Equal(t, evict.NoEviction.String(), cache.Policy, cache.Name)
	})
}

func TestLeasesAndTokensCarryOnAsTheOwnerGainsAndLosesLocks(t *testing.T) {
	runBare(t, func(t *testing.T, c *cluster) {
		take := c.grows()
		c.SetSkew(2, time.Hour) // the caller's clock plays no part
		take(2)
		lease := c.take(2, time.Hour)
		c.requireHeld(0) // which declares them on the owner
		require.NoError(t, lease.Release(t.Context()))
		take(2)
		take(0)

		c.Crash(0)
		c.Settle()
		take(2)
		c.Crash(1)
		c.Crash(2)
		pass(time.Millisecond)
		for i := range 3 {
			require.NoError(t, c.Restart(rig.Context(t), i))
		}
		c.Settle()
		take(c.other())
	})
}

// other returns a node that does not own the lock.
func (c *cluster) other() int {
	if c.Node(0).Locate(c.name).Owner == c.Node(0).Name() {
		return 1
	}
	return 0
}

func TestGrantSurvivesTheCrashOfAnOwnerThatHasNoLocks(t *testing.T) {
	runBare(t, func(t *testing.T, c *cluster) {
		c.Net.Delay(c.Host(0), c.Host(1), 50*time.Millisecond)
		lease := c.take(2, time.Second)
		require.NoError(t, lease.Extend(t.Context(), time.Hour))
		c.Crash(0)
		c.Settle()
		pass(2 * time.Second)
		c.requireHeld(2)
		assert.NoError(t, lease.Release(t.Context()))
	})
}

func TestCancelledCallLeavesNoLockOnAnOwnerThatHasNone(t *testing.T) {
	runBare(t, func(t *testing.T, c *cluster) {
		for after := time.Duration(0); after < 24*latency; after += latency / 2 {
			ctx, cancel := context.WithCancel(t.Context())
			time.AfterFunc(after, cancel)
			if lease, err := c.on(2).TryAcquire(ctx, c.name, time.Hour); err == nil {
				require.NoError(t, lease.Release(ctx))
			} else {
				require.ErrorIs(t, err, context.Canceled)
			}
			pass(promptly)
			lease, err := c.on(1).TryAcquire(t.Context(), c.name, time.Hour)
			require.NoError(t, err, "cancelled after %v", after)
			require.NoError(t, lease.Release(t.Context()))
		}
	})
}
