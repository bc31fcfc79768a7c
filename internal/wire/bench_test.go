package wire

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// BenchmarkCall fetches values over loopback TCP with TLS.
func BenchmarkCall(b *testing.B) {
	for _, bb := range []struct {
		name          string
		callers, size int
	}{{"1 caller", 1, 100}, {"64 callers", 64, 100}, {"10 KiB", 64, 10 << 10}, {"1 MiB", 4, 1 << 20}} {
		b.Run(bb.name, func(b *testing.B) {
			p := tcpConns(b).link("secret")
			p.run(p.a, handler{})
			p.run(p.b, answer(noise(bb.size)))
			b.SetBytes(int64(bb.size))
			b.ReportAllocs()
			b.ResetTimer()
			var started atomic.Int64
			var wg sync.WaitGroup
			for range bb.callers {
				wg.Go(func() {
					for ctx := b.Context(); started.Add(1) <= int64(b.N); {
						r, err := p.a.Call(ctx, p.in(time.Minute), 16, nil, "0123456789abcdef")
						if err != nil {
							b.Error(err)
							return
						}
						r.Release()
					}
				})
			}
			wg.Wait()
		})
	}
}
