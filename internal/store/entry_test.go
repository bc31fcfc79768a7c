package store

import (
	"slices"
	"strings"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/clock"
)

func TestEntryReturnsWhatItWasGiven(t *testing.T) {
	attrs := []Attrs{{}, {Deadline: 5, Absent: true}, {Deadline: clock.Never, Grace: time.Hour}, {LoadTime: 7}}
	for _, keyLen := range []int{0, 1, 4, boxKeyLen, boxKeyLen + 1, MaxKeyLen} {
		for _, valueLen := range []int{0, 3, 4, 100, 40_000} {
			key, value := strings.Repeat("k", keyLen), strings.Repeat("v", valueLen)
			for i := range 2 * len(attrs) {
				e := NewEntry(key, value, attrs[i/2], i%2 == 0)
				e.SetVersion(1<<64 - 2)
				e.SetMarks(0xfffe)
				require.Equal(t, key, e.Key())
				require.Equal(t, value, e.Value())
				require.Equal(t, attrs[i/2], e.Attrs())
				require.Equal(t, uint64(1<<64-2), e.Version())
				require.Equal(t, uint16(0xfffe), e.Marks())
				require.Zero(t, e.Decoded())
			}
		}
	}
}

func TestEntryIsFreshThenStaleThenGone(t *testing.T) {
	for _, c := range []struct {
		attrs       Attrs
		now         clock.Time
		fresh, gone bool
	}{
		{Attrs{}, clock.Never, true, false},
		{Attrs{Absent: true}, 1, false, false},
		{Attrs{Deadline: 10}, 9, true, false},
		{Attrs{Deadline: 10}, 10, false, true},
		{Attrs{Deadline: 10, Grace: 5}, 14, false, false},
		{Attrs{Deadline: 10, Grace: 5}, 15, false, true},
		{Attrs{Deadline: 10, Grace: 1<<63 - 1}, 1 << 62, false, false},
		{Attrs{Deadline: clock.Never, Grace: 5}, 1 << 62, true, false},
	} {
		e := NewEntry("k", "v", c.attrs, false)
		require.Equal(t, c.fresh, e.Fresh(c.now), "%+v", c)
		require.Equal(t, c.gone, e.Gone(c.now), "%+v", c)
	}
}

func TestSizesMatchTheAllocator(t *testing.T) {
	for n := 25; n < 70_000; n += 1 + n/200 {
		require.EqualValues(t, cap(slices.Grow([]byte(nil), max(n, 33))), allocSize(max(n, 33)), "%d bytes", n)
	}
	require.Equal(t, 28, headerLen)
	require.LessOrEqual(t, unsafe.Sizeof(box{}), uintptr(64))
}

func TestHitsAllocateNothing(t *testing.T) {
	forEach(t, allPolicies, func(t *testing.T, p evict.Policy) {
		h := newHost(Limits{Policy: p})
		h.fill(t, "key", 10, time.Hour)
		require.Zero(t, testing.AllocsPerRun(100, func() {
			key := []byte("key7")
			h.Touch(h.Get(partOf("key7"), string(key)), 1)
		}))
	})
}
