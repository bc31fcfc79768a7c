package meter

import (
	"time"

	"github.com/shoalcache/shoal/stats"
)

// bounds are the inclusive upper bounds of every histogram's buckets.
var bounds = [...]time.Duration{
	10 * time.Microsecond, 25 * time.Microsecond, 50 * time.Microsecond,
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 5 * time.Second,
	10 * time.Second, 30 * time.Second,
}

// A histogram is a row of counters: one for each bound, one for what lies past
// them all, and the sum.
const (
	sumWord        = len(bounds) + 1
	histogramWords = sumWord + 1

	// tick is the unit of the sum. In nanoseconds, ten thousand callers that were
	// always waiting would overflow it in three weeks.
	tick = 128 * time.Nanosecond
)

func bucketOf(took time.Duration) int {
	for i := range bounds {
		if took <= bounds[i] {
			return i
		}
	}
	return len(bounds)
}

func ticks(took time.Duration) uint64 {
	return (uint64(max(took, 0)) + uint64(tick/2)) / uint64(tick)
}

// histogram reads a row. Count comes from the buckets, so the two always agree.
func histogram(word func(i int) uint64) stats.Histogram {
	h := stats.Histogram{Buckets: make([]stats.Bucket, len(bounds))}
	for i, bound := range bounds {
		h.Count += word(i)
		h.Buckets[i] = stats.Bucket{UpTo: bound, Count: h.Count}
	}
	h.Count += word(len(bounds))
	h.SumSeconds = float64(word(sumWord)) * tick.Seconds()
	return h
}
