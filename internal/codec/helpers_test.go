package codec

import (
	"encoding/json"
	"errors"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"
)

type user struct {
	ID      int64
	Name    string
	Email   string
	Admin   bool
	Score   float64
	Created time.Time
	Tags    []string
}

func sampleUser() user {
	return user{123456, "Ada Lovelace", "ada@example.com", true, 9.5,
		time.Date(2024, 5, 6, 7, 8, 9, 10, time.UTC), []string{"maths", "engines"}}
}

type list struct {
	Value int
	Next  *list
}

type box[T any] struct{ V T }

// token is opaque, and marshals itself.
type token struct{ text string }

func (k token) MarshalText() ([]byte, error) {
	switch k.text {
	case "fail":
		return nil, errors.New("no text")
	case "panic":
		panic("in MarshalText")
	}
	return []byte(strings.ToLower(k.text)), nil
}

func (k *token) UnmarshalText(b []byte) error { k.text = string(b); return nil }

// bag gives its content to the msgpack library, which trusts what it reads.
type bag struct{ items map[string]any }

func (b bag) EncodeMsgpack(e *msgpack.Encoder) error  { return e.Encode(b.items) }
func (b *bag) DecodeMsgpack(d *msgpack.Decoder) error { return d.Decode(&b.items) }

// tally implements the library's other pair of methods.
type tally struct{ counts []int64 }

func (t *tally) MarshalMsgpack() ([]byte, error) { return msgpack.Marshal(t.counts) }
func (t *tally) UnmarshalMsgpack(b []byte) error { return msgpack.Unmarshal(b, &t.counts) }

type jsonCodec struct{}

func (jsonCodec) Marshal(v any) ([]byte, error)      { return json.Marshal(v) }
func (jsonCodec) Unmarshal(data []byte, v any) error { return json.Unmarshal(data, v) }

func codecFor[V any](t testing.TB) *Codec[V] {
	t.Helper()
	c, err := For[V](nil)
	require.NoError(t, err)
	return c
}

func encoded[V any](t testing.TB, v V) string {
	t.Helper()
	data, err := codecFor[V](t).Append([]byte("head"), v)
	require.NoError(t, err)
	rest, ok := strings.CutPrefix(string(data), "head")
	require.True(t, ok)
	return rest
}

// readAs stores v and reads it as a W.
func readAs[W, V any](t testing.TB, v V) W {
	t.Helper()
	w, err := codecFor[W](t).Decode(encoded(t, v))
	require.NoError(t, err)
	return w
}

func comesBack[V any](t *testing.T, values ...V) {
	t.Helper()
	for _, v := range values {
		require.Equal(t, v, readAs[V](t, v))
		require.Equal(t, box[V]{v}, readAs[box[V]](t, box[V]{v}))
	}
}

func typeRefused[V any](t *testing.T, remedy string) {
	t.Helper()
	_, err := For[V](nil)
	require.ErrorContains(t, err, remedy)
}

func valueRefused[V any](t *testing.T, v V, remedy string) error {
	t.Helper()
	data, err := codecFor[V](t).Append([]byte("head"), v)
	require.ErrorContains(t, err, remedy)
	require.Less(t, len(err.Error()), 500)
	require.Equal(t, "head", string(data))
	return err
}

func unreadable[W any](t *testing.T, data string) {
	t.Helper()
	w, err := codecFor[W](t).Decode(data)
	require.ErrorIs(t, err, ErrDecode)
	require.Zero(t, w)
}

// allocatedBy returns the bytes that fn allocates.
func allocatedBy(fn func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	fn()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}
