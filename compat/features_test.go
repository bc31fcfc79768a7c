package compat_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/compat/testdata/worker"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// local is a node of today's in the test's own process, where it can use what the
// worker may not. It shares the worker's cache of counters.
type local struct {
	*shoal.Node
	counters *shoal.Cache[int64]
	log      rig.Logbook
}

func startLocal(t *testing.T, cfg shoal.Config, cache shoal.CacheConfig) *local {
	l := &local{}
	cfg.Secrets, cfg.FailAfter, cfg.Timeout, cfg.Logger = []string{"a secret that both versions know"}, 10*time.Second, worker.Patience, l.log.Warnings()
	var err error
	l.Node, err = shoal.New(cfg)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, l.Close()) })
	l.counters, err = shoal.NewCache[int64](l.Node, "counters", cache)
	require.NoError(t, err)
	require.NoError(t, l.Start(t.Context()))
	return l
}

// settleWith waits until l and one released node are at rest.
func (l *local) settleWith(t *testing.T, old *node) {
	await(t, "the nodes to meet", func() bool { return len(l.Members()) == 2 && old.stats().Members == 2 })
	old.do(request{Op: "settle"})
	require.NoError(t, l.WaitSettled(rig.Context(t)))
}

func (l *local) keyOn(owner string) (key string) {
	for i := 0; key == "" || l.Locate(key).Owner != owner; i++ {
		key = fmt.Sprint("key-", i)
	}
	return key
}

func TestAReleasedNodeThatJoinsHoldsNoTaggedEntryUntilNobodyElseIsLeft(t *testing.T) {
	ctx, l := t.Context(), startLocal(t, shoal.Config{Name: "today", Addr: loopback}, shoal.CacheConfig{})
	tagged, plain := numbered("tagged-", 200), numbered("plain-", 2000)
	require.NoError(t, l.counters.SetMany(ctx, tagged, shoal.WithTags("t")))
	require.NoError(t, l.counters.SetMany(ctx, plain))
	old := start(t, released, shoal.Config{Addr: loopback}, []*node{{addr: l.Addr()}})
	l.settleWith(t, old)
	for key, n := range tagged {
		require.Equal(t, l.Name(), l.Locate(key).Owner)
		require.Empty(t, l.Locate(key).Replicas)
		require.Equal(t, n+1, old.do(request{Op: "incr", Key: key, N: 1}).N)
	}

	for _, key := range []string{l.keyOn(l.Name()), l.keyOn(old.name)} {
		err := l.counters.Set(ctx, key, 1, shoal.WithTags("t"))
		require.ErrorIs(t, err, shoal.ErrUpgrading)
		require.ErrorContains(t, err, old.name)
		n, err := l.counters.GetOrLoad(ctx, key, func(context.Context) (int64, error) { return 7, nil }, shoal.WithTags("t"))
		require.NoError(t, err)
		require.EqualValues(t, 7, n)
		_, err = l.counters.Get(ctx, key)
		require.ErrorIs(t, err, shoal.ErrNotFound, "it was stored without its tags")
	}
	require.ErrorIs(t, l.counters.DeleteTag(ctx, "t"), shoal.ErrUpgrading)

	require.NoError(t, l.Shutdown(rig.Context(t)))
	require.Contains(t, l.log.String(), "entries=200")
	require.Equal(t, len(plain), old.cache("counters").Entries)
}

func TestTagsWorkOnceTheLastReleasedNodeHasLeft(t *testing.T) {
	ctx, l := t.Context(), startLocal(t, shoal.Config{Name: "today", Addr: loopback}, shoal.CacheConfig{})
	require.NoError(t, l.counters.Set(ctx, "k", 1, shoal.WithTags("t")))
	old := start(t, released, shoal.Config{Addr: loopback}, []*node{{addr: l.Addr()}})
	l.settleWith(t, old)
	require.EqualValues(t, 2, old.do(request{Op: "incr", Key: "k", N: 1}).N)
	old.do(request{Op: "shutdown"})
	await(t, "it has left", func() bool { return len(l.Members()) == 1 })
	require.NoError(t, l.counters.DeleteTag(ctx, "t"))
	_, err := l.counters.Get(ctx, "k")
	require.ErrorIs(t, err, shoal.ErrNotFound)
}

func TestAReleasedNodeIsListedAsOutdatedUntilItLeaves(t *testing.T) {
	l := startLocal(t, shoal.Config{Name: "today", Addr: loopback}, shoal.CacheConfig{})
	old := start(t, released, shoal.Config{Addr: loopback}, []*node{{addr: l.Addr()}})
	l.settleWith(t, old)
	require.Equal(t, []string{old.stats().Name}, l.Stats().Outdated)
	old.do(request{Op: "shutdown"})
	await(t, "it has left", func() bool { return len(l.Members()) == 1 })
	require.Empty(t, l.Stats().Outdated)
}

