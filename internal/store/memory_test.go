package store

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/slot"
)

func key16(i int) string { return fmt.Sprintf("key:%012d", i) }

// load puts n entries with 16-byte keys, 100-byte values and a TTL, in the first few ranges.
func (h *testHost) load(t testing.TB, n, ranges int) {
	value := strings.Repeat("v", 100)
	for i := range n {
		if err := h.put(Data(slot.Range(i%ranges)), h.entry(key16(i), value, time.Hour)); err != nil {
			t.Fatal(err)
		}
	}
}

func TestAnEmptyStoreIsSmall(t *testing.T) {
	before := liveHeap()
	s := New(Limits{MaxBytes: 1 << 40, MaxEntries: 1 << 30}, clock.New(), nil)
	require.Less(t, liveHeap()-before, int64(48<<10))
	runtime.KeepAlive(s)
}

// A range holds about as many entries here as in a cache of a million.
func TestAnEntryTakesAtMostItsChargeAndGivesThemBack(t *testing.T) {
	const ranges = 32
	const n = ranges * 977
	for how, drop := range map[string]func(*testHost){
		"expiry": func(h *testHost) { h.expire(h.clock.Now().Add(time.Hour)) },
		"clear": func(h *testHost) {
			for r := range slot.Range(ranges) {
				h.Clear(Data(r))
			}
			h.expire(h.clock.Now())
		},
	} {
		h := newHost(Limits{MaxEntries: n})
		before := liveHeap()
		h.load(t, n+n/4, ranges) // so that there are ghosts
		used := liveHeap() - before
		require.LessOrEqual(t, used/n, int64(185))
		require.LessOrEqual(t, used, h.Usage().Bytes, "the charge is below the truth")

		drop(h)
		require.Less(t, liveHeap()-before, used/100, how)
		require.False(t, h.Due(Data(0), h.clock.Now()))
	}
}

func TestHeapFollowsTheBudgetAsValueSizesSwing(t *testing.T) {
	const budget = 4 << 20
	padding := strings.Repeat("x", budget*5/8)
	h := newHost(Limits{MaxBytes: budget})
	before, key := liveHeap(), 0
	for _, size := range []int{3, len(padding), 3, 33_000, 1025, len(padding) / 2} {
		for written := 0; written < budget*5/4; written += size + 80 {
			key++
			if err := h.set(name("k", key), padding[:size], time.Hour); err != nil {
				t.Fatal(err)
			}
		}
		require.Less(t, liveHeap()-before, int64(budget*5/4), "values of %d bytes", size)
	}
	runtime.KeepAlive(padding)
	h.audit(t)
}
