package datatype_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	dt "github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// What Redis also does is tested beside it, in internal/test/oracle.

// holder is one key, as its owner keeps it.
type holder struct {
	keys [1]kind.Key
	now  int64
}

func (h *holder) apply(b dt.Builder) kind.Outcome {
	h.keys[0].Patch = ""
	return dt.Apply(b.Request(), h.keys[:], kind.Env{Now: h.now})
}

func (h *holder) do(t testing.TB, b dt.Builder) *dt.Reader {
	r := dt.Read(h.apply(b).Reply)
	if err := r.Err(); err != nil {
		t.Fatal(err)
	}
	return &r
}

func (h *holder) refuses(t *testing.T, want dt.Error, b dt.Builder) {
	t.Helper()
	before := h.keys[0].Root
	r := dt.Read(h.apply(b).Reply)
	require.Equal(t, want, r.Err())
	require.Empty(t, h.keys[0].Patch)
	require.True(t, before == h.keys[0].Root)
}

func texts(r *dt.Reader) []string {
	all := make([]string, r.Array())
	for i := range all {
		all[i] = r.Text()
	}
	return all
}

func push(values ...string) dt.Builder {
	return dt.New(dt.ListPush).Bool(true).Bool(false).Text(values...)
}

func pop(count int) dt.Builder { return dt.New(dt.ListPop).Bool(false).Int(count) }

func addEntry() dt.Builder { return dt.New(dt.StreamAdd).Bool(false).Nil().Nil().Text("f", "v") }

func TestAFailureHalfWayChangesNothing(t *testing.T) {
	var z, h, l holder
	z.do(t, dt.New(dt.SortedAdd).Int(0).Float(math.Inf(1)).Text("a"))
	z.refuses(t, dt.ErrNaN, dt.New(dt.SortedAdd).Int(0).Float(1).Text("b").Float(math.NaN()).Text("c"))
	z.refuses(t, dt.ErrNaN, dt.New(dt.SortedIncr).Int(0).Float(math.Inf(-1)).Text("a"))
	z.refuses(t, dt.ErrWrongType, push("x"))
	z.refuses(t, dt.ErrUnknownOp, dt.New(255))
	z.refuses(t, dt.ErrMalformed, dt.New(dt.SortedRemove).Text("a").Int(1))

	large := strings.Repeat("x", kind.MaxElement+1)
	h.do(t, dt.New(dt.HashIncrFloat).Text("f").Float(math.MaxFloat64))
	h.refuses(t, dt.ErrOverflow, dt.New(dt.HashIncrFloat).Text("f").Float(math.MaxFloat64))
	h.refuses(t, dt.ErrNotFloat, dt.New(dt.HashIncrDecimal).Text("g", "1e-99999999"))
	h.refuses(t, dt.ErrElementTooLarge, dt.New(dt.HashSet).Bool(false).Text("a", "1", "b", large))

	l.do(t, push(large[1:]))
	l.do(t, push(large[:10<<20]))
	l.refuses(t, dt.ErrReplyTooLarge, pop(2))
	require.ErrorContains(t, dt.ErrReplyTooLarge, "All")
}

func TestAPlainValueIsAStringOnlyOnRequest(t *testing.T) {
	h := holder{keys: [1]kind.Key{{Kind: kind.Plain, Value: "\x80"}}}
	h.refuses(t, dt.ErrWrongType, dt.New(dt.BitmapGet).Int(0))
	require.True(t, h.do(t, dt.New(dt.BitmapSet).With(kind.FlagStrings).Int(0).Int(0)).Bool())
	require.Equal(t, kind.Bitmap, h.keys[0].Kind)
	require.True(t, h.keys[0].Patch.Resets())
}

