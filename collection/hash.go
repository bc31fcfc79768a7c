package collection

import (
	"context"
	"errors"
	"iter"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

// Hash maps fields to values.
type Hash[V any] struct{ typed[V] }

// Field is a hash's field, and its value.
type Field[V any] struct {
	Name  string
	Value V
}

// NewHashes declares a keyspace of hashes. cfg.Codec is for their values.
func NewHashes[V any](n *shoal.Node, name string, cfg shoal.CacheConfig) (*Keyspace[Hash[V]], error) {
	return declareOf(n, name, cfg, func(t typed[V]) Hash[V] { return Hash[V]{t} })
}

// Set stores v under field.
func (h Hash[V]) Set(ctx context.Context, field string, v V) error {
	return h.doWith(ctx, datatype.New(datatype.HashSet).Bool(false).Text(field), v).err()
}

// SetIfAbsent stores v unless field has a value, and reports whether it did.
func (h Hash[V]) SetIfAbsent(ctx context.Context, field string, v V) (bool, error) {
	return h.doWith(ctx, datatype.New(datatype.HashSet).Bool(true).Text(field), v).bool()
}

// SetMany stores all of the fields, or none.
func (h Hash[V]) SetMany(ctx context.Context, fields map[string]V) (err error) {
	b := datatype.New(datatype.HashSet).Bool(false)
	for field, v := range fields {
		if b, err = h.values.append(b.Text(field), v); err != nil {
			return err
		}
		if len(b) > kind.MaxRequest {
			break
		}
	}
	return h.do(ctx, b).err()
}

// Get returns field's value, or [shoal.ErrNotFound].
func (h Hash[V]) Get(ctx context.Context, field string) (V, error) {
	return h.one(h.do(ctx, datatype.New(datatype.HashGet).Text(field)).first())
}

// GetMany returns those of the fields that have a value.
func (h Hash[V]) GetMany(ctx context.Context, fields ...string) (map[string]V, error) {
	r := h.do(ctx, datatype.New(datatype.HashGet).Text(fields...))
	found := make(map[string]V, r.Array())
	for _, field := range fields {
		if !r.Nil() {
			found[field] = h.read(&r)
		}
	}
	return result(found, &r)
}

// GetAll returns every field.
func (h Hash[V]) GetAll(ctx context.Context) (map[string]V, error) {
	r := h.do(ctx, datatype.New(datatype.HashAll).Bool(true).Bool(true))
	n := r.Array() / 2
	all := make(map[string]V, n)
	for range n {
		field := r.Text()
		all[field] = h.read(&r)
	}
	return result(all, &r)
}

// Has reports whether field has a value.
func (h Hash[V]) Has(ctx context.Context, field string) (bool, error) {
	r := h.do(ctx, datatype.New(datatype.HashValueLen).Text(field))
	return result(!r.Nil(), &r)
}

// Fields returns the names of the fields, in order.
func (h Hash[V]) Fields(ctx context.Context) ([]string, error) {
	return h.do(ctx, datatype.New(datatype.HashAll).Bool(true).Bool(false)).texts()
}

// Remove removes fields, and returns how many of them were there.
func (h Hash[V]) Remove(ctx context.Context, fields ...string) (int, error) {
	return h.do(ctx, datatype.New(datatype.HashRemove).Text(fields...)).int()
}

// Len returns the number of fields.
func (h Hash[V]) Len(ctx context.Context) (int, error) {
	return h.do(ctx, datatype.New(datatype.HashLen)).int()
}

// All yields the fields in the order of their names. One that is there throughout
// comes exactly once.
func (h Hash[V]) All(ctx context.Context) iter.Seq2[Field[V], error] {
	return scan(ctx, h.handle, datatype.HashScan, 2, func(r *reply) Field[V] { return Field[V]{r.Text(), h.read(r)} })
}

var errCustomCodec = errors.New("collection: the owner cannot add to numbers that CacheConfig.Codec encodes; use the default codec for counters")

// IncrField adds delta to a field, which starts at 0, and returns the sum. One that
// an int64 cannot hold is [shoal.ErrOverflow].
func IncrField(ctx context.Context, h Hash[int64], field string, delta int64) (int64, error) {
	if h.values != nil && !h.values.decimal {
		return 0, errCustomCodec
	}
	return h.do(ctx, datatype.New(datatype.HashIncr).Text(field).Int64(delta)).int64()
}

// IncrFieldFloat is [IncrField] for floats. It refuses a sum that is not finite.
func IncrFieldFloat(ctx context.Context, h Hash[float64], field string, delta float64) (float64, error) {
	if h.values != nil && !h.values.decimal {
		return 0, errCustomCodec
	}
	return h.do(ctx, datatype.New(datatype.HashIncrFloat).Text(field).Float(delta)).float()
}
