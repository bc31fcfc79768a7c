package messages_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func watch[V any](t *testing.T, cache *shoal.Cache[V], prefix string) *tape[shoal.Event] {
	return record[shoal.Event](t)(cache.Watch(t.Context(), prefix))
}

// byKey gives each key's events as words.
func byKey(events []shoal.Event) map[string]string {
	words := map[string]string{}
	for _, e := range events {
		words[e.Key] = strings.TrimSpace(words[e.Key] + " " + e.Kind.String())
	}
	return words
}

func threeCopies(cfg *shoal.Config) { cfg.Copies = 3 }

func TestEachChangeIsReportedOnceWithItsReason(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		cache, ctx := rig.Cache[int64](c.Cluster, "cache", shoal.CacheConfig{NegativeTTL: time.Second}), t.Context()
		swap := make([]*shoal.Func[int, int], 3)
		for i := range swap {
			var err error
			swap[i], err = shoal.NewFunc(c.Node(i), "swap", func(tx *shoal.Tx, _ int) (int, error) {
				if err := cache(i).In(tx).Delete(tx.Keys()[0]); err != nil {
					return 0, err
				}
				return 0, cache(i).In(tx).Set(tx.Keys()[1], 1)
			})
			require.NoError(t, err)
		}
		tp, k := watch(t, cache(0), "k:"), cache(1)
		must := func(_ any, err error) { t.Helper(); require.NoError(t, err) }
		for _, key := range []string{"k:deleted", "k:taken", "k:retimed", "k:ended", "k:prefix:1", "k:prefix:2", "k:{f}from", "unwatched"} {
			must(nil, k.Set(ctx, key, 1))
		}
		must(nil, rig.Cache[int64](c.Cluster, "another cache", shoal.CacheConfig{})(1).Set(ctx, "k:elsewhere", 1))
		must(nil, k.Set(ctx, "k:tagged", 1, shoal.WithTags("tag")))
		must(nil, k.Set(ctx, "k:brief", 1, shoal.WithTTL(time.Second)))
		must(nil, k.Set(ctx, "k:replaced late", 1, shoal.WithTTL(time.Millisecond)))
		pass(2 * time.Millisecond)
		must(nil, k.Set(ctx, "k:replaced late", 2))
		must(k.SetIfAbsent(ctx, "k:deleted", 2))
		must(nil, k.Delete(ctx, "k:deleted"))
		must(nil, k.Delete(ctx, "k:never there"))
		must(k.GetAndDelete(ctx, "k:taken"))
		must(k.GetAndExpire(ctx, "k:retimed", time.Hour))
		must(nil, k.Expire(ctx, "k:retimed", time.Second))
		must(nil, k.Expire(ctx, "k:ended", -time.Second))
		must(nil, k.DeletePrefix(ctx, "k:prefix:"))
		must(nil, k.DeleteTag(ctx, "tag"))
		must(shoal.Incr(ctx, k, "k:counter", 1))
		must(swap[1].Call(ctx, []string{"k:{f}from", "k:{f}to"}, 0))
		must(k.GetOrLoad(ctx, "k:loaded", func(context.Context) (int64, error) { return 1, nil }))
		_, err := k.GetOrLoad(ctx, "k:not in the source", func(context.Context) (int64, error) { return 0, shoal.ErrNotFound })
		require.ErrorIs(t, err, shoal.ErrNotFound)
		pass(4 * failAfter)
		require.Equal(t, map[string]string{
			"k:deleted": "set delete", "k:taken": "set delete", "k:retimed": "set expire", "k:ended": "set delete",
			"k:prefix:1": "set delete", "k:prefix:2": "set delete", "k:tagged": "set delete", "k:{f}from": "set delete", "k:{f}to": "set",
			"k:brief": "set expire", "k:replaced late": "set expire set", "k:counter": "set", "k:loaded": "set",
		}, byKey(tp.take()))
	}, threeCopies)
}

