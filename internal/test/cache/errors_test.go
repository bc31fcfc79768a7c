package cache_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
)

func sentinels() []error {
	return []error{
		shoal.ErrNotFound, shoal.ErrClosed, shoal.ErrTooLarge, shoal.ErrFull, shoal.ErrDecode, shoal.ErrCrossSlot,
		shoal.ErrUnknownFunc, shoal.ErrUnavailable, shoal.ErrNoQuorum, shoal.ErrNoReplicas, shoal.ErrUnknownOutcome,
	}
}

// assertOnly checks that err matches want, and no other error of the package.
func assertOnly(t *testing.T, err, want error, call string) {
	t.Helper()
	for _, sentinel := range sentinels() {
		assert.Equal(t, errors.Is(sentinel, want), errors.Is(err, sentinel), "%s gave %q; matched against %q", call, err, sentinel)
	}
}

func TestErrClosedSaysWhy(t *testing.T) {
	bubble(t, "before Start", func(t *testing.T) {
		node := newNode(t, shoal.Config{})
		requireClosed(t, node, declare[string](t, node, name, shoal.CacheConfig{}), "k", "call Start")
	})
	stops := map[string]func(*shoal.Node) error{
		"Close":    (*shoal.Node).Close,
		"Shutdown": func(n *shoal.Node) error { return n.Shutdown(context.Background()) },
	}
	for how, stop := range stops {
		bubble(t, "a lone node after "+how, func(t *testing.T) {
			node, cache := lone[string](t, shoal.CacheConfig{})
			require.NoError(t, cache.Set(t.Context(), "k", "v"))
			require.NoError(t, stop(node))
			require.NoError(t, node.Close())
			requireClosed(t, node, cache, "k", how+" was called")
			require.ErrorIs(t, node.Start(t.Context()), shoal.ErrClosed)
			require.ErrorIs(t, errOf(shoal.NewCache[int](node, "late", shoal.CacheConfig{})), shoal.ErrClosed)
		})
		bubble(t, "a node with a near copy after "+how, func(t *testing.T) {
			c, on := cluster[string](t, 3, shoal.CacheConfig{})
			key := placed(c, "k")
			require.NoError(t, on(owner).Set(t.Context(), key, "v"))
			heat(t, c.Node(outsider), on(outsider), key)
			require.NoError(t, stop(c.Node(outsider)))
			requireClosed(t, c.Node(outsider), on(outsider), key, how+" was called")
		})
	}
}

func requireClosed(t *testing.T, node *shoal.Node, cache *shoal.Cache[string], key, text string) {
	all := allCalls(cache, key)
	all["WaitSettled"] = node.WaitSettled
	all["Ready"] = func(context.Context) error { return node.Ready() }
	for call, run := range all {
		err := run(t.Context())
		assertOnly(t, err, shoal.ErrClosed, call)
		assert.ErrorContains(t, err, text, call)
	}
}

func TestAnEndedContextStopsEveryCallBeforeItActs(t *testing.T) {
	fromEveryRole(t, shoal.CacheConfig{}, func(t *testing.T, c caller) {
		require.NoError(t, c.Set(t.Context(), c.tag, "old"))
		cancelled, cancel := context.WithCancel(t.Context())
		cancel()
		late, cancel := context.WithDeadline(t.Context(), time.Now().Add(-time.Second))
		defer cancel()
		for _, ctx := range []context.Context{cancelled, late} {
			for call, run := range allCalls(c.Cache, c.tag) {
				err := run(ctx)
				assert.ErrorIs(t, err, ctx.Err(), call)
				assert.NotErrorIs(t, err, shoal.ErrUnknownOutcome, call)
				requireValue(t, c.Cache, c.tag, "old")
			}
		}
	})
}

