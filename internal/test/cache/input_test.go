package cache_test

import (
	"context"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

const (
	longestKey   = 1<<16 - 1
	largestValue = 32 << 20
)

func TestAnyKeyWorksFromAnyNodeAndSurvivesACrash(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[string](t, 3, shoal.CacheConfig{})
		ctx := t.Context()
		keys := []string{
			"", " ", "a\nb", "a\r\n", "\x00", "a\x00", "a", "A", "\xff\xfe", "é", "e\u0301", "{}", "{", "}{", "{{a}}", "%s",
			strings.Repeat("k", longestKey), strings.Repeat("k", longestKey-1) + "\x00",
		}
		want := map[string]string{}
		for i := range 3 {
			for _, key := range keys {
				require.NoError(t, on(i).Delete(ctx, key))
				stored, err := on(i).SetIfAbsent(ctx, key, "old")
				require.NoError(t, err)
				require.True(t, stored)
				want[key] = key + roles()[i]
				require.NoError(t, on(i).Set(ctx, key, want[key]))
				require.NoError(t, on(i).Expire(ctx, key, time.Hour))
				for read := range 12 {
					requireValue(t, on(read%3), key, want[key])
				}
			}
			require.Equal(t, slices.Sorted(maps.Keys(want)), keysOf(t, on(i), ""))
		}
		require.NoError(t, on(1).SetMany(ctx, want, shoal.WaitReplicas(1)))
		c.Crash(0)
		c.Settle()
		got, err := on(2).GetMany(ctx, keys)
		require.NoError(t, err)
		require.Equal(t, want, got)
	})
}

func TestABatchMayHold100000Keys(t *testing.T) {
	rig.Bulky(t)
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[string](t, 3, shoal.CacheConfig{})
		ctx, keys := t.Context(), numbered("key:", 100_000)
		items := make(map[string]string, len(keys))
		for _, key := range keys {
			items[key] = key[4:]
		}
		require.NoError(t, on(0).SetMany(ctx, items))
		got, err := on(1).GetMany(ctx, keys)
		require.NoError(t, err)
		require.True(t, maps.Equal(items, got), "%d keys came back", len(got))
		require.NoError(t, on(2).DeleteMany(ctx, keys))
		c.Settle()
		require.Zero(t, sum(c, ownedEntries)+sum(c, replicaEntries))
	})
}

func TestABatchTakesOneRoundTripToAllItsOwners(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[string](t, 4, shoal.CacheConfig{DisableNear: true})
		const delay = 20 * time.Millisecond
		for i := 1; i < 4; i++ {
			c.Net.Delay(c.Host(0), c.Host(i), delay)
		}
		ctx, keys := t.Context(), numbered("k", 1000)
		for _, batch := range []func() error{
			func() error { return on(0).SetMany(ctx, itemsOf(keys, "v")) },
			func() error { return errOf(on(0).GetMany(ctx, keys)) },
			func() error { return on(0).DeleteMany(ctx, keys) },
		} {
			start := time.Now()
			require.NoError(t, batch())
			require.Equal(t, delay, time.Since(start))
		}
	})
}

func TestPastALimitNothingChanges(t *testing.T) {
	rig.Bulky(t)
	longKey, hugeValue := strings.Repeat("k", longestKey+1), strings.Repeat("v", largestValue+1)
	const budget = 1 << 20
	fromEveryRole(t, shoal.CacheConfig{MaxBytes: budget}, func(t *testing.T, c caller) {
		ctx, keys := t.Context(), append(numbered("k", 20), c.tag)
		require.NoError(t, c.SetMany(ctx, itemsOf(keys, "old")))
		refused := func(err error) {
			t.Helper()
			require.ErrorIs(t, err, shoal.ErrTooLarge)
			require.Less(t, len(err.Error()), 400, "the error repeats the input")
		}
		batchWith := func(key, value string) map[string]string {
			items := itemsOf(keys, "new")
			items[key] = value
			return items
		}
		for _, call := range keyedCalls(c.Cache, longKey) {
			refused(call(ctx))
		}
		refused(c.SetMany(ctx, batchWith(longKey, "v")))
		refused(c.DeleteMany(ctx, append(slices.Clone(keys), longKey)))
		for _, value := range []string{hugeValue, hugeValue[:budget]} {
			refused(c.Set(ctx, c.tag, value))
			refused(errOf(c.SetIfAbsent(ctx, c.tag+"new", value)))
			refused(c.SetMany(ctx, batchWith(c.tag, value)))
			refused(errOf(c.Update(ctx, c.tag, func(string, bool) (string, error) { return value, nil })))
		}
		got, err := c.GetMany(ctx, keysOf(t, c.Cache, ""))
		require.NoError(t, err)
		require.Equal(t, itemsOf(keys, "old"), got)
	})
}

