package codec

import (
	"database/sql"
	"encoding/json"
	"log/slog"
	"math"
	"math/big"
	"math/rand"
	"net"
	"net/netip"
	"net/url"
	"reflect"
	"strings"
	"sync"
	"testing"
	"testing/quick"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"
)

func TestBuiltInTypesComeBackEqual(t *testing.T) {
	for shift := range 63 {
		n := int64(1) << shift
		comesBack(t, n-1, n, -n, -n-1)
		comesBack(t, uint64(n)*2-1, uint64(n)*2)
	}
	comesBack[int64](t, math.MinInt64, math.MaxInt64)
	comesBack[uint64](t, math.MaxUint64)
	comesBack[int8](t, math.MinInt8, -1, math.MaxInt8)
	comesBack[uint16](t, 0, math.MaxUint16)
	comesBack[float32](t, 0.1, math.MaxFloat32)
	comesBack(t, 0.1, math.Inf(-1), math.SmallestNonzeroFloat64)
	comesBack(t, true, false)
	for _, n := range []int{0, 1, 15, 16, 31, 32, 64, 65, 255, 256, 65535, 65536} {
		comesBack(t, strings.Repeat("\xff", n))
		comesBack(t, make([]byte, n))
		comesBack(t, make([]int16, n))
	}
	comesBack(t, [3]byte{1, 2, 3})
	comesBack(t, [0]byte{})
	comesBack(t, [2][]string{nil, {"a"}})
	comesBack(t, struct{}{})
	comesBack(t, make([]struct{}, 3))
	comesBack(t, map[int]struct{}{1: {}})
	comesBack(t, map[box[string]][]int{{"a"}: {1}, {"b"}: nil})
	comesBack(t, sampleUser(), user{})

	for _, f := range []float64{math.NaN(), math.Copysign(0, -1)} {
		require.Equal(t, math.Float64bits(f), math.Float64bits(readAs[float64](t, f)))
	}
}

func TestRandomValuesComeBackEqual(t *testing.T) {
	type inner struct {
		A int8
		B *uint32
		C [2]float32
		D []byte
	}
	type outer struct {
		Inner  inner
		Text   string
		Many   []*inner
		ByName map[string]inner
		Deep   **[]string
		ByInt  map[int64]*bool
	}
	config := &quick.Config{MaxCount: 200, Rand: rand.New(rand.NewSource(1))}
	require.NoError(t, quick.Check(func(v outer) bool { return reflect.DeepEqual(v, readAs[outer](t, v)) }, config))
}

func TestNilAndEmptyStayDistinct(t *testing.T) {
	comesBack(t, []int(nil), []int{})
	comesBack(t, map[string]int(nil), map[string]int{})
	comesBack(t, box[[]byte]{nil}, box[[]byte]{[]byte{}})
	comesBack(t, nil, new(user))
	comesBack(t, nil, new(time.Time))
	comesBack(t, nil, new([]int))
	comesBack(t, nil, new(any))
	comesBack(t, nil, new(**int), new(new(*int)), new(new(new(7))))

	type sparse struct {
		Tags []string `msgpack:"tags,omitempty"`
	}
	comesBack(t, sparse{}, sparse{[]string{}})
}

func TestStringsAndBytesAreStoredAsTheyAre(t *testing.T) {
	type name string
	require.Equal(t, "a\x00\xff", encoded(t, name("a\x00\xff")))
	require.Equal(t, "{}", encoded(t, json.RawMessage("{}")))
	require.Equal(t, []byte{}, readAs[[]byte](t, []byte(nil)))
}

