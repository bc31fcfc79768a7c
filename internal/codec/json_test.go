package codec_test

import (
	"encoding/json"
	"math"
	"math/big"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/codec"
)

func TestStoredValuesAreShownAsJSONWithoutTheirType(t *testing.T) {
	type order struct {
		Name   string
		Lines  map[int]float32
		Placed time.Time
		Raw    []byte
		Next   *order
		Any    []any
	}
	stored, err := codec.Marshal(order{
		Name: "caf\u00e9 \"\x1b\n", Lines: map[int]float32{-7: 0.1}, Placed: time.Unix(1e9, 5e8), Raw: []byte{0xff},
		Any: []any{uint16(7), uint64(math.MaxUint64), math.Inf(-1), time.Minute, netip.IPv6Loopback(), big.NewInt(-5), []string{"a"}, true},
	})
	require.NoError(t, err)
	shown, ok := codec.JSON(string(stored))
	require.True(t, ok)
	require.Equal(t, `{"Name":"café \"\u001b\n","Lines":{"-7":0.1},"Placed":"2001-09-09T01:46:40.5Z","Raw":{"base64":"/w=="},"Next":null,`+
		`"Any":[7,18446744073709551615,"-Inf","1m0s","::1","-5",["a"],true]}`, string(shown))

	for _, other := range []string{"", "7", "plain text", string(stored[:len(stored)-1])} {
		_, ok := codec.JSON(other)
		require.False(t, ok, "%q", other)
	}
}

func FuzzJSON(f *testing.F) {
	for _, seed := range []string{"\x81\x81\x01\x02\x03", "\x92\xd4\x04\x03\x01", "\x92\xd4\x04", "\xd6\xff\x00\x00\x00\x01", "\x82\xc4\x01\xff\xc0\xcb\x7f\xf8\x00\x00\x00\x00\x00\x01\x90"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, stored string) {
		if shown, ok := codec.JSON(stored); ok {
			require.True(t, json.Valid(shown), "%s", shown)
		}
	})
}
