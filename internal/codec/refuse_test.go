package codec

import (
	"fmt"
	"math/big"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestTypesThatCannotComeBackAreRefused(t *testing.T) {
	type (
		hidden  struct{ _ int }
		derived big.Int
		counter struct {
			atomic.Int64
			Name string
		}
		stamped struct {
			time.Time
			_ string
		}
		twice struct {
			A int `msgpack:"B"`
			B int
		}
	)
	typeRefused[hidden](t, "export its fields")
	typeRefused[map[string][]*hidden](t, "export its fields")
	typeRefused[derived](t, "export its fields")
	typeRefused[counter](t, "field Int64: atomic.Int64 has no exported field")
	typeRefused[stamped](t, "give the embedded field a name")
	typeRefused[twice](t, "change one's msgpack tag")
	typeRefused[box[box[fmt.Stringer]]](t, "field V.V: the type behind the interface fmt.Stringer")
	typeRefused[box[error]](t, "use a concrete type")
	typeRefused[box[func()]](t, `msgpack:"-"`)
	typeRefused[chan int](t, "CacheConfig.Codec")
	typeRefused[complex128](t, "two floats")
}

func TestValuesThatCannotComeBackAreRefused(t *testing.T) {
	type level int
	for _, v := range []any{user{}, &user{}, level(1), new(1), fmt.Errorf("x"), func() {}, []user{}, [1]int{}} {
		_ = valueRefused(t, map[string]any{"k": []any{v}}, "concrete type")
	}
	_ = valueRefused(t, map[*int]int{new(1): 1}, "map key")
	_ = valueRefused(t, map[time.Time]int{time.Unix(1, 0).In(time.FixedZone("", 60)): 1}, "times in UTC")
	_ = valueRefused(t, box[token]{token{"Upper"}}, "field V: this codec.token changes")
	_ = valueRefused(t, bag{map[string]any{"n": 1}}, "changes when marshalled") // the library gives an int8
	_ = valueRefused(t, token{"fail"}, "no text")
	_ = valueRefused(t, token{"panic"}, "in MarshalText")

	type padded struct {
		A bool
		_ [4096]byte
	}
	_ = valueRefused(t, make([]padded, 1000), "large fields")
}

func TestCyclesAreRefused(t *testing.T) {
	ring := &list{}
	ring.Next = ring
	_ = valueRefused(t, ring, "cycle")

	m := map[string]any{}
	m["a"], m["b"] = m, m
	_ = valueRefused(t, m, "cycle")

	type loop *loop
	var p loop
	p = &p
	_ = valueRefused(t, p, "cycle")
	unreadable[loop](t, "\xd0\x01")
}

func TestTheDeepestValueThatIsStoredCanBeRead(t *testing.T) {
	var head *list
	for range maxDepth/2 - 1 {
		head = &list{Next: head}
	}
	require.NotNil(t, readAs[*list](t, head))
	_ = valueRefused(t, &list{Next: head}, "levels deep")
}

func TestValuesOverTheLimitAreRefused(t *testing.T) {
	over := strings.Repeat("x", MaxValue+1)
	data, err := codecFor[string](t).Append(nil, over[1:])
	require.NoError(t, err)
	require.Len(t, data, MaxValue)
	require.ErrorIs(t, valueRefused(t, over, "32 MiB"), ErrTooLarge)
	require.ErrorIs(t, valueRefused(t, box[string]{over[1:]}, "32 MiB"), ErrTooLarge)

	// Sharing makes this a small value whose encoding has no practical end.
	var tree any = over[:1<<20]
	for range 60 {
		tree = []any{tree, tree}
	}
	require.ErrorIs(t, valueRefused(t, tree, "32 MiB"), ErrTooLarge)
}

func TestAnotherTypesBytesAreErrDecode(t *testing.T) {
	type order struct{ Total, Items int }
	unreadable[order](t, encoded(t, sampleUser()))
	unreadable[*order](t, encoded(t, sampleUser()))
	unreadable[[]order](t, encoded(t, []user{{}}))
	unreadable[order](t, encoded(t, map[string]int{}))
	unreadable[order](t, encoded(t, map[int]int{1: 1}))
	unreadable[order](t, encoded(t, (*order)(nil)))
	unreadable[struct{}](t, encoded(t, order{}))
	unreadable[user](t, encoded(t, sampleUser())+"\x00")

	unreadable[int8](t, encoded(t, 300))
	unreadable[uint8](t, encoded(t, 256))
	unreadable[uint64](t, encoded(t, -1))
	unreadable[int64](t, encoded(t, uint64(1<<63)))
	unreadable[int64](t, encoded(t, 1.0))
	unreadable[float64](t, encoded(t, int64(1<<53+1)))
	unreadable[float32](t, encoded(t, 0.1))
	unreadable[bool](t, encoded(t, 1))
	for _, text := range []string{"", "7", "123", "hello", `{"ID":1}`} {
		unreadable[int64](t, text)
		unreadable[*int](t, text)
		unreadable[any](t, text)
		unreadable[user](t, text)
	}

	unreadable[[2]int](t, encoded(t, [3]int{}))
	unreadable[[2]byte](t, encoded(t, [3]byte{}))
	unreadable[box[string]](t, encoded(t, box[[]byte]{[]byte("a")}))
	unreadable[box[time.Time]](t, encoded(t, box[*time.Time]{}))
	unreadable[time.Time](t, encoded(t, token{"abcd"}))
	unreadable[token](t, encoded(t, big.NewInt(1)))
	unreadable[map[any]int](t, encoded(t, map[[1]int]int{{1}: 1}))
	unreadable[map[string]int](t, "\x82\xa1a\x01\xa1a\x02")

	whole := encoded(t, sampleUser())
	for cut := range len(whole) {
		unreadable[user](t, whole[:cut])
	}
}

func TestAStructMayChangeAcrossADeploy(t *testing.T) {
	type (
		audit struct{ Rev int32 }
		v1    struct {
			ID      int32
			Name    string
			Dropped map[string][]any
			Rev     int
			Price   int
			Mail    string
			Count   int
			Options struct{}
		}
		v2 struct {
			Added []string
			audit
			Email   string `msgpack:",alias:Mail"`
			Name    *string
			Price   float64
			Count   any
			ID      uint64
			Options struct{ Dark bool }
		}
	)
	old := v1{ID: 1, Name: "ada", Dropped: map[string][]any{"k": {int8(1), time.Time{}}}, Rev: 2, Price: 3, Mail: "a@b", Count: 300}
	next := readAs[v2](t, old)
	require.Equal(t, v2{audit: audit{2}, Email: "a@b", Name: new("ada"), Price: 3, Count: 300, ID: 1}, next)

	_, err := codecFor[v1](t).Decode(encoded(t, next))
	require.ErrorIs(t, err, ErrDecode)
	require.ErrorContains(t, err, "field Price: found a float in place of int")

	type narrower struct {
		ID   int32
		Name string
		Rev  int
	}
	require.Equal(t, narrower{1, "ada", 2}, readAs[narrower](t, next))
}

func TestLengthsAreNotTrusted(t *testing.T) {
	const claim = "\x7f\xff\xff\xff"
	type wide struct {
		A [4096]byte
	}
	numbers := encoded(t, make([]int, 1<<18))
	empties := encoded(t, make([]struct{}, 1<<18))
	mapLikeTime := encoded(t, time.Unix(1, 0xdf<<22))
	used := allocatedBy(func() {
		for _, data := range []string{"\xdd" + claim, "\xdf" + claim, "\xc6" + claim, "\xdb" + claim, "\xc9" + claim, "\xd6\x09\xdf\x7f\xff\xff"} {
			unreadable[[]int64](t, data)
			unreadable[any](t, data)
			unreadable[box[[]byte]](t, "\x81\xa1V"+data)
			unreadable[user](t, "\x81\xa1?"+data)
			unreadable[bag](t, data)
			unreadable[tally](t, data)
		}
		unreadable[map[string]any](t, mapLikeTime)
		unreadable[bag](t, mapLikeTime)
		unreadable[[]string](t, numbers)
		unreadable[[]wide](t, empties)
	})
	require.Less(t, used, uint64(1<<20))
}

func TestNestingIsBounded(t *testing.T) {
	deep := strings.Repeat("\x91", 1<<20) + "\xc0"
	unreadable[any](t, deep)
	unreadable[bag](t, "\x81\xa1k"+deep)

	// An unknown field is stepped over without recursion.
	got, err := codecFor[box[int]](t).Decode("\x82\xa1?" + deep + "\xa1V\x01")
	require.NoError(t, err)
	require.Equal(t, 1, got.V)
}
