package load

import (
	"math"
	"math/bits"
	"slices"
	"time"
)

// steps is the number of buckets for each doubling, as a power of two.
const steps = 6

// Histogram counts durations to within 1/64 of their size. The zero value is empty.
type Histogram struct {
	Counts []uint64
	Max    time.Duration // exact
}

func bucket(d time.Duration) int {
	shift := max(bits.Len64(uint64(d))-steps-1, 0)
	return shift<<steps + int(d>>shift)
}

// ceiling returns the longest duration in bucket b.
func ceiling(b int) time.Duration {
	shift := max(b>>steps-1, 0)
	return time.Duration(b-shift<<steps+1)<<shift - 1
}

func (h *Histogram) reach(n int) {
	if short := n - len(h.Counts); short > 0 {
		h.Counts = append(h.Counts, make([]uint64, short)...)
	}
}

// Add counts d, or zero if d is negative.
func (h *Histogram) Add(d time.Duration) {
	b := bucket(max(d, 0))
	h.reach(b + 1)
	h.Counts[b]++
	h.Max = max(h.Max, d)
}

// Merge adds other's counts to h.
func (h *Histogram) Merge(other Histogram) {
	h.reach(len(other.Counts))
	for b, n := range other.Counts {
		h.Counts[b] += n
	}
	h.Max = max(h.Max, other.Max)
}

// Quantile returns the least duration that a share q of the counts do not
// exceed, rounded up to its bucket's end. It is 0 for an empty histogram.
func (h *Histogram) Quantile(q float64) time.Duration {
	var total, seen uint64
	for _, n := range h.Counts {
		total += n
	}
	rank := max(uint64(math.Ceil(q*float64(total))), 1)
	for b, n := range h.Counts {
		if seen += n; seen >= rank {
			return min(ceiling(b), h.Max)
		}
	}
	return 0
}

// Median returns the middle of values, which must not be empty.
func Median(values []float64) float64 {
	s := slices.Sorted(slices.Values(values))
	return (s[(len(s)-1)/2] + s[len(s)/2]) / 2
}