func TestExpiryIsReportedWithinASecond(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		cache := rig.Cache[int](c.Cluster, "cache", shoal.CacheConfig{TTL: time.Minute})
		require.NoError(t, cache(0).Set(t.Context(), "key", 1))
		start := time.Now()
		events, err := cache(1).Watch(t.Context(), "")
		require.NoError(t, err)
		require.Equal(t, shoal.Event{Kind: shoal.EventExpire, Key: "key"}, <-events)
		require.InDelta(t, 60.49, time.Since(start).Seconds(), 0.5)
	})
}

func TestEvictedKeysAreExactlyThoseThatHaveGone(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		cache := rig.Cache[int](c.Cluster, "cache", shoal.CacheConfig{MaxEntries: 100, DisableNear: true})
		cache(1)
		cache(2)
		c.Settle()
		tp := watch(t, cache(0), "")
		for n := range 400 {
			require.NoError(t, cache(n%3).Set(t.Context(), fmt.Sprint(n), n))
		}
		c.Settle()
		got, evicted := byKey(tp.take()), 0
		for n := range 400 {
			want := "set"
			if _, err := cache(0).Get(t.Context(), fmt.Sprint(n)); err != nil {
				want, evicted = "set evict", evicted+1
			}
			require.Equal(t, want, got[fmt.Sprint(n)], "key %d", n)
		}
		require.GreaterOrEqual(t, evicted, 250)
	})
}

func TestMovingSlotsRaisesNoEventAndHidesNone(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		cache, want := rig.Cache[int](c.Cluster, "cache", shoal.CacheConfig{}), map[string]string{}
		for n := range 100 {
			require.NoError(t, cache(0).Set(t.Context(), fmt.Sprint("resting", n), n))
		}
		tp, writer := watch(t, cache(0), ""), cache(0)
		// Expiries fall due all through the moves.
		stop := repeat(t, func(ctx context.Context, n int) error {
			items := map[string]int{}
			for i := range 4 {
				key := fmt.Sprint(n, "-", i)
				items[key], want[key] = n, "set expire"
			}
			return writer.SetMany(ctx, items, shoal.WithTTL(time.Duration(1+n%40)*3*time.Millisecond))
		})
		pass(300 * time.Millisecond)
		c.Join()
		c.Join()
		c.Settle()
		c.Leave(1)
		c.Leave(2)
		stop()
		pass(4 * failAfter)
		got := byKey(tp.take())
		require.Len(t, got, len(want))
		for key, words := range got {
			require.Equal(t, want[key], words, "key %q", key)
		}
	})
}

func TestEvictionByAReplicaThatThenTakesOverIsReported(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		cache, key := rig.Cache[int](c.Cluster, "cache", shoal.CacheConfig{}), c.KeyOn(0, "key")
		require.NoError(t, cache(0).Set(t.Context(), key, 1, shoal.WaitInSync()))
		tp := watch(t, cache(1), "")
		c.Net.Delay(c.Host(0), c.Host(1), 10*time.Millisecond)
		c.Net.Delay(c.Host(1), c.Host(0), 10*time.Millisecond)
		left := make(chan struct{})
		go func() { defer close(left); c.Leave(0) }()
		for rig.Owns(c.Node(0), key) { // until it has made its offer
			pass(time.Millisecond)
		}
		require.True(t, rig.Evict(c.Node(1), "cache", key))
		<-left
		pass(time.Second)
		require.Equal(t, map[string]string{key: "evict"}, byKey(tp.take()))
	})
}

func TestWatchMendsAfterACrashAndSaysSo(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		cache, key := rig.Cache[int](c.Cluster, "cache", shoal.CacheConfig{}), c.KeyOn(0, "key")
		require.NoError(t, cache(1).Set(t.Context(), key, 1, shoal.WithTTL(5*time.Second), shoal.WaitReplicas(1)))
		tp := watch(t, cache(1), "")
		c.Crash(0)
		pass(6 * time.Second)
		got := tp.take()
		require.Equal(t, shoal.Event{Kind: shoal.EventGap}, got[0])
		require.Equal(t, shoal.Event{Kind: shoal.EventExpire, Key: key}, got[len(got)-1])
		require.Equal(t, "expire", byKey(got)[key])
	})
}
