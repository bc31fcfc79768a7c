package cache_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func TestSetReplacesAndDeleteRemoves(t *testing.T) {
	fromEveryRole(t, shoal.CacheConfig{}, func(t *testing.T, c caller) {
		ctx, key := t.Context(), c.tag
		requireMiss(t, c.Cache, key)
		require.NoError(t, c.Delete(ctx, key), "an absent key")
		for _, value := range []string{"first", "", "third"} {
			require.NoError(t, c.Set(ctx, key, value, shoal.WriteOption{}))
			for range 5 { // enough for a near copy
				requireValue(t, c.Cache, key, value)
			}
		}
		require.NoError(t, c.Delete(ctx, key))
		requireMiss(t, c.Cache, key)
	})
}

func TestSetIfAbsentWritesOnlyWhereNoValueLives(t *testing.T) {
	fromEveryRole(t, shoal.CacheConfig{}, func(t *testing.T, c caller) {
		try := func(value string) bool {
			stored, err := c.SetIfAbsent(t.Context(), c.tag, value, shoal.WithTTL(time.Second))
			require.NoError(t, err)
			return stored
		}
		require.True(t, try("first"))
		pass(400 * time.Millisecond)
		require.False(t, try("second"))
		requireValue(t, c.Cache, c.tag, "first")
		requireTTL(t, c.Cache, c.tag, 600*time.Millisecond)
		pass(600 * time.Millisecond)
		require.True(t, try("third"))
		require.NoError(t, c.Delete(t.Context(), c.tag))
		require.True(t, try("fourth"))
		requireValue(t, c.Cache, c.tag, "fourth")
	})
}

func TestOptionsAndExpireSetTheDeadline(t *testing.T) {
	fromEveryRole(t, shoal.CacheConfig{TTL: time.Minute}, func(t *testing.T, c caller) {
		ctx, key := t.Context(), c.tag
		_, err := c.TTL(ctx, key)
		require.ErrorIs(t, err, shoal.ErrNotFound)
		require.ErrorIs(t, c.Expire(ctx, key, time.Hour), shoal.ErrNotFound)

		set := func(want time.Duration, opts ...shoal.WriteOption) {
			t.Helper()
			require.NoError(t, c.Set(ctx, key, "v", opts...))
			requireTTL(t, c.Cache, key, want)
		}
		set(time.Minute, shoal.KeepTTL())
		pass(time.Second)
		set(59*time.Second, shoal.KeepTTL())
		set(59*time.Second, shoal.KeepTTL(), shoal.WithTTL(time.Hour))
		set(time.Minute)
		set(time.Hour, shoal.WithTTL(time.Second), shoal.WithTTL(time.Hour))
		set(0, shoal.WithTTL(0))
		set(0, shoal.KeepTTL())

		for _, ttl := range []time.Duration{time.Hour, 0, time.Second} {
			require.NoError(t, c.Expire(ctx, key, ttl))
			requireTTL(t, c.Cache, key, ttl)
		}
		pass(time.Second - 1)
		for range 5 {
			requireValue(t, c.Cache, key, "v")
		}
		pass(1)
		requireMiss(t, c.Cache, key)
		require.ErrorIs(t, c.Expire(ctx, key, time.Hour), shoal.ErrNotFound, "an expired key stays dead")
		set(time.Hour, shoal.KeepTTL(), shoal.WithTTL(time.Hour))
	})
}

func TestBatchesLeaveOutMissesAndTakeOptions(t *testing.T) {
	fromEveryRole(t, shoal.CacheConfig{}, func(t *testing.T, c caller) {
		ctx, keys := t.Context(), append(numbered(c.tag, 3), numbered("spread", 30)...)
		require.NoError(t, c.SetMany(ctx, itemsOf(keys, "v"), shoal.WithTTL(time.Hour)))
		for _, key := range keys {
			requireTTL(t, c.Cache, key, time.Hour)
		}
		require.NoError(t, c.DeleteMany(ctx, []string{keys[0], "absent", keys[0], keys[1]}))
		got, err := c.GetMany(ctx, append([]string{"absent", keys[2], keys[2]}, keys...))
		require.NoError(t, err)
		require.Equal(t, itemsOf(keys[2:], "v"), got)

		require.NoError(t, c.SetMany(ctx, nil))
		require.NoError(t, c.DeleteMany(ctx, nil))
		got, err = c.GetMany(ctx, nil)
		require.NoError(t, err)
		require.Equal(t, map[string]string{}, got)
	})
}

func TestKeysAndDeletePrefixTakeThePrefixLiterally(t *testing.T) {
	fromEveryRole(t, shoal.CacheConfig{}, func(t *testing.T, c caller) {
		ctx, all := t.Context(), []string{"", "a", "a*", "a*b", "ab", "b", "\xff", "\xff\xff"}
		require.NoError(t, c.SetMany(ctx, itemsOf(all, "v")))
		require.NoError(t, c.Set(ctx, "a*expired", "v", shoal.WithTTL(time.Millisecond)))
		pass(time.Millisecond)
		require.Equal(t, all, keysOf(t, c.Cache, ""))
		require.Equal(t, []string{"a*", "a*b"}, keysOf(t, c.Cache, "a*"))

		require.NoError(t, c.DeletePrefix(ctx, "a*"))
		require.NoError(t, c.DeletePrefix(ctx, "\xff"))
		require.Equal(t, []string{"", "a", "ab", "b"}, keysOf(t, c.Cache, ""))
		require.NoError(t, c.DeletePrefix(ctx, ""))
		require.Empty(t, keysOf(t, c.Cache, ""))
	})
}

func TestCachesShareNoKeys(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, first := cluster[string](t, 2, shoal.CacheConfig{})
		second := rig.Cache[string](c, "others", shoal.CacheConfig{})
		keys := numbered("k", 20)
		require.NoError(t, first(0).SetMany(t.Context(), itemsOf(keys, "first")))
		require.NoError(t, second(1).SetMany(t.Context(), itemsOf(keys, "second")))
		require.NoError(t, second(0).DeletePrefix(t.Context(), ""))
		for _, key := range keys {
			requireValue(t, first(1), key, "first")
			requireMiss(t, second(1), key)
		}
	})
}

func TestMembersAndLocateAgreeOnEveryNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, _ := cluster[string](t, 3, shoal.CacheConfig{})
		members, slots := c.Node(0).Members(), 0
		require.Len(t, members, 3)
		for i, node := range c.Nodes() {
			require.Equal(t, members, node.Members())
			require.Equal(t, shoal.Member{Name: node.Name(), Addr: node.Addr(), Slots: node.Stats().Slots.Owned}, members[i])
			slots += members[i].Slots
			for _, key := range numbered("k", 50) {
				at := node.Locate(key)
				require.Equal(t, c.Node(0).Locate(key), at)
				require.Equal(t, shoal.Slot(key), at.Slot)
				require.Len(t, at.Replicas, 1)
				require.NotEqual(t, at.Owner, at.Replicas[0])
			}
		}
		require.Equal(t, 16384, slots)
	})
}
