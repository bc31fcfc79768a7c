package store

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/evict"
)

func TestExpiredEntriesGoBeforeLiveOnes(t *testing.T) {
	forEach(t, allPolicies, func(t *testing.T, p evict.Policy) {
		synctest.Test(t, func(t *testing.T) {
			h := newHost(Limits{MaxEntries: 1000, Policy: p})
			h.fill(t, "live", 700, time.Hour)
			h.fill(t, "brief", 300, time.Second)
			h.readAll("brief", 300)
			time.Sleep(time.Second)
			h.fill(t, "new", 300, time.Hour)
			require.Equal(t, 700, h.count("live", 700))
			require.Equal(t, 300, h.count("new", 300))
		})
	})
}

func TestAFullCacheFindsItsOnlyExpiredEntry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newHost(Limits{MaxEntries: 5001, Policy: evict.NoEviction})
		h.fill(t, "{a}", 5000, time.Hour)
		for i := range 10 {
			require.NoError(t, h.set(name("{a}brief", i), "v", time.Second))
			require.ErrorIs(t, h.set("more", "v", 0), ErrFull)
			time.Sleep(time.Second)
		}
	})
}

func TestExpireWorksInBoundedSteps(t *testing.T) {
	h := newHost(Limits{})
	p := partOf("{a}")
	h.fill(t, "{a}lasting", 2000, 0)
	h.fill(t, "{a}brief", 4000, time.Hour)
	now := h.clock.Now()
	require.False(t, h.Due(p, now))

	now = now.Add(time.Hour)
	require.True(t, h.Due(p, now))
	total := 0
	for step, more := 0, true; more; step++ {
		var removed int
		removed, more = h.Expire(p, now, 50)
		require.LessOrEqual(t, removed, 50)
		total += removed
		// These land on both sides of the cursor.
		require.NoError(t, h.set(name("{a}later", step), "v", 2*time.Hour))
	}
	require.Equal(t, 4000, total)
	require.False(t, h.Due(p, now.Add(time.Minute)))

	h.expire(now.Add(2 * time.Hour))
	require.Equal(t, 2000, h.Len(p))
	h.audit(t)
}

func TestAnEarlierDeadlineSetDuringAPassIsNotMissed(t *testing.T) {
	h := newHost(Limits{})
	p := partOf("{a}")
	h.fill(t, "{a}", 3000, time.Hour)
	var first string
	h.Scan(p, 0, 20, func(e *Entry) { first = e.Key() })
	now := h.clock.Now().Add(time.Hour)
	_, more := h.Expire(p, now, 1000)
	require.True(t, more)
	require.NoError(t, h.set(first, "behind the cursor", 2*time.Hour))
	h.expire(now)
	require.Equal(t, 1, h.expire(now.Add(2*time.Hour)))
}

func TestATableRestsAfterAPassThatFoundLittle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const n = 10_000
		h := newHost(Limits{})
		start := h.clock.Now()
		for i := range n {
			require.NoError(t, h.set(name("{a}", i), "v", time.Duration(i+1)*time.Millisecond))
		}
		require.Equal(t, 1, h.expire(start.Add(time.Millisecond)))
		require.False(t, h.Due(partOf("{a}"), start.Add(2*time.Millisecond)))
		require.True(t, h.Due(partOf("{a}"), start.Add(time.Millisecond+n*restPerEntry)))
	})
}