func TestASilentOwnerEndsACallWithItsContext(t *testing.T) {
	const limit = 100 * time.Millisecond
	ends := map[string]struct {
		begin func(context.Context) (context.Context, context.CancelFunc)
		cause error
		after time.Duration
	}{
		"deadline": {func(ctx context.Context) (context.Context, context.CancelFunc) {
			return context.WithTimeout(ctx, 3*limit)
		}, context.DeadlineExceeded, 3 * limit},
		"cancellation": {func(ctx context.Context) (context.Context, context.CancelFunc) {
			ctx, cancel := context.WithCancel(ctx)
			time.AfterFunc(limit/2, cancel)
			return ctx, cancel
		}, context.Canceled, limit / 2},
		"Timeout": {context.WithCancel, context.DeadlineExceeded, limit},
	}
	wants := map[string]error{
		"Get": shoal.ErrUnavailable, "TTL": shoal.ErrUnavailable, "GetMany": shoal.ErrUnavailable, "Keys": shoal.ErrUnavailable,
		"Update": shoal.ErrUnavailable, "Set": shoal.ErrUnknownOutcome, "SetIfAbsent": shoal.ErrUnknownOutcome,
		"Delete": shoal.ErrUnknownOutcome, "Expire": shoal.ErrUnknownOutcome, "SetMany": shoal.ErrUnknownOutcome,
		"DeleteMany": shoal.ErrUnknownOutcome,
	}
	for title, end := range ends {
		bubble(t, title, func(t *testing.T) {
			c := rig.New(t, 2, testcluster.Options{Config: func(_ int, cfg *shoal.Config) {
				cfg.Timeout, cfg.FailAfter = limit, time.Minute
			}})
			all := allCalls(rig.Cache[string](c, name, shoal.CacheConfig{})(1), c.KeyOn(0, "k"))
			synctest.Wait()
			c.Net.Cut(c.Host(0), c.Host(1))
			for call, want := range wants {
				ctx, cancel := end.begin(t.Context())
				start := time.Now()
				err := all[call](ctx)
				cancel()
				assertOnly(t, err, want, call)
				assert.ErrorIs(t, err, end.cause, call)
				assert.InDelta(t, end.after, time.Since(start), float64(limit/10), call)
			}
		})
	}
}

func TestRefusalsMatchFromEveryNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[string](t, 3, shoal.CacheConfig{})
		ctx, key := t.Context(), placed(c, "k")
		for i := range 3 {
			assertOnly(t, errOf(on(i).Get(ctx, key)), shoal.ErrNotFound, "Get")
		}
		for i := 2; i >= 0; i-- {
			f, err := shoal.NewFunc(c.Node(i), "nothing", func(*shoal.Tx, int) (int, error) { return 0, nil })
			require.NoError(t, err)
			assertOnly(t, errOf(f.Call(ctx, []string{"a", "b"}, 0)), shoal.ErrCrossSlot, "Call")
			if i != owner {
				assertOnly(t, errOf(f.Call(ctx, []string{key}, 0)), shoal.ErrUnknownFunc, "Call")
			}
			assertOnly(t, on(i).Set(ctx, key, "v", shoal.WaitReplicas(2)), shoal.ErrUnknownOutcome, "Set")
		}
	})
}

func TestTooFewPeersRefuseWritesAndApplyNothing(t *testing.T) {
	for want, tweak := range map[error]func(int, *shoal.Config){
		shoal.ErrNoQuorum:   func(_ int, cfg *shoal.Config) { cfg.Quorum = 2 },
		shoal.ErrNoReplicas: func(_ int, cfg *shoal.Config) { cfg.MinReplicas = 1 },
	} {
		synctest.Test(t, func(t *testing.T) {
			c := rig.New(t, 0, testcluster.Options{Config: tweak})
			cache := rig.Cache[string](c, name, shoal.CacheConfig{})(c.Join())
			all := keyedCalls(cache, "k")
			for _, call := range []string{"Set", "SetIfAbsent", "Delete", "SetMany", "DeleteMany", "Update"} {
				assertOnly(t, all[call](t.Context()), want, call)
			}
			c.Join()
			c.Settle()
			requireMiss(t, cache, "k")
			require.NoError(t, cache.Set(t.Context(), "k", "v"))
		})
	}
}
