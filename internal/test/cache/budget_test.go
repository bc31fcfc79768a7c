package cache_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/stats"
)

func evicting() []evict.Policy {
	return append([]evict.Policy{evict.Adaptive, evict.AllKeysLRU, evict.AllKeysLFU, evict.AllKeysRandom}, volatile()...)
}

func volatile() []evict.Policy {
	return []evict.Policy{evict.VolatileLRU, evict.VolatileLFU, evict.VolatileRandom, evict.VolatileTTL}
}

func setEach(t *testing.T, cache *shoal.Cache[string], keys []string, value string, opts ...shoal.WriteOption) {
	t.Helper()
	for _, key := range keys {
		if err := cache.Set(t.Context(), key, value, opts...); err != nil {
			require.NoError(t, err, key)
		}
	}
}

func present(t *testing.T, cache *shoal.Cache[string], keys []string) int {
	t.Helper()
	found, err := cache.GetMany(t.Context(), keys)
	require.NoError(t, err)
	return len(found)
}

func TestTenBudgetsOfWritesLevelOffNearTheBudget(t *testing.T) {
	rig.Bulky(t)
	const budget, entry = 64 << 10, 176
	value := strings.Repeat("v", 100)
	for _, policy := range evicting() {
		for title, lag := range map[string]time.Duration{"in step": 0, "lagging": 150 * time.Millisecond} {
			bubble(t, policy.String()+"/"+title, func(t *testing.T) {
				c, on := cluster[string](t, 3, shoal.CacheConfig{MaxBytes: budget, Policy: policy, TTL: time.Hour})
				for i := range 3 {
					c.Net.Delay(c.Host(i), c.Host((i+1)%3), lag)
				}
				level := func(round int) {
					for _, node := range c.Nodes() {
						s := figures(node)
						require.LessOrEqual(t, s.Bytes, int64(budget))
						if round >= 6 {
							require.Greater(t, s.Entries, budget/entry/2, "round %d", round)
						}
					}
				}
				byName := map[string]*shoal.Cache[string]{}
				for i, node := range c.Nodes() {
					byName[node.Name()] = on(i)
				}
				// Each key is written on its owner, so that only replication is delayed.
				for round := range 30 {
					for _, key := range numbered(fmt.Sprintf("key:%03d:", round), budget/entry/2) {
						setEach(t, byName[c.Node(0).Locate(key).Owner], []string{key}, value)
					}
					pass(25 * time.Millisecond)
					level(round)
				}
				c.Net.Heal()
				pass(time.Second)
				level(30)
				require.Greater(t, sum(c, func(s stats.Cache) int { return s.Entries }), 3*budget/entry*3/4)
				require.Equal(t, sum(c, ownedEntries), sum(c, replicaEntries), "evictions reach the other copy")
			})
		}
	}
}

func TestMaxEntriesIsNeverExceeded(t *testing.T) {
	const limit = 200
	for _, policy := range evicting() {
		bubble(t, policy.String(), func(t *testing.T) {
			c, on := cluster[string](t, 2, shoal.CacheConfig{MaxEntries: limit, Policy: policy, TTL: time.Hour})
			var writers sync.WaitGroup
			for w := range 4 {
				node, cache := c.Node(w%2), on(w%2)
				writers.Go(func() {
					for n, key := range numbered(fmt.Sprint(w, ":"), 300) {
						assert.NoError(t, cache.Set(t.Context(), key, "v"))
						for range 3 { // near copies count too
							_, _ = cache.Get(t.Context(), key)
						}
						if n%20 == 0 {
							assert.LessOrEqual(t, figures(node).Entries, limit)
						}
					}
				})
			}
			writers.Wait()
		})
	}
}

func TestAWriteToAFullCacheIsReadableAtOnce(t *testing.T) {
	for _, policy := range evicting() {
		for _, limit := range []int{1, 100} {
			bubble(t, fmt.Sprint(policy, "/", limit), func(t *testing.T) {
				node, cache := lone[string](t, shoal.CacheConfig{MaxEntries: limit, Policy: policy, TTL: time.Hour})
				for _, key := range numbered("k", 500) {
					require.NoError(t, cache.Set(t.Context(), key, key))
					requireValue(t, cache, key, key)
				}
				s := figures(node)
				require.Equal(t, limit, s.Entries)
				require.EqualValues(t, 500-limit, s.Evictions)
			})
		}
	}
}

func TestPoliciesKeepWhatTheyFavour(t *testing.T) {
	const limit, favoured = 1000, 100
	// survivors fills a cache, favours some keys, and writes extra new ones.
	survivors := func(t *testing.T, policy evict.Policy, extra int, favour func(*shoal.Cache[string], []string)) int {
		_, cache := lone[string](t, shoal.CacheConfig{MaxEntries: limit, Policy: policy, TTL: time.Hour})
		keys := numbered("first", limit)
		setEach(t, cache, keys, "v")
		pass(2 * time.Second)
		favour(cache, keys[:favoured])
		setEach(t, cache, numbered("second", extra), "v")
		return present(t, cache, keys[:favoured])
	}
	read := func(t *testing.T, times int) func(*shoal.Cache[string], []string) {
		return func(cache *shoal.Cache[string], keys []string) {
			for range times {
				present(t, cache, keys)
			}
		}
	}
	for _, policy := range []evict.Policy{evict.AllKeysLRU, evict.VolatileLRU} {
		bubble(t, policy.String()+" keeps the recent", func(t *testing.T) {
			require.GreaterOrEqual(t, survivors(t, policy, limit/2, read(t, 1)), 95)
		})
		bubble(t, policy.String()+" forgets the frequent", func(t *testing.T) {
			require.LessOrEqual(t, survivors(t, policy, 3*limit, read(t, 20)), 5)
		})
	}
	for _, policy := range []evict.Policy{evict.Adaptive, evict.AllKeysLFU, evict.VolatileLFU} {
		bubble(t, policy.String()+" keeps the frequent through a scan", func(t *testing.T) {
			require.GreaterOrEqual(t, survivors(t, policy, 3*limit, read(t, 20)), 95)
		})
	}
	for _, policy := range []evict.Policy{evict.AllKeysRandom, evict.VolatileRandom} {
		bubble(t, policy.String()+" ignores use", func(t *testing.T) {
			require.Less(t, survivors(t, policy, limit, read(t, 20)), 70)
		})
	}
	bubble(t, "volatile-ttl keeps the far deadlines", func(t *testing.T) {
		require.GreaterOrEqual(t, survivors(t, evict.VolatileTTL, 3*limit, func(cache *shoal.Cache[string], keys []string) {
			setEach(t, cache, keys, "v", shoal.WithTTL(2*time.Hour))
		}), 95)
	})
}

