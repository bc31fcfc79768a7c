package shoal

import (
	"errors"
	"fmt"
	"reflect"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/engine"
)

// Codec turns values into bytes and back. Marshal is given a value of the cache's
// type, and Unmarshal a pointer to one. Both are called concurrently.
type Codec interface {
	Marshal(v any) ([]byte, error)
	Unmarshal(data []byte, v any) error
}

// CodecOf makes a [Codec] from two typed functions, such as those of protobuf. V
// must be the type of the cache that it is given to. unmarshal may keep its bytes.
func CodecOf[V any](marshal func(V) ([]byte, error), unmarshal func([]byte) (V, error)) Codec {
	return &typedCodec[V]{marshal, unmarshal}
}

type typedCodec[V any] struct {
	marshal   func(V) ([]byte, error)
	unmarshal func([]byte) (V, error)
}

func (c *typedCodec[V]) Marshal(v any) ([]byte, error) {
	typed, ok := v.(V)
	if !ok && v != nil { // a nil of an interface type arrives with no type
		return nil, c.fits(reflect.TypeOf(v))
	}
	return c.marshal(typed)
}

func (c *typedCodec[V]) Unmarshal(data []byte, v any) (err error) {
	target, ok := v.(*V)
	if !ok {
		return fmt.Errorf("shoal: this CodecOf reads into a %T, not a %T", target, v)
	}
	*target, err = c.unmarshal(data)
	return err
}

func (c *typedCodec[V]) fits(t reflect.Type) error {
	if c.marshal == nil || c.unmarshal == nil {
		return errors.New("shoal: CodecOf was given a nil function; pass both")
	}
	if own := reflect.TypeFor[V](); t != own {
		return fmt.Errorf("shoal: this CodecOf is for %v, not %v; give its functions the type that is stored", own, t)
	}
	return nil
}

// codecFor returns the codec for V: the default one if custom is nil.
func codecFor[V any](custom Codec) (*codec.Codec[V], error) {
	if typed, ok := custom.(interface{ fits(reflect.Type) error }); ok {
		if err := typed.fits(reflect.TypeFor[V]()); err != nil {
			return nil, err
		}
	}
	return codec.For[V](custom)
}

// adviseOn warns of the fields that c leaves out without having been told to.
func adviseOn[V any](advice *engine.Advice, c *codec.Codec[V]) {
	if fields := c.Unexported(); len(fields) > 0 && advice.First("unexported") {
		advice.Warn("shoal: unexported fields are not stored, and come back zero; export them, or tag them `msgpack:\"-\"` if that is meant",
			"fields", fields)
	}
}
