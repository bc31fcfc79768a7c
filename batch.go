package shoal

import (
	"context"
	"fmt"

	"github.com/shoalcache/shoal/internal/proto"
)

// GetMany returns the values of those keys that have one. It sends one message to
// each owner, all at once.
func (c *Cache[V]) GetMany(ctx context.Context, keys []string) (map[string]V, error) {
	items, err := c.raw.ReadMany(ctx, keys, 0)
	if err != nil {
		return nil, err
	}
	found := make(map[string]V, len(keys))
	for i := range items {
		if !items[i].Hit() {
			continue
		}
		if found[keys[i]], err = c.values.ofItem(&items[i]); err != nil {
			return nil, forKey(keys[i], err)
		}
	}
	return found, nil
}

// SetMany stores every item. It is not atomic: if a key or value is over the
// limits nothing is stored, but after any other error some items may have been.
func (c *Cache[V]) SetMany(ctx context.Context, items map[string]V, opts ...WriteOption) error {
	w := proto.Mutation{Kind: proto.Put}
	c.cfg.prepare(&w, gather(proto.Options{}, opts))
	writes := make([]proto.Mutation, 0, len(items))
	for key, v := range items {
		value, err := c.values.borrow(v)
		if err != nil {
			return forKey(key, err)
		}
		w.Key, w.Value = key, value
		writes = append(writes, w)
	}
	return c.raw.WriteMany(ctx, writes)
}

// DeleteMany removes every key. Like [Cache.SetMany] it is not atomic.
func (c *Cache[V]) DeleteMany(ctx context.Context, keys []string, opts ...WriteOption) error {
	replicas := gather(proto.Options{}, opts).Replicas
	writes := make([]proto.Mutation, len(keys))
	for i, key := range keys {
		writes[i] = proto.Mutation{Kind: proto.Remove, Key: key, Replicas: replicas}
	}
	return c.raw.WriteMany(ctx, writes)
}

func forKey(key string, err error) error { return fmt.Errorf("key %.64q: %w", key, err) }
