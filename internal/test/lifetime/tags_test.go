package lifetime_test

import (
	"context"
	"fmt"
	"slices"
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
)

func (c *cluster) deleteTag(i int, tag string) {
	c.t.Helper()
	require.NoError(c.t, c.cache(i).DeleteTag(c.t.Context(), tag))
}

func TestDeleteTagRemovesItsEntriesFromEveryCopyAndNoOthers(t *testing.T) {
	for nodes, tweak := range map[int]func(*shoal.Config){1: lone, 3: func(*shoal.Config) {}} {
		run(t, nodes, shoal.CacheConfig{ReadReplicas: true}, func(t *testing.T, c *cluster) {
			other := rig.Cache[int64](c.Cluster, "other", shoal.CacheConfig{})(0)
			require.NoError(t, other.Set(t.Context(), "k", 1, shoal.WithTags("shoes")))
			doomed := slices.Concat(c.fill(0, "a", 200, shoal.WithTags("shoes")), c.fill(0, "{one slot}", 600, shoal.WithTags("sale"), shoal.WithTags("shoes")))
			spared := slices.Concat(c.fill(0, "shoes", 200), c.fill(0, "b", 200, shoal.WithTags("shoe", "shoes2", "")))
			c.Settle()
			c.deleteTag(nodes-1, "shoes")
			for i := range nodes {
				require.Zero(t, c.count(i, doomed))
				require.Equal(t, len(spared), c.count(i, spared))
			}
			_, err := other.Get(t.Context(), "k")
			require.NoError(t, err)

			c.set(0, "a1", 2, shoal.WithTags("shoes"))
			c.Settle()
			c.everywhere("a1", 2)
		}, tweak)
	}
}

func TestWhichWritesKeepAnEntrysTags(t *testing.T) {
	run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		ctx := t.Context()
		var funcs []*shoal.Func[[]string, bool]
		for i := range 2 {
			f, err := shoal.NewFunc(c.Node(i), "set", func(tx *shoal.Tx, tags []string) (bool, error) {
				if tags == nil {
					return true, c.cache(i).In(tx).Set(tx.Keys()[0], 2)
				}
				return true, c.cache(i).In(tx).Set(tx.Keys()[0], 2, shoal.WithTags(tags...))
			})
			require.NoError(t, err)
			funcs = append(funcs, f)
		}
		second := func(_ any, err error) error { return err }
		two := func(int64, bool) (int64, error) { return 2, nil }
		for _, w := range []struct {
			name, tag string // that the entry has afterwards
			write     func(cache *shoal.Cache[int64], key string) error
		}{
			{"Set", "", func(c *shoal.Cache[int64], k string) error { return c.Set(ctx, k, 2) }},
			{"Set, KeepTTL", "", func(c *shoal.Cache[int64], k string) error { return c.Set(ctx, k, 2, shoal.KeepTTL()) }},
			{"Set, new tags", "new", func(c *shoal.Cache[int64], k string) error { return c.Set(ctx, k, 2, shoal.WithTags("new")) }},
			{"Update", "old", func(c *shoal.Cache[int64], k string) error {
				return second(c.Update(ctx, k, two, shoal.WithTTL(time.Hour)))
			}},
			{"Update, new tags", "new", func(c *shoal.Cache[int64], k string) error {
				return second(c.Update(ctx, k, two, shoal.WithTags("new")))
			}},
			{"Update, no tags", "", func(c *shoal.Cache[int64], k string) error { return second(c.Update(ctx, k, two, shoal.WithTags())) }},
			{"Incr", "old", func(c *shoal.Cache[int64], k string) error { return second(shoal.Incr(ctx, c, k, 1)) }},
			{"Incr, new tags", "new", func(c *shoal.Cache[int64], k string) error {
				return second(shoal.Incr(ctx, c, k, 1, shoal.WithTags("new")))
			}},
			{"Expire", "old", func(c *shoal.Cache[int64], k string) error { return c.Expire(ctx, k, time.Hour) }},
			{"GetAndExpire", "old", func(c *shoal.Cache[int64], k string) error { return second(c.GetAndExpire(ctx, k, time.Hour)) }},
			{"function", "old", func(_ *shoal.Cache[int64], k string) error { return second(funcs[0].Call(ctx, []string{k}, nil)) }},
			{"function, call's tags", "new", func(_ *shoal.Cache[int64], k string) error {
				return second(funcs[0].Call(ctx, []string{k}, nil, shoal.WithTags("new")))
			}},
			{"function, own tags", "new", func(_ *shoal.Cache[int64], k string) error {
				return second(funcs[0].Call(ctx, []string{k}, []string{"new"}, shoal.WithTags("old")))
			}},
		} {
			for owner := range 2 {
				for _, tag := range []string{"old", "new"} {
					key := c.KeyOn(owner, "k")
					c.set(0, key, 1, shoal.WithTags("old"))
					c.heat(1-owner, key)
					require.NoError(t, w.write(c.cache(0), key), w.name)
					c.deleteTag(0, tag)
					require.Equal(t, tag == w.tag, c.get(1, key) == missing, "%s, then DeleteTag(%q)", w.name, tag)
				}
			}
		}
	})
}

