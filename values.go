package shoal

import (
	"fmt"
	"unsafe"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/store"
)

// values converts between a cache's type and its entries. The casts below rest
// on kind, which says what V's underlying type is.
type values[V any] struct {
	kind   codec.Kind
	shared bool // an entry keeps its decoded value, and hits get a copy of it
	codec  *codec.Codec[V]
	store  *store.Store
}

// ofEntry returns the value of an entry in this node's memory.
func (vs *values[V]) ofEntry(e *store.Entry) (V, error) {
	if vs.kind == codec.String {
		s := e.Value()
		return *(*V)(unsafe.Pointer(&s)), nil
	}
	if !vs.shared {
		return vs.codec.Decode(e.Value())
	}
	if v := (*V)(e.Decoded()); v != nil {
		return *v, nil
	}
	v, err := vs.codec.Decode(e.Value())
	if err == nil {
		vs.store.Attach(e, unsafe.Pointer(&v), vs.codec.Footprint(&v))
	}
	return v, err
}

func (vs *values[V]) ofItem(it *shard.Item) (V, error) {
	if it.Entry != nil {
		return vs.ofEntry(it.Entry)
	}
	return vs.codec.Decode(it.Value)
}

// borrow returns v's encoding to a caller who is done with it before v can change.
func (vs *values[V]) borrow(v V) (string, error) {
	switch vs.kind {
	case codec.String:
		return limited(*(*string)(unsafe.Pointer(&v)))
	case codec.Bytes:
		return limited(proto.View(*(*[]byte)(unsafe.Pointer(&v))))
	}
	return encodeWith(vs.codec, v)
}

// encodeWith returns an encoding of v that shares no memory with it.
func encodeWith[V any](c *codec.Codec[V], v V) (string, error) {
	guess := 128
	if c.Kind() <= codec.Bytes {
		guess = 16
	}
	b, err := c.Append(make([]byte, 0, guess), v)
	return proto.View(b), err
}

func limited(value string) (string, error) {
	if len(value) > codec.MaxValue {
		return "", fmt.Errorf("%w (a value of %d bytes)", ErrTooLarge, len(value))
	}
	return value, nil
}
