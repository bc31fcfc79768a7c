package cluster_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// stock writes n values of the given size, and returns their keys.
func (c *cluster) stock(prefix string, n, size int) (keys []string) {
	c.t.Helper()
	value := strings.Repeat("x", size)
	for k := range n {
		keys = append(keys, prefix+strconv.Itoa(k))
		require.NoError(c.t, c.data(0).Set(c.t.Context(), keys[k], value))
	}
	c.Settle()
	return keys
}

// browse reads n keys through each node, as pick chooses them. It allows misses.
func (c *cluster) browse(n int, pick func(r *rand.Rand) string) {
	_ = together(c.Len(), func(i int) error {
		cache, random := c.data(i), rand.New(rand.NewPCG(1, uint64(i)))
		for range n {
			_, _ = cache.Get(c.t.Context(), pick(random))
		}
		return nil
	})
}

func evenly(keys []string) func(*rand.Rand) string {
	return func(r *rand.Rand) string { return keys[r.IntN(len(keys))] }
}

func (c *cluster) evictions() (n uint64) {
	for _, i := range c.Live() {
		n += c.cacheStats(i).Evictions
	}
	return n
}

func eachPolicy(t *testing.T, cache shoal.CacheConfig, test func(*testing.T, *cluster)) {
	for _, cache.Policy = range []evict.Policy{evict.Adaptive, evict.AllKeysLRU, evict.AllKeysLFU, evict.AllKeysRandom} {
		t.Run(cache.Policy.String(), func(t *testing.T) { run(t, layout{nodes: 3, cache: cache}, test) })
	}
}

func TestReadingEvictsNothingThatFits(t *testing.T) {
	eachPolicy(t, shoal.CacheConfig{MaxBytes: 2 << 20}, func(t *testing.T, c *cluster) {
		keys := c.stock("key:", 245, 10_000) // four fifths
		c.browse(1000, evenly(keys))
		c.browse(1000, func(r *rand.Rand) string { return keys[r.IntN(1+r.IntN(60))] })
		require.Zero(t, c.evictions())
		require.Positive(t, c.cacheStats(0).Hits.Near)
	})
}

func TestReadingEvictsNoLargeValueThatFits(t *testing.T) {
	rig.Bulky(t)
	run(t, layout{nodes: 3, cache: shoal.CacheConfig{MaxBytes: 20 << 20}}, func(t *testing.T, c *cluster) {
		// Each node holds 16 of them, however the slots fall.
		var keys []string
		for k := range 24 {
			keys = append(keys, c.keyHeldBy(k%3, (k+1+k/12)%3, fmt.Sprint("key", k, ":")))
			require.NoError(t, c.data(0).Set(t.Context(), keys[k], strings.Repeat("x", 1<<20)))
		}
		c.Settle()
		c.browse(200, evenly(keys))
		require.Zero(t, c.evictions())
	})
}

func TestKeysThatAreAllReadAlikeStayInAFullCache(t *testing.T) {
	eachPolicy(t, shoal.CacheConfig{MaxEntries: 40}, func(t *testing.T, c *cluster) {
		keys := c.stock("key:", 70, 10)
		before := c.evictions()
		c.browse(6000, evenly(keys))
		require.Equal(t, before, c.evictions())
	})
}

func TestWritesAndReplicasTakeTheRoomOfNearCopiesFirst(t *testing.T) {
	eachPolicy(t, shoal.CacheConfig{MaxEntries: 300}, func(t *testing.T, c *cluster) {
		c.browse(1500, evenly(c.stock("old:", 220, 10)))
		require.Greater(t, c.cacheStats(0).NearEntries, 100)
		c.stock("new:", 130, 10)
		require.Zero(t, c.evictions())
	})
}

func TestDecodedFormsTakeTheRoomOfNearCopiesFirst(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		type row struct{ Text string }
		rows := rig.Cache[row](c.Cluster, "rows", shoal.CacheConfig{MaxBytes: 400 << 10, Immutable: true})
		for k := range 250 {
			require.NoError(t, rows(0).Set(t.Context(), strconv.Itoa(k), row{strings.Repeat("x", 900)}))
		}
		c.Settle()
		for k := range 250 * 4 {
			_, _ = rows(0).Get(t.Context(), strconv.Itoa(k/4)) // a miss shows below
		}
		for _, cache := range c.Node(0).Stats().Caches {
			require.Zero(t, cache.Evictions)
		}
	})
}

func TestHotKeysOfAFullCacheGetNearCopiesThatOutlastWrites(t *testing.T) {
	eachPolicy(t, shoal.CacheConfig{MaxEntries: 200}, func(t *testing.T, c *cluster) {
		c.stock("cold:", 400, 10)
		var hot []string
		for k := range 10 {
			hot = append(hot, c.KeyOn(1, fmt.Sprint("hot", k, ":")))
		}
		read := func() {
			for _, key := range hot {
				_, err := c.data(0).GetOrLoad(t.Context(), key, constant)
				require.NoError(t, err)
			}
		}
		for range 100 {
			read()
		}
		before := c.cacheStats(0).Hits.Near
		for k := range 300 {
			require.NoError(t, c.data(0).Set(t.Context(), "new:"+strconv.Itoa(k), ""))
			read()
		}
		require.Greater(t, c.cacheStats(0).Hits.Near-before, uint64(300*len(hot)*3/4))
	})
}

func constant(context.Context) (string, error) { return "value", nil }
