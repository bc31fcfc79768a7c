package cache_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/stats"
)

func TestCallsAreCountedOnceOnTheCallersNode(t *testing.T) {
	type counts struct {
		Hits                                             stats.Hits
		Misses, Writes, Deletes, Loads, LoadErrors, Full uint64
	}
	for i, role := range roles() {
		bubble(t, role, func(t *testing.T) {
			c, on := cluster[string](t, 3, shoal.CacheConfig{DisableNear: true, MaxEntries: 4, Policy: evict.NoEviction})
			ctx, cache, keys := t.Context(), on(i), numbered("{"+placed(c, "tag")+"}", 6)
			var want counts
			hits := &want.Hits.Remote
			if i == owner {
				hits = &want.Hits.Owned
			}
			check := func(call string, err, wantErr error) {
				t.Helper()
				require.ErrorIs(t, err, wantErr, call)
				for n, node := range c.Nodes() {
					s := figures(node)
					if got := (counts{s.Hits, s.Misses, s.Writes, s.Deletes, s.Loads, s.LoadErrors, s.Full}); n == i {
						require.Equal(t, want, got, call)
					} else {
						require.Zero(t, got, "%s, on node %d", call, n)
					}
				}
			}
			load := func(key string, err error) error {
				return errOf(cache.GetOrLoad(ctx, key, func(context.Context) (string, error) { return "v", err }))
			}

			want.Misses++
			check("a miss", errOf(cache.Get(ctx, keys[0])), shoal.ErrNotFound)
			want.Writes++
			check("Set", cache.Set(ctx, keys[0], "v"), nil)
			check("a refused SetIfAbsent", errOf(cache.SetIfAbsent(ctx, keys[0], "v")), nil)
			check("TTL", errOf(cache.TTL(ctx, keys[0])), nil)
			*hits++
			check("a hit", errOf(cache.Get(ctx, keys[0])), nil)
			want.Writes += 2
			check("SetMany", cache.SetMany(ctx, itemsOf(keys[1:3], "v")), nil)
			*hits, want.Misses = *hits+3, want.Misses+3
			check("GetMany", errOf(cache.GetMany(ctx, keys)), nil)
			want.Misses, want.Loads = want.Misses+1, 1
			check("a load", load(keys[3], nil), nil)
			*hits++
			check("a GetOrLoad hit", load(keys[3], nil), nil)
			failure := errors.New("the database is down")
			want.Misses, want.Loads, want.LoadErrors = want.Misses+1, 2, 1
			check("a failed load", load(keys[4], failure), failure)
			want.Full++
			check("a refused Set", cache.Set(ctx, keys[5], "v"), shoal.ErrFull)
			want.Deletes++
			check("Delete", cache.Delete(ctx, keys[0]), nil)
			want.Deletes += 2
			check("DeleteMany", cache.DeleteMany(ctx, keys[1:3]), nil)
			require.InDelta(t, 5.0/11, figures(c.Node(i)).HitRatio(), 1e-9)
		})
	}
}

func TestEveryCopyCountsAgainstItsNodesBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[string](t, 3, shoal.CacheConfig{TTL: time.Hour})
		key := placed(c, "sixteen bytes: ")
		require.NoError(t, on(owner).Set(t.Context(), key, strings.Repeat("v", 90), shoal.WaitReplicas(1)))
		heat(t, c.Node(outsider), on(outsider), key)
		held := func(i int) string {
			s := figures(c.Node(i))
			return fmt.Sprintf("%d bytes in %d: %d replica, %d near", s.Bytes, s.Entries, s.ReplicaEntries, s.NearEntries)
		}
		require.Equal(t, "176 bytes in 1: 0 replica, 0 near", held(owner))
		require.Equal(t, "176 bytes in 1: 1 replica, 0 near", held(replica))
		require.Equal(t, "176 bytes in 1: 0 replica, 1 near", held(outsider))

		require.NoError(t, on(owner).Delete(t.Context(), key, shoal.WaitReplicas(1)))
		require.EqualValues(t, 1, figures(c.Node(owner)).Revocations)
		for i := range 3 {
			require.Equal(t, "0 bytes in 0: 0 replica, 0 near", held(i))
		}
	})
}

func TestAnEntryIsChargedItsRoundedSizeAndItsOverhead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node, cache := lone[string](t, shoal.CacheConfig{TTL: time.Hour})
		for size, charge := range map[int]int64{8: 96, 100: 176, 1000: 1184, 10_000: 10_272, 100_000: 106_528} {
			require.NoError(t, cache.Set(t.Context(), strings.Repeat("k", 16), strings.Repeat("v", size)))
			require.Equal(t, charge, figures(node).Bytes, "a value of %d bytes", size)
		}
	})
}

func TestDecodedValuesCountAgainstTheBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const budget = 256 << 10
		node, cache := lone[[]int64](t, shoal.CacheConfig{MaxBytes: budget, Immutable: true})
		value := make([]int64, 1000) // a kilobyte encoded, and eight decoded
		for n, key := range numbered("k", 100) {
			require.NoError(t, cache.Set(t.Context(), key, value))
			requireValue(t, cache, key, value)
			bytes := figures(node).Bytes
			require.LessOrEqual(t, bytes, int64(budget))
			require.Greater(t, bytes, int64(min(n+1, 20)*9000))
		}
	})
}
