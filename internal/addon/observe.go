package addon

import (
	"context"

	"github.com/shoalcache/shoal/internal/observe"
)

// Observed reports whether the node is instrumented.
func (c *Cache) Observed() bool { return c.raw.Observed() }

// Observe begins a call on a key, under the cache's name. The node must be instrumented.
func (c *Cache) Observe(ctx *context.Context, op, key string) observe.Active {
	return c.raw.Observe(ctx, op, key)
}

// Observed reports whether the node is instrumented.
func (k *Keyspace) Observed() bool { return k.raw.Observed() }

// Observe begins a call on keys. The node must be instrumented.
func (k *Keyspace) Observe(ctx *context.Context, op string, keys []string) observe.Active {
	return k.raw.ObserveMany(ctx, op, keys)
}
