package cluster_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

const mib = 1 << 20

func TestAWriteThatWaitedForAReplicaSurvivesItsOwner(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		written, deleted := c.keyHeldBy(0, 1, "written:"), c.keyHeldBy(0, 1, "deleted:")
		c.write(0, items{written: "first", deleted: "first"}, shoal.WaitReplicas(1))
		c.Net.Delay(c.Host(0), c.Host(1), 100*time.Millisecond)
		require.NoError(t, c.data(0).Delete(t.Context(), deleted, shoal.WaitReplicas(1)))
		require.NoError(t, c.data(2).Set(t.Context(), written, "second", shoal.WaitReplicas(1)))
		c.Crash(0)
		c.requireAll(items{written: "second"})
		c.requireNone(items{deleted: "first"})
	})
}

func TestWaitingForMoreReplicasThanThereAreHasAnUnknownOutcome(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		key := c.KeyOn(0, "key:")
		for i := range 2 {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			err := c.data(i).Set(ctx, key, fmt.Sprint(i), shoal.WaitReplicas(2))
			cancel()
			assert.ErrorIs(t, err, shoal.ErrUnknownOutcome)
			assert.ErrorIs(t, err, context.DeadlineExceeded)
			c.requireAll(items{key: fmt.Sprint(i)})
		}
	})
}

func TestTheReplicaThatIsFurthestAheadTakesOver(t *testing.T) {
	for slow := 1; slow <= 2; slow++ {
		config := func(_ int, cfg *shoal.Config) { cfg.Copies = 3 }
		run(t, layout{nodes: 3, config: config}, func(_ *testing.T, c *cluster) {
			c.fill("key:", 500)
			c.Net.Delay(c.Host(0), c.Host(slow), 400*time.Millisecond)
			want := c.write(0, numbered("key:", 500, "second"), shoal.WaitReplicas(1))
			c.Crash(0)
			c.Settle()
			c.requireAll(want)
		})
	}
}

func TestMinReplicasRefusesWritesButNotReadsUntilAReplicaIsBack(t *testing.T) {
	config := func(_ int, cfg *shoal.Config) { cfg.MinReplicas = 1 }
	run(t, layout{nodes: 2, config: config}, func(t *testing.T, c *cluster) {
		want := c.fill("key:", 100)
		c.Crash(1)
		c.Settle()
		ctx, cache := t.Context(), c.data(0)
		assert.ErrorIs(t, cache.Set(ctx, "key:0", "refused"), shoal.ErrNoReplicas)
		assert.ErrorIs(t, cache.Delete(ctx, "key:1"), shoal.ErrNoReplicas)
		assert.ErrorIs(t, cache.SetMany(ctx, numbered("key:", 100, "refused")), shoal.ErrNoReplicas)
		assert.ErrorIs(t, cache.DeletePrefix(ctx, "key:"), shoal.ErrNoReplicas)
		c.requireAll(want)
		c.restart(1)
		c.requireAll(c.write(0, numbered("key:", 100, "second")))
	})
}

func TestMinReplicasRefusesNothingDuringADeploy(t *testing.T) {
	config := func(_ int, cfg *shoal.Config) { cfg.MinReplicas = 1 }
	run(t, layout{nodes: 2, config: config}, func(_ *testing.T, c *cluster) {
		tr := c.startTraffic(time.Millisecond)
		for old := range 2 {
			c.Join()
			c.Leave(old)
		}
		c.Settle()
		tr.stopUnharmed(250 * time.Millisecond)
	})
}

func TestReadReplicasAnswersLocallyAndMayLag(t *testing.T) {
	run(t, layout{nodes: 2, cache: shoal.CacheConfig{ReadReplicas: true, DisableNear: true}}, func(t *testing.T, c *cluster) {
		key := c.KeyOn(0, "key:")
		c.write(0, items{key: "first"}, shoal.WaitReplicas(1))
		c.Net.Delay(c.Host(0), c.Host(1), 200*time.Millisecond)
		c.write(0, items{key: "second"})
		v, err := c.data(1).Get(t.Context(), key)
		require.NoError(t, err)
		assert.Equal(t, "first", v)
		c.Settle()
		c.requireAll(items{key: "second"})
		hits := c.cacheStats(1).Hits
		assert.EqualValues(t, 2, hits.Replica)
		assert.Zero(t, hits.Remote)
	})
}

func TestAReplicaResumesFromTheBacklogAfterAResetAndIsCopiedAfterARestart(t *testing.T) {
	run(t, layout{nodes: 2}, func(t *testing.T, c *cluster) {
		c.fill("key:", 1000)
		before := c.Node(0).Stats().Replication
		c.Net.Delay(c.Host(0), c.Host(1), 50*time.Millisecond)
		want := items{}
		for key, v := range numbered("key:", 1000, "second") {
			if c.Node(0).Locate(key).Owner == c.name(0) {
				want[key] = v
			}
		}
		c.write(0, want)
		time.Sleep(10 * time.Millisecond)
		require.Positive(t, c.Node(0).Stats().Replication.BacklogBytes)
		c.Net.Reset(c.Host(0), c.Host(1))
		c.heal()
		c.Settle()
		resumed := c.Node(0).Stats().Replication
		assert.Equal(t, before.FullSyncs, resumed.FullSyncs)
		assert.Greater(t, resumed.PartialSyncs, before.PartialSyncs)
		assert.Zero(t, resumed.BacklogBytes)

		c.restart(0)
		c.Settle()
		c.requireAll(want)
		assert.GreaterOrEqual(t, c.Node(1).Stats().Replication.FullSyncs, uint64(1024), "one for each range of slots")
	})
}