func TestARequestWaitsOnlyWhenThereIsNothingToTake(t *testing.T) {
	group := dt.New(dt.GroupCreate).Text("g").Bool(true).Nil().Nil()
	for name, c := range map[string]struct{ prepare, take, give dt.Builder }{
		"list":       {push(), pop(1), push("x")},
		"sorted set": {push(), dt.New(dt.SortedPop).Bool(false).Int(1), dt.New(dt.SortedAdd).Int(0).Float(1).Text("x")},
		"stream":     {push(), dt.New(dt.StreamRead).Int(1).ID(dt.ID{}), addEntry()},
		"group":      {group, dt.New(dt.GroupRead).Text("g", "c").Bool(false).Int(1).Nil(), addEntry()},
	} {
		var h holder
		h.do(t, c.prepare)
		require.False(t, h.apply(c.take).Wait, name)
		require.True(t, h.apply(slices.Clone(c.take).With(kind.FlagWaits)).Wait, name)
		require.Empty(t, h.keys[0].Patch, name)
		h.do(t, c.give)
		require.False(t, h.apply(c.take.With(kind.FlagWaits)).Wait, name)
	}
}

func TestOnlyBoundedRequestsAreQuick(t *testing.T) {
	byScore := func(limit int) dt.Builder {
		return dt.New(dt.SortedRange).Bool(true).ByScore(0, false, 9, true).Int(1).Int(limit)
	}
	byRank := func(stop int) dt.Builder { return dt.New(dt.SortedRange).Bool(true).ByRank(0, stop).Int(0).Int(-1) }
	read := func(limit int) dt.Builder { return dt.New(dt.GroupRead).Text("g", "c").Bool(false).Int(limit).Nil() }
	for i, b := range []dt.Builder{push("x"), pop(1), byRank(9), byScore(10), read(10), dt.New(dt.ListRange).Int(-5).Int(-1)} {
		require.True(t, b.Request().Quick(), i)
	}
	for i, b := range []dt.Builder{
		push(make([]string, 5000)...), pop(1000), byRank(-1), byScore(-1), read(-1), dt.New(dt.ListRange).Int(0).Int(999),
		dt.New(dt.HashAll).Bool(true).Bool(true), dt.New(dt.SetSample).Int(-1e6),
	} {
		require.False(t, b.Request().Quick(), i)
	}
}

func TestStreamIDsRiseWhateverTheClockDoes(t *testing.T) {
	var h holder
	var ids []dt.ID
	for _, h.now = range []int64{100, 100, 50, 101} {
		ids = append(ids, h.do(t, addEntry()).ID())
	}
	require.Equal(t, []dt.ID{{Time: 100}, {Time: 100, Seq: 1}, {Time: 100, Seq: 2}, {Time: 101}}, ids)
	h.do(t, dt.New(dt.StreamSetID).ID(dt.ID{Time: 101, Seq: math.MaxUint64}).Nil().Nil())
	require.Equal(t, dt.ID{Time: 102}, h.do(t, addEntry()).ID())
	h.do(t, dt.New(dt.StreamSetID).ID(dt.MaxID()).Nil().Nil())
	h.refuses(t, dt.ErrIDsExhausted, addEntry())
}

func TestAListScanKeepsItsPlaceWhileTheEndsChange(t *testing.T) {
	var h holder
	h.do(t, push("a", "b", "c", "g"))
	h.do(t, dt.New(dt.ListInsertAt).Int(3).Text("d", "e", "f"))
	var seen []string
	for cursor, page := "", 0; ; page++ {
		r := h.do(t, dt.New(dt.ListScan).Text(cursor).Int(2))
		r.Array()
		if seen = append(seen, texts(r)...); r.Nil() {
			break
		}
		if cursor = r.Text(); page == 0 {
			h.do(t, pop(2))
		} else {
			h.do(t, dt.New(dt.ListPush).Bool(false).Bool(false).Text("x", "y", "z"))
		}
	}
	require.Equal(t, strings.Split("abcdefg", ""), seen)
}

