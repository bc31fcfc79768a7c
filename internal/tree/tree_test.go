package tree

import (
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// audit checks all that a node says of those below it.
func audit(t testing.TB, n *node) {
	if n == nil {
		return
	}
	if n.n == 0 || n.height == 0 && n.n > 1 && n.length > maxLeaf {
		t.Fatalf("a node of %d parts and length %d", n.n, n.length)
	}
	if n.height == 0 {
		return
	}
	in := n.inner()
	count, bytes := 0, innerSize+in.separators.size()
	for i, c := range in.children[:in.n] {
		audit(t, c)
		if c.height != n.height-1 || c.count() != int(in.counts[i]) || c.height > 0 && c.inner().generation > in.generation {
			t.Fatalf("child %d at height %d is not as its parent says", i, c.height)
		}
		count, bytes = count+c.count(), bytes+c.size()
	}
	if count != n.count() || bytes != n.size() {
		t.Fatalf("%d items in %d bytes, said to be %d in %d", count, bytes, n.count(), n.size())
	}
}

func requireItems(t testing.TB, want []Item, r Root) {
	t.Helper()
	audit(t, r.top)
	if r.Len() != len(want) || !slices.Equal(want, slices.Collect(r.Ascend(0, r.Len()))) {
		t.Fatalf("the tree's %d items are not the model's %d", r.Len(), len(want))
	}
}

type model struct {
	*rand.Rand
	items  []Item
	prefix string
	keys   int
}

func (m *model) key() string { return m.prefix[:len(m.prefix)>>m.IntN(2)] + fmt.Sprint(m.IntN(m.keys)) }

func (m *model) value() string {
	return strings.Repeat(string(rune('a'+m.IntN(26))), m.IntN([]int{1, 1, 20, 20, 20, 20, 200, 2000}[m.IntN(8)]))
}

func (m *model) rank(key string) (int, bool) {
	return slices.BinarySearchFunc(m.items, key, func(it Item, key string) int { return strings.Compare(it.Key, key) })
}

func (m *model) change(t *testing.T, e *Editor, keyed bool) {
	key, at := m.key(), m.IntN(len(m.items)+1)
	i, found := m.rank(key)
	switch roll := m.IntN(4000); {
	case roll == 0:
		e.Reset()
		m.items = nil
	case roll < 60:
		to := min(at+m.IntN(1<<m.IntN(11)), len(m.items))
		require.Equal(t, to-at, e.Cut(at, to))
		m.items = slices.Delete(m.items, at, to)
	case roll < 400 && at < len(m.items):
		m.items[at].Value = m.value()
		e.Replace(at, m.items[at])
	case !keyed:
		items := make([]Item, m.IntN(6))
		for i := range items {
			items[i] = Item{m.key(), m.value()}
		}
		e.Insert(at, items...)
		m.items = slices.Insert(m.items, at, items...)
	case roll < 1200:
		require.Equal(t, found, e.Delete(key))
		if found {
			m.items = slices.Delete(m.items, i, i+1)
		}
	default:
		if !found {
			m.items = slices.Insert(m.items, i, Item{Key: key})
		}
		m.items[i].Value = m.value()
		require.Equal(t, !found, e.Put(key, m.items[i].Value))
	}
}

func (m *model) probe(t *testing.T, r Root, keyed bool) {
	from := m.IntN(len(m.items) + 1)
	to := from + m.IntN(len(m.items)-from+1)
	backwards := slices.Collect(r.Descend(from, to))
	slices.Reverse(backwards)
	require.True(t, slices.Equal(m.items[from:to], backwards))
	require.True(t, slices.Equal(m.items[from:to], slices.Collect(r.Ascend(from, to))))
	if from < to {
		require.Equal(t, m.items[from], r.At(from))
	}
	for i := 0; keyed && i < 10; i++ {
		key := m.key()
		want, there := m.rank(key)
		rank, ranked := r.Rank(key)
		value, found := r.Get(key)
		if rank != want || ranked != there || found != there || found && value != m.items[want].Value {
			t.Fatalf("%q is at %d (%v, %v), want %d (%v)", key, rank, ranked, found, want, there)
		}
	}
}

func copyInChunks(t *testing.T, r, onto Root, limit int) Root {
	for cursor, more := 0, true; more; more = cursor < r.Len() {
		chunk, next := r.AppendChunk(nil, cursor, limit)
		require.Equal(t, cursor == 0, Patch(chunk).Resets())
		require.True(t, next <= cursor+1 || len(chunk) <= limit+limit/50+20, "a chunk of %d bytes", len(chunk))
		var err error
		onto, err = onto.Apply(Patch(chunk))
		require.NoError(t, err)
		cursor = next
	}
	return onto
}

func TestTreeItsReplicaAndItsPastMatchAModel(t *testing.T) {
	for seed := range uint64(12) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			keyed := seed%4 > 0
			m := &model{Rand: rand.New(rand.NewPCG(seed, 0)), keys: []int{30, 5000, 5000}[seed%3]}
			m.prefix = strings.Repeat("p", []int{0, 3, maxSeparator - 2, 2*maxSeparator + 1, 1100}[seed%5])
			var e Editor
			var root, replica Root
			for round := range 400 {
				before := slices.Clone(m.items)
				for range m.IntN(30) {
					m.change(t, &e, keyed)
				}
				requireItems(t, before, root)
				var p Patch
				var err error
				root, p = e.Commit()
				replica, err = replica.Apply(p)
				require.NoError(t, err)
				if round%50 == 0 {
					replica = copyInChunks(t, root, replica, 1<<m.IntN(18))
				}
				requireItems(t, m.items, replica)
				m.probe(t, root, keyed)
				m.probe(t, replica, keyed)
			}
		})
	}
}

