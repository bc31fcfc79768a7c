package cache_test

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// logged starts a lone node whose warnings can be read.
func logged(t *testing.T) (*shoal.Node, *rig.Logbook) {
	t.Helper()
	log := new(rig.Logbook)
	node, err := shoal.New(shoal.Config{Logger: log.Warnings()})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, node.Close()) })
	require.NoError(t, node.Start(t.Context()))
	return node, log
}

func requireOneWarning(t *testing.T, log *rig.Logbook, parts ...string) {
	t.Helper()
	text := log.Take()
	require.Equal(t, 1, strings.Count(text, "\n"), text)
	for _, part := range parts {
		require.Contains(t, text, part)
	}
}

func TestADurationWithNoUnitWarnsOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node, log := logged(t)
		ctx := t.Context()
		type counts = *shoal.Cache[int64]
		one := func(context.Context) (int64, error) { return 1, nil }
		for call, use := range map[string]func(counts, time.Duration) error{
			"Set":         func(c counts, d time.Duration) error { return c.Set(ctx, "k", 1, shoal.WithTTL(d)) },
			"SetIfAbsent": func(c counts, d time.Duration) error { return errOf(c.SetIfAbsent(ctx, "k", 1, shoal.WithTTL(d))) },
			"SetMany": func(c counts, d time.Duration) error {
				return c.SetMany(ctx, map[string]int64{"k": 1}, shoal.WithTTL(d))
			},
			"Incr":         func(c counts, d time.Duration) error { return errOf(shoal.Incr(ctx, c, "k", 1, shoal.WithTTL(d))) },
			"Expire":       func(c counts, d time.Duration) error { return c.Expire(ctx, "k", d) },
			"GetAndExpire": func(c counts, d time.Duration) error { return errOf(c.GetAndExpire(ctx, "k", d)) },
			"GetOrLoad": func(c counts, d time.Duration) error {
				return errOf(c.GetOrLoad(ctx, d.String(), one, shoal.WithTTL(d)))
			},
			"GetOrLoadWith": func(c counts, d time.Duration) error {
				return errOf(c.GetOrLoadWith(ctx, d.String(), func(context.Context) (int64, []shoal.WriteOption, error) {
					return 1, []shoal.WriteOption{shoal.WithTTL(d)}, nil
				}))
			},
		} {
			cache := declare[int64](t, node, call, shoal.CacheConfig{})
			require.NoError(t, cache.Set(ctx, "k", 1))
			require.NoError(t, use(cache, 0))
			require.NoError(t, use(cache, time.Millisecond))
			require.Empty(t, log.Take())
			require.NoError(t, use(cache, 60))
			require.NoError(t, use(cache, 61))
			requireOneWarning(t, log, "cache="+call, "as in 60 * time.Second")
		}

		cache := declare[int64](t, node, name, shoal.CacheConfig{})
		require.NoError(t, cache.Set(ctx, "k", 1))
		require.NoError(t, cache.Expire(ctx, "k", -1))
		require.NoError(t, cache.Set(ctx, "k", 1, shoal.WithTTL(-time.Second)))
		require.Empty(t, log.Take())
		require.NoError(t, cache.Set(ctx, "k", 1, shoal.WithTTL(-1)))
		requireOneWarning(t, log, "KeepTTL()", "time.Second")

		fn, err := shoal.NewFunc(node, "f", func(*shoal.Tx, int) (int, error) { return 0, nil })
		require.NoError(t, err)
		for range 2 {
			require.NoError(t, errOf(fn.Call(ctx, []string{"k"}, 0, shoal.WithTTL(60))))
		}
		requireOneWarning(t, log, "function=f")
	})
}

func TestAnUnexportedFieldDrawsOneWarning(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		type account struct {
			Name           string
			balance, limit int
		}
		node, log := logged(t)
		cache := declare[[]account](t, node, name, shoal.CacheConfig{})
		require.NoError(t, cache.Set(t.Context(), "k", []account{{"ada", 1, 2}}))
		requireOneWarning(t, log, "account.balance", "account.limit")
		declare[struct{ At time.Time }](t, node, "times", shoal.CacheConfig{})
		require.Empty(t, log.Take())
	})
}

func TestKeysThatCrowdOneSlotDrawOneWarning(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		type tenant struct{ Region, Name string }
		type key struct {
			Tenant tenant
			ID     int
		}
		node, log := logged(t)
		cache := declare[int](t, node, name, shoal.CacheConfig{})
		for i := range 10_000 {
			require.NoError(t, cache.Set(t.Context(), fmt.Sprintf("cart:{%d}:%d", i/100, i), i))
		}
		pass(3 * time.Second)
		require.Empty(t, log.Take())
		for i := range 3000 {
			require.NoError(t, cache.Set(t.Context(), fmt.Sprint(key{tenant{"eu", "acme"}, i}), i))
		}
		pass(3 * time.Second)
		requireOneWarning(t, log, `hash_tag="{eu acme"`)
	})
}

func TestPrintingAConfigHidesItsSecrets(t *testing.T) {
	cfg := shoal.Config{Name: "here", Secrets: []string{"hunter2"}}
	var out strings.Builder
	for _, v := range []any{cfg, &cfg, []shoal.Config{cfg}, struct{ Cache shoal.Config }{cfg}} {
		for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%d"} {
			fmt.Fprintf(&out, verb+"\n", v)
		}
	}
	for _, handler := range []slog.Handler{slog.NewTextHandler(&out, nil), slog.NewJSONHandler(&out, nil)} {
		slog.New(handler).Info("starting", "value", cfg, "pointer", &cfg)
	}
	require.NotContains(t, out.String(), "hunter2")
	for line := range strings.Lines(out.String()) {
		require.Contains(t, line, "here")
	}
	require.Contains(t, out.String(), `shoal.Config{Name:"here"`)
	require.Equal(t, "hunter2", cfg.Secrets[0])
}

func TestWaitingForMoreReplicasThanCopiesAllowsFailsAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[string](t, 3, shoal.CacheConfig{})
		key := placed(c, "k")
		for i, role := range roles() {
			start := time.Now()
			err := on(i).Set(t.Context(), key, role, shoal.WaitReplicas(2))
			require.ErrorIs(t, err, shoal.ErrUnknownOutcome)
			require.ErrorContains(t, err, "Config.Copies")
			require.Less(t, time.Since(start), 100*time.Millisecond)
			require.EqualValues(t, 1, figures(c.Node(i)).Writes)
		}
		c.Crash(owner)
		requireValue(t, on(replica), key, "outsider")
	})
}
