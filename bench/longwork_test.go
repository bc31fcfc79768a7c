package main

import (
	"context"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
)

// These report the slowest of other calls while a cluster in this process does long work.

// member is a node on loopback, with default timing.
type member struct {
	*shoal.Node
	things, others *shoal.Cache[string]
	hashes         *collection.Keyspace[collection.Hash[string]]
}

func join(b *testing.B, dir string, seeds ...string) (m member) {
	var err error
	m.Node, err = shoal.New(shoal.Config{Addr: "127.0.0.1:0", Seeds: seeds, Insecure: true, Dir: dir, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(b, err)
	b.Cleanup(func() { require.NoError(b, m.Close()) })
	m.things, err = shoal.NewCache[string](m.Node, "things", shoal.CacheConfig{MaxBytes: 1 << 30})
	require.NoError(b, err)
	m.others, err = shoal.NewCache[string](m.Node, "others", shoal.CacheConfig{DisableNear: true})
	require.NoError(b, err)
	m.hashes, err = collection.NewHashes[string](m.Node, "hashes", shoal.CacheConfig{MaxBytes: 1 << 30})
	require.NoError(b, err)
	require.NoError(b, m.Start(b.Context()))
	return m
}

func (m member) settle(b *testing.B) { require.NoError(b, m.WaitSettled(b.Context())) }

// beside runs work, and meanwhile each of calls every millisecond.
func beside(b *testing.B, what string, work func(), calls ...func(ctx context.Context, key string) error) {
	working, done := context.WithCancel(b.Context())
	slowest := make([]time.Duration, len(calls))
	var callers sync.WaitGroup
	for i, call := range calls {
		callers.Go(func() {
			for n := 0; n == 0 || working.Err() == nil; n++ {
				began := time.Now()
				if err := call(b.Context(), strconv.Itoa(n%1000)); err != nil {
					b.Error(err)
					return
				}
				slowest[i] = max(slowest[i], time.Since(began))
				time.Sleep(time.Millisecond)
			}
		})
	}
	work()
	done()
	callers.Wait()
	var worst time.Duration
	for _, d := range slowest {
		worst = max(worst, d)
	}
	b.ReportMetric(worst.Seconds()*1000, "ms-slowest/"+what)
}

// otherCalls are a write and a read in another cache, and a write that waits for its replica.
func (m member) otherCalls() []func(context.Context, string) error {
	return []func(context.Context, string) error{
		func(ctx context.Context, key string) error {
			if err := m.others.Set(ctx, key, "v"); err != nil {
				return err
			}
			_, err := m.others.Get(ctx, key)
			return err
		},
		func(ctx context.Context, key string) error { return m.others.Set(ctx, key, "v", shoal.WaitInSync()) },
	}
}

func BenchmarkCallsBesideAPrefixDelete(b *testing.B) {
	for name, tag := range map[string]string{"spread": "", "one-slot": "{tag}"} {
		b.Run(name, func(b *testing.B) {
			first := join(b, "")
			second := join(b, "", first.Addr())
			join(b, "", first.Addr()).settle(b)
			for b.Loop() {
				for group := range 200 {
					setRun(b, first.things, fmt.Sprint(tag, group, "/"), 10_000)
				}
				for _, prefix := range []string{"none", ""} {
					beside(b, "prefix="+strconv.Quote(prefix), func() { require.NoError(b, first.things.DeletePrefix(b.Context(), prefix)) }, second.otherCalls()...)
				}
			}
		})
	}
}

func BenchmarkCallsBesideALargeCollection(b *testing.B) {
	for b.Loop() {
		ctx, first := b.Context(), join(b, b.TempDir())
		for batch := range 100 { // of a megabyte each
			fields := map[string]string{}
			for i := range 10_000 {
				fields[fmt.Sprintf("%03d/%012d", batch, i)] = strings.Repeat("x", 84)
			}
			require.NoError(b, first.hashes.At("large").SetMany(ctx, fields))
		}
		calls := func(m member) []func(context.Context, string) error {
			return append(m.otherCalls()[:1], func(ctx context.Context, field string) error { return m.hashes.At("large").Set(ctx, field, "v") })
		}
		var second member
		beside(b, "save", func() { require.NoError(b, first.Snapshot(ctx)) }, calls(first)...)
		beside(b, "copy", func() { second = join(b, "", first.Addr()); second.settle(b) }, calls(first)...)
		third := join(b, "", first.Addr())
		beside(b, "move", func() { require.NoError(b, first.Shutdown(ctx)); third.settle(b) }, calls(second)...)
		n, err := third.hashes.At("large").Len(ctx)
		require.NoError(b, err)
		require.GreaterOrEqual(b, n, 1_000_000)
		beside(b, "delete", func() { require.NoError(b, second.hashes.Delete(ctx, "large", shoal.WaitInSync())) }, third.otherCalls()...)
	}
}