func TestTheLargestValueUnderTheLongestKeyCrossesTheCluster(t *testing.T) {
	rig.Bulky(t)
	synctest.Test(t, func(t *testing.T) {
		c, on := cluster[string](t, 3, shoal.CacheConfig{DisableNear: true})
		tag := "{" + placed(c, "tag") + "}"
		key, value := tag+strings.Repeat("k", longestKey-len(tag)), strings.Repeat("0123456789abcdef", largestValue/16)
		require.NoError(t, on(outsider).SetMany(t.Context(), map[string]string{key: value, tag: "small"}, shoal.WaitReplicas(1)))
		got, err := on(outsider).GetMany(t.Context(), []string{key, tag})
		require.NoError(t, err)
		require.True(t, got[key] == value && got[tag] == "small")

		c.Crash(owner)
		survivor, err := on(replica).Get(t.Context(), key)
		require.NoError(t, err)
		require.True(t, survivor == value)
	})
}

func TestTheSizeLimitAppliesToTheEncoding(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, raw := cluster[[]byte](t, 1, shoal.CacheConfig{})
		lists := rig.Cache[[][]byte](c, "lists", shoal.CacheConfig{})
		value := make([]byte, largestValue+1)
		require.ErrorIs(t, raw(0).Set(t.Context(), "k", value), shoal.ErrTooLarge)
		require.NoError(t, raw(0).Set(t.Context(), "k", value[1:]))
		require.ErrorIs(t, lists(0).Set(t.Context(), "k", [][]byte{value[1:]}), shoal.ErrTooLarge)
	})
}

func errOf[T any](_ T, err error) error { return err }

type calls map[string]func(context.Context) error

// keyedCalls returns every call that names a key.
func keyedCalls(c *shoal.Cache[string], key string) calls {
	return calls{
		"Get":         func(ctx context.Context) error { return errOf(c.Get(ctx, key)) },
		"Set":         func(ctx context.Context) error { return c.Set(ctx, key, "new") },
		"SetIfAbsent": func(ctx context.Context) error { return errOf(c.SetIfAbsent(ctx, key, "new")) },
		"Delete":      func(ctx context.Context) error { return c.Delete(ctx, key) },
		"TTL":         func(ctx context.Context) error { return errOf(c.TTL(ctx, key)) },
		"Expire":      func(ctx context.Context) error { return c.Expire(ctx, key, -1) },
		"GetMany":     func(ctx context.Context) error { return errOf(c.GetMany(ctx, []string{key})) },
		"SetMany":     func(ctx context.Context) error { return c.SetMany(ctx, map[string]string{key: "new"}) },
		"DeleteMany":  func(ctx context.Context) error { return c.DeleteMany(ctx, []string{key}) },
		"Update": func(ctx context.Context) error {
			return errOf(c.Update(ctx, key, func(string, bool) (string, error) { return "new", nil }))
		},
		"GetOrLoad": func(ctx context.Context) error {
			return errOf(c.GetOrLoad(ctx, key, func(context.Context) (string, error) { return "new", nil }))
		},
		"GetOrLoadMany": func(ctx context.Context) error {
			return errOf(c.GetOrLoadMany(ctx, []string{key}, func(_ context.Context, keys []string) (map[string]string, error) {
				return itemsOf(keys, "new"), nil
			}))
		},
	}
}

// allCalls adds the calls that take a prefix.
func allCalls(c *shoal.Cache[string], key string) calls {
	all := keyedCalls(c, key)
	all["DeletePrefix"] = func(ctx context.Context) error { return c.DeletePrefix(ctx, "") }
	all["Keys"] = func(ctx context.Context) (err error) {
		for _, err = range c.Keys(ctx, "") {
			if err != nil {
				break
			}
		}
		return err
	}
	return all
}