func TestCollectionsAreRefusedBesideAReleasedNodeAndKeptFromIt(t *testing.T) {
	ctx, l := t.Context(), startLocal(t, shoal.Config{Name: "today", Addr: loopback}, shoal.CacheConfig{})
	sets, err := collection.NewSets(l.Node, "sets", shoal.CacheConfig{})
	require.NoError(t, err)
	keys := numbered("set-", 100)
	for key := range keys {
		_, err := sets.At(key).Add(ctx, key)
		require.NoError(t, err)
	}
	old := start(t, released, shoal.Config{Addr: loopback}, []*node{{addr: l.Addr()}})
	l.settleWith(t, old)
	for _, key := range []string{l.keyOn(l.Name()), l.keyOn(old.name)} {
		_, err := sets.At(key).Add(ctx, "member")
		require.ErrorIs(t, err, shoal.ErrUpgrading)
		require.ErrorContains(t, err, old.name)
		require.EqualValues(t, 1, old.do(request{Op: "incr", Key: key, N: 1}).N)
	}

	old.do(request{Op: "shutdown"})
	await(t, "it has left", func() bool { return len(l.Members()) == 1 })
	for key := range keys {
		members, err := sets.At(key).Members(ctx)
		require.NoError(t, err)
		require.Equal(t, []string{key}, members)
	}
}

func TestSessionCallsWorkBesideAReleasedNode(t *testing.T) {
	const ttl = time.Hour
	ctx, l := t.Context(), startLocal(t, shoal.Config{Name: "today", Addr: loopback}, shoal.CacheConfig{TTL: ttl, Sliding: true})
	old := start(t, released, shoal.Config{Addr: loopback}, []*node{{addr: l.Addr()}})
	l.settleWith(t, old)
	is := func(want int64) func(int64, error) {
		return func(got int64, err error) {
			require.NoError(t, err)
			require.Equal(t, want, got)
		}
	}
	left := func(key string) time.Duration {
		left, err := l.counters.TTL(ctx, key)
		require.NoError(t, err)
		return left
	}
	kept := l.keyOn(l.Name())
	for _, key := range []string{l.keyOn(old.name), kept} {
		require.NoError(t, l.counters.Set(ctx, key, 5, shoal.WaitInSync(), shoal.WithTags()))
		is(5)(l.counters.GetAndDelete(ctx, key, shoal.WaitInSync()))
		require.Zero(t, old.do(request{Op: "incr", Key: key}).N)

		require.NoError(t, l.counters.Set(ctx, key, 6))
		is(6)(l.counters.GetAndExpire(ctx, key, time.Minute))
		require.LessOrEqual(t, left(key), time.Minute)
		is(6)(l.counters.Get(ctx, key))
		require.Greater(t, left(key), ttl*7/8)
	}
	require.NoError(t, l.Close())
	require.EqualValues(t, 6, old.do(request{Op: "incr", Key: kept}).N, "the released replica took a renewal for a removal")
}

func TestTheReleaseRefusesOnlyTheFilesThatHoldTags(t *testing.T) {
	ctx, cfg := t.Context(), shoal.Config{Dir: t.TempDir()}
	l := startLocal(t, cfg, shoal.CacheConfig{TTL: time.Hour, Sliding: true})
	require.NoError(t, l.counters.Set(ctx, "k", 1, shoal.WithTTL(time.Minute)))
	_, err := l.counters.Get(ctx, "k")
	require.NoError(t, err)
	require.NoError(t, l.counters.Set(ctx, "tagged", 1, shoal.WithTags("t")))
	require.NoError(t, l.Close())

	old := start(t, released, shoal.Config{}, nil)
	_, err = old.try(request{Op: "start", Config: cfg})
	require.ErrorContains(t, err, "newer format")
	old.kill()

	l = startLocal(t, cfg, shoal.CacheConfig{TTL: 2 * time.Hour, Sliding: true})
	require.NoError(t, l.counters.DeleteTag(ctx, "t"))
	require.NoError(t, l.Snapshot(ctx))
	_, err = l.counters.Get(ctx, "k")
	require.NoError(t, err)
	require.NoError(t, l.Close())
	old = start(t, released, cfg, nil)
	require.False(t, old.stats().Disk.Damaged)
	require.Equal(t, 1, old.cache("counters").Entries)
}
