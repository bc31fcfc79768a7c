package cluster_test

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
)

// present returns the keys that node i finds.
func (c *cluster) present(i int, keys []string) map[string]string {
	c.t.Helper()
	found, err := c.data(i).GetMany(c.t.Context(), keys)
	require.NoError(c.t, err)
	return found
}

func TestMemberWithALaxerPolicyEvictsNothingThatOthersWrote(t *testing.T) {
	for _, policy := range []evict.Policy{evict.NoEviction, evict.VolatileLRU} {
		t.Run(policy.String(), func(t *testing.T) {
			run(t, layout{nodes: 3, cache: shoal.CacheConfig{MaxBytes: 4 << 20, Policy: policy}}, func(t *testing.T, c *cluster) {
				keys := c.stock("key:", 2500, 1000)
				c.data = oddOne(c, 3, shoal.CacheConfig{MaxBytes: 256 << 10})
				c.Join()
				c.Settle()
				for k := 0; c.data(0).Set(t.Context(), "more:"+strconv.Itoa(k), strings.Repeat("x", 1000)) == nil; k++ {
					require.Less(t, k, 10_000, "the cluster never became full")
				}
				assert.Len(t, c.present(3, keys), len(keys))
				assert.Zero(t, c.evictions())

				for i := range 3 {
					c.Crash(i)
				}
				rig.Until(t, "its own policy applies", func() bool { return c.cacheStats(3).Policy == evict.Adaptive.String() })
			})
		})
	}
}

// oddOne returns c.data, but with other settings on one node.
func oddOne(c *cluster, odd int, cfg shoal.CacheConfig) func(int) *shoal.Cache[string] {
	usual := c.data
	return func(i int) *shoal.Cache[string] {
		if i != odd {
			return usual(i)
		}
		cache, err := testcluster.Cache[string](c.Cluster.Cluster, i, "data", cfg)
		require.NoError(c.t, err)
		return cache
	}
}

func TestEvictedKeyStaysGoneWhileSlotsMove(t *testing.T) {
	rig.Bulky(t)
	run(t, layout{nodes: 3, cache: shoal.CacheConfig{MaxBytes: 256 << 10, Policy: evict.AllKeysRandom, DisableNear: true}}, func(t *testing.T, c *cluster) {
		keys := c.stock("key:", 1500, 200)
		var done atomic.Bool
		var traffic sync.WaitGroup
		for writer := range 4 {
			traffic.Go(func() {
				for k := 0; !done.Load(); k++ {
					assert.NoError(t, c.data(0).Set(t.Context(), strconv.Itoa(writer)+"more:"+strconv.Itoa(k), strings.Repeat("x", 200)))
					<-time.After(latency)
				}
			})
		}
		gone, back := map[string]bool{}, 0
		traffic.Go(func() {
			for ; !done.Load(); <-time.After(latency) {
				found, err := c.data(0).GetMany(t.Context(), keys)
				assert.NoError(t, err)
				for _, key := range keys {
					if _, ok := found[key]; ok && gone[key] {
						back++
					} else if !ok {
						gone[key] = true
					}
				}
			}
		})
		c.data = oddOne(c, 3, shoal.CacheConfig{MaxBytes: 150 << 10, Policy: evict.AllKeysRandom, DisableNear: true})
		c.Join()
		c.Settle()
		c.Leave(1)
		c.Join()
		c.Settle()
		c.Leave(3)
		done.Store(true)
		traffic.Wait()
		assert.Zero(t, back)
		assert.NotEmpty(t, gone)
	})
}

func TestEvictedKeyIsNoMissWhileANearCopyServesIt(t *testing.T) {
	run(t, layout{nodes: 3, cache: shoal.CacheConfig{MaxBytes: 64 << 10}}, func(t *testing.T, c *cluster) {
		ctx, key := t.Context(), "{"+c.keyHeldBy(0, 2, "key")+"}"
		require.NoError(t, c.data(0).Set(ctx, key, strings.Repeat("x", 10<<10)))
		c.heat(1, key)
		c.Net.Delay(c.Host(0), c.Host(1), 100*time.Millisecond)
		require.NoError(t, c.data(0).Set(ctx, key+"large", strings.Repeat("x", 55<<10)))
		for _, i := range []int{0, 1} {
			_, err := c.data(i).Get(ctx, key)
			require.ErrorIs(t, err, shoal.ErrNotFound, "on node %d", i)
		}
	})
}

func TestShrinkingAFullClusterKeepsTheHottestKeys(t *testing.T) {
	rig.Bulky(t)
	for _, policy := range []evict.Policy{evict.Adaptive, evict.AllKeysLFU} {
		t.Run(policy.String(), func(t *testing.T) {
			run(t, layout{nodes: 6, cache: shoal.CacheConfig{MaxBytes: 256 << 10, Policy: policy}}, func(t *testing.T, c *cluster) {
				keys, value := make([]string, 4000), strings.Repeat("x", 200)
				for k := range keys {
					keys[k] = "key:" + strconv.Itoa(k)
				}
				require.NoError(t, together(6*8, func(i int) error {
					cache, random := c.data(i%6), rand.New(rand.NewPCG(1, uint64(i)))
					zipf := rand.NewZipf(random, 1.001, 12, uint64(len(keys)-1))
					for range 600 {
						key := keys[zipf.Uint64()]
						if _, err := cache.Get(t.Context(), key); err != nil {
							if err := cache.Set(t.Context(), key, value); err != nil {
								return err
							}
						}
					}
					return nil
				}))
				require.Positive(t, c.evictions())
				for i := 3; i < 6; i++ {
					c.Leave(i)
				}
				c.Settle()
				hottest := slices.Clip(keys[:len(keys)/20])
				lost := len(hottest) - len(c.present(0, hottest))
				assert.LessOrEqual(t, lost, len(hottest)/20)
			})
		})
	}
}
