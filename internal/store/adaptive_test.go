package store

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
)

// hitRatio makes n requests, setting each key that it misses, and returns the
// hit ratio of the second half.
func (h *testHost) hitRatio(t *testing.T, n int, key func(i int) string) float64 {
	hits := 0
	for i := range n {
		if k := key(i); !h.read(k) {
			if err := h.set(k, "v", 0); err != nil {
				t.Fatal(err)
			}
		} else if i >= n/2 {
			hits++
		}
	}
	return float64(hits) / float64(n/2)
}

func TestAdaptiveResistsAScan(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 5))
	h := newHost(Limits{MaxEntries: 500})
	h.fill(t, "cold", 500, 0)
	h.hitRatio(t, 5000, func(int) string { return name("hot", r.IntN(300)) })
	h.hitRatio(t, 20_000, func(i int) string { return name("scan", i/2) }) // each key twice
	require.GreaterOrEqual(t, h.count("hot", 300), 270)
}

func TestAdaptiveHoldsPartOfALoop(t *testing.T) {
	for _, keys := range []int{250, 800, 2000} {
		h := newHost(Limits{MaxEntries: 200})
		ratio := h.hitRatio(t, 8*keys, func(i int) string { return name("k", i%keys) })
		require.Greater(t, ratio, 0.75*200/float64(keys), "a loop of %d", keys)
	}
}

func TestAdaptiveFollowsAShiftingWorkload(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 6))
	h := newHost(Limits{MaxEntries: 300})
	popular := func(prefix string) func(int) string {
		return func(int) string { return name(prefix, r.IntN(280)) }
	}
	require.Greater(t, h.hitRatio(t, 5000, popular("first")), 0.99)
	require.Greater(t, h.hitRatio(t, 5000, popular("second")), 0.97)

	// Each key is used once more, soon after: only a large window catches it.
	recent := func(i int) string { return name("recent", i/2-i%2*r.IntN(100)) }
	require.Greater(t, h.hitRatio(t, 12_000, recent), 0.45)

	require.Greater(t, h.hitRatio(t, 30_000, func(i int) string { return name("loop", i%900) }), 0.25)
}
