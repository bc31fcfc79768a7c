package stampede

import (
	"math"
	"strconv"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestBloomKeepsItsErrorRate(t *testing.T) {
	for _, c := range []struct {
		count int
		rate  float64
	}{{50000, 0.01}, {50000, 0.001}, {50000, 0.3}, {50000, 0.9}, {1, 0.01}, {20, 1e-12}} {
		b, err := NewBloom(c.count, c.rate)
		require.NoError(t, err)
		require.False(t, b.MayContain(""))
		for i := range c.count {
			b.Add("user:" + strconv.Itoa(i))
		}
		const others = 200000
		claimed := 0.0
		for i := range c.count + others {
			switch has := b.MayContain("user:" + strconv.Itoa(i)); {
			case i < c.count && !has:
				t.Fatalf("%+v: key %d was added, but is denied", c, i)
			case i >= c.count && has:
				claimed++
			}
		}
		// The seed is random, so allow for chance: over six standard deviations.
		expected := c.rate * others
		require.LessOrEqual(t, claimed, 1.05*expected+6*math.Sqrt(expected), "%+v", c)
	}
}

func TestBloomIsCompactAndAllocatesNothing(t *testing.T) {
	b, err := NewBloom(100000, 0.01)
	require.NoError(t, err)
	require.InDelta(t, 1.2, float64(len(b.words))*8/100000, 0.01)
	require.Zero(t, testing.AllocsPerRun(10, func() {
		b.Add("key")
		b.MayContain("key")
	}))
}

func TestBloomLosesNoConcurrentAdd(t *testing.T) {
	const writers, each = 8, 2000
	b, err := NewBloom(writers*each, 0.01)
	require.NoError(t, err)
	var wg sync.WaitGroup
	for w := range writers {
		wg.Go(func() {
			for i := range each {
				key := strconv.Itoa(w*each + i)
				b.Add(key)
				assert.True(t, b.MayContain(key))
			}
		})
	}
	wg.Wait()
	for i := range writers * each {
		require.True(t, b.MayContain(strconv.Itoa(i)))
	}
}

func TestNewBloomRefusesBadSizes(t *testing.T) {
	for _, count := range []int{0, -1, math.MaxInt} {
		_, err := NewBloom(count, 0.01)
		require.ErrorContains(t, err, "count")
	}
	for _, rate := range []float64{0, 1, -0.1, math.NaN(), math.Inf(1)} {
		_, err := NewBloom(100, rate)
		require.ErrorContains(t, err, "errorRate")
	}
}

func TestTheZeroBloomDeniesNothing(t *testing.T) {
	var b Bloom
	b.Add("a")
	require.True(t, b.MayContain("a"))
	require.True(t, b.MayContain("b"))
}