func TestSamplesAreEven(t *testing.T) {
	var h holder
	h.do(t, dt.New(dt.SetAdd).Text(strings.Split("abcdefghij", "")...))
	drawn := map[string]int{}
	for seed := range uint64(5000) {
		r := dt.Read(dt.Apply(dt.New(dt.SetSample).Int(4).Request(), h.keys[:], kind.Env{Seed: seed}).Reply)
		for _, member := range texts(&r) {
			drawn[member]++
		}
	}
	require.Len(t, drawn, 10)
	for _, count := range drawn {
		require.InDelta(t, 2000, count, 150)
	}
}

func element(i int) string {
	var text [16]byte
	for at, bits := 0, uint64(i)*0x9e3779b97f4a7c15; at < len(text); at, bits = at+1, bits<<4 {
		text[at] = "0123456789abcdef"[bits>>60]
	}
	return string(text[:])
}

const value = "a value that has thirty-two bytes"

// workloads add element i, and update one of n.
var workloads = []struct {
	name   string
	bytes  float64 // the most that an element may take
	add    func(i int) dt.Builder
	update func(i, n int) dt.Builder
}{
	{"hash", 90,
		func(i int) dt.Builder { return dt.New(dt.HashSet).Bool(false).Text(element(i), value[:32]) },
		func(i, _ int) dt.Builder { return dt.New(dt.HashSet).Bool(false).Text(element(i), value[1:]) }},
	{"set", 45,
		func(i int) dt.Builder { return dt.New(dt.SetAdd).Text(element(i)) },
		func(i, _ int) dt.Builder {
			return dt.New([]dt.Op{dt.SetAdd, dt.SetRemove}[rand.IntN(2)]).Text(element(i))
		}},
	{"sorted", 100,
		func(i int) dt.Builder {
			return dt.New(dt.SortedAdd).Int(0).Float(float64(i * 7919 % 100_003)).Text(element(i))
		},
		func(i, _ int) dt.Builder { return dt.New(dt.SortedIncr).Int(0).Float(50).Text(element(i)) }},
	{"list", 30,
		func(i int) dt.Builder { return push(element(i)) },
		func(i, _ int) dt.Builder { return dt.New(dt.ListSet).Int(i).Text(element(i + 1)) }},
	{"stream", 60,
		func(int) dt.Builder { return dt.New(dt.StreamAdd).Bool(false).Nil().Nil().Text("value", value[:32]) },
		func(_, n int) dt.Builder {
			return dt.New(dt.StreamAdd).Bool(false).Nil().Int(n).Bool(false).Int(-1).Text("value", value[:32])
		}},
}

func TestElementsAreSmallAndSoAreTheirPatches(t *testing.T) {
	const n = 20_000
	for _, w := range workloads {
		var h holder
		for i := range n {
			h.do(t, w.add(i))
		}
		require.Less(t, float64(h.keys[0].Root.Size())/n, w.bytes, w.name)
		h.do(t, w.update(n/2, n))
		require.Less(t, len(h.keys[0].Patch), 100, w.name)
	}
}

func BenchmarkUpdate(b *testing.B) {
	for _, w := range workloads {
		for _, n := range []int{1000, 1_000_000} {
			b.Run(fmt.Sprint(w.name, "/", n), func(b *testing.B) {
				h := holder{now: 1_800_000_000_000}
				for i := range n {
					h.do(b, w.add(i))
				}
				size := h.keys[0].Root.Size()
				b.ReportAllocs()
				for b.Loop() {
					h.apply(w.update(rand.IntN(n), n))
				}
				b.ReportMetric(float64(size)/float64(n), "B/element")
			})
		}
	}
}

