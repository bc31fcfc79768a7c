package store

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/evict"
)

func TestEveryAcceptedWriteIsReadableAndTheCacheStaysFull(t *testing.T) {
	forEach(t, evictingPolicies, func(t *testing.T, p evict.Policy) {
		h := newHost(Limits{MaxEntries: 200, Policy: p})
		for i := range 2000 {
			key := name("k", i)
			require.NoError(t, h.set(key, "v", time.Hour))
			require.True(t, h.read(key))
			require.Equal(t, min(i+1, 200), h.Usage().Entries)
		}
	})
}

func TestLRUEvictsTheLeastRecentlyUsed(t *testing.T) {
	forEach(t, []evict.Policy{evict.AllKeysLRU, evict.VolatileLRU}, func(t *testing.T, p evict.Policy) {
		synctest.Test(t, func(t *testing.T) {
			h := newHost(Limits{MaxEntries: 1000, Policy: p})
			h.fill(t, "recent", 500, time.Hour)
			h.fill(t, "frequent", 500, time.Hour)
			for range 20 {
				h.readAll("frequent", 500)
			}
			time.Sleep(2 * time.Second)
			h.readAll("recent", 500)
			h.fill(t, "new", 300, time.Hour)
			require.GreaterOrEqual(t, h.count("recent", 500), 490)
			require.Equal(t, 300, h.count("new", 300))
		})
	})
}

func TestLFUKeepsFrequentKeysUntilTheyDecay(t *testing.T) {
	forEach(t, []evict.Policy{evict.AllKeysLFU, evict.VolatileLFU}, func(t *testing.T, p evict.Policy) {
		synctest.Test(t, func(t *testing.T) {
			h := newHost(Limits{MaxEntries: 500, Policy: p})
			h.fill(t, "frequent", 200, time.Hour)
			for range 100 {
				h.readAll("frequent", 200)
			}
			h.fill(t, "scan", 2000, time.Hour)
			require.GreaterOrEqual(t, h.count("frequent", 200), 198)

			time.Sleep(30 * time.Minute)
			h.fill(t, "later", 1000, time.Hour)
			require.LessOrEqual(t, h.count("frequent", 200), 5)
		})
	})
}

func TestRandomIgnoresUseAndAge(t *testing.T) {
	forEach(t, []evict.Policy{evict.AllKeysRandom, evict.VolatileRandom}, func(t *testing.T, p evict.Policy) {
		h := newHost(Limits{MaxEntries: 2000, Policy: p})
		h.fill(t, "{one range}", 1000, time.Hour)
		h.fill(t, "read", 1000, time.Hour)
		h.readAll("read", 1000)
		h.fill(t, "new", 1000, time.Hour)
		require.InDelta(t, 610, h.count("{one range}", 1000), 120)
		require.InDelta(t, 610, h.count("read", 1000), 120)
	})
}

func TestVolatileTTLEvictsTheNearestDeadline(t *testing.T) {
	h := newHost(Limits{MaxEntries: 1000, Policy: evict.VolatileTTL})
	h.fill(t, "far", 500, 3*time.Hour)
	h.fill(t, "near", 500, time.Hour)
	h.readAll("near", 500)
	h.fill(t, "new", 300, 2*time.Hour)
	require.GreaterOrEqual(t, h.count("far", 500), 499)
	require.LessOrEqual(t, h.count("near", 500), 210)
}

func TestVolatilePoliciesNeverEvictAKeyWithoutATTL(t *testing.T) {
	forEach(t, volatilePolicies, func(t *testing.T, p evict.Policy) {
		const n = 8000
		h := newHost(Limits{MaxEntries: n + 1, Policy: p})
		h.fill(t, "lasting", n, 0)
		h.fill(t, "timed", 20, time.Hour) // each must find the only victim
		require.NoError(t, h.set("last", "v", 0))
		require.ErrorIs(t, h.set("more", "v", time.Hour), ErrFull)
		require.Equal(t, n, h.count("lasting", n))
		require.Equal(t, n+1, h.Usage().PinnedEntries)

		require.NoError(t, h.set("last", "v", time.Hour))
		require.NoError(t, h.set("more", "v", 0), "a key that gains a TTL may go")
	})
}

func TestAWriteThatCannotFitEvictsNothing(t *testing.T) {
	h := newHost(Limits{MaxBytes: 20_000, Policy: evict.VolatileLRU})
	h.fill(t, "lasting", 150, 0)
	h.fill(t, "timed", 50, time.Hour)
	require.ErrorIs(t, h.set("large", strings.Repeat("x", 10_000), time.Hour), ErrFull)
	require.ErrorIs(t, h.set("huge", strings.Repeat("x", 20_000), time.Hour), ErrTooLarge)
	require.Equal(t, 200, h.Usage().Entries)
	h.audit(t)
}

func TestNoEvictionRefusesOnlyWritesThatNeedRoom(t *testing.T) {
	h := newHost(Limits{MaxEntries: 100, Policy: evict.NoEviction})
	h.fill(t, "k", 100, time.Hour)
	require.ErrorIs(t, h.set("more", "v", 0), ErrFull)
	require.NoError(t, h.set("k1", "other", 0))
	require.Equal(t, 100, h.count("k", 100))
	h.remove(partOf("k2"), "k2")
	require.NoError(t, h.set("more", "v", 0))
}

func TestOverwritingKeepsAKeysHeat(t *testing.T) {
	forEach(t, []evict.Policy{evict.Adaptive, evict.AllKeysLFU}, func(t *testing.T, p evict.Policy) {
		h := newHost(Limits{MaxEntries: 500, Policy: p})
		h.fill(t, "cold", 500, 0)
		h.fill(t, "hot", 10, 0)
		for range 3 {
			for i := range 10 {
				for range 50 {
					if !h.read(name("hot", i)) {
						require.NoError(t, h.set(name("hot", i), "v", 0))
					}
				}
			}
		}
		h.fill(t, "hot", 10, 0)
		h.fill(t, "scan", 5000, 0)
		require.Equal(t, 10, h.count("hot", 10))
	})
}

func TestShrinkFollowsNewLimitsAndAnyNewPolicy(t *testing.T) {
	for _, from := range allPolicies {
		for _, to := range allPolicies {
			h := newHost(Limits{MaxEntries: 100, Policy: from})
			h.fill(t, "k", 100, time.Hour)
			h.Configure(Limits{MaxEntries: 10, Policy: to})
			h.Shrink()
			want := 10
			if to == evict.NoEviction {
				want = 100
			}
			require.Equal(t, want, h.Usage().Entries, "%v to %v", from, to)
		}
	}
}

func TestBusyAndSparedEntriesArePassedOver(t *testing.T) {
	forEach(t, evictingPolicies, func(t *testing.T, p evict.Policy) {
		h := newHost(Limits{MaxEntries: 200, Policy: p})
		h.busy = func(e *Entry) bool { return strings.HasPrefix(e.Key(), "busy") }
		h.spare = func(e *Entry) bool { return strings.HasPrefix(e.Key(), "spared") }
		h.fill(t, "busy", 4, time.Hour)
		h.fill(t, "spared", 4, time.Hour)
		h.fill(t, "k", 1000, time.Hour)
		require.Equal(t, 4, h.count("spared", 4))

		h.busy, h.spare = nil, func(*Entry) bool { return true }
		h.Configure(Limits{MaxBytes: 1, Policy: p})
		h.Shrink()
		require.Zero(t, h.Usage().Entries, "an entry was lost track of, or spared for ever")
	})
}
