package eviction

import (
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/clock"
)

// The tests of package store cover whole policies. These cover their parts.

// words is a cache in which entry i has Ref i.
type words []Word

func (w words) Size() (int, int64)  { return len(w), int64(len(w)) }
func (w words) Sample([]Sample) int { return 0 }

func (w words) Find(ref Ref) (Sample, bool) { return Sample{Ref: ref, Word: &w[ref]}, true }

func TestHitsStopWritingOnceAnEntryIsHot(t *testing.T) {
	for _, p := range []evict.Policy{evict.Adaptive, evict.AllKeysLRU, evict.NoEviction} {
		w := make(words, 1)
		c := New(p, clock.New(), w)
		c.Start(&w[0], true, 1)
		for range 3 {
			c.advance(1)
			for range fullBurst + 1 {
				c.Touch(&w[0], 0)
			}
			hot := w[0]
			c.Touch(&w[0], 0)
			require.Equal(t, hot, w[0])
			require.Zero(t, hot.load().age(c.tick.Load()))
			require.Equal(t, p == evict.Adaptive, hot.Bits>>HotShift == c.Hot.Load())
		}
	}
}

func TestLFUCountsLogarithmicallyAndDecaysByTheMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		clk, w := clock.New(), make(words, 1)
		c := New(evict.AllKeysLFU, clk, w)
		c.Start(&w[0], true, 1)
		for range 100_000 {
			c.Touch(&w[0], clk.Now())
		}
		count := c.Worth(Sample{Word: &w[0]})
		require.InDelta(t, lfuFirstCount+math.Sqrt(2*100_000/lfuLogFactor), count, 45)

		time.Sleep(10*time.Minute + time.Second)
		c.Victim()
		require.Equal(t, count-10, c.Worth(Sample{Word: &w[0]}))
	})
}

func TestAgeSurvivesTheTickWrappingRound(t *testing.T) {
	s := state(0).used(math.MaxUint32-1, 0)
	require.EqualValues(t, 5, s.age(3))
	require.Zero(t, s.age(math.MaxUint32-2))
}

func TestScoresAddUpAndFade(t *testing.T) {
	const halfLife = 1000
	var s state
	for tick := range uint32(7) {
		s = adaptiveHit(s, tick+1, halfLife)
	}
	require.InDelta(t, math.Log2(8), scoreOf(s, 7, halfLife), 0.2)
	require.InDelta(t, math.Log2(2), scoreOf(s, 7+2*halfLife, halfLife), 0.2)
	for code := range uint32(pastMask + 1) {
		require.Equal(t, code, codeOf(levels.past[code]))
	}
}

func TestAReplacementKeepsItsPlaceInTheWindow(t *testing.T) {
	w := make(words, 1)
	c := New(evict.Adaptive, clock.New(), w)
	require.True(t, c.Start(&w[0], true, 1))
	c.Admit(0, &w[0], 1)

	var replacement Word
	c.Inherit(&replacement, &w[0])
	_, ok := c.Victim() // before the replacement is visible
	require.False(t, ok)

	w[0] = replacement
	_, ok = c.Victim()
	require.True(t, ok)
	require.Zero(t, w[0].load()&inWindow)
}

func TestWindowIsFirstInFirstOut(t *testing.T) {
	var w window
	var in, out Ref
	for _, n := range []int{1, 126, 127, 128, 254, 1000} {
		for range n {
			w.push(place{in, 2})
			in++
		}
		require.EqualValues(t, 2*n, w.bytes)
		for ; out < in; out++ {
			require.Equal(t, out, w.pop().ref)
		}
		require.Zero(t, w.len)
		require.Same(t, w.head, w.tail)
	}
}
