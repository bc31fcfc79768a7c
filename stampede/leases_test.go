package stampede_test

import (
	"maps"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/stampede"
)

const term = stampede.LeaseTerm

func holder(l *stampede.Leases[string], token uint64, now time.Duration) uint64 {
	got, _ := l.Acquire("k", token, now)
	return got
}

func TestLeaseHasOneHolderUntilItLapses(t *testing.T) {
	var l stampede.Leases[string]
	require.False(t, l.Holds("k", 0))
	require.EqualValues(t, 1, holder(&l, 1, 0))
	require.EqualValues(t, 1, holder(&l, 2, term-1))
	require.True(t, l.Holds("k", 1))
	require.False(t, l.Holds("k", 2))
	require.False(t, l.Holds("other", 1))

	require.EqualValues(t, 2, holder(&l, 2, term))
	require.False(t, l.Holds("k", 1))
}

func TestOnlyTheHolderCanRenew(t *testing.T) {
	var l stampede.Leases[string]
	holder(&l, 1, 0)
	l.Renew("k", 1, term-1)
	l.Renew("k", 2, 2*term)
	require.EqualValues(t, 1, holder(&l, 3, 2*term-2))
	require.EqualValues(t, 3, holder(&l, 3, 2*term-1))
}

func TestEndedLeaseCannotBeRenewed(t *testing.T) {
	var l stampede.Leases[string]
	require.Zero(t, l.End("k"))
	holder(&l, 1, 0)
	require.EqualValues(t, 1, l.End("k"))
	l.Renew("k", 1, 1)
	l.Fail("k", 1)
	require.False(t, l.Holds("k", 1))
	require.Zero(t, l.Len())
}

func TestFailuresInARowDoubleTheWaitUpToASecond(t *testing.T) {
	var l stampede.Leases[string]
	want := []time.Duration{0, 0, 20, 40, 80, 160, 320, 640}
	var now time.Duration
	for n := range 300 {
		token := uint64(n + 1)
		got, wait := l.Acquire("k", token, now)
		require.Equal(t, token, got)
		if n < len(want) {
			require.Equal(t, want[n]*time.Millisecond, wait)
		} else {
			require.Equal(t, time.Second, wait)
		}
		now += wait
		l.Fail("k", now)
		require.False(t, l.Holds("k", token))
	}

	_, wait := l.Acquire("k", 1, now+300*time.Millisecond)
	require.Equal(t, 700*time.Millisecond, wait, "the wait counts from the failure")
	l.End("k")
	holder(&l, 2, now)
	l.Fail("k", now)
	_, wait = l.Acquire("k", 3, now)
	require.Zero(t, wait, "a success starts the count again")
}

func TestSweepForgetsOnlyWhatIsLongOver(t *testing.T) {
	var l stampede.Leases[string]
	l.Acquire("lapsed", 1, 0)
	l.Acquire("failed", 2, 0)
	l.Fail("failed", 0)
	l.Sweep(term)
	require.Equal(t, 2, l.Len())
	l.Sweep(2 * term)
	require.Equal(t, 1, l.Len())
	require.True(t, l.Holds("lapsed", 1), "nobody took it over, so its result is still good")
	l.Sweep(2*term + 1)
	require.Zero(t, l.Len())
	require.EqualValues(t, 3, holder(&l, 3, 3*term))
}

func TestAllYieldsHeldLeasesAndLetsThemBeEnded(t *testing.T) {
	var l stampede.Leases[string]
	l.Acquire("a", 1, 0)
	l.Acquire("b", 2, 0)
	l.Acquire("failed", 3, 0)
	l.Fail("failed", 0)
	require.Equal(t, map[string]uint64{"a": 1, "b": 2}, maps.Collect(l.All()))
	for key := range l.All() {
		l.End(key)
		break
	}
	require.Len(t, maps.Collect(l.All()), 1)
}
