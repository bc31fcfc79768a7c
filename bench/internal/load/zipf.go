package load

import (
	"math"
	"math/rand/v2"
	"slices"
)

// Zipf draws rank r, from 0, with a weight of 1/(r+1)^skew. The one in math/rand
// needs a skew above 1, and caches are usually measured just below that.
type Zipf struct {
	cumulative []float64
}

// NewZipf returns the distribution over n ranks.
func NewZipf(n int, skew float64) Zipf {
	cumulative := make([]float64, n)
	sum := 0.0
	for r := range cumulative {
		sum += math.Pow(float64(r+1), -skew)
		cumulative[r] = sum
	}
	return Zipf{cumulative}
}

// Draw returns a rank.
func (z Zipf) Draw(rng *rand.Rand) int {
	rank, _ := slices.BinarySearch(z.cumulative, rng.Float64()*z.cumulative[len(z.cumulative)-1])
	return rank
}
