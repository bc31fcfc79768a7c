package codec

import (
	"context"
	"fmt"
	"math/big"
	"net/netip"
	"runtime"
	"strings"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"
)

func kindIs[V any](t *testing.T, byDefault, withCustom Kind) {
	t.Helper()
	require.Equal(t, byDefault, codecFor[V](t).Kind())
	c, err := For[V](jsonCodec{})
	require.NoError(t, err)
	require.Equal(t, withCustom, c.Kind())
}

func TestKinds(t *testing.T) {
	type flat struct {
		Name  string
		At    [2]time.Time
		Where netip.AddrPort
	}
	kindIs[secret](t, String, Flat)
	kindIs[time.Duration](t, Scalar, Flat)
	kindIs[bool](t, Scalar, Flat)
	kindIs[[]byte](t, Bytes, Deep)
	kindIs[flat](t, Flat, Flat)
	kindIs[*flat](t, Deep, Deep)
	kindIs[user](t, Deep, Deep)
	kindIs[big.Int](t, Deep, Deep)
	kindIs[box[any]](t, Deep, Deep)
}

func allocations[V any](t *testing.T, v V) (appending, decoding float64) {
	c, data := codecFor[V](t), encoded(t, v)
	var err error
	appending = testing.AllocsPerRun(20, func() {
		var buf [256]byte
		_, err = c.Append(buf[:0], v)
	})
	require.NoError(t, err)
	decoding = testing.AllocsPerRun(20, func() { _, err = c.Decode(data) })
	require.NoError(t, err)
	return appending, decoding
}

func TestSimpleKindsAllocateNothing(t *testing.T) {
	appending, decoding := allocations(t, "some text")
	require.Zero(t, appending+decoding)
	appending, decoding = allocations(t, int64(1<<40))
	require.Zero(t, appending+decoding)
	appending, _ = allocations(t, []byte("some bytes"))
	require.Zero(t, appending)
}

func TestEncodingsDoNotShareMemory(t *testing.T) {
	c := codecFor[box[string]](t)
	for _, n := range []int{10, 2 * maxScratch} {
		want := box[string]{strings.Repeat("a", n)}
		first, err := c.Append(nil, want)
		require.NoError(t, err)
		require.NoError(t, second(c.Append(nil, box[string]{strings.Repeat("b", n)})))
		require.Equal(t, encoded(t, want), string(first))
	}
}

func TestResultsDoNotReferToTheData(t *testing.T) {
	type message struct {
		Short, Long string
		Raw         []byte
		Loose       map[string]any
		Token       token
	}
	want := message{"a", strings.Repeat("b", 200), []byte("c"), map[string]any{"d": "e"}, token{"f"}}
	data, err := Marshal(&want)
	require.NoError(t, err)
	view := unsafe.String(&data[0], len(data))

	got := message{Loose: map[string]any{"stale": 1}}
	require.NoError(t, Unmarshal(data, &got))
	decoded, err := codecFor[message](t).Decode(view)
	require.NoError(t, err)
	raw, err := codecFor[[]byte](t).Decode(view)
	require.NoError(t, err)

	clear(data)
	require.Equal(t, want, got)
	require.Equal(t, want, decoded)
	require.NotEqual(t, data, raw)
}

func TestControlMessages(t *testing.T) {
	data, err := Marshal(struct{ Newer int }{1})
	require.NoError(t, err)
	got := box[int]{5}
	require.NoError(t, Unmarshal(data, &got))
	require.Zero(t, got)

	require.ErrorIs(t, Unmarshal(data[:3], &got), ErrDecode)
	require.ErrorIs(t, Unmarshal(nil, &got), ErrDecode)
	require.ErrorIs(t, Unmarshal(data, got), ErrDecode)
	require.ErrorIs(t, Unmarshal(data, nil), ErrDecode)
	require.Error(t, second(Marshal(nil)))
	require.Error(t, second(Marshal(box[func()]{})))
}

// unruly is a custom codec that misbehaves as its value tells it to.
type unruly struct{}

