package shoal

import (
	"context"
	"errors"
	"time"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// GetAndDelete returns key's value and removes the key, or returns [ErrNotFound].
// However many callers on however many nodes ask together, one gets the value. A
// value that cannot be decoded stays.
func (c *Cache[V]) GetAndDelete(ctx context.Context, key string, opts ...WriteOption) (V, error) {
	o, err := gather(c.raw.Advice, proto.Options{}, opts)
	if err != nil {
		var zero V
		return zero, err
	}
	return c.getAndSwap(ctx, "GetAndDelete", proto.Mutation{Key: key, TTL: -1, Replicas: o.Replicas})
}

// GetAndExpire returns key's value and gives the key ttl to live from now, as one
// step, or returns [ErrNotFound]. ttl is as for [Cache.Expire].
func (c *Cache[V]) GetAndExpire(ctx context.Context, key string, ttl time.Duration) (V, error) {
	c.raw.Advice.Duration("GetAndExpire", max(ttl, 0))
	return c.getAndSwap(ctx, "GetAndExpire", proto.Mutation{Key: key, TTL: ttl, Grace: c.cfg.StaleFor, Number: 1})
}

// getAndSwap returns a key's value, and writes it back with w's TTL. A removal goes
// ahead even on a miss, since like Delete it must end a stale value and void a load.
func (c *Cache[V]) getAndSwap(ctx context.Context, op string, w proto.Mutation) (_ V, err error) {
	if c.raw.Observed() {
		defer c.raw.Observe(&ctx, op, w.Key).End(&err)
	}
	var v, zero V
	var read shard.Item
	err = c.raw.Update(ctx, w, func(it *shard.Item) (value string, err error) {
		if read = *it; it.Hit() {
			v, err = c.values.codec.Decode(it.Value)
		} else if w.TTL >= 0 {
			err = ErrNotFound
		}
		if w.TTL >= 0 {
			value = it.Value
		}
		return value, err
	})
	if err == nil && !read.Hit() {
		err = ErrNotFound
	}
	if err == nil || errors.Is(err, ErrNotFound) || errors.Is(err, ErrDecode) {
		c.raw.CountRead(w.Key, &read, err == nil)
	}
	if err != nil {
		return zero, err
	}
	return v, nil
}
