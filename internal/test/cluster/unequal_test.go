package cluster_test

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
	"github.com/shoalcache/shoal/stats"
)

// runUnequal calls test with a settled cluster whose nodes each have their own
// settings for the cache "data", and their own logs.
func runUnequal(t *testing.T, caches []shoal.CacheConfig, test func(t *testing.T, c *cluster, logs []rig.Logbook)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c, logs := &cluster{t: t}, make([]rig.Logbook, len(caches))
		c.data = func(i int) *shoal.Cache[string] { return rig.Cache[string](c.Cluster, "data", caches[i])(i) }
		c.Cluster = rig.New(t, 0, testcluster.Options{
			Config: func(i int, cfg *shoal.Config) { cfg.Logger = logs[i].Warnings() },
			Setup:  func(i int, _ *shoal.Node) { c.data(i) },
		})
		require.NoError(t, c.Grow(rig.Context(t), len(caches)))
		test(t, c, logs)
	})
}

func budgets(mebibytes ...int64) (caches []shoal.CacheConfig) {
	for _, n := range mebibytes {
		caches = append(caches, shoal.CacheConfig{MaxBytes: n << 20})
	}
	return caches
}

func (c *cluster) requireShares(weights ...float64) {
	c.t.Helper()
	total := 0.0
	for _, w := range weights {
		total += w
	}
	for i, w := range weights {
		s := c.Node(i).Stats().Slots
		require.InDelta(c.t, slots*w/total, s.Owned, 32, "owned by node %d", i)
		require.InDelta(c.t, slots*w/total, s.Replicated, 48, "replicated by node %d", i)
	}
}

func TestSlotsAndReplicasAreSharedInProportionToBudgets(t *testing.T) {
	runUnequal(t, budgets(16, 8, 16, 2), func(t *testing.T, c *cluster, _ []rig.Logbook) {
		c.requireShares(16, 8, 16, 2)
		want := c.write(0, numbered("key:", 10_000, strings.Repeat("x", 1000)))
		c.Settle()
		assert.Equal(t, len(want), c.count(0, want), "it fits in half of the budgets")
	})
	runUnequal(t, budgets(100, 95, 104), func(_ *testing.T, c *cluster, _ []rig.Logbook) { c.requireShares(1, 1, 1) })
}

func TestCachesDeclaredAfterStartMoveSlotsOnlyIfTheirBudgetsTellSomethingNew(t *testing.T) {
	weights := []int64{16, 16, 4}
	runUnequal(t, budgets(weights...), func(t *testing.T, c *cluster, _ []rig.Logbook) {
		declare := func(name string, caches []shoal.CacheConfig) {
			for i, cfg := range caches {
				rig.Cache[string](c.Cluster, name, cfg)(i)
				c.Settle()
			}
		}
		before := c.moves()
		declare("equal", budgets(64, 64, 64))
		declare("in the same proportion", budgets(32, 32, 8))
		declare("minor", budgets(1, 4, 4))
		assert.Equal(t, before, c.moves())

		declare("the other way", budgets(12, 12, 48))
		c.requireShares(1, 1, 1)
	})
}

func TestADifferenceInSettingsIsLoggedOnceAndShownInStats(t *testing.T) {
	usual := shoal.CacheConfig{MaxBytes: 16 << 20, Policy: evict.NoEviction}
	runUnequal(t, []shoal.CacheConfig{usual, usual, {MaxBytes: 2 << 20, TTL: time.Hour}}, func(t *testing.T, c *cluster, logs []rig.Logbook) {
		c.Net.Reset(c.Host(0), c.Host(2))
		c.Settle()
		for i := range logs {
			assert.Equal(t, 1, strings.Count(logs[i].String(), "different settings"), "%s", &logs[i])
		}
		assert.Contains(t, logs[0].String(), `cache=data differences="MaxBytes is 16777216 here and 2097152 on node-2; Policy is`)
		assert.Equal(t, []stats.Difference{
			{Cache: "data", Member: "node-2", Setting: "MaxBytes", Here: "16777216", There: "2097152"},
			{Cache: "data", Member: "node-2", Setting: "Policy", Here: fmt.Sprint(evict.NoEviction), There: fmt.Sprint(evict.Adaptive)},
			{Cache: "data", Member: "node-2", Setting: "TTL", Here: "0s", There: "1h0m0s"},
		}, c.Node(1).Stats().Differences)
		assert.Len(t, c.Node(2).Stats().Differences, 6)

		c.Leave(2)
		c.Settle()
		assert.Empty(t, c.Node(1).Stats().Differences)
	})
}

func TestSlotsFollowAChangeOfBudgetUnlessEveryNodeMakesIt(t *testing.T) {
	runUnequal(t, budgets(16, 16, 16), func(t *testing.T, c *cluster, _ []rig.Logbook) {
		want := c.fill("key:", 1000)
		time.Sleep(failAfter) // since the last join
		before := c.moves()
		for i := range 3 {
			require.NoError(t, c.data(i).SetMaxBytes(32<<20))
			time.Sleep(failAfter / 8)
		}
		c.Settle()
		assert.Equal(t, before, c.moves())

		require.NoError(t, c.data(1).SetMaxBytes(8<<20))
		c.Settle()
		c.requireShares(32, 8, 32)
		c.requireAll(want)
	})
}