func TestUTCTimesComeBackIdentical(t *testing.T) {
	type stamp time.Time
	for _, when := range []time.Time{
		{}, time.Now().UTC(), time.Unix(0, 0).UTC(), time.Unix(1<<32, 0).UTC(), time.Unix(1<<34, 1).UTC(),
		time.Unix(-1, 999999999).UTC(), time.Date(12000, 1, 1, 0, 0, 0, 5, time.UTC), time.Unix(1<<62, 0).UTC(),
	} {
		// As keys of a map, they are compared with ==.
		same := map[time.Time]bool{when: true}
		require.True(t, same[readAs[time.Time](t, when)], when)
		require.True(t, same[readAs[user](t, user{Created: when}).Created], when)
		require.True(t, same[readAs[any, any](t, when).(time.Time)], when)
		require.True(t, same[time.Time(readAs[stamp](t, stamp(when)))], when)
		require.True(t, readAs[map[time.Time]bool](t, same)[when], when)
	}
}

func TestOtherTimesKeepTheirInstantInUTC(t *testing.T) {
	for _, when := range []time.Time{time.Now(), time.Now().In(time.FixedZone("IST", 19800))} {
		require.Equal(t, when.UTC(), readAs[time.Time](t, when))
	}
}

func TestStandardLibraryTypesComeBackEqual(t *testing.T) {
	huge, _ := new(big.Int).SetString("-123456789012345678901234567890", 10)
	comesBack(t, huge, nil)
	comesBack(t, *huge, big.Int{})
	comesBack(t, map[string]big.Int{"a": *huge})
	require.Zero(t, big.NewRat(1, 3).Cmp(readAs[*big.Rat](t, big.NewRat(1, 3))))
	third := new(big.Float).SetPrec(300).SetRat(big.NewRat(1, 3))
	require.Zero(t, third.Cmp(readAs[*big.Float](t, third)))

	comesBack(t, netip.Addr{}, netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("::ffff:10.0.0.1"), netip.MustParseAddr("fe80::1%eth0"))
	comesBack(t, netip.Prefix{}, netip.MustParsePrefix("10.1.2.3/8"))
	comesBack(t, map[netip.AddrPort]int{{}: 0, netip.MustParseAddrPort("[::1]:80"): 1})
	comesBack(t, net.IP{10, 0, 0, 1}, net.IPv4(10, 0, 0, 1))
	link, _ := url.Parse("https://ada:secret@example.com/a%2Fb?q=1#top")
	comesBack(t, *link, url.URL{})
	comesBack(t, sql.NullTime{Time: time.Unix(5, 0).UTC(), Valid: true})
	comesBack(t, slog.LevelWarn+1)
	comesBack(t, time.Minute)
}

func TestTags(t *testing.T) {
	type account struct {
		Password string `json:"-"`
		Name     string `json:"password" msgpack:"name"`
		Done     func() `msgpack:"-"`
	}
	got := readAs[account](t, account{"secret", "ada", func() {}})
	require.Equal(t, account{Password: "secret", Name: "ada"}, got)
	require.Equal(t, map[string]string{"Password": "secret", "name": "ada"}, readAs[map[string]string](t, got))
}

func TestUnexportedFieldsBesideExportedOnesComeBackZero(t *testing.T) {
	type session struct {
		sync.Mutex
		ID   int
		conn chan int
	}
	require.Equal(t, &session{ID: 1}, readAs[*session](t, &session{ID: 1, conn: make(chan int)}))
}

func TestEmbeddedFieldsComeBackEqual(t *testing.T) {
	type (
		base  struct{ ID, Rev int }
		other struct{ Rev int }
		extra struct{ Note string }
		count int
		doc   struct {
			base
			other
			*extra
			count
			ID string
		}
		event struct {
			time.Time
			Name string
		}
		amount struct {
			*big.Int
			bag
			Currency string
		}
		node struct{ Child *struct{ list } }
	)
	comesBack(t, doc{base{1, 2}, other{3}, &extra{"n"}, 4, "x"}, doc{})
	comesBack(t, event{time.Unix(1, 2).UTC(), "launch"})
	comesBack(t, amount{big.NewInt(5), bag{map[string]any{"a": "b"}}, "EUR"})
	comesBack(t, node{&struct{ list }{list{1, &list{Value: 2}}}})
}

// secret's text is for display.
type secret string

