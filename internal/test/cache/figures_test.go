package cache_test

import (
	"context"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/stats"
)

// tally is the counters of a cache, summed over the members.
type tally struct {
	Hits, Misses, Stale, Writes, Deletes                    uint64
	Loads, LoadErrors, LoadsSaved, Timed, EarlyRefreshes    uint64
	Evictions, Expiries, Revocations, Full, Rejected, Owned uint64
}

func tallyOf(t *testing.T, c *rig.Cluster) (sum tally) {
	for _, m := range c.Nodes()[0].ClusterStats(t.Context()) {
		require.Empty(t, m.Err)
		for _, s := range m.Stats.Caches {
			sum = tally{
				sum.Hits + s.Hits.Total(), sum.Misses + s.Misses, sum.Stale + s.Stale, sum.Writes + s.Writes, sum.Deletes + s.Deletes,
				sum.Loads + s.Loads, sum.LoadErrors + s.LoadErrors, sum.LoadsSaved + s.LoadsSaved, sum.Timed + s.LoadTime.Count, sum.EarlyRefreshes + s.EarlyRefreshes,
				sum.Evictions + s.Evictions, sum.Expiries + s.Expiries, sum.Revocations + s.Revocations, sum.Full + s.Full, sum.Rejected + s.Rejected,
				sum.Owned + uint64(ownedEntries(s)),
			}
		}
	}
	return sum
}

func TestAReadThatCannotBeDecodedIsAMiss(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// It writes anything, and reads only numbers.
		numbers := shoal.CodecOf(
			func(s string) ([]byte, error) { return []byte(s), nil },
			func(data []byte) (string, error) { return string(data), errOf(strconv.Atoi(string(data))) })
		c, on := cluster[string](t, 3, shoal.CacheConfig{Codec: numbers})
		ctx, keys := t.Context(), numbered("k", 30)
		var read [3]*shoal.Func[int, string]
		for i := range read {
			var err error
			read[i], err = shoal.NewFunc(c.Node(i), "read", func(tx *shoal.Tx, _ int) (string, error) { return on(i).In(tx).Get(tx.Keys()[0]) })
			require.NoError(t, err)
		}
		require.NoError(t, on(0).SetMany(ctx, itemsOf(keys, "bad")))
		require.NoError(t, on(0).Set(ctx, "good", "1"))
		for _, key := range keys {
			for range 3 { // enough for a near copy
				require.ErrorIs(t, errOf(on(0).Get(ctx, key)), shoal.ErrDecode)
			}
			require.ErrorIs(t, errOf(read[0].Call(ctx, []string{key}, 0)), shoal.ErrDecode)
		}
		found, err := on(0).GetMany(ctx, append(keys, "good"))
		require.ErrorIs(t, err, shoal.ErrDecode)
		require.ErrorContains(t, err, `"k0"`)
		require.Equal(t, map[string]string{"good": "1"}, found, "the bad values hide no good one")
		for _, key := range keys[:20] {
			require.NoError(t, errOf(on(0).GetOrLoad(ctx, key, func(context.Context) (string, error) { return "1", nil })))
		}
		require.NoError(t, errOf(on(0).GetOrLoadMany(ctx, keys[20:], func(_ context.Context, keys []string) (map[string]string, error) {
			return itemsOf(keys, "1"), nil
		})))
		got := tallyOf(t, c)
		require.Equal(t, tally{Hits: 1, Misses: 6 * 30, Writes: 31, Loads: 21, Timed: 21, Owned: 31, Revocations: got.Revocations}, got)
	})
}

func TestValuesThatAreNeverStoredAreCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[any](t, 3, shoal.CacheConfig{MaxBytes: 512})
		ctx, big := t.Context(), strings.Repeat("v", 1000)
		for i := range 3 {
			require.ErrorIs(t, on(i).Set(ctx, "k", big), shoal.ErrTooLarge)
			require.ErrorIs(t, on(i).SetMany(ctx, map[string]any{"k": big}), shoal.ErrTooLarge)
			require.Error(t, on(i).Set(ctx, "k", struct{}{}))
			require.NoError(t, errOf(on(i).GetOrLoad(ctx, "k", func(context.Context) (any, error) { return big, nil })))
		}
		require.Equal(t, tally{Rejected: 12, Misses: 3, Loads: 3, Timed: 3}, tallyOf(t, c))
	})
}

func TestEachEntryIsEvictedOrExpiresOnceInTheSum(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[string](t, 3, shoal.CacheConfig{MaxEntries: 100, TTL: time.Minute})
		for i, key := range numbered("k", 1000) {
			require.NoError(t, on(i%3).Set(t.Context(), key, "v"))
			synctest.Wait()
		}
		pass(time.Second)
		left := uint64(len(keysOf(t, on(0), "")))
		require.Equal(t, tally{Writes: 1000, Evictions: 1000 - left, Owned: left}, tallyOf(t, c))
		pass(2 * time.Minute)
		require.Equal(t, tally{Writes: 1000, Evictions: 1000 - left, Expiries: left}, tallyOf(t, c))
	})
}