// samples are requests that build one of each kind.
func samples() [][]dt.Builder {
	return [][]dt.Builder{
		{dt.New(dt.HashSet).Bool(false).Text("f", "v"), dt.New(dt.HashIncr).Text("n").Int(-3)},
		{push("a", "b"), dt.New(dt.ListInsert).Bool(true).Text("a", "c")},
		{dt.New(dt.SetAdd).Text("a", "b")},
		{dt.New(dt.SortedAdd).Int(0).Float(-1).Text("a"), dt.New(dt.GeoAdd).Int(0).Float(13).Float(38).Text("b")},
		{addEntry(), dt.New(dt.GroupCreate).Text("g").Bool(false).ID(dt.ID{}).Nil(), dt.New(dt.GroupRead).Text("g", "c").Bool(false).Int(1).Nil()},
		{dt.New(dt.BitmapSet).Int(1921).Int(1)},
		{dt.New(dt.SketchAdd).Text("a")},
	}
}

// Nodes of different releases run each other's requests on each other's trees.
func TestRequestsRepliesAndLayoutsAreFixed(t *testing.T) {
	var got []string
	for _, requests := range samples() {
		h, line := holder{now: 1000}, ""
		for _, b := range requests {
			line += fmt.Sprintf("%x %x ", b.Request(), h.apply(b).Reply)
		}
		whole, _ := h.keys[0].Root.AppendChunk(nil, 0, 1<<20)
		got = append(got, fmt.Sprintf("%s%d %x", line, h.keys[0].Kind, whole))
	}
	require.Equal(t, []string{
		"09010200040166040176 0202 090704016e0205 0205 2 0206000201660176016e022d330102",
		"091402020200040161040162 0204 011a0202040161040163 0206 3 020600030100016101000163010201620103",
		"0928040161040162 0204 4 020600020161000162000102",
		"093c020003000000000000f0bf040161 0202 09500200030000000000002a40030000000000004340040162 0202 5 02060004026d6108400fffffffffffff026d6208c328b861f512c9de0a73400fffffffffffff61000a73c328b861f512c9de62000104",
		"097802000101040166040176 06e80700 0982040167020006000001 01 09890401670401630200020201 0501000000050200000002000501000000050200000006e807000502000000040166040176 6 0206000601610906e80700060000020204630167630302d00f0267670606e807000202077001670203e8000802d00f02020401630971016701630203e8000005780203e800060401660401760106",
		"095a02821e0202 0200 7 020600020002f101040000000101400102",
		"096e040161 0202 8 020600020000013102a7020102",
	}, got)
}

func FuzzApply(f *testing.F) {
	held := []kind.Key{{Name: "missing"}, {Name: "plain", Kind: kind.Plain, Value: "HYLL\x01___________\x7f\xff"}}
	for i, requests := range samples() {
		h := holder{now: 1000}
		for _, b := range requests {
			h.do(f, b)
			f.Add([]byte(b), []byte{byte(len(held))})
		}
		held = append(held, kind.Key{Name: fmt.Sprint(i), Kind: h.keys[0].Kind, Root: h.keys[0].Root})
	}
	for op := range dt.GroupAutoClaim + 1 {
		f.Add([]byte(dt.New(op).Int(1).Int(0).Int(0).Int(-1).Text("a")), []byte{min(byte(op)/20+2, 6)})
	}
	f.Fuzz(func(t *testing.T, request, picks []byte) {
		var keys []kind.Key
		for _, pick := range picks[:min(len(picks), 4)] {
			keys = append(keys, held[int(pick)%len(held)])
		}
		before := slices.Clone(keys)
		r := dt.Read(dt.Apply(kind.Request(request), keys, kind.Env{Now: 2000}).Reply)
		require.NotEqual(t, dt.ErrDamaged, r.Err())
		require.True(t, r.Err() != nil || r.More())
		items := func(r tree.Root) []tree.Item { return slices.Collect(r.Ascend(0, r.Len())) }
		for i, key := range keys {
			require.True(t, key.Patch == "" || r.Err() == nil && kind.Request(request).Writes())
			replica, err := before[i].Root.Apply(key.Patch)
			require.NoError(t, err)
			require.True(t, slices.Equal(items(key.Root), items(replica)))
		}
	})
}
