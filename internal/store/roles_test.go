package store

import (
	"strings"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/slot"
)

func (h *testHost) fillPart(t *testing.T, p Part, prefix string, n int) {
	for i := range n {
		require.NoError(t, h.put(p, h.entry(name(prefix, i), "value", time.Hour)))
	}
}

func TestReplicasGiveWayOnlyBeyondTheirShare(t *testing.T) {
	forEach(t, evictingPolicies, func(t *testing.T, p evict.Policy) {
		h := newHost(Limits{MaxEntries: 400, Policy: p})
		h.SetReplica(1, true)
		h.fillPart(t, Data(1), "replica", 200)
		h.fillPart(t, Data(0), "owned", 1000)
		require.Equal(t, 200, h.Usage().ReplicaEntries)

		h.fillPart(t, Data(1), "flood", 1000)
		require.InDelta(t, 150, h.Len(Data(0)), 2)
		h.audit(t)
	})
}

func TestAPromotedReplicaBecomesEvictable(t *testing.T) {
	forEach(t, evictingPolicies, func(t *testing.T, p evict.Policy) {
		h := newHost(Limits{MaxEntries: 200, Policy: p})
		h.SetReplica(1, true)
		h.fillPart(t, Data(1), "replica", 300)
		h.SetReplica(1, false)
		require.Zero(t, h.Usage().ReplicaEntries)
		for range 8 {
			h.fillPart(t, Data(0), "owned", 190)
		}
		require.Less(t, h.Len(Data(1)), 50)
	})
}

func TestNearCopiesKeepToHalfAndGoBeforeErrFull(t *testing.T) {
	forEach(t, allPolicies, func(t *testing.T, p evict.Policy) {
		h := newHost(Limits{MaxEntries: 200, Policy: p})
		for i := range 500 {
			require.NoError(t, h.put(Near(slot.Range(i%7)), h.entry(name("near", i), "v", 0)))
		}
		require.Equal(t, 100, h.Usage().NearEntries)
		require.Zero(t, h.Usage().PinnedEntries)

		h.fill(t, "data", 200, 0)
		if h.Pinned(h.entry("", "", 0)) {
			require.Equal(t, 200, h.count("data", 200))
			require.False(t, h.ReserveNear("k", Room{100, 1}))
		}
		h.audit(t)
	})
}

func TestADecodedFormIsChargedWhileItIsKept(t *testing.T) {
	h := newHost(Limits{MaxBytes: 10_000})
	form := unsafe.Pointer(new(int))
	for _, drop := range []func(){
		func() { h.remove(Data(0), "k") },
		func() { h.Clear(Data(0)) },
		func() { h.Expire(Data(0), 1<<62, 10) },
		func() {
			require.NoError(t, h.put(Data(0), h.entry("k", "plain", 0)))
			require.False(t, h.Attach(h.Get(Data(0), "k"), form, 500))
			h.remove(Data(0), "k")
		},
	} {
		e := NewEntry("k", "v", Attrs{Deadline: 1 << 61}, true)
		require.False(t, h.Attach(e, form, 500), "not stored yet")
		require.NoError(t, h.put(Data(0), e))
		require.False(t, h.Attach(e, form, 20_000))
		require.True(t, h.Attach(e, form, 500))
		require.False(t, h.Attach(e, form, 500), "has one already")
		require.Equal(t, form, e.Decoded())
		require.Equal(t, e.Size()+500, h.Usage().Bytes)
		drop()
		require.False(t, h.Attach(e, form, 500), "no longer stored")
		require.Zero(t, h.taken.load())
	}
}

func TestAttachEvictsOthersButNotItsOwnEntry(t *testing.T) {
	forEach(t, allKeysPolicies, func(t *testing.T, p evict.Policy) {
		h := newHost(Limits{MaxBytes: 8000, Policy: p})
		for i := range 300 {
			e := NewEntry(name("k", i), "v", Attrs{}, true)
			require.NoError(t, h.put(Data(0), e))
			require.True(t, h.Attach(e, unsafe.Pointer(new(int)), 400))
			require.LessOrEqual(t, h.taken.bytes.Load(), int64(8000))
		}
	})
}

func TestDecodedFormsGoBeforeErrFull(t *testing.T) {
	h := newHost(Limits{MaxBytes: 10_000, Policy: evict.NoEviction})
	e := NewEntry("k", "v", Attrs{}, true)
	require.NoError(t, h.put(Data(0), e))
	require.True(t, h.Attach(e, unsafe.Pointer(new(int)), 9000))
	require.NoError(t, h.set("large", strings.Repeat("x", 5000), 0))
	require.Zero(t, e.Decoded())
	h.audit(t)
}