func (unruly) Marshal(v any) ([]byte, error) {
	switch v.(string) {
	case "panic":
		panic("in Marshal")
	case "fail":
		return nil, context.Canceled
	}
	return make([]byte, MaxValue+1), nil
}

func (unruly) Unmarshal(data []byte, v any) error {
	*v.(*string) = "half done"
	if data[0] = 0; len(data) == 1 { // writing to a constant would be a fault
		panic("in Unmarshal")
	}
	return context.Canceled
}

func TestACustomCodec(t *testing.T) {
	type job struct {
		Name string
		Err  error `json:"-"` // the default codec refuses this
	}
	c, err := For[job](jsonCodec{})
	require.NoError(t, err)
	data, err := c.Append(nil, job{Name: "a"})
	require.NoError(t, err)
	require.JSONEq(t, `{"Name":"a"}`, string(data))
	got, err := c.Decode(string(data))
	require.NoError(t, err)
	require.Equal(t, job{Name: "a"}, got)
}

func TestACustomCodecsFailuresAreContained(t *testing.T) {
	c, err := For[string](unruly{})
	require.NoError(t, err)
	require.ErrorContains(t, second(c.Append(nil, "panic")), "in Marshal")
	require.ErrorIs(t, second(c.Append(nil, "fail")), context.Canceled)
	require.ErrorIs(t, second(c.Append(nil, "large")), ErrTooLarge)
	for _, data := range []string{"p", "fail"} {
		got, err := c.Decode(data)
		require.ErrorIs(t, err, ErrDecode)
		require.NotErrorIs(t, err, context.Canceled)
		require.Empty(t, got)
	}
}

// footprintCovers compares Footprint with the heap that decoded copies of v hold.
func footprintCovers[V any](t *testing.T, v V) {
	t.Helper()
	c, data := codecFor[V](t), encoded(t, v)
	copies := make([]*V, max(20, 20000/len(data)))
	live := func() int64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.GC() // the first only moves what is in pools
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	before := live()
	for i := range copies {
		decoded, err := c.Decode(data)
		require.NoError(t, err)
		copies[i] = &decoded
	}
	each := (live() - before) / int64(len(copies))
	estimate := c.Footprint(copies[0])
	runtime.KeepAlive(copies)
	require.GreaterOrEqual(t, estimate, each, "%T", v)
	require.LessOrEqual(t, estimate, 3*each+chunkSize, "%T", v)
}

func TestFootprintIsOnTheSafeSide(t *testing.T) {
	footprintCovers(t, sampleUser())
	footprintCovers(t, new(big.Int).Lsh(big.NewInt(1), 5000))
	for _, n := range []int{3, 9, 60, 900} {
		loose, sizes, users := map[string]any{}, map[int32]bool{}, []*user{}
		for i := range n {
			loose[fmt.Sprint("key", i)] = []any{i * 1000, strings.Repeat("x", i%150)}
			sizes[int32(i)] = true
			users = append(users, new(sampleUser()))
		}
		footprintCovers(t, loose)
		footprintCovers(t, sizes)
		footprintCovers(t, users)
		footprintCovers(t, make([]int64, n))
	}
}

func TestFootprintEndsOnACycle(t *testing.T) {
	ring := &list{}
	ring.Next = &list{Next: ring}
	require.Less(t, codecFor[*list](t).Footprint(&ring), int64(100))
}

func BenchmarkStruct(b *testing.B) {
	c, v := codecFor[user](b), sampleUser()
	data := encoded(b, v)
	run := func(name string, fn func() error) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if err := fn(); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
	buf := []byte(data)
	run("decode", func() error { return second(c.Decode(data)) })
	run("decode by the library", func() error { return msgpack.Unmarshal(buf, new(user)) })
	run("decode a control message", func() error { return Unmarshal(buf, new(user)) })
	run("encode", func() error { return second(c.Append(buf[:0], v)) })
	run("encode by the library", func() error { return second(msgpack.Marshal(&v)) })
	run("footprint", func() error { c.Footprint(&v); return nil })
}
