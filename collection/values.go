package collection

import (
	"context"
	"fmt"
	"reflect"
	"strconv"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
)

// values encodes elements. Numbers are decimal text, as in Redis, so that the owner
// can add to one without knowing its type. All else is as in a cache.
type values[V any] struct {
	codec   *codec.Codec[V]
	decimal bool
}

func valuesOf[V any](custom shoal.Codec) (*values[V], error) {
	c, err := codec.For[V](custom)
	if err != nil {
		return nil, err
	}
	return &values[V]{c, c.Kind() == codec.Scalar && reflect.TypeFor[V]().Kind() != reflect.Bool}, nil
}

// append appends v as an argument.
func (vs *values[V]) append(b datatype.Builder, v V) (datatype.Builder, error) {
	if vs == nil {
		return b, errNoKeyspace
	}
	var err error
	text := make([]byte, 0, 128)
	switch number := reflect.ValueOf(&v).Elem(); {
	case !vs.decimal:
		text, err = vs.codec.Append(text, v)
	case number.CanInt():
		text = strconv.AppendInt(text, number.Int(), 10)
	case number.CanUint():
		text = strconv.AppendUint(text, number.Uint(), 10)
	default:
		text = strconv.AppendFloat(text, number.Float(), 'g', -1, number.Type().Bits())
	}
	return b.Text(proto.View(text)), err
}

func (vs *values[V]) decode(text string) (v V, err error) {
	if !vs.decimal {
		return vs.codec.Decode(text)
	}
	switch number := reflect.ValueOf(&v).Elem(); {
	case number.CanInt():
		var n int64
		n, err = strconv.ParseInt(text, 10, number.Type().Bits())
		number.SetInt(n)
	case number.CanUint():
		var n uint64
		n, err = strconv.ParseUint(text, 10, number.Type().Bits())
		number.SetUint(n)
	default:
		var n float64
		n, err = strconv.ParseFloat(text, number.Type().Bits())
		number.SetFloat(n)
	}
	if err != nil {
		err = fmt.Errorf("%w (reading %v: found %.40q)", shoal.ErrDecode, reflect.TypeFor[V](), text)
	}
	return v, err
}

// typed is a handle on a collection of V.
type typed[V any] struct {
	handle
	values *values[V]
}

// doWith runs a request whose last arguments are vs.
func (t typed[V]) doWith(ctx context.Context, b datatype.Builder, vs ...V) reply {
	for _, v := range vs {
		var err error
		if b, err = t.values.append(b, v); err != nil {
			return reply{failure: err}
		}
		if len(b) > kind.MaxRequest {
			break
		}
	}
	return t.do(ctx, b)
}

func (t typed[V]) read(r *reply) (v V) {
	text := r.Text()
	if r.failure == nil && r.Err() == nil {
		v, r.failure = t.values.decode(text)
	}
	return v
}

func (t typed[V]) one(r reply) (V, error) { return result(t.read(&r), &r) }
