package cache_test

import (
	"fmt"
	"runtime/debug"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// kilobytes returns n items of about a kilobyte each.
func kilobytes(prefix string, n int) map[string]string {
	items := map[string]string{}
	for i := range n {
		items[fmt.Sprint(prefix, i)] = strings.Repeat("v", 900)
	}
	return items
}

func TestSetMaxBytesShrinksAndGrowsARunningCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, cache := cluster[string](t, 2, shoal.CacheConfig{MaxBytes: 4 << 20})
		usage := func() (used, budget int64) { s := c.Node(0).Stats().Caches[0]; return s.Bytes, s.MaxBytes }
		require.NoError(t, cache(0).SetMany(t.Context(), kilobytes("a", 3000), shoal.WaitInSync()))
		require.NoError(t, cache(0).SetMaxBytes(1<<20))
		used, budget := usage()
		require.EqualValues(t, 1<<20, budget)
		require.LessOrEqual(t, used, budget)
		require.Greater(t, used, budget*3/4)
		require.ErrorIs(t, cache(0).Set(t.Context(), c.KeyOn(0, "big"), strings.Repeat("v", 2<<20)), shoal.ErrTooLarge)

		require.NoError(t, cache(0).SetMaxBytes(4<<20))
		c.Settle()
		require.NoError(t, cache(0).SetMany(t.Context(), kilobytes("b", 2000), shoal.WaitInSync()))
		used, _ = usage()
		require.Greater(t, used, int64(2<<20))

		require.ErrorContains(t, cache(0).SetMaxBytes(0), "positive")
		require.NoError(t, c.Node(0).Close())
		require.ErrorIs(t, cache(0).SetMaxBytes(1<<20), shoal.ErrClosed)
	})
}

func TestSetMaxBytesLosesNothingThatMayNotBeEvicted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, cache := cluster[string](t, 2, shoal.CacheConfig{MaxBytes: 2 << 20, Policy: evict.NoEviction})
		require.NoError(t, cache(0).SetMany(t.Context(), kilobytes("lasting", 500), shoal.WaitInSync()))
		require.NoError(t, cache(0).SetMany(t.Context(), kilobytes("brief", 1000), shoal.WaitInSync(), shoal.WithTTL(time.Minute)))
		require.ErrorIs(t, cache(1).SetMaxBytes(1<<20), shoal.ErrFull)
		s := c.Node(1).Stats().Caches[0]
		require.Equal(t, []any{int64(2 << 20), 1500}, []any{s.MaxBytes, s.Entries})

		pass(time.Minute)
		require.NoError(t, cache(1).SetMaxBytes(1<<20))
		require.ErrorIs(t, cache(0).SetMany(t.Context(), kilobytes("more", 2000)), shoal.ErrFull)
		c.Settle()
		c.Crash(0)
		for key := range kilobytes("lasting", 500) {
			_, err := cache(1).Get(t.Context(), key)
			require.NoError(t, err)
		}
	})
}

func TestBudgetsOverTheMemoryLimitDrawAWarning(t *testing.T) {
	const limit = 512 << 20
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(limit))
	synctest.Test(t, func(t *testing.T) {
		var log rig.Logbook
		node, err := shoal.New(shoal.Config{Logger: log.Warnings()})
		require.NoError(t, err)
		defer func() { require.NoError(t, node.Close()) }()
		first := declare[string](t, node, "first", shoal.CacheConfig{MaxBytes: limit / 2})
		declare[string](t, node, "second", shoal.CacheConfig{MaxBytes: limit / 2})
		require.NoError(t, node.Start(t.Context()))
		require.Contains(t, log.Take(), "GOMEMLIMIT")

		pass(time.Minute)
		require.NoError(t, first.SetMaxBytes(1<<20))
		require.Empty(t, log.Take())
		declare[string](t, node, "third", shoal.CacheConfig{MaxBytes: limit})
		require.Contains(t, log.Take(), "GOMEMLIMIT")
		require.NoError(t, first.SetMaxBytes(limit))
		require.Contains(t, log.Take(), "GOMEMLIMIT")
	})
}
