package main

import (
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/bench/internal/worker"
)

func BenchmarkLocalRead(b *testing.B)   { benchmarkRow(b, "local-read") }
func BenchmarkLocalMixed(b *testing.B)  { benchmarkRow(b, "local-mixed") }
func BenchmarkLocalStruct(b *testing.B) { benchmarkRow(b, "local-struct") }

// benchmarkRow names each contender cache=NAME, for benchstat's -col /cache.
func benchmarkRow(b *testing.B, name string) {
	for _, r := range localRows() {
		if r.name != name {
			continue
		}
		for _, c := range r.contenders {
			b.Run("cache="+strings.ReplaceAll(c.name, ", ", "-"), func(b *testing.B) { benchmarkContender(b, c) })
		}
	}
}

func benchmarkContender(b *testing.B, c contender) {
	w, run, err := worker.Local(c.Spec)
	require.NoError(b, err)
	b.Cleanup(func() { require.NoError(b, w.Close()) })
	var callers atomic.Int32
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		cursor := run.Plan.Cursor(1, int(callers.Add(1)))
		for pb.Next() {
			call := run.Calls.Read
			key, write := cursor.Next()
			if write {
				call = run.Calls.Write
			}
			if err := call(key); err != nil {
				b.Error(err)
				return
			}
		}
	})
}
