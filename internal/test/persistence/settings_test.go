package persistence_test

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/disk/disktest"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// fromLogAndSnapshot runs test twice. Its save writes a snapshot the second time.
func fromLogAndSnapshot(t *testing.T, test func(t *testing.T, f *fleet, save func())) {
	t.Run("log", func(t *testing.T) {
		withFleet(t, 1, func(t *testing.T, f *fleet) { test(t, f, func() {}) })
	})
	t.Run("snapshot", func(t *testing.T) {
		withFleet(t, 1, func(t *testing.T, f *fleet) { test(t, f, func() { f.snapshot(0) }) })
	})
}

func TestTimeRunsOnWhileANodeIsDown(t *testing.T) {
	fromLogAndSnapshot(t, func(t *testing.T, f *fleet, save func()) {
		ctx := t.Context()
		f.start(0)
		f.set(0, map[string]string{"forever": "v", "replaced": "older", "shortened": "v"})
		f.set(0, map[string]string{"short": "v", "replaced": "v", "extended": "v"}, shoal.WithTTL(time.Minute))
		f.set(0, map[string]string{"long": "v"}, shoal.WithTTL(3*time.Hour))
		f.set(0, map[string]string{"longest": "v"}, shoal.WithTTL(math.MaxInt64))
		require.NoError(t, f.values(0).Expire(ctx, "shortened", time.Minute))
		require.NoError(t, f.values(0).Expire(ctx, "extended", 2*time.Hour))
		save()
		f.stop(killed, 0)
		time.Sleep(time.Hour)
		f.start(0)

		require.ElementsMatch(t, []string{"forever", "long", "longest", "extended"}, slices.Collect(maps.Keys(f.content(0))))
		for key, want := range map[string]time.Duration{"forever": 0, "long": 2 * time.Hour, "extended": time.Hour} {
			ttl, err := f.values(0).TTL(ctx, key)
			require.NoError(t, err)
			require.InDelta(t, want, ttl, float64(time.Second), key)
		}
		ttl, err := f.values(0).TTL(ctx, "longest")
		require.NoError(t, err)
		require.Greater(t, ttl, 200*365*24*time.Hour)
	})
}

func TestStaleValuesAreServedOnlyForWhatIsLeftOfStaleFor(t *testing.T) {
	withFleet(t, 1, func(t *testing.T, f *fleet) {
		errDown := errors.New("the source is down")
		load := func(value string, err error) (string, error) {
			return f.values(0).GetOrLoad(t.Context(), "k", func(context.Context) (string, error) { return value, err })
		}
		f.cache = shoal.CacheConfig{TTL: time.Minute, StaleFor: time.Hour, Jitter: -1}
		f.start(0)
		_, err := load("v", nil)
		require.NoError(t, err)
		f.snapshot(0)
		f.stop(killed, 0)

		time.Sleep(time.Hour + time.Minute - time.Second)
		f.start(0)
		got, err := load("", errDown)
		require.NoError(t, err)
		require.Equal(t, "v", got)
		time.Sleep(2 * time.Second)
		_, err = load("", errDown)
		require.ErrorIs(t, err, errDown)
	})
}

func TestASmallerBudgetKeepsWhatFitsAndNoOldValue(t *testing.T) {
	for _, policy := range []evict.Policy{evict.Adaptive, evict.AllKeysLRU, evict.VolatileTTL, evict.NoEviction} {
		t.Run(policy.String(), func(t *testing.T) {
			withFleet(t, 1, func(t *testing.T, f *fleet) {
				const budget = 100 << 10
				f.cache.Policy = policy
				f.start(0)
				f.set(0, items("k", 1000, "old"))
				f.snapshot(0)
				latest := f.set(0, items("k", 1000, strings.Repeat("new", 100)))
				f.stop(killed, 0)
				f.cache.MaxBytes = budget
				f.start(0)

				used := f.node(0).Stats().Caches[0].Bytes
				require.LessOrEqual(t, used, int64(budget))
				require.Greater(t, used, int64(budget/2))
				require.Equal(t, policy == evict.VolatileTTL || policy == evict.NoEviction, strings.Contains(f.log.Take(), "raise MaxBytes"))
				for key, value := range f.content(0) {
					require.Equal(t, latest[key], value)
				}
			})
		})
	}
}

// A snapshot may hold both an entry that was deleted during its walk and the one
// that took its room, so it can be larger than the cache ever was.
func TestAFullCacheThatNeverEvictsComesBackWhole(t *testing.T) {
	withFleet(t, 1, func(t *testing.T, f *fleet) {
		const n = 1000
		f.cache = shoal.CacheConfig{Policy: evict.NoEviction, MaxEntries: n}
		f.start(0)
		value := strings.Repeat("v", 500)
		want := f.set(0, items("k", n, value))
		bySlot := func(a, b string) int { return shoal.Slot(a) - shoal.Slot(b) }
		walked := slices.SortedFunc(maps.Keys(want), bySlot)[:50]
		ahead := slices.SortedFunc(maps.Keys(items("new", n, "")), bySlot)[n*3/4:][:50]

		f.duringSnapshot(0, func() {
			require.NoError(t, f.values(0).DeleteMany(t.Context(), walked))
			for i, key := range ahead {
				delete(want, walked[i])
				maps.Copy(want, f.set(0, map[string]string{key: value}))
			}
		})
		f.stop(killed, 0)
		f.start(0)
		requireSame(t, want, f.content(0))
	})
}

// duringSnapshot runs fn while a snapshot is stuck partway through its walk.
func (f *fleet) duringSnapshot(m int, fn func()) {
	f.t.Helper()
	stuck, release, done := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	free := sync.OnceFunc(func() { close(release) })
	defer free()
	writes := 0
	f.disks[m].SetHook(func(op disktest.Op, path string) error {
		if op == disktest.Write && strings.HasSuffix(path, ".tmp") {
			if writes++; writes == 2 { // the first may be the header
				close(stuck)
				<-release
			}
		}
		return nil
	})
	go func() { done <- f.node(m).Snapshot(rig.Context(f.t)) }()
	<-stuck
	fn()
	free()
	require.NoError(f.t, <-done)
}

func TestShardsMayChangeAtARestart(t *testing.T) {
	withFleet(t, 1, func(t *testing.T, f *fleet) {
		want := map[string]string{}
		for round, shards := range []int{4, 1, 7} {
			f.config = func(cfg *shoal.Config) { cfg.Shards = shards }
			f.start(0)
			require.Len(t, f.node(0).Stats().Executors, shards)
			requireSame(t, want, f.content(0))
			f.snapshot(0)
			want = union(want, f.set(0, items(strings.Repeat("k", round+1), 200, "v")))
			f.stop(killed, 0)
		}
	})
}

func TestACacheThatIsNotDeclaredKeepsItsEntries(t *testing.T) {
	fromLogAndSnapshot(t, func(t *testing.T, f *fleet, save func()) {
		f.setup = func(int, *shoal.Node) {}
		f.start(0)
		want := f.set(0, items("k", 200, "v")) // declared after Start
		f.stop(killed, 0)
		f.start(0)
		save()
		f.stop(killed, 0)
		f.start(0)
		requireSame(t, want, f.content(0))
	})
}