func TestOneValueMayTakeMostOfTheBudget(t *testing.T) {
	rig.Bulky(t)
	const budget = 1 << 20
	huge := strings.Repeat("v", budget*9/10)
	for _, policy := range []evict.Policy{evict.Adaptive, evict.AllKeysLRU, evict.VolatileTTL} {
		bubble(t, policy.String(), func(t *testing.T) {
			c, on := cluster[string](t, 3, shoal.CacheConfig{MaxBytes: budget, Policy: policy, TTL: time.Hour})
			key := placed(c, "huge")
			require.NoError(t, on(0).SetMany(t.Context(), itemsOf(numbered("small", 2000), huge[:1000]), shoal.WaitReplicas(1)))
			for range 2 {
				require.NoError(t, on(outsider).Set(t.Context(), key, huge, shoal.WaitReplicas(1)))
			}
			for i, node := range c.Nodes() {
				require.Equal(t, 1, present(t, on(i), []string{key}))
				require.LessOrEqual(t, figures(node).Bytes, int64(budget))
			}
			require.Equal(t, len(key)+len(huge), figures(c.Node(replica)).BigKeys[0].Bytes)
		})
	}
}

func TestOneSlotMayTakeTheWholeBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit = 1000
		c, on := cluster[string](t, 3, shoal.CacheConfig{MaxEntries: limit, DisableNear: true})
		keys := numbered("{"+placed(c, "tag")+"}", 3*limit)
		setEach(t, on(outsider), keys[:limit], "v")
		require.Equal(t, limit, present(t, on(outsider), keys))
		setEach(t, on(outsider), keys[limit:], "v")
		c.Settle()
		require.Equal(t, limit, present(t, on(outsider), keys))
		require.Equal(t, limit, figures(c.Node(replica)).ReplicaEntries)
	})
}

func TestAnEvictedKeyDoesNotReturnAfterAFailover(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, on := mixed[string](t, shoal.CacheConfig{MaxEntries: 100}, shoal.CacheConfig{})
		setEach(t, on(0), numbered("{"+c.KeyOn(0, "tag")+"}", 1000), "v")
		c.Settle()
		kept := keysOf(t, on(0), "")
		require.Len(t, kept, 100)
		c.Crash(0)
		c.Settle()
		require.Equal(t, kept, keysOf(t, on(1), ""))
	})
}

func TestEachNodeKeepsToItsOwnBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		budgets := []int64{32 << 10, 256 << 10, 1 << 20}
		c, on := mixed[string](t, shoal.CacheConfig{MaxBytes: budgets[0]},
			shoal.CacheConfig{MaxBytes: budgets[1], Policy: evict.AllKeysLRU}, shoal.CacheConfig{MaxBytes: budgets[2]})
		value := strings.Repeat("v", 400)
		for n, key := range numbered("k", 3000) {
			require.NoError(t, on(n%3).Set(t.Context(), key, value))
			synctest.Wait()
			requireValue(t, on((n+1)%3), key, value)
		}
		c.Settle()
		for i, node := range c.Nodes() {
			s := figures(node)
			require.Equal(t, budgets[i], s.MaxBytes)
			require.LessOrEqual(t, s.Bytes, budgets[i])
			require.Positive(t, ownedEntries(s))
		}
		require.Equal(t, "allkeys-lru", figures(c.Node(1)).Policy)
		require.Equal(t, sum(c, ownedEntries), sum(c, replicaEntries), "every entry has its copy")
	})
}

func TestAWriteThatItsReplicaCannotHoldIsNotConfirmed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, on := mixed[string](t, shoal.CacheConfig{}, shoal.CacheConfig{MaxBytes: 64 << 10})
		key := c.KeyOn(0, "k")
		require.NoError(t, on(0).Set(t.Context(), key, "old", shoal.WaitReplicas(1)))
		err := on(0).Set(t.Context(), key, strings.Repeat("v", 128<<10), shoal.WaitReplicas(1))
		require.Error(t, err, "no replica holds it")
	})
}

func TestDeclaringASmallerBudgetLateShrinksWhatTheNodeHolds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[string](t, 1, shoal.CacheConfig{})
		setEach(t, on(0), numbered("k", 1000), "v")
		late := c.Join()
		c.Settle()
		require.Equal(t, 1000, figures(c.Node(late)).Entries)
		rig.Cache[string](c, name, shoal.CacheConfig{MaxEntries: 100})(late)
		require.Equal(t, 100, figures(c.Node(late)).Entries)
	})
}
