package store

import (
	"runtime"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/slot"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	allKeysPolicies  = []evict.Policy{evict.Adaptive, evict.AllKeysLRU, evict.AllKeysLFU, evict.AllKeysRandom}
	volatilePolicies = []evict.Policy{evict.VolatileLRU, evict.VolatileLFU, evict.VolatileRandom, evict.VolatileTTL}
	evictingPolicies = append(allKeysPolicies[:4:4], volatilePolicies...)
	allPolicies      = append(evictingPolicies[:8:8], evict.NoEviction)
)

func forEach(t *testing.T, policies []evict.Policy, test func(*testing.T, evict.Policy)) {
	for _, p := range policies {
		t.Run(p.String(), func(t *testing.T) { test(t, p) })
	}
}

// testHost drives a store as a cache does.
type testHost struct {
	*Store
	locks   [slot.Ranges]sync.Mutex
	evicted func(Part, *Entry) // called under the range's lock
	busy    func(*Entry) bool
	spare   func(*Entry) bool
}

func newHost(l Limits) *testHost {
	h := new(testHost)
	h.Store = New(l, clock.New(), h)
	return h
}

func (h *testHost) Evict(p Part, e *Entry) bool {
	h.locks[p.Range()].Lock()
	defer h.locks[p.Range()].Unlock()
	if !e.Same(h.Get(p, e.Key())) || h.busy != nil && h.busy(e) {
		return false
	}
	h.Remove(p, e.Key())
	if h.evicted != nil {
		h.evicted(p, e)
	}
	return true
}

func (h *testHost) Spare(e *Entry) bool { return h.spare != nil && h.spare(e) }

func (h *testHost) put(p Part, e *Entry) error {
	var room Room
	for {
		h.locks[p.Range()].Lock()
		need := Need(h.Get(p, e.Key()), e)
		fits := room.Covers(need)
		if fits {
			h.Put(p, e, &room)
		}
		h.locks[p.Range()].Unlock()
		h.Release(room)
		if fits {
			return nil
		}
		if p.IsNear() {
			if !h.ReserveNear(e.Key(), need) {
				return ErrFull
			}
		} else if err := h.Reserve(need); err != nil {
			return err
		}
		room = need
	}
}

func partOf(key string) Part { return Data(slot.RangeOf(key)) }

// entry makes an entry that expires after ttl, or never if that is 0.
func (h *testHost) entry(key, value string, ttl time.Duration) *Entry {
	var a Attrs
	if ttl != 0 {
		a.Deadline = h.clock.Now().Add(ttl)
	}
	return NewEntry(key, value, a, false)
}

func (h *testHost) set(key, value string, ttl time.Duration) error {
	return h.put(partOf(key), h.entry(key, value, ttl))
}

func (h *testHost) remove(p Part, key string) *Entry {
	h.locks[p.Range()].Lock()
	defer h.locks[p.Range()].Unlock()
	return h.Remove(p, key)
}

func (h *testHost) read(key string) bool {
	e := h.Get(partOf(key), key)
	if e != nil {
		h.Touch(e, h.clock.Now())
	}
	return e != nil
}

func name(prefix string, i int) string { return prefix + strconv.Itoa(i) }

// fill sets n keys that start with prefix.
func (h *testHost) fill(t testing.TB, prefix string, n int, ttl time.Duration) {
	for i := range n {
		if err := h.set(name(prefix, i), "value", ttl); err != nil {
			t.Fatal(err)
		}
	}
}

func (h *testHost) readAll(prefix string, n int) {
	for i := range n {
		h.read(name(prefix, i))
	}
}

// count returns how many of the keys that fill set are there.
func (h *testHost) count(prefix string, n int) (found int) {
	for i := range n {
		if key := name(prefix, i); h.Get(partOf(key), key) != nil {
			found++
		}
	}
	return found
}

// expire does one round of active expiry.
func (h *testHost) expire(now clock.Time) (removed int) {
	for p := range Part(partCount) {
		for more := h.Due(p, now); more; {
			h.locks[p.Range()].Lock()
			var n int
			n, more = h.Expire(p, now, 256)
			h.locks[p.Range()].Unlock()
			removed += n
		}
	}
	return removed
}

// audit checks every account of an idle store against its entries.
func (h *testHost) audit(t *testing.T) {
	t.Helper()
	var stored, lasting Room
	var decoded, nearDecoded int64
	byRole := map[role]Room{}
	for p := range Part(partCount) {
		var part Room
		next := h.Scan(p, 0, 1<<30, func(e *Entry) {
			part = part.Plus(e.room())
			if !p.IsNear() {
				lasting = lasting.Plus(e.lastingRoom())
			}
			if e.Decoded() != nil {
				decoded += e.box().body.charged
				if p.IsNear() {
					nearDecoded += e.box().body.charged
				}
			}
		})
		if next != 0 || part != (Room{h.Bytes(p), h.Len(p)}) || h.filled.has(p) != (part.Entries > 0) {
			t.Fatalf("part %d holds %v, but counts %d entries of %d bytes", p, part, h.Len(p), h.Bytes(p))
		}
		stored = stored.Plus(part)
		byRole[h.roleOf(p)] = byRole[h.roleOf(p)].Plus(part)
	}
	require.Equal(t, stored, h.stored.load())
	require.Equal(t, lasting, h.lasting.load())
	require.Equal(t, byRole[near], h.near.load())
	require.Equal(t, byRole[replica], h.replica.load())
	require.Equal(t, decoded, h.decoded.Load())
	require.Equal(t, nearDecoded, h.nearDecoded.Load())
	require.Equal(t, stored.Plus(Room{Bytes: decoded}), h.taken.load(), "room has leaked")
}

func liveHeap() int64 {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}