func TestDeleteTagEndsItsNearCopiesAndLeavesTheRest(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		doomed, spared := "{"+c.keyAt(0, 1, "k")+"}a", "{"+c.keyAt(0, 1, "k")+"}b"
		c.set(0, doomed, 1, shoal.WithTags("t"))
		c.set(0, spared, 1, shoal.WithTags("u"))
		c.heat(2, doomed)
		c.heat(2, spared)
		c.Net.Delay(c.Host(0), c.Host(2), 50*time.Millisecond)
		c.deleteTag(1, "t")
		require.Zero(t, timed(func() { require.EqualValues(t, 1, c.get(2, spared)) }))
		c.everywhere(doomed, missing)
	})
}

func TestDeleteTagEndsTheNearCopyOfAnEntryThatItsOwnerEvicted(t *testing.T) {
	run(t, 3, shoal.CacheConfig{MaxEntries: 2, Policy: evict.VolatileTTL}, func(t *testing.T, c *cluster) {
		key := c.KeyOn(0, "k")
		c.set(0, key, 1, shoal.WithTags("t"), shoal.WithTTL(time.Hour))
		c.heat(2, key)
		c.Net.Delay(c.Host(0), c.Host(2), 100*time.Millisecond)
		c.fill(0, "{"+key+"}", 2)
		require.EqualValues(t, 1, c.stats(0).Evictions)
		c.deleteTag(1, "t")
		require.Equal(t, missing, c.get(2, key))
	}, func(cfg *shoal.Config) { cfg.Copies = 1 })
}

func TestDeleteTagEndsAStaleValue(t *testing.T) {
	run(t, 2, shoal.CacheConfig{TTL: time.Second, StaleFor: time.Hour}, func(t *testing.T, c *cluster) {
		c.set(0, "k", 1, shoal.WithTags("t"))
		pass(2 * time.Second)
		c.deleteTag(1, "t")
		v, err := c.cache(1).GetOrLoad(t.Context(), "k", func(context.Context) (int64, error) { return 2, nil })
		require.NoError(t, err)
		require.EqualValues(t, 2, v)
	})
}

func TestALoadBegunBeforeDeleteTagIsStoredUnlessItHasTheTag(t *testing.T) {
	for _, moves := range []bool{false, true} {
		run(t, 3, shoal.CacheConfig{NegativeTTL: time.Hour}, func(t *testing.T, c *cluster) {
			var wg sync.WaitGroup
			gate := make(chan struct{})
			load := func(key string, v int64, tags ...string) (got int64) {
				got, err := c.cache(1).GetOrLoadWith(t.Context(), key, func(context.Context) (int64, []shoal.WriteOption, error) {
					<-gate
					return v, []shoal.WriteOption{shoal.WithTags(tags...)}, nil
				})
				assert.NoError(t, err)
				return got
			}
			tagged, other, none, joined := c.KeyOn(0, "a"), c.KeyOn(0, "b"), c.KeyOn(0, "c"), c.KeyOn(0, "d")
			wg.Go(func() { assert.EqualValues(t, 1, load(tagged, 1, "u", "t")) })
			wg.Go(func() { load(other, 1, "u") })
			wg.Go(func() { load(none, 1) })
			wg.Go(func() { load(joined, 1, "t") })
			pass(10 * latency)
			c.deleteTag(2, "t")
			wg.Go(func() { assert.EqualValues(t, 2, load(joined, 2, "t"), "a later caller shared the earlier load") })
			if pass(10 * latency); moves {
				c.Leave(0)
			}
			close(gate)
			wg.Wait()
			c.everywhere(tagged, missing)
			c.everywhere(other, 1)
			c.everywhere(none, 1)
			c.everywhere(joined, 2)
		})
	}
}

func TestDeleteTagForgetsAMissThatWasLoadedWithTheTag(t *testing.T) {
	run(t, 2, shoal.CacheConfig{NegativeTTL: time.Hour}, func(t *testing.T, c *cluster) {
		_, err := c.cache(0).GetOrLoad(t.Context(), "k", func(context.Context) (int64, error) { return 0, shoal.ErrNotFound }, shoal.WithTags("t"))
		require.ErrorIs(t, err, shoal.ErrNotFound)
		c.deleteTag(1, "t")
		_, err = c.cache(0).GetOrLoad(t.Context(), "k", func(context.Context) (int64, error) { return 1, nil })
		require.NoError(t, err)
	})
}

