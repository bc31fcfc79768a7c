package disk_test

import (
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/disk"
)

const million = 1_000_000

// put appends a 140-byte record as the cache would.
func (n *node) put(value string, wait bool) error {
	var head [40]byte
	deadline := n.clock.Now().Add(time.Minute)
	if err := n.Throttle(context.Background(), deadline); err != nil {
		return err
	}
	if s := n.Append(head[:], value); wait {
		return n.Wait(context.Background(), deadline, s)
	}
	return nil
}

func emitMillion(emit func([]byte) error) error {
	rec := make([]byte, 140)
	for range million {
		if err := emit(rec); err != nil {
			return err
		}
	}
	return nil
}

func BenchmarkWrite(b *testing.B) {
	value := strings.Repeat("v", 100)
	for _, c := range []struct {
		name    string
		policy  disk.Sync
		writers int
	}{
		{"always/1", disk.SyncAlways, 1}, {"always/64", disk.SyncAlways, 64},
		{"everysecond/64", disk.SyncEverySecond, 64}, {"never/64", disk.SyncNever, 64},
	} {
		b.Run(c.name, func(b *testing.B) {
			n := startAt(b, b.TempDir(), disk.Options{Sync: c.policy})
			var taken atomic.Int64
			var wg sync.WaitGroup
			b.ResetTimer()
			for range c.writers {
				wg.Go(func() {
					for taken.Add(1) <= int64(b.N) {
						if err := n.put(value, c.policy == disk.SyncAlways); err != nil {
							b.Error(err)
							return
						}
					}
				})
			}
			wg.Wait()
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "writes/s")
			if c.policy == disk.SyncAlways {
				b.ReportMetric(float64(b.N)/float64(n.Stats().Syncs), "writes/sync")
			}
		})
	}
}

func BenchmarkReplayMillion(b *testing.B) {
	path := b.TempDir()
	n := startAt(b, path, disk.Options{Sync: disk.SyncNever})
	value := strings.Repeat("v", 100)
	for range million {
		require.NoError(b, n.put(value, false))
	}
	require.NoError(b, n.Close())
	for b.Loop() {
		d, err := disk.Open(path, disk.Options{})
		require.NoError(b, err)
		report, err := d.Replay(b.Context(), func([]byte) error { return nil })
		require.NoError(b, err)
		require.Equal(b, disk.Report{Records: million}, report)
		require.NoError(b, d.Close())
	}
}

// BenchmarkSnapshotMillion also reports the slowest synced write of 64 callers.
func BenchmarkSnapshotMillion(b *testing.B) {
	n := startAt(b, b.TempDir(), disk.Options{Sync: disk.SyncAlways})
	value := strings.Repeat("v", 100)
	var slowest [64]time.Duration
	var stop atomic.Bool
	var wg sync.WaitGroup
	for w := range slowest {
		wg.Go(func() {
			for !stop.Load() {
				began := time.Now()
				if !assert.NoError(b, n.put(value, true)) {
					return
				}
				slowest[w] = max(slowest[w], time.Since(began))
			}
		})
	}
	for b.Loop() {
		assert.NoError(b, n.Snapshot(b.Context(), emitMillion))
	}
	stop.Store(true)
	wg.Wait()
	b.ReportMetric(slices.Max(slowest[:]).Seconds()*1000, "slowest-ms")
}
