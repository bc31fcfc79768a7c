package cluster_test

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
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

func TestKeyThatIsEvictedAtAnyMomentOfATransferStaysGone(t *testing.T) {
	for name, evicting := range map[string]int{"by its owner": 0, "by a replica": 1} {
		t.Run(name, func(t *testing.T) {
			l := layout{nodes: 3, config: func(_ int, cfg *shoal.Config) { cfg.Copies = 3 }, cache: shoal.CacheConfig{DisableNear: true}}
			run(t, l, func(t *testing.T, c *cluster) {
				ctx, keys := t.Context(), []string(nil)
				for k := range 2000 {
					keys = append(keys, c.KeyOn(0, strconv.Itoa(k)+":"))
					require.NoError(t, c.data(0).Set(ctx, keys[k], "v"))
				}
				c.Settle()
				owner, evictor := c.Node(0), c.Node(evicting)
				var leaving sync.WaitGroup
				leaving.Go(func() { c.Leave(0) })
				var gone []string // which a reader could have missed
				all := keys
				for ; len(keys) > 0; <-time.After(latency / 4) {
					for _, key := range keys[:10] {
						owned := rig.Owns(owner, key)
						if rig.Evict(evictor, "data", key) && owned && evictor == owner {
							gone = append(gone, key)
						}
					}
					keys = keys[10:]
				}
				leaving.Wait()
				found := c.present(2, all)
				gone = append(gone, slices.DeleteFunc(all, func(key string) bool { return found[key] != "" })...)
				require.NotEmpty(t, gone)
				c.Leave(1)
				assert.Empty(t, c.present(2, gone))
			})
		})
	}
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

func TestAReplicaThatMustEvictDoesNotTakeTheOwnersHotKeysWithIt(t *testing.T) {
	run(t, layout{nodes: 1, cache: shoal.CacheConfig{MaxBytes: 4 << 20}}, func(t *testing.T, c *cluster) {
		c.data = oddOne(c, 1, shoal.CacheConfig{MaxBytes: 256 << 10})
		c.Join()
		c.Settle()
		value, hot := strings.Repeat("x", 200), make([]string, 40)
		for k := range hot {
			hot[k] = c.KeyOn(0, "hot"+strconv.Itoa(k)+":")
			require.NoError(t, c.data(0).Set(t.Context(), hot[k], value))
		}
		for k := range 2000 {
			require.NoError(t, c.data(0).Set(t.Context(), "cold:"+strconv.Itoa(k), value, shoal.WaitReplicas(1)))
			_, _ = c.data(0).Get(t.Context(), hot[k%len(hot)]) // those that are missing are counted below
		}
		c.Settle()
		require.Positive(t, c.evictions())
		assert.Greater(t, len(c.present(0, hot)), len(hot)/2)
	})
}