func TestDeleteTagWaitsForAFunctionThatHasReadItsEntry(t *testing.T) {
	run(t, 1, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		c.set(0, "k", 1, shoal.WithTags("t"))
		slow, err := shoal.NewFunc(c.Node(0), "slow", func(tx *shoal.Tx, _ bool) (bool, error) {
			v, _ := c.cache(0).In(tx).Get("k")
			err := c.cache(0).In(tx).Set("k", v+1)
			pass(10 * time.Millisecond)
			return true, err
		})
		require.NoError(t, err)
		var wg sync.WaitGroup
		wg.Go(func() {
			_, err := slow.Call(t.Context(), []string{"k"}, true)
			assert.NoError(t, err)
		})
		synctest.Wait()
		c.deleteTag(0, "t")
		wg.Wait()
		c.everywhere("k", missing)
	})
}

func TestTagsSurviveMovesAndFailovers(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		var groups [][]string
		for g := range 4 {
			groups = append(groups, c.fill(0, fmt.Sprint(g, "/"), 500, shoal.WithTags(fmt.Sprint(g)), shoal.WaitInSync()))
		}
		for g, change := range []func(){
			func() { c.Join() },
			func() { c.Crash(1) },
			func() { go c.Leave(2); pass(5 * latency) },
			func() { rig.Until(t, "it has left", func() bool { return len(c.Live()) == 2 }) },
		} {
			change()
			c.deleteTag(0, fmt.Sprint(g))
			require.Zero(t, c.count(0, slices.Concat(groups[:g+1]...)))
			require.Equal(t, 500*(3-g), c.count(0, slices.Concat(groups[g+1:]...)))
			if g < 2 {
				c.Settle()
			}
		}
		c.Settle()
		c.Crash(0)
		require.Zero(t, c.count(3, slices.Concat(groups...)))
	})
}

func TestATagDeletedOnOneSideOfAPartitionIsGoneAfterTheMerge(t *testing.T) {
	for side := range 2 {
		run(t, 4, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
			doomed, spared := c.fill(0, "a", 500, shoal.WithTags("t")), c.fill(0, "b", 500, shoal.WithTags("u"))
			c.Settle()
			sides := [][]int{{0, 1}, {2, 3}}
			c.Partition(sides...)
			for _, nodes := range sides {
				require.NoError(t, c.WaitSettledAmong(rig.Context(t), nodes...))
			}
			c.deleteTag(sides[side][0], "t")
			c.fill(sides[1-side][0], "busy", 5000)
			c.Net.Heal()
			c.Settle()
			require.Zero(t, c.count(0, doomed))
			require.Equal(t, len(spared), c.count(0, spared))
		})
	}
}

func TestTagsCountAgainstTheBudget(t *testing.T) {
	run(t, 1, shoal.CacheConfig{MaxBytes: 64 << 10, Policy: evict.NoEviction}, func(t *testing.T, c *cluster) {
		c.set(0, "k", 1)
		plain, long := c.stats(0).Bytes, strings.Repeat("t", 1000)
		c.set(0, "k", 1, shoal.WithTags(long))
		require.Greater(t, c.stats(0).Bytes, plain+1000)
		var err error
		for i := 0; i < 64 && err == nil; i++ {
			err = c.cache(0).Set(t.Context(), fmt.Sprint(i), 1, shoal.WithTags(long))
		}
		require.ErrorIs(t, err, shoal.ErrFull)
		c.deleteTag(0, long)
		require.Zero(t, c.stats(0).Bytes)
	})
}

func TestTagsPastTheLimitsAreRefused(t *testing.T) {
	run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		ctx, key, cache := t.Context(), c.KeyOn(1, "k"), c.cache(0)
		var tags []string
		for i := range 1025 {
			tags = append(tags, fmt.Sprintf("%01024d", i))
		}
		c.set(0, key, 1, shoal.WithTags(tags[:1024]...))
		require.ErrorIs(t, cache.Set(ctx, key, 2, shoal.WithTags(tags...)), shoal.ErrTooLarge)
		require.ErrorIs(t, cache.Set(ctx, key, 2, shoal.WithTags(tags[:1024]...), shoal.WithTags("one more")), shoal.ErrTooLarge)
		require.ErrorIs(t, cache.Set(ctx, key, 2, shoal.WithTags(tags[0]+"x")), shoal.ErrTooLarge)
		require.ErrorIs(t, cache.DeleteTag(ctx, tags[0]+"x"), shoal.ErrTooLarge)
		c.everywhere(key, 1)
		c.deleteTag(0, tags[1023])
		c.everywhere(key, missing)
	})
}
