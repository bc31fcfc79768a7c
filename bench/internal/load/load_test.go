package load

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestZipfFollowsItsLaw(t *testing.T) {
	const ranks, draws, skew = 1000, 400_000, 0.99
	zipf, rng := NewZipf(ranks, skew), rand.New(rand.NewPCG(1, 1))
	var counts [ranks]float64
	for range draws {
		counts[zipf.Draw(rng)]++
	}
	for _, rank := range []int{1, 3, 9, 19} {
		assert.InEpsilon(t, math.Pow(float64(rank+1), skew), counts[0]/counts[rank], 0.05, "rank %d", rank)
	}
	assert.Positive(t, counts[ranks-1])
}

func TestPlansShareHotKeysAndWriteTheirShare(t *testing.T) {
	hottest := func(seed uint64) int {
		c := NewPlan(500, 0.99, 0.25, seed).Cursor(seed, 0)
		counts, writes := make([]int, 500), 0
		for range 20 * mixLength {
			key, write := c.Next()
			counts[key]++
			if write {
				writes++
			}
		}
		assert.Equal(t, 5*mixLength, writes)
		return slices.Index(counts, slices.Max(counts))
	}
	assert.Equal(t, hottest(1), hottest(2))
}

func TestKeepLeavesOnlyTheChosenKeys(t *testing.T) {
	p := NewPlan(10, 0, 0, 1)
	require.True(t, p.Keep(func(key int) bool { return key >= 7 }))
	assert.EqualValues(t, 7, slices.Min(p.keys))
	assert.False(t, p.Keep(func(int) bool { return false }))
}

func TestCheckTellsMissesFromWrongValues(t *testing.T) {
	d := NewData(200, 100)
	assert.Equal(t, "key:000000000120", d.Key(120))
	i, err := d.Index(d.Key(120))
	require.NoError(t, err)
	assert.Equal(t, 120, i)

	d.Strict = true
	assert.NoError(t, d.Check(1, NewData(200, 100).Value(1)))
	assert.ErrorIs(t, d.Check(1, ""), ErrMiss)
	assert.ErrorContains(t, d.Check(1, d.Value(2)), "wrong value")
}

func TestQuantilesAreWithinOneBucketOfExact(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	var halves [2]Histogram
	all := make([]time.Duration, 10_000)
	for i := range all {
		all[i] = time.Duration(math.Exp(rng.Float64() * 24))
		halves[i%2].Add(all[i])
	}
	slices.Sort(all)
	h := halves[0]
	h.Merge(halves[1])
	for _, rank := range []int{1, 1250, 5000, 9900, 10_000} {
		got, want := h.Quantile(float64(rank)/10_000), all[rank-1]
		assert.GreaterOrEqual(t, got, want)
		assert.LessOrEqual(t, got, want+want/64)
	}
	assert.Equal(t, all[len(all)-1], h.Max)
	assert.Zero(t, new(Histogram).Quantile(0.99))
}

func TestMedian(t *testing.T) {
	assert.Equal(t, 2.0, Median([]float64{9, 1, 2}))
	assert.Equal(t, 3.0, Median([]float64{9, 1, 2, 4}))
}

func TestOpenLoopChargesAStallToTheCallsBehindIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		calls := 0
		run := Run{Plan: NewPlan(1, 0, 0, 1), Callers: 1, Calls: Calls{Read: func(int) error {
			if calls++; calls == 1 {
				time.Sleep(100 * time.Millisecond)
			}
			return nil
		}}}
		tally := run.Open(1000, time.Second, time.Sleep)
		assert.EqualValues(t, 1000, tally.Calls)
		assert.InEpsilon(t, 90*time.Millisecond, tally.Latency.Quantile(0.99), 0.03)
		assert.Zero(t, tally.Latency.Quantile(0.5))
	})
}

func TestMissesAndErrorsFailARun(t *testing.T) {
	for text, failure := range map[string]error{"4 misses": ErrMiss, "4 errors": errors.New("broken")} {
		synctest.Test(t, func(t *testing.T) {
			run := Run{Plan: NewPlan(1, 0, 0, 1), Callers: 2, Calls: Calls{Read: func(int) error {
				time.Sleep(time.Second)
				return failure
			}}}
			tally := run.Closed(func() { time.Sleep(1500 * time.Millisecond) })
			assert.ErrorContains(t, tally.Err(), text)
		})
	}
}

func TestEachCoversEveryKeyOnce(t *testing.T) {
	var seen [100]atomic.Int32
	for first := range 3 {
		require.NoError(t, Each(first, 3, len(seen), 7, func(key int) error { seen[key].Add(1); return nil }))
	}
	for key := range seen {
		assert.EqualValues(t, 1, seen[key].Load(), "key %d", key)
	}
}
