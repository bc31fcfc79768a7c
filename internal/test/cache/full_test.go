package cache_test

import (
	"errors"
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
)

// offer writes each key, and returns those that were not refused for lack of room.
func offer(t *testing.T, cache *shoal.Cache[string], keys []string, value string) (accepted []string) {
	for _, key := range keys {
		if err := cache.Set(t.Context(), key, value); err == nil {
			accepted = append(accepted, key)
		} else if !errors.Is(err, shoal.ErrFull) {
			assert.NoError(t, err)
		}
	}
	return accepted
}

func shortSlots(c *rig.Cluster) (short int) {
	for _, node := range c.Nodes() {
		short += node.Stats().Slots.Short
	}
	return short
}

func TestAFullCacheRefusesNewKeysWhileReadsAndDeletesGoOn(t *testing.T) {
	const limit = 100
	fromEveryRole(t, shoal.CacheConfig{MaxEntries: limit, Policy: evict.NoEviction}, func(t *testing.T, c caller) {
		ctx, keys, extra := t.Context(), numbered(c.tag, limit), c.tag+"extra"
		setEach(t, c.Cache, keys, "v")
		all := keyedCalls(c.Cache, extra)
		for _, call := range []string{"Set", "SetIfAbsent", "SetMany", "Update"} {
			assertOnly(t, all[call](ctx), shoal.ErrFull, call)
		}
		require.NoError(t, all["GetOrLoad"](ctx), "the loaded value is returned, though not kept")
		requireMiss(t, c.Cache, extra)
		require.Equal(t, limit, present(t, c.Cache, keys))
		require.NoError(t, c.Set(ctx, keys[0], "w"), "a replacement needs no room")

		for _, key := range keys {
			require.NoError(t, c.Delete(ctx, key))
			require.NoError(t, c.Set(ctx, key+"again", "v"), "a delete makes room at once")
		}
		require.NoError(t, c.Expire(ctx, keys[0]+"again", time.Millisecond))
		pass(2 * time.Millisecond)
		require.NoError(t, c.Set(ctx, extra, "v"), "an expired entry makes room at once")
	})
}

func TestVolatilePoliciesNeverEvictAKeyWithoutATTL(t *testing.T) {
	for _, policy := range volatile() {
		for _, nodes := range []int{1, 2} {
			bubble(t, fmt.Sprint(policy, "/", nodes), func(t *testing.T) {
				c, on := cluster[string](t, nodes, shoal.CacheConfig{MaxEntries: 100, Policy: policy})
				lasting := numbered("lasting", 80)
				setEach(t, on(0), lasting, "v")
				setEach(t, on(0), numbered("passing", 500), "v", shoal.WithTTL(time.Hour))
				lasting = append(lasting, offer(t, on(0), numbered("more", 200), "v")...)
				require.Len(t, lasting, 100)
				c.Settle()
				require.ErrorIs(t, on(0).Set(t.Context(), "k", "v", shoal.WithTTL(time.Hour)), shoal.ErrFull)
				require.Equal(t, 100, present(t, on(0), lasting))
				require.Zero(t, shortSlots(c))
			})
		}
	}
}

func TestAKeyThatCannotBeEvictedIsAcceptedOnlyIfItsReplicaHasRoom(t *testing.T) {
	roomy := shoal.CacheConfig{Policy: evict.NoEviction}
	for title, tight := range map[string]shoal.CacheConfig{
		"bytes":   {Policy: evict.NoEviction, MaxBytes: 64 << 10},
		"entries": {Policy: evict.NoEviction, MaxEntries: 300},
	} {
		bubble(t, title, func(t *testing.T) {
			c, on := mixed[string](t, roomy, tight)
			var writers sync.WaitGroup
			accepted := make([][]string, 8)
			for w := range accepted {
				cache := on(w % 2)
				writers.Go(func() { accepted[w] = offer(t, cache, numbered(fmt.Sprint(w, ":"), 100), strings.Repeat("v", 100)) })
			}
			writers.Wait()
			c.Settle()
			require.Zero(t, shortSlots(c))
			c.Crash(0)
			c.Settle()
			total := 0
			for _, keys := range accepted {
				require.Equal(t, len(keys), present(t, on(1), keys))
				total += len(keys)
			}
			require.InDelta(t, 330, total, 50)
		})
	}
}

// A replica promises room ahead of need. Small writes use up the entries of such
// a promise and leave its bytes, which must not pile up.
func TestRoomPromisedAheadDoesNotCrowdOutOtherWrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const budget = 1 << 20
		c, on := cluster[string](t, 2, shoal.CacheConfig{MaxBytes: budget, MaxEntries: 1000, Policy: evict.NoEviction})
		setEach(t, on(0), numbered("{"+c.KeyOn(0, "tag")+"}", 400), "v")
		require.NoError(t, on(1).Set(t.Context(), c.KeyOn(1, "k"), strings.Repeat("v", budget*3/4)))
	})
}

func TestAnOwnerSpendsNoPromiseThatHasLapsed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const budget = 1 << 20
		c, on := mixed[string](t, shoal.CacheConfig{Policy: evict.NoEviction},
			shoal.CacheConfig{MaxBytes: budget, MaxEntries: 100, Policy: evict.NoEviction})
		ctx, key := t.Context(), c.KeyOn(0, "k")
		for range 600 { // a steady trickle, which keeps asking for entries
			require.NoError(t, on(0).Set(ctx, key, "v"))
			require.NoError(t, on(0).Delete(ctx, key))
			pass(10 * time.Millisecond)
		}
		for range 5 {
			require.ErrorIs(t, on(0).Set(ctx, key, strings.Repeat("v", budget)), shoal.ErrFull)
			require.NoError(t, on(0).Set(ctx, key, "v"))
			require.NoError(t, on(0).Delete(ctx, key))
		}
	})
}

func TestALostCopyThatFitsNowhereShowsInStats(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[string](t, 3, shoal.CacheConfig{MaxEntries: 300, Policy: evict.NoEviction, DisableNear: true})
		accepted := offer(t, on(0), numbered("k", 1000), "v")
		require.Greater(t, len(accepted), 400)
		c.Settle()
		require.Zero(t, shortSlots(c))

		c.Crash(2)
		c.Settle()
		require.Equal(t, len(accepted), present(t, on(0), accepted))
		require.Positive(t, shortSlots(c))
		for _, node := range c.Nodes() {
			require.LessOrEqual(t, figures(node).Entries, 300)
		}

		require.NoError(t, on(0).DeleteMany(t.Context(), accepted[100:]))
		rig.Until(t, "the copies are rebuilt in the room that came free", func() bool {
			pass(time.Second)
			return shortSlots(c) == 0
		})
		require.Equal(t, 100, sum(c, replicaEntries))
	})
}
