package store

import (
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/shoalcache/shoal/internal/slot"
)

func BenchmarkHit(b *testing.B) {
	const n = 100_000
	h := newHost(Limits{MaxBytes: 1 << 30})
	h.load(b, n, slot.Ranges)
	keys := make([]string, n)
	for i := range keys {
		keys[i] = key16(i)
	}
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 1)), 1.01, 1, n-1)
	order := make([]uint32, 1<<20)
	for i := range order {
		order[i] = uint32(zipf.Uint64())
	}
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for i := rand.IntN(len(order)); pb.Next(); i++ {
			k := order[i%len(order)]
			h.Touch(h.Get(Data(slot.Range(k%slot.Ranges)), keys[k]), 1)
		}
	})
}

func BenchmarkEvictingWrite(b *testing.B) {
	value := strings.Repeat("v", 100)
	for _, p := range evictingPolicies {
		b.Run(p.String(), func(b *testing.B) {
			h := newHost(Limits{MaxEntries: 100_000, Policy: p})
			h.load(b, 100_000, slot.Ranges)
			for i := 0; b.Loop(); i++ {
				if err := h.set(name("k", i), value, time.Hour); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

// BenchmarkFill fills a cache and then writes a tenth as much again.
func BenchmarkFill(b *testing.B) {
	for _, n := range []int{1_000_000, 10_000_000} {
		b.Run(strconv.Itoa(n), func(b *testing.B) {
			for b.Loop() {
				before, start := liveHeap(), time.Now()
				h := newHost(Limits{MaxEntries: n})
				h.load(b, n+n/10, slot.Ranges)
				b.ReportMetric(float64(time.Since(start))/float64(n+n/10), "ns/write")
				b.ReportMetric(float64(liveHeap()-before)/float64(h.Usage().Entries), "B/entry")
			}
		})
	}
}
