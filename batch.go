package shoal

import (
	"context"
	"fmt"

	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/observe"
	"github.com/shoalcache/shoal/internal/proto"
)

// GetMany returns the values of those keys that have one. It sends one message to
// each owner, all at once. If some values cannot be decoded it returns the others,
// with an [ErrDecode] that names the first such key.
func (c *Cache[V]) GetMany(ctx context.Context, keys []string) (_ map[string]V, err error) {
	if c.raw.Observed() {
		defer c.raw.ObserveMany(&ctx, "GetMany", keys).End(&err)
	}
	items, err := c.raw.ReadMany(ctx, keys, proto.ReadUncounted)
	if err != nil {
		return nil, err
	}
	found := make(map[string]V, len(keys))
	for i := range items {
		if v, failed := c.found(keys[i], &items[i]); failed == nil {
			found[keys[i]] = v
		} else if err == nil && items[i].Hit() {
			err = forKey(keys[i], failed)
		}
	}
	return found, err
}

// SetMany stores every item. It is not atomic: if a key or value is over the
// limits nothing is stored, but after any other error some items may have been.
func (c *Cache[V]) SetMany(ctx context.Context, items map[string]V, opts ...WriteOption) (err error) {
	if c.raw.Observed() {
		defer c.raw.Begin(&ctx, observe.Call{Op: "SetMany", Target: c.raw.Local.Name}, anyKey(items), len(items)).End(&err)
	}
	o, err := gather(c.raw.Advice, proto.Options{}, opts)
	if err != nil {
		return err
	}
	w := proto.Mutation{Kind: proto.Put}
	c.cfg.prepare(&w, o)
	if c.encoded.Large(len(items)) {
		if ctx, err = c.raw.AwaitTurn(ctx, anyKey(items), &c.encoded, len(items)); err != nil {
			return err
		}
		defer engine.EndTurn(ctx)
	}
	writes := make([]proto.Mutation, 0, len(items))
	for key, v := range items {
		value, err := c.borrow(v)
		if err != nil {
			return forKey(key, err)
		}
		w.Key, w.Value = key, value
		writes = append(writes, w)
	}
	return c.raw.WriteMany(ctx, writes)
}

// DeleteMany removes every key. Like [Cache.SetMany] it is not atomic.
func (c *Cache[V]) DeleteMany(ctx context.Context, keys []string, opts ...WriteOption) (err error) {
	if c.raw.Observed() {
		defer c.raw.ObserveMany(&ctx, "DeleteMany", keys).End(&err)
	}
	o, err := gather(c.raw.Advice, proto.Options{}, opts)
	if err != nil {
		return err
	}
	writes := make([]proto.Mutation, len(keys))
	for i, key := range keys {
		writes[i] = proto.Mutation{Kind: proto.Remove, Key: key, Replicas: o.Replicas}
	}
	return c.raw.WriteMany(ctx, writes)
}

func anyKey[V any](items map[string]V) (key string) {
	for key = range items {
		break
	}
	return key
}

func forKey(key string, err error) error { return fmt.Errorf("key %.64q: %w", key, err) }