func TestTakingAValueIsAReadAndADelete(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[string](t, 2, shoal.CacheConfig{})
		for i := range 2 {
			require.NoError(t, on(i).Set(t.Context(), "k", "v"))
			require.NoError(t, errOf(on(i).GetAndExpire(t.Context(), "k", time.Hour)))
			require.NoError(t, errOf(on(i).GetAndDelete(t.Context(), "k")))
		}
		require.Equal(t, tally{Hits: 4, Writes: 4, Deletes: 2}, tallyOf(t, c))
	})
}

func TestLoadsAddUpOverTheMembers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[string](t, 3, shoal.CacheConfig{TTL: time.Minute, StaleFor: time.Hour, Jitter: -1, Beta: 1e12, DisableNear: true})
		var want tally
		crowd := func(key string, err error) {
			var all sync.WaitGroup
			for i := range 12 {
				all.Go(func() {
					assert.ErrorIs(t, errOf(on(i%3).GetOrLoad(t.Context(), key, func(context.Context) (string, error) {
						time.Sleep(900 * time.Millisecond)
						return "v", err
					})), err)
				})
			}
			all.Wait()
			pass(2 * time.Second)
			want.Timed = want.Loads
			require.Equal(t, want, tallyOf(t, c))
		}
		want.Misses, want.Loads, want.LoadsSaved, want.Owned = 12, 1, 11, 1
		crowd("k", nil)
		want.Hits, want.Loads, want.EarlyRefreshes = 12, 2, 1
		crowd("k", nil)
		pass(time.Minute)
		want.Stale, want.Loads = 12, 3
		crowd("k", nil)
		want.Misses, want.Loads, want.LoadsSaved = 24, 4, 22
		crowd("absent", shoal.ErrNotFound)
		want.Misses, want.Loads, want.LoadErrors = 36, 7, 3 // each node tries its own loader, and saves nobody
		crowd("failing", assert.AnError)
	})
}

func TestANodesFiguresAddUpOverTheMembers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[string](t, 1, shoal.CacheConfig{DisableNear: true})
		total := func(figure func(stats.Node) uint64) (sum uint64) {
			for _, node := range c.Nodes() {
				sum += figure(node.Stats())
			}
			return sum
		}
		slots := func() (sum stats.Slots) {
			for _, node := range c.Nodes() {
				s := node.Stats().Slots
				sum.Owned, sum.Replicated, sum.Short, sum.Moving = sum.Owned+s.Owned, sum.Replicated+s.Replicated, sum.Short+s.Short, sum.Moving+s.Moving
				sum.Moves, sum.Failovers, sum.Merges = sum.Moves+s.Moves, sum.Failovers+s.Failovers, sum.Merges+s.Merges
			}
			return sum
		}
		require.Equal(t, stats.Slots{Owned: 16384}, slots())
		c.Join()
		on(1)
		c.Settle()
		given := uint64(c.Node(1).Stats().Slots.Owned)
		require.Equal(t, stats.Slots{Owned: 16384, Replicated: 16384, Moves: given}, slots())
		require.EqualValues(t, 4, total(func(s stats.Node) uint64 { return uint64(s.Members) }))

		key, sent := c.KeyOn(1, "k"), func(s stats.Node) uint64 { return s.Network.SentBytes }
		before := total(sent)
		for range 10 {
			require.NoError(t, on(0).Set(t.Context(), key, strings.Repeat("v", 100_000), shoal.WaitReplicas(1)))
			require.NoError(t, errOf(on(0).Get(t.Context(), key)))
		}
		require.NoError(t, on(0).Delete(t.Context(), key))
		require.NoError(t, errOf(on(0).GetMany(t.Context(), []string{key})))
		require.NoError(t, errOf(on(0).Update(t.Context(), key, func(string, bool) (string, error) { return "v", nil })))
		pass(time.Second)
		require.InEpsilon(t, 3_000_000, total(sent)-before, 0.01, "to the owner, to its replica, and back to the reader")
		require.Equal(t, total(sent), total(func(s stats.Node) uint64 { return s.Network.ReceivedBytes }))
		for op, want := range map[string]uint64{"get": 10, "set": 10, "delete": 1, "batch": 1, "update": 1, "call": 0, "load": 0} {
			require.Equal(t, want, total(func(s stats.Node) uint64 { return s.Latency[op].Count }), op)
		}
		require.Zero(t, total(func(s stats.Node) uint64 { return s.SlowOpsTotal + uint64(s.Replication.Lag) }))

		c.Crash(1)
		c.Settle()
		require.Equal(t, stats.Slots{Owned: 16384, Moves: given, Failovers: given}, slots())
	})
}
