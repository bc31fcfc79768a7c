package stats

import "time"

// Histogram is a distribution of durations.
type Histogram struct {
	Count      uint64  `json:"count" msgpack:"Count"`
	SumSeconds float64 `json:"sum_seconds" msgpack:"SumSeconds"` // a busy node would overflow a Duration
	// Buckets is in rising order. Count includes what lies past the last bucket.
	Buckets []Bucket `json:"buckets,omitempty" msgpack:"Buckets"`
}

// Bucket counts every duration up to a bound, those of earlier buckets included.
type Bucket struct {
	UpTo  time.Duration `json:"up_to_ns" msgpack:"UpTo"` // inclusive
	Count uint64        `json:"count" msgpack:"Count"`
}

// Quantile estimates the duration that a share q of the observations stayed
// within, taking those of a bucket to be evenly spread. It returns 0 for an empty
// histogram, and never more than the last bucket's bound.
func (h Histogram) Quantile(q float64) time.Duration {
	if h.Count == 0 || !(q > 0) {
		return 0
	}
	rank := min(q, 1) * float64(h.Count)
	var below Bucket
	for _, b := range h.Buckets {
		if float64(b.Count) >= rank {
			share := (rank - float64(below.Count)) / float64(b.Count-below.Count)
			return below.UpTo + time.Duration(share*float64(b.UpTo-below.UpTo))
		}
		below = b
	}
	return below.UpTo
}
