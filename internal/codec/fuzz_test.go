package codec

import (
	"bytes"
	"math/big"
	"net/netip"
	"net/url"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"
)

// everything has a field of each form.
type everything struct {
	A int8
	B uint64
	C float32
	D string
	E []byte
	F [2]byte
	G time.Time
	H **bool
	I []everything
	J [1]string
	K map[any]int
	L any
	M *big.Int
	N netip.Addr
	*Base
	O multi
	P *url.URL
}

func addSeeds(f *testing.F) {
	for _, data := range []string{
		encoded(f, everything{
			A: -1, B: 1 << 40, C: 1.5, D: "d", E: []byte("e"), H: new(*bool), I: []everything{{}}, K: map[any]int{"k": 1},
			L: map[string]any{"l": []any{int8(1), []string{"s"}}}, M: big.NewInt(7), N: netip.MustParseAddr("::1"),
		}),
		encoded(f, everything{O: multi{1, "o"}, P: &url.URL{Path: "/a b", RawPath: "/a b"}}), encoded(f, Base{1, "n"}),
		encoded(f, time.Unix(1, 0xdf<<22)),
		"\xdd\x7f\xff\xff\xff", "\xd6\x09\xdf\x7f\xff\xff", "\xc7\x00\x09\x80", "\xd6\x09\x81\xa1k\x01", "\x92\xd4\x04\xff\xc0",
	} {
		f.Add([]byte(data))
	}
}

// stable checks that data is ErrDecode, or else a value that can be stored again.
func stable[V any](t *testing.T, c *Codec[V], data []byte) {
	v, err := c.Decode(string(data))
	if err != nil {
		require.ErrorIs(t, err, ErrDecode)
		return
	}
	require.Positive(t, c.Footprint(&v))
	again, err := c.Append(nil, v)
	if err != nil {
		require.ErrorContains(t, err, "map key") // a NaN, or a pointer
		return
	}
	require.NoError(t, second(c.Decode(string(again))))
}

func FuzzDecode(f *testing.F) {
	addSeeds(f)
	typed, loose, number := codecFor[everything](f), codecFor[any](f), codecFor[int16](f)
	f.Fuzz(func(t *testing.T, data []byte) {
		stable(t, typed, data)
		stable(t, loose, data)
		stable(t, number, data)
	})
}

func FuzzGuard(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, data []byte) {
		r := reader{data: string(data)}
		safe, err := guard(&r, nil, 0)
		if err != nil {
			return
		}
		skipper := reader{data: r.data}
		require.NoError(t, skipper.skip())
		require.Equal(t, skipper.pos, r.pos)

		rest := bytes.NewReader(safe)
		require.NoError(t, msgpack.NewDecoder(rest).Skip())
		require.Zero(t, rest.Len())

		used := allocatedBy(func() {
			for _, target := range []any{new(any), new(map[string]any), new([]map[string]any), new([]int64), new([]byte)} {
				_ = msgpack.Unmarshal(safe, target) // most targets are of the wrong type
			}
		})
		require.Less(t, used, uint64(1<<20+1000*len(safe)))
	})
}