func (secret) MarshalText() ([]byte, error)    { return []byte("***"), nil }
func (s *secret) UnmarshalText(b []byte) error { *s = secret(b); return nil }

// caseless says that case does not matter, so losing it is no change.
type caseless struct{ word token }

func (c caseless) MarshalBinary() ([]byte, error)  { return c.word.MarshalText() }
func (c *caseless) UnmarshalBinary(b []byte) error { return c.word.UnmarshalText(b) }
func (c caseless) Equal(o caseless) bool           { return strings.EqualFold(c.word.text, o.word.text) }

func TestMarshallingMethods(t *testing.T) {
	comesBack(t, secret("hunter2"))
	comesBack(t, token{"abc"}, token{})
	comesBack(t, map[token]token{{"k"}: {"v"}})
	comesBack(t, bag{map[string]any{"a": []any{"b", 1.5}}}, bag{})
	comesBack(t, &tally{[]int64{1, 2}}, &tally{}, nil)
	require.Equal(t, caseless{token{"abc"}}, readAs[caseless](t, caseless{token{"ABC"}}))

	when := time.Unix(1, 0xdf<<22) // its short form begins like a huge map
	got := readAs[bag](t, bag{map[string]any{"at": when}})
	require.True(t, when.Equal(got.items["at"].(time.Time)))
}

func TestAnInterfaceKeepsItsGoType(t *testing.T) {
	comesBack(t, map[string]any{
		"ints":   []any{1, 200, -200, math.MaxInt, int8(1), int16(-2), int32(3), int64(4), uint(5), uint8(6), uint16(7), uint32(8), uint64(math.MaxUint64)},
		"floats": []any{float32(1), 1.0},
		"other":  []any{nil, true, "s", []byte("b"), []byte{}, []any{}, map[string]any{}, time.Second, big.NewInt(9)},
		"typed":  []any{[]string{"a"}, map[string]int{"a": 1}, []map[string]any{{"a": 1}}, map[any]any{1: "a", "b": int8(2)}},
	})
	comesBack[any](t, nil, 7, "text")
	require.LessOrEqual(t, len(dynamicTypes.plans), 256)
	for _, pl := range dynamicTypes.plans {
		require.NoError(t, second(compile(pl.typ)))
		comesBack(t, reflect.Zero(pl.typ).Interface())
	}
}

func second[T any](_ T, err error) error { return err }

func TestTheMsgpackLibraryAgreesOnPlainStructs(t *testing.T) {
	var theirs user
	require.NoError(t, msgpack.Unmarshal([]byte(encoded(t, sampleUser())), &theirs))
	theirs.Created = theirs.Created.UTC()
	require.Equal(t, sampleUser(), theirs)

	data, err := msgpack.Marshal(sampleUser())
	require.NoError(t, err)
	ours, err := codecFor[user](t).Decode(string(data))
	require.NoError(t, err)
	require.Equal(t, sampleUser(), ours)
}

// Other releases read these bytes from peers and from disk.
func TestTheStoredFormatIsFixed(t *testing.T) {
	require.Equal(t, "\xd0\x07", encoded(t, 7))
	require.Equal(t, "\x81\xa1V\xd6\xff\x00\x00\x00\x01", encoded(t, box[time.Time]{time.Unix(1, 0)}))
	require.Equal(t, "\x92\xd4\x05\x00\xc0", encoded(t, new([]int)))
	require.Equal(t, "\xc7\x04\x01\x0a\x00\x00\x01", encoded(t, netip.MustParseAddr("10.0.0.1")))
	require.Equal(t, "\xc7\x02\x02\x02\x09", encoded(t, big.NewInt(9)))
	require.Equal(t, "\xc7\x01\x03a", encoded(t, token{"a"}))
	require.Equal(t, "\x93\x01\x92\xd4\x04\x15\x01\x92\xd4\x04\x57\x80", encoded(t, []any{1, int64(1), map[int]int{}}))
}
