package shoal

import (
	"context"
	"math"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// Update replaces key's value by what fn makes of it, atomically across the
// cluster, and returns the new value. fn runs in this process, and again if
// another writer got in first, so it should have no side effects. If it returns
// an error nothing is written.
//
// An existing key keeps its deadline unless [WithTTL] is given without [KeepTTL].
func (c *Cache[V]) Update(ctx context.Context, key string, fn func(old V, found bool) (V, error), opts ...WriteOption) (_ V, err error) {
	if c.raw.Observed() {
		defer c.raw.Observe(&ctx, "Update", key).End(&err)
	}
	var result, zero V
	w, err := c.updateOf(key, opts)
	if err != nil {
		return zero, err
	}
	err = c.raw.Update(ctx, w, func(it *shard.Item) (_ string, err error) {
		var old V
		if it.Hit() {
			// fn gets a value of its own, even from an Immutable cache.
			if old, err = c.values.codec.Decode(it.Value); err != nil {
				return "", err
			}
		}
		if result, err = fn(old, it.Hit()); err != nil {
			return "", err
		}
		return c.borrow(result)
	})
	if err != nil {
		return zero, err
	}
	return result, nil
}

// Incr adds delta to key's value, which counts as 0 if it is absent, and returns
// the sum. A sum that would overflow gives [ErrOverflow], and changes nothing.
// Deadlines are treated as by [Cache.Update].
func Incr(ctx context.Context, c *Cache[int64], key string, delta int64, opts ...WriteOption) (_ int64, err error) {
	if c.cfg.Codec != nil { // the owner can add only in the default encoding
		return c.Update(ctx, key, func(n int64, _ bool) (int64, error) {
			if delta > 0 && n > math.MaxInt64-delta || delta < 0 && n < math.MinInt64-delta {
				return 0, ErrOverflow
			}
			return n + delta, nil
		}, opts...)
	}
	if c.raw.Observed() {
		defer c.raw.Observe(&ctx, "Incr", key).End(&err)
	}
	w, err := c.updateOf(key, opts)
	if err != nil {
		return 0, err
	}
	w.Kind, w.Number = proto.Add, delta
	res, err := c.raw.Write(ctx, &w)
	if err != nil {
		return 0, err
	}
	return res.Number, nil
}

func (c *Cache[V]) updateOf(key string, opts []WriteOption) (proto.Mutation, error) {
	o, err := gather(c.raw.Advice, proto.Options{}, opts)
	o.KeepTTL = o.KeepTTL || !o.HasTTL
	w := proto.Mutation{Key: key}
	c.cfg.prepare(&w, o)
	return w, err
}
