package store

import (
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func (h *testHost) tagged(p Part, tag string, step int) (keys []string) {
	for cursor, first := uint64(0), true; first || cursor != 0; first = false {
		cursor = h.ScanTag(p, tag, cursor, step, func(e *Entry) { keys = append(keys, e.Key()) })
	}
	return keys
}

func TestTagsAreASet(t *testing.T) {
	long := string(make([]byte, 300))
	tags := TagsOf("b", "", "a", "b").Union(TagsOf(long, "a"))
	require.Equal(t, []string{"", long, "a", "b"}, slices.Collect(tags.All))
	require.True(t, tags.Has("") && tags.Has("b") && !tags.Has("ab"))
	count, longest, ok := tags.Measure()
	require.Equal(t, []any{4, 300, true}, []any{count, longest, ok})
	for _, bad := range []Tags{"\x02a", "\x01b\x01a", "\x01a\x01a", "\xff\xff\xff\xff\xff\xff"} {
		_, _, ok := bad.Measure()
		require.False(t, ok, "%q", bad)
	}
}

func TestTheTagIndexFollowsWritesEvictionAndExpiry(t *testing.T) {
	rng, p := rand.New(rand.NewPCG(1, 2)), Data(7)
	h := newHost(Limits{MaxEntries: 1500})
	for round := range 12 {
		for range 1000 {
			key := name("k", rng.IntN(2000))
			a := Attrs{Deadline: h.clock.Now().Add(time.Duration(1+rng.IntN(3)) * time.Hour), Grace: time.Duration(rng.IntN(2))}
			for range rng.IntN(4) {
				a.Tags = a.Tags.Union(TagsOf(name("t", rng.IntN(1+rng.IntN(20)))))
			}
			if rng.IntN(5) == 0 {
				h.remove(p, key)
				continue
			}
			e := NewEntry(key, "value", a, rng.IntN(2) == 0)
			require.NoError(t, h.put(p, e))
			require.Equal(t, a, e.Attrs())
		}
		h.Expire(p, h.clock.Now().Add(time.Duration(round%4)*time.Hour+time.Minute), 1<<30)

		want, extended, postings := map[string][]string{}, 0, 0
		h.Scan(p, 0, 1<<30, func(e *Entry) {
			for tag := range e.Tags().All {
				want[tag], postings = append(want[tag], e.Key()), postings+1
			}
			extended += min(len(e.Tags()), 1)
		})
		for i := range 20 {
			tag := name("t", i)
			require.Equal(t, slices.Sorted(slices.Values(want[tag])), slices.Sorted(slices.Values(h.tagged(p, tag, 1+round*5))))
		}
		require.Len(t, slices.Concat(h.tables[p].Load().tags...), postings)
		require.Equal(t, extended, h.Extended(p))
		h.audit(t)
	}
}

func TestTagsAreChargedInFullAndGiveTheirMemoryBack(t *testing.T) {
	const n = 20_000
	h := newHost(Limits{})
	before := liveHeap()
	for i := range n {
		tags := TagsOf("all", name("own", i), name("few", i/10), name("many", i%10))
		require.NoError(t, h.put(Data(0), NewEntry(key16(i), "", Attrs{Tags: tags}, false)))
	}
	for _, keep := range []int{1, 2, 4, 16, 64} {
		for i := range n {
			if i%keep != 0 {
				h.remove(Data(0), key16(i))
			}
		}
		require.LessOrEqual(t, liveHeap()-before, h.Usage().Bytes+16<<10, "with one entry in %d", keep)
	}
	runtime.KeepAlive(h)
}
