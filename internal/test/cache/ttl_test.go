package cache_test

import (
	"context"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/stats"
)

const (
	longest = time.Duration(math.MaxInt64)
	century = 100 * 365 * 24 * time.Hour
)

func requireLongLife(t *testing.T, cache *shoal.Cache[string], keys ...string) {
	t.Helper()
	for _, key := range keys {
		for range 4 {
			requireValue(t, cache, key, "v")
		}
		left, err := cache.TTL(t.Context(), key)
		require.NoError(t, err)
		require.Greater(t, left, century, key)
	}
}

func TestTheLongestTTLKeepsAKeyOnEveryCopy(t *testing.T) {
	for title, staleFor := range map[string]time.Duration{"alone": 0, "with the longest StaleFor": longest} {
		bubble(t, title, func(t *testing.T) {
			c, on := cluster[string](t, 3, shoal.CacheConfig{TTL: longest, StaleFor: staleFor})
			ctx, tag := t.Context(), "{"+placed(c, "tag")+"}"
			var keys []string
			for i, role := range roles() {
				own := numbered(tag+role, 4)
				require.NoError(t, on(i).Set(ctx, own[0], "v"))
				require.NoError(t, on(i).Set(ctx, own[1], "v", shoal.WithTTL(longest)))
				require.NoError(t, on(i).Set(ctx, own[2], "v", shoal.WithTTL(time.Second)))
				require.NoError(t, on(i).Expire(ctx, own[2], longest))
				require.NoError(t, errOf(on(i).GetOrLoad(ctx, own[3], func(context.Context) (string, error) { return "v", nil })))
				keys = append(keys, own...)
			}
			pass(2 * time.Second)
			for i := range 3 {
				requireLongLife(t, on(i), keys...)
			}
			c.Crash(owner)
			c.Join()
			c.Settle()
			for _, i := range c.Live() {
				requireLongLife(t, on(i), keys...)
			}
		})
	}
}

func TestNegativeAndTinyTTLsNeverMeanForEver(t *testing.T) {
	for title, staleFor := range map[string]time.Duration{"alone": 0, "with the longest StaleFor": longest} {
		t.Run(title, func(t *testing.T) {
			fromEveryRole(t, shoal.CacheConfig{StaleFor: staleFor}, func(t *testing.T, c caller) {
				ctx, key := t.Context(), c.tag
				for _, ttl := range []time.Duration{math.MinInt64, -time.Hour, -1, 1} {
					for _, shorten := range []func() error{
						func() error { return c.Set(ctx, key, "v", shoal.WithTTL(ttl)) },
						func() error { return c.SetMany(ctx, map[string]string{key: "v"}, shoal.WithTTL(ttl)) },
						func() error { return c.Expire(ctx, key, ttl) },
					} {
						require.NoError(t, c.Set(ctx, key, "old"))
						require.NoError(t, shorten())
						pass(max(ttl, 0))
						requireMiss(t, c.Cache, key)
						require.ErrorIs(t, errOf(c.TTL(ctx, key)), shoal.ErrNotFound)
						require.Empty(t, keysOf(t, c.Cache, ""))
					}
				}
			})
		})
	}
}

func TestTheLongestStaleForKeepsAnExpiredValueForGetOrLoad(t *testing.T) {
	fromEveryRole(t, shoal.CacheConfig{TTL: time.Second, StaleFor: longest}, func(t *testing.T, c caller) {
		require.NoError(t, c.Set(t.Context(), c.tag, "old"))
		pass(2 * time.Second)
		requireMiss(t, c.Cache, c.tag)
		got, err := c.GetOrLoad(t.Context(), c.tag, func(context.Context) (string, error) { return "new", nil })
		require.NoError(t, err)
		require.Equal(t, "old", got)
		synctest.Wait()
		requireValue(t, c.Cache, c.tag, "new")
	})
}

func TestUnreadEntriesExpireOnEveryCopy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[string](t, 3, shoal.CacheConfig{})
		ctx, bytes := t.Context(), func(s stats.Cache) int { return int(s.Bytes) }
		require.NoError(t, on(0).SetMany(ctx, itemsOf(numbered("lasting", 100), "v"), shoal.WaitReplicas(1)))
		before := sum(c, bytes)

		hot := placed(c, "hot")
		keys := append(append(numbered("spread", 10_000), numbered("{one slot}", 10_000)...), hot)
		require.NoError(t, on(1).SetMany(ctx, itemsOf(keys, "v"), shoal.WithTTL(time.Second), shoal.WaitReplicas(1)))
		heat(t, c.Node(outsider), on(outsider), hot)
		require.Equal(t, 100+len(keys), sum(c, replicaEntries))

		pass(1500 * time.Millisecond)
		require.Equal(t, 200, sum(c, func(s stats.Cache) int { return s.Entries }))
		require.Equal(t, before, sum(c, bytes))
		require.Equal(t, len(keys), sum(c, func(s stats.Cache) int { return int(s.Expiries) }))
	})
}