func filled(n int, value string) Root {
	var e Editor
	for i := range n {
		e.Put(fmt.Sprintf("%016x", uint64(i)*0x9e3779b97f4a7c15), value)
	}
	r, _ := e.Commit()
	return r
}

func TestEditorsOfOneRootDoNotSeeEachOther(t *testing.T) {
	r := filled(2000, "old")
	a, b := r.Edit(), r.Edit()
	for it := range r.Ascend(0, r.Len()) {
		a.Put(it.Key, "a")
		b.Put(it.Key, "b")
	}
	for want, root := range map[string]Root{"old": r, "a": a.View(), "b": b.View()} {
		for it := range root.Ascend(0, root.Len()) {
			require.Equal(t, want, it.Value)
		}
	}
}

func memory() (live, total int64) {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc), int64(m.TotalAlloc)
}

func TestSizeIsWhatTheHeapHolds(t *testing.T) {
	for _, size := range []int{0, 32, 700, 40_000} {
		before, _ := memory()
		r := filled(2_000_000/(size+20), strings.Repeat("v", size))
		after, _ := memory()
		require.InEpsilon(t, after-before, r.Size(), 0.02, "values of %d bytes", size)
	}
}

func TestAChangeBesideALargeItemDoesNotCopyIt(t *testing.T) {
	large := strings.Repeat("x", 1<<20)
	var e Editor
	e.Put("m", large)
	e.Put(large+"1", "")
	e.Put(large+"2", "")
	e.Commit()
	_, before := memory()
	for _, key := range []string{"a", "l", "n", "xx", "z"} {
		e.Put(key, "v")
		e.Commit()
		e.Delete(key)
	}
	_, after := memory()
	require.Less(t, after-before, int64(100<<10))
}

func TestAThinnedTreeGivesItsMemoryBack(t *testing.T) {
	r := filled(50_000, "")
	e := r.Edit()
	for i := range 1000 {
		e.Cut(i, i+49)
	}
	require.Equal(t, 1000, e.View().Len())
	require.Less(t, e.View().Size(), filled(1000, "").Size()*3/2)
}

func sample() Patch {
	var e Editor
	e.Reset()
	e.Insert(0, Item{"a", "1"}, Item{"b", "2"}, Item{"c", ""})
	e.Put("d", "4")
	e.Delete("a")
	e.Replace(0, Item{"b", "5"})
	e.Cut(1, 2)
	_, p := e.Commit()
	return p
}

func TestThePatchFormatIsFixed(t *testing.T) {
	require.Equal(t, "02"+"06000301610131016201320163"+"00"+"0301640134"+"040161"+"070001620135"+"050101"+"0102", hex.EncodeToString([]byte(sample())))
}

func TestAPatchThatDoesNotFitChangesNothing(t *testing.T) {
	base := filled(100, "v")
	for _, change := range []func(*Editor){
		func(e *Editor) { e.Put("k", "v") },
		func(e *Editor) { e.Delete(base.At(50).Key) },
		func(e *Editor) { e.Cut(10, 20) },
		func(e *Editor) { e.Insert(100, Item{}) },
		func(e *Editor) { e.Replace(99, Item{}) },
	} {
		e := base.Edit()
		change(&e)
		_, p := e.Commit()
		for _, other := range []Root{{}, filled(3, "v")} {
			got, err := other.Apply(p)
			require.ErrorIs(t, err, ErrDiverged)
			require.Equal(t, other, got)
		}
	}
	p := sample()
	for n := 1; n < len(p); n++ {
		_, err := base.Apply(p[:n])
		require.ErrorIs(t, err, ErrMalformed)
	}
}

func FuzzApply(f *testing.F) {
	f.Add(string(sample()))
	f.Add(string(sample()[1:]))
	f.Add("\x05\x03\x90\x03\x01\x64")
	base := filled(500, "some value of a middling size")
	want := slices.Collect(base.Ascend(0, base.Len()))
	f.Fuzz(func(t *testing.T, p string) {
		r, _ := base.Apply(Patch(p))
		audit(t, r.top)
		requireItems(t, want, base)
	})
}

func BenchmarkUpdate(b *testing.B) {
	value := strings.Repeat("v", 32)
	for _, n := range []int{1000, 1_000_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			r, key := filled(n, value), make([]byte, 16)
			b.ReportAllocs()
			for b.Loop() {
				for i, id := 15, rand.Uint64N(uint64(n))*0x9e3779b97f4a7c15; i >= 0; i, id = i-1, id>>4 {
					key[i] = "0123456789abcdef"[id&15]
				}
				e := r.Edit()
				e.Put(string(key), value)
				r, _ = e.Commit()
			}
			b.ReportMetric(float64(r.Size())/float64(r.Len()), "B/item")
		})
	}
}