func TestAThrottledReplicaCostsBoundedMemoryAndCatchesUp(t *testing.T) {
	rig.Bulky(t)
	const maxLag, small, large = time.Second, 64 << 10, 32 * mib
	config := func(_ int, cfg *shoal.Config) { cfg.MinReplicas, cfg.MaxLag = 1, maxLag }
	run(t, layout{nodes: 2, config: config, cache: shoal.CacheConfig{MaxBytes: 80 * mib}}, func(t *testing.T, c *cluster) {
		var keys []string
		for k := range 16 {
			keys = append(keys, c.KeyOn(0, fmt.Sprintf("key:%d:", k)))
		}
		huge, want := strings.Repeat("x", large), items{}
		n, refused := 0, 0
		write := func(size int) {
			n++
			key, v := keys[1+n%15], huge[:size-n] // each of its own length
			if size == large {
				key = keys[0]
			}
			switch err := c.data(0).Set(t.Context(), key, v); {
			case err == nil:
				want[key] = v
			case errors.Is(err, shoal.ErrNoReplicas):
				refused++
			default:
				require.NoError(t, err)
			}
			require.LessOrEqual(t, c.Node(0).Stats().Replication.BacklogBytes, int64(80*mib))
		}

		c.Net.Throttle(c.Host(0), c.Host(1), mib)
		for start := time.Now(); time.Since(start) < 6*maxLag; time.Sleep(10 * time.Millisecond) {
			if write(small); n == 1 || n == 9 {
				write(large)
			}
			if time.Since(start) < maxLag {
				require.Zero(t, refused, "writes refused within MaxLag")
			}
		}
		assert.Positive(t, refused)

		c.heal()
		rig.Until(t, "writes are taken again", func() bool {
			before := refused
			write(small)
			return refused == before && c.Node(0).Stats().Replication.Lag < maxLag/10
		})
		syncs := c.Node(0).Stats().Replication.FullSyncs
		refused = 0
		write(large)
		for range 50 {
			write(small)
			time.Sleep(10 * time.Millisecond)
		}
		assert.Zero(t, refused)
		c.settleWithin(failAfter)
		assert.Equal(t, syncs, c.Node(0).Stats().Replication.FullSyncs)
		assert.Zero(t, c.Node(1).Stats().Slots.Failovers)
		c.Crash(0)
		c.requireAll(want)
	})
}

func TestABacklogThatOutgrowsItsBoundGivesWayToASnapshot(t *testing.T) {
	const budget = 16 * mib
	run(t, layout{nodes: 2, cache: shoal.CacheConfig{MaxBytes: budget}}, func(t *testing.T, c *cluster) {
		key, padding := c.KeyOn(0, "key:"), strings.Repeat("x", mib)
		before := c.Node(0).Stats().Replication.FullSyncs
		c.Net.Throttle(c.Host(0), c.Host(1), mib/4)
		var want items
		for n := range 40 {
			want = c.write(0, items{key: fmt.Sprint(n, padding)})
			require.LessOrEqual(t, c.Node(0).Stats().Replication.BacklogBytes, int64(budget+2*mib))
		}
		c.heal()
		c.settleWithin(failAfter)
		assert.Greater(t, c.Node(0).Stats().Replication.FullSyncs, before)
		c.Crash(0)
		c.requireAll(want)
	})
}

func TestAHugeSlotMovesOverASlowLinkWithoutDisturbingOthers(t *testing.T) {
	rig.Bulky(t)
	const values, size, rate = 400, mib / 2, 25 * mib
	run(t, layout{nodes: 1, cache: shoal.CacheConfig{MaxBytes: 512 * mib}}, func(t *testing.T, c *cluster) {
		padding := strings.Repeat("0123456789abcdef", (size+values)/16+1)
		key := func(k int) string { return fmt.Sprint("{huge}:", k) }
		for k := range values {
			c.write(0, items{key(k): padding[k : k+size]})
		}
		heir := c.Join()
		c.Net.Throttle(c.Host(0), c.Host(heir), rate)
		tr, start := c.startTraffic(50*time.Millisecond), time.Now()
		c.Leave(0)
		assert.Greater(t, time.Since(start), 3*failAfter, "the move was not slow")
		c.Settle()
		tr.stopUnharmed(250 * time.Millisecond)
		assert.Zero(t, c.Node(heir).Stats().Slots.Failovers)
		for k := range values {
			c.requireAll(items{key(k): padding[k : k+size]})
		}
	})
}
