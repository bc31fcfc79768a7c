package cluster_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
	"github.com/shoalcache/shoal/lock"
)

func TestThreeCopiesSurviveASecondCrashJustAfterTheFirst(t *testing.T) {
	for _, gap := range []time.Duration{15 * time.Millisecond, 25 * time.Millisecond, 60 * time.Millisecond} {
		synctest.Test(t, func(t *testing.T) {
			c := rig.New(t, 3, testcluster.Options{Config: func(_ int, cfg *shoal.Config) { cfg.Copies = 3 }})
			numbers := rig.Cache[int](c, "numbers", shoal.CacheConfig{})
			items, keys := map[string]int{}, []string(nil)
			for i := range 3000 {
				keys = append(keys, fmt.Sprint("key-", i))
				items[keys[i]] = i
			}
			require.NoError(t, numbers(0).SetMany(t.Context(), items))
			c.Settle()
			c.Net.Delay(c.Host(1), c.Host(2), time.Millisecond)
			c.Net.Delay(c.Host(2), c.Host(1), time.Millisecond)

			c.Crash(0)
			time.Sleep(gap)
			c.Crash(1)
			c.Settle()
			found, err := numbers(2).GetMany(t.Context(), keys)
			require.NoError(t, err)
			require.Equal(t, len(items), len(found), "with %v between the crashes", gap)
		})
	}
}

func TestALockIsNotGrantedBehindAReplicaThatAFloodPutOutOfSync(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := rig.New(t, 2, testcluster.Options{})
		blobs := rig.Cache[string](c, "blobs", shoal.CacheConfig{MaxBytes: 8 << 20})
		locks, err := lock.New(c.Node(0))
		require.NoError(t, err)
		key := c.KeyOn(0, "k")
		c.Net.Throttle(c.Host(0), c.Host(1), 1<<10)
		blob := strings.Repeat("v", 1<<20)
		for i := 0; len(c.Node(0).Locate(key).Replicas) > 0; i++ {
			require.Less(t, i, 400, "the replica never fell out of sync")
			require.NoError(t, blobs(0).Set(t.Context(), key, blob))
			time.Sleep(time.Millisecond) // on the fake clock, for the node's next round
		}
		c.Net.Throttle(c.Host(0), c.Host(1), 64<<10)

		_, err = locks.TryAcquire(t.Context(), key, time.Minute)
		require.ErrorIs(t, err, shoal.ErrUnknownOutcome)
	})
}

func TestAReplacedOwnerServesNothingStaleWhenItLosesSightOfItsSuccessor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := rig.New(t, 3, testcluster.Options{Config: func(_ int, cfg *shoal.Config) { cfg.Quorum = 2 }})
		names := rig.Cache[string](c, "names", shoal.CacheConfig{})
		key := c.KeyOn(2, "k")
		require.NoError(t, names(2).Set(t.Context(), key, "old", shoal.WaitReplicas(1)))
		c.Partition([]int{0, 1}, []int{2})
		require.NoError(t, c.WaitSettledAmong(rig.Context(t), 0, 1))
		require.NoError(t, names(0).Set(t.Context(), key, "new", shoal.WaitReplicas(1)))
		successor, other := 0, 1
		if c.Node(0).Locate(key).Owner == c.Node(1).Name() {
			successor, other = 1, 0
		}

		// The old owner regains its quorum through the other node alone.
		c.Net.Mend(c.Host(2), c.Host(other))
		c.Net.Mend(c.Host(other), c.Host(2))
		rig.Until(t, "the old owner has a quorum", func() bool { return c.Node(2).Ready() == nil })
		ctx, cancel := context.WithTimeout(t.Context(), failAfter/32) // before the other node relays
		defer cancel()
		_, err := names(2).Get(ctx, key)
		require.ErrorIs(t, err, shoal.ErrUnavailable)

		// Then it hears its successor, which dies before they have merged.
		c.Net.Delay(c.Host(0), c.Host(1), 100*time.Millisecond)
		c.Net.Mend(c.Host(2), c.Host(successor))
		c.Net.Mend(c.Host(successor), c.Host(2))
		rig.Until(t, "it knows of its successor", func() bool { return c.Node(2).Locate(key).Owner == c.Node(successor).Name() })
		time.Sleep(150 * time.Millisecond)
		c.Crash(successor)
		for range 100 {
			value, err := names(2).Get(t.Context(), key)
			require.NoError(t, err)
			require.Equal(t, "new", value)
			time.Sleep(10 * time.Millisecond)
		}
	})
}
