package lock_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/lock"
)

func TestGrantExtensionAndReleaseSurviveACrashRightAfterThem(t *testing.T) {
	// The replica is far away, so only a call that has waited for it is safe.
	crashAfter := func(name string, act func(t *testing.T, c *cluster) (after func())) {
		t.Run(name, func(t *testing.T) {
			run(t, 0, func(t *testing.T, c *cluster) {
				c.Net.Delay(c.Host(0), c.Host(1), 50*time.Millisecond)
				after := act(t, c)
				c.Crash(0)
				c.Settle()
				after()
			})
		})
	}
	crashAfter("grant", func(t *testing.T, c *cluster) func() {
		first, granted := c.take(2, 10*time.Second), time.Now()
		return func() {
			got := <-c.queue(rig.Context(t), 1, time.Hour)
			require.NoError(t, got.err)
			assert.WithinDuration(t, granted.Add(10*time.Second), got.at, 100*time.Millisecond)
			assert.Greater(t, got.lease.Token(), first.Token())
			assert.ErrorIs(t, first.Release(t.Context()), lock.ErrLost)
			c.requireHeld(2)
		}
	})
	crashAfter("extension", func(t *testing.T, c *cluster) func() {
		lease := c.take(2, time.Second)
		require.NoError(t, lease.Extend(t.Context(), time.Hour))
		return func() {
			pass(2 * time.Second)
			c.requireHeld(1)
			assert.NoError(t, lease.Release(t.Context()))
		}
	})
	crashAfter("release", func(t *testing.T, c *cluster) func() {
		lease := c.take(2, time.Hour)
		require.NoError(t, lease.Release(t.Context()))
		return func() { assert.Greater(t, c.take(1, time.Hour).Token(), lease.Token()) }
	})
}

func TestHoldersNeverOverlapAsOwnersCrashAndLeave(t *testing.T) {
	run(t, 0, func(t *testing.T, c *cluster) {
		var holders, turns atomic.Int64
		var token atomic.Uint64
		ctx, cancel := context.WithCancel(t.Context())
		var rivals sync.WaitGroup
		contend := func(i int) {
			for l := c.on(i); ; {
				lease, err := l.Acquire(ctx, c.name, 10*time.Second)
				if err != nil {
					assert.True(t, ctx.Err() != nil || assert.ErrorIs(t, err, shoal.ErrClosed))
					return
				}
				assert.EqualValues(t, 1, holders.Add(1))
				assert.Greater(t, lease.Token(), token.Swap(lease.Token()))
				pass(20 * time.Millisecond)
				holders.Add(-1)
				turns.Add(1)
				assert.NotErrorIs(t, lease.Release(t.Context()), lock.ErrLost)
			}
		}
		for n := range 9 {
			rivals.Go(func() { contend(n % 3) })
		}
		progress := func() {
			goal := turns.Load() + 20
			rig.Until(t, "the lock has gone round", func() bool { return turns.Load() > goal })
		}
		for _, stop := range []func(int){c.Crash, c.Leave, c.Crash} {
			progress()
			for _, i := range c.Live() {
				if node := c.Node(i); node.Locate(c.name).Owner == node.Name() {
					stop(i)
					break
				}
			}
			joined := c.Join()
			rivals.Go(func() { contend(joined) })
			c.Settle()
		}
		progress()
		cancel()
		rivals.Wait()
	})
}

func TestLostRepliesAreMadeGood(t *testing.T) {
	run(t, 0, func(t *testing.T, c *cluster) {
		loseNextReply := func() {
			c.Settle()
			c.Net.Cut(c.Host(0), c.Host(2))
			time.AfterFunc(promptly, func() {
				c.Net.Reset(c.Host(0), c.Host(2))
				c.Net.Mend(c.Host(0), c.Host(2))
			})
		}
		for _, acquire := range []func(context.Context, string, time.Duration) (*lock.Lease, error){c.on(2).Acquire, c.on(2).TryAcquire} {
			loseNextReply()
			lease, err := acquire(rig.Context(t), c.name, time.Hour)
			require.NoError(t, err)
			c.requireHeld(1)
			loseNextReply()
			require.NoError(t, lease.Extend(t.Context(), time.Hour))
			loseNextReply()
			require.NoError(t, lease.Release(t.Context()))
		}
	})
}

func TestGrantThatExpiredOnItsWayIsNotHandedOut(t *testing.T) {
	run(t, 0, func(t *testing.T, c *cluster) {
		c.Net.Cut(c.Host(0), c.Host(2))
		slow := c.queue(rig.Context(t), 2, 100*time.Millisecond)
		pass(200 * time.Millisecond)
		holder := c.take(1, time.Hour)
		c.Net.Mend(c.Host(0), c.Host(2))
		pass(time.Second)
		require.Empty(t, slow)
		require.NoError(t, holder.Release(t.Context()))
		got := <-slow
		require.NoError(t, got.err)
		assert.Greater(t, got.lease.Token(), holder.Token())
	})
}

func TestWithAQuorumOnlyTheMajorityGrants(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		const ttl = 10 * time.Second
		asked, first := time.Now(), c.take(0, ttl)
		c.Partition([]int{0}, []int{1, 2})
		assert.Error(t, first.Extend(t.Context(), time.Hour))
		minority := c.queue(rig.Context(t), 0, time.Hour)
		got := <-c.queue(rig.Context(t), 2, time.Hour)
		require.NoError(t, got.err)
		assert.GreaterOrEqual(t, got.at.Sub(asked), ttl)
		assert.Greater(t, got.lease.Token(), first.Token())
		_, err := c.on(0).TryAcquire(t.Context(), c.name, ttl)
		assert.ErrorIs(t, err, shoal.ErrNoQuorum)

		c.Net.Heal()
		c.Settle()
		pass(3 * time.Second)
		require.Empty(t, minority, "the majority's lease outlasts the merge")
		assert.ErrorIs(t, first.Release(t.Context()), lock.ErrLost)
		require.NoError(t, got.lease.Release(t.Context()))
		last := <-minority
		require.NoError(t, last.err)
		assert.Greater(t, last.lease.Token(), got.lease.Token())
	})
}

func TestWithNoQuorumEachSideGrants(t *testing.T) {
	run(t, 0, func(t *testing.T, c *cluster) {
		c.Partition([]int{0}, []int{1, 2})
		require.NoError(t, c.WaitSettledAmong(rig.Context(t), 0))
		require.NoError(t, c.WaitSettledAmong(rig.Context(t), 1, 2))
		left, right := c.take(0, time.Hour), c.take(2, time.Hour)
		c.Net.Heal()
		c.Settle()
		assert.Contains(t, []error{left.Extend(t.Context(), time.Hour), right.Extend(t.Context(), time.Hour)}, lock.ErrLost)
	})
}
