package stampede_test

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/stampede"
)

// The tolerances below are six standard deviations or more at this many draws.
const draws = 100_000

func TestJitterSpreadsEvenlyOverItsShare(t *testing.T) {
	var tenths [10]int
	for range draws {
		cut := 100*time.Second - stampede.Jitter(100*time.Second, 0.1)
		require.True(t, cut >= 0 && cut < 10*time.Second, "cut by %v", cut)
		tenths[cut/time.Second]++
	}
	for _, n := range tenths {
		assert.InDelta(t, draws/10, n, 600)
	}
}

func TestJitterLeavesAloneWhatItCannotCut(t *testing.T) {
	assert.Equal(t, time.Duration(0), stampede.Jitter(0, 0.5))
	assert.Equal(t, -time.Second, stampede.Jitter(-time.Second, 0.5))
	for _, share := range []float64{0, -1, math.NaN()} {
		assert.Equal(t, time.Second, stampede.Jitter(time.Second, share))
	}
}

func TestJitterNeverTurnsATTLIntoNoneOrALongerOne(t *testing.T) {
	for _, ttl := range []time.Duration{1, 2, time.Hour, math.MaxInt64} {
		for _, share := range []float64{1e-300, 1, 7, math.Inf(1)} {
			for range 200 {
				got := stampede.Jitter(ttl, share)
				require.True(t, got > 0 && got <= ttl, "Jitter(%v, %v) = %v", ttl, share, got)
			}
		}
	}
}

func TestChanceOfAnEarlyRefreshFallsExponentiallyWithTheTimeLeft(t *testing.T) {
	for _, beta := range []float64{0.5, 1, 4} {
		for _, left := range []time.Duration{0, time.Second / 2, time.Second, 3 * time.Second, time.Hour} {
			n := 0
			for range draws {
				if stampede.RefreshEarly(left, time.Second, beta) {
					n++
				}
			}
			assert.InDelta(t, math.Exp(-left.Seconds()/beta), float64(n)/draws, 0.01, "%v left, beta %v", left, beta)
		}
	}
}

func TestNoEarlyRefreshWithoutALoadTimeOrBeta(t *testing.T) {
	assert.False(t, stampede.RefreshEarly(0, 0, 1))
	for _, beta := range []float64{0, -1, math.NaN()} {
		assert.False(t, stampede.RefreshEarly(0, time.Second, beta))
	}
}
