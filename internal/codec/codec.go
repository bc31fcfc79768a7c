// Package codec turns a cache's values into bytes and back.
//
// The default format is msgpack, with structs as maps from field name to value.
// A type is compiled once into a plan, which the encoder and the decoder follow.
// They are stricter than the msgpack library's reflection: a value that would
// not come back equal is refused, bytes of another type are an error wherever
// that can be told, and no length is trusted. The library serves the types that
// implement its interfaces.
package codec

import (
	"errors"
	"fmt"
	"reflect"
	"sync"
	"unsafe"
)

// MaxValue is the largest encoded value, in bytes.
const MaxValue = 32 << 20

var (
	// ErrDecode matches every failure to decode.
	ErrDecode = errors.New("shoal: the stored bytes are not a value of this cache's type; " +
		"overwrite or delete the key, or give each type its own cache name")
	// ErrTooLarge matches the refusal of a value that encodes to over MaxValue bytes.
	ErrTooLarge = errors.New("shoal: too large; keep a key under 64 KiB, " +
		"and a value within 32 MiB and the cache's MaxBytes")
)

// Custom is a user's codec. Marshal receives a V, and Unmarshal a *V.
type Custom interface {
	Marshal(v any) ([]byte, error)
	Unmarshal(data []byte, v any) error
}

// Kind says how cheaply values of a type can be handed to a reader.
type Kind uint8

const (
	// String is a string type, stored as it is.
	String Kind = iota
	// Scalar is an integer, a float or a bool, which is cheap to decode.
	Scalar
	// Bytes is a byte slice, stored as it is.
	Bytes
	// Flat is a type whose copies share nothing mutable.
	Flat
	// Deep is any other type.
	Deep
)

// Codec encodes and decodes values of one type. It is safe for concurrent use.
type Codec[V any] struct {
	kind   Kind
	plan   *plan // nil if custom is set
	custom Custom
	pool   sync.Pool // of *scratch[V]
}

// scratch is where a value is encoded. What the encoder touches escapes to the
// heap, so working here lets the caller's value and buffer stay on its stack.
type scratch[V any] struct {
	value V
	buf   []byte
}

// maxScratch is the largest buffer that is kept for another value.
const maxScratch = 64 << 10

// For returns the codec for V: the default one if custom is nil. The default
// refuses a type that it could not restore.
func For[V any](custom Custom) (*Codec[V], error) {
	t := reflect.TypeFor[V]()
	c := &Codec[V]{kind: Deep, custom: custom}
	if isFlat(t) {
		c.kind = Flat
	}
	if custom != nil {
		return c, nil
	}
	var err error
	if c.plan, err = compile(t); err != nil {
		return nil, cannotStore(t, err)
	}
	switch c.plan.form {
	case formString:
		c.kind = String
	case formBytes:
		c.kind = Bytes
	case formBool, formInt, formUint, formFloat:
		c.kind = Scalar
	}
	return c, nil
}

// Kind returns V's kind. With a custom codec it is Flat or Deep.
func (c *Codec[V]) Kind() Kind { return c.kind }

// Append appends v's encoding to dst. On failure it returns dst as it was.
//
// Decoding need not give v to the bit (a time's zone, unexported fields), so a
// decoded form that is kept for readers must come from Decode, not from v.
func (c *Codec[V]) Append(dst []byte, v V) ([]byte, error) {
	switch p := unsafe.Pointer(&v); c.kind {
	case String:
		return appendRaw(dst, *(*string)(p))
	case Bytes:
		return appendRaw(dst, *(*[]byte)(p))
	case Scalar:
		return widen(appendScalar(dst, c.plan, p), len(dst)), nil
	}
	if c.custom != nil {
		data, err := c.marshalCustom(v)
		if err != nil {
			return dst, fmt.Errorf("shoal: CacheConfig.Codec cannot encode this %v: %w", reflect.TypeFor[V](), err)
		}
		return appendRaw(dst, data)
	}
	return c.appendPlanned(dst, v)
}

func (c *Codec[V]) appendPlanned(dst []byte, v V) ([]byte, error) {
	s, ok := c.pool.Get().(*scratch[V])
	if !ok {
		s = new(scratch[V])
	}
	s.value = v
	data, err := encoder{}.encode(s.buf, c.plan, unsafe.Pointer(&s.value))
	if cap(data) > maxScratch {
		if len(dst) == 0 && cap(dst) < len(data) {
			return data, nil
		}
		return append(dst, data...), nil
	}
	dst = append(dst, data...)
	*s = scratch[V]{buf: data[:0]}
	c.pool.Put(s)
	return dst, err
}

// Decode returns the value that data encodes. A String result is data itself;
// no other result refers to it.
func (c *Codec[V]) Decode(data string) (V, error) {
	var v V
	switch p := unsafe.Pointer(&v); c.kind {
	case String:
		*(*string)(p) = data
		return v, nil
	case Bytes:
		*(*[]byte)(p) = []byte(data)
		return v, nil
	case Scalar:
		r := reader{data: data}
		if err := r.finish(r.scalar(c.plan, p)); err != nil {
			var zero V
			return zero, cannotRead(c.plan.typ, err)
		}
		return v, nil
	}
	var err error
	held := new(V)
	if c.custom != nil {
		err = c.unmarshalCustom(data, held)
	} else {
		d := newDecoder(data)
		err = d.whole(c.plan, unsafe.Pointer(held))
	}
	if err != nil {
		return v, cannotRead(reflect.TypeFor[V](), err)
	}
	return *held, nil
}

func (c *Codec[V]) marshalCustom(v V) (_ []byte, err error) {
	defer catch(&err)
	return c.custom.Marshal(v)
}

func (c *Codec[V]) unmarshalCustom(data string, v *V) (err error) {
	defer catch(&err)
	return c.custom.Unmarshal([]byte(data), v)
}

func appendRaw[T string | []byte](dst []byte, data T) ([]byte, error) {
	if len(data) > MaxValue {
		return dst, fmt.Errorf("%w (the value has %d bytes)", ErrTooLarge, len(data))
	}
	return append(dst, data...), nil
}
