package store

import (
	"math/rand/v2"
	"runtime"
	"runtime/metrics"
	"strings"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/slot"
)

// moved returns a packed copy of e.
func moved(e *Entry) *Entry {
	mem := make([]byte, e.packedLen())
	e.packInto(mem)
	return (*Entry)(unsafe.Pointer(&mem[0]))
}

func TestAMovedEntryIsTheSameInEveryWay(t *testing.T) {
	attrs := []Attrs{{}, {Deadline: 5}, {Deadline: clock.Never, Grace: time.Hour}, {Deadline: 9, LoadTime: 7}}
	for _, keyLen := range []int{0, 1, 16, maxPackedKey} {
		for _, valueLen := range []int{0, 3, 100, maxPackedValue} {
			for i, version := range []uint64{0, 127, 128, 1 << counterBits, 1<<64 - 1} {
				key, value, a := strings.Repeat("k", keyLen), strings.Repeat("v", valueLen), attrs[(i+valueLen)%len(attrs)]
				e := NewEntry(key, value, a, false)
				e.SetVersion(version)
				e.SetMarks(0xfffe)
				e.word.Bits = 0xabcdef00
				for _, c := range []*Entry{moved(e), moved(moved(e)), moved(e).unpacked()} {
					require.Equal(t,
						[]any{key, value, a, a.LoadTime, version, uint16(0xfffe), e.word, e.Size(), e.end(), e.Fresh(6), e.Fresh(6), true, true, false},
						[]any{c.Key(), c.Value(), c.Attrs(), c.LoadTime(), c.Version(), c.Marks(), c.word, c.Size(), c.end(), c.Fresh(6), c.Servable(6), c.Same(e), c.sameSize(e), c.Extended()})
					c.SetMarks(1)
					c.SwapMarks(1, 2)
					c.Prolong(clock.Never)
					require.Equal(t, []any{key, value, uint16(2), true}, []any{c.Key(), c.Value(), c.Marks(), c.Servable(1 << 62)})
				}
				next := NewEntry(key, value, a, false)
				next.SetVersion(version + 1)
				require.False(t, moved(e).Same(next))
			}
		}
	}
}

func TestOnlySmallPlainEntriesArePacked(t *testing.T) {
	long := strings.Repeat("x", 256)
	for _, e := range []*Entry{
		NewEntry(long[:maxPackedKey+1], "", Attrs{}, false), NewEntry("k", long, Attrs{}, false), NewEntry("k", "v", Attrs{}, true),
		NewEntry("k", "", Attrs{Absent: true}, false), NewEntry("k", "v", Attrs{Tags: TagsOf("t")}, false), NewDelta("k", "v", Attrs{}),
	} {
		require.False(t, e.packable())
	}
}

func TestReturnedStringsOutliveTheirEntriesAndPinLittle(t *testing.T) {
	const n, rounds, kept = 3000, 8, 10
	h, p := newHost(Limits{}), partOf("{a}")
	valueOf := func(round, i int) string { return name(name(strings.Repeat("v", 90), round), i) }
	before := liveHeap()
	var held []string
	for round := range rounds {
		for i := range n {
			require.NoError(t, h.set(name("{a}", i), valueOf(round, i), 0))
		}
		for i := range kept {
			e := h.Get(p, name("{a}", i))
			require.True(t, e.packed())
			held = append(held, e.Value())
		}
		runtime.GC()
	}
	h.Clear(p)
	require.Less(t, liveHeap()-before, int64(len(held)*chunkSize+64<<10))
	for i, s := range held {
		require.Equal(t, valueOf(i/kept, i%kept), s)
	}
	runtime.KeepAlive(h)
}

func liveObjects() int64 {
	runtime.GC()
	sample := []metrics.Sample{{Name: "/gc/heap/objects:objects"}}
	metrics.Read(sample)
	return int64(sample[0].Value.Uint64())
}

// A range holds about as many entries here as in a cache of a million.
func TestALargeCacheTakesAtMost150BytesAnEntryInFewObjects(t *testing.T) {
	const ranges = 64
	const n = ranges * 977
	h := newHost(Limits{})
	bytes, objects := liveHeap(), liveObjects()
	h.load(t, n, ranges)
	require.LessOrEqual(t, liveHeap()-bytes, int64(150*n))
	require.Less(t, liveObjects()-objects, int64(n/4))
	runtime.KeepAlive(h)
}

func TestTheChargeCoversDeadSpace(t *testing.T) {
	if testing.Short() {
		t.Skip("the race detector makes it slow")
	}
	const ranges, budget = 16, 3 << 20
	padding := strings.Repeat("x", 600)
	for how, size := range map[string]func(*rand.Rand) int{
		"tiny":    func(*rand.Rand) int { return 4 },
		"snug":    func(*rand.Rand) int { return 100 }, // the allocator's rounding adds nothing to its charge
		"largest": func(*rand.Rand) int { return 244 },
		"mixed":   func(r *rand.Rand) int { return r.IntN(1 + r.IntN(len(padding))) },
	} {
		r := rand.New(rand.NewPCG(1, 5))
		h := newHost(Limits{MaxBytes: budget})
		before, keys := liveHeap(), budget/(size(r)/2+100)
		for step := range 4 * keys {
			i := r.IntN(keys)
			if p := Data(slot.Range(i % ranges)); step < 3*keys {
				require.NoError(t, h.put(p, h.entry(key16(i), padding[:size(r)], time.Hour)))
			} else {
				h.remove(p, key16(i))
			}
			if step%(keys/3) == 0 {
				const fixed = 64 << 10
				used, charged := liveHeap()-before, h.Usage().Bytes
				require.Less(t, used, charged+charged/10+fixed, "%s values, step %d", how, step)
			}
		}
		h.audit(t)
	}
}

func TestMovesKeepHeatMarksAndDeadlines(t *testing.T) {
	h, p := newHost(Limits{Policy: evict.AllKeysLFU}), partOf("{a}")
	h.fill(t, "{a}", 2000, time.Hour)
	e := h.Get(p, "{a}0")
	e.SetMarks(7)
	e.Prolong(e.Deadline().Add(time.Hour))
	h.Touch(e, h.clock.Now())
	heat := h.Heat(e)
	for _, change := range []func(){
		func() { h.fill(t, "{a}more", 2000, time.Hour) },
		func() { h.expire(h.clock.Now().Add(time.Hour)) },
	} {
		change()
		now := h.Get(p, "{a}0")
		require.NotSame(t, e, now)
		require.Equal(t, []any{true, uint16(7), heat, e.Deadline()}, []any{now.Same(e), now.Marks(), h.Heat(now), now.Deadline()})
	}
	require.False(t, h.Get(p, "{a}0").packed(), "the last entry would keep a whole chunk")
	h.audit(t)
}
