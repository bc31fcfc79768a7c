package shoal

import (
	"context"
	"fmt"
	"iter"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// Cache is a typed view of one cluster-wide cache. A key is any string of up to
// 65,535 bytes, and a value is at most 32 MiB once encoded.
type Cache[V any] struct {
	raw    *engine.Cache
	values values[V]
	cfg    CacheConfig

	encoded engine.Sizes // of the values that writes had to encode
}

// NewCache declares a cache on n, before or after Start. Nodes that use one name
// share one cache. A node may declare a name once; those that start with
// "shoal." belong to shoal's own packages.
//
// It refuses a V that the codec could not restore.
func NewCache[V any](n *Node, name string, cfg CacheConfig) (*Cache[V], error) {
	if err := checkDeclaration(n, "cache", name); err != nil {
		return nil, err
	}
	name = strings.Clone(name)
	cfg, err := cfg.check()
	if err != nil {
		return nil, err
	}
	cd, err := codecFor[V](cfg.Codec)
	if err != nil {
		return nil, fmt.Errorf("cache %q: %w", name, err)
	}
	// A reserved name may be declared twice, and so perhaps with two types.
	shared := cd.Kind() == codec.Flat || cfg.Immutable && cd.Kind() >= codec.Bytes
	shared = shared && !strings.HasPrefix(name, proto.Reserved)
	raw, err := n.engine.Declare(
		proto.Settings{Name: name, MaxBytes: cfg.MaxBytes, MaxEntries: int64(cfg.MaxEntries), Policy: cfg.Policy, Form: cd.Form()},
		shard.Reading{
			Near: !cfg.DisableNear, Replicas: cfg.ReadReplicas, Boxed: shared, Yields: cd.Form() == codec.Unknown,
			Lifetimes: proto.Lifetimes{TTL: cfg.TTL, StaleFor: cfg.StaleFor, NegativeTTL: cfg.NegativeTTL},
		},
	)
	if err != nil {
		return nil, err
	}
	raw.Gather = func(opts any) (proto.Options, error) {
		return gather(raw.Advice, proto.Options{}, opts.([]WriteOption))
	}
	if adviseOn(raw.Advice, cd); cfg.Sliding {
		raw.Slide(cfg.TTL)
	}
	return &Cache[V]{raw: raw, cfg: cfg, values: values[V]{codec: cd, kind: cd.Kind(), shared: shared, store: raw.Local.Store}}, nil
}

// Get returns key's value, or [ErrNotFound].
func (c *Cache[V]) Get(ctx context.Context, key string) (V, error) {
	if c.raw.Observed() {
		return c.read(ctx, key)
	}
	if entry, _, source := c.raw.Find(key); entry != nil && ctx.Err() == nil {
		if v, err := c.values.ofEntry(entry); err == nil {
			if c.raw.Local.Meter.Hit(source, key) {
				c.raw.ReportHeat(source, key)
			}
			return v, nil
		}
	}
	return c.read(ctx, key)
}

func (c *Cache[V]) read(ctx context.Context, key string) (_ V, err error) {
	if c.raw.Observed() {
		defer c.raw.Observe(&ctx, "Get", key).End(&err)
	}
	item, err := c.raw.Lookup(ctx, key, proto.ReadUncounted)
	if err != nil {
		var zero V
		return zero, err
	}
	return c.found(key, &item)
}

// found returns the value that a read found, and counts the read.
func (c *Cache[V]) found(key string, item *shard.Item) (v V, err error) {
	if err = ErrNotFound; item.Hit() {
		v, err = c.values.ofItem(item)
	}
	c.raw.CountRead(key, item, err == nil)
	return v, err
}

// Set stores v under key. Once it has returned, no node serves the old value.
func (c *Cache[V]) Set(ctx context.Context, key string, v V, opts ...WriteOption) error {
	_, err := c.put(ctx, "Set", proto.Put, key, v, opts)
	return err
}

// SetIfAbsent stores v unless key has a value, and reports whether it did.
func (c *Cache[V]) SetIfAbsent(ctx context.Context, key string, v V, opts ...WriteOption) (bool, error) {
	return c.put(ctx, "SetIfAbsent", proto.PutIfAbsent, key, v, opts)
}

func (c *Cache[V]) put(ctx context.Context, op string, kind proto.Kind, key string, v V, opts []WriteOption) (_ bool, err error) {
	if c.raw.Observed() {
		defer c.raw.Observe(&ctx, op, key).End(&err)
	}
	// It is filled in where it lies, as copies of it cost a tenth of a local Set.
	var w shard.Write
	if w.Kind, w.Key, w.TTL, w.Grace = kind, key, c.cfg.TTL, c.cfg.StaleFor; len(opts) > 0 {
		o, err := gather(c.raw.Advice, proto.Options{}, opts)
		if err != nil {
			return false, err
		}
		c.cfg.prepare(&w.Mutation, o)
	}
	if c.encoded.Large(1) {
		if ctx, err = c.raw.AwaitTurn(ctx, key, &c.encoded, 1); err != nil {
			return false, err
		}
		defer engine.EndTurn(ctx)
	}
	if w.Value, err = c.borrow(v); err == nil {
		err = c.raw.Apply(ctx, &w)
	}
	return err == nil && w.Result.Status == proto.OK, err
}

// borrow encodes the value of a write, and counts a refusal.
func (c *Cache[V]) borrow(v V) (string, error) {
	value, err := c.values.borrow(v)
	if err != nil {
		c.raw.Local.Meter.Count(meter.Rejected)
	} else if kind := c.values.kind; kind != codec.String && kind != codec.Bytes {
		c.encoded.Note(len(value))
	}
	return value, err
}

// Delete removes key, and voids any load of it that is under way. It returns nil
// if the key was absent.
func (c *Cache[V]) Delete(ctx context.Context, key string, opts ...WriteOption) (err error) {
	if c.raw.Observed() {
		defer c.raw.Observe(&ctx, "Delete", key).End(&err)
	}
	o, err := gather(c.raw.Advice, proto.Options{}, opts)
	if err == nil {
		_, err = c.raw.Write(ctx, &proto.Mutation{Kind: proto.Remove, Key: key, Replicas: o.Replicas})
	}
	return err
}

// TTL returns how long key has left to live, 0 if it never expires, or [ErrNotFound].
func (c *Cache[V]) TTL(ctx context.Context, key string) (_ time.Duration, err error) {
	if c.raw.Observed() {
		defer c.raw.Observe(&ctx, "TTL", key).End(&err)
	}
	item, err := c.raw.Lookup(ctx, key, proto.ReadNoValue)
	if err == nil && !item.Hit() {
		return 0, ErrNotFound
	}
	return item.Left, err
}

// Expire gives key ttl to live from now, or returns [ErrNotFound]. Zero means for
// ever, and a negative duration removes the key as [Cache.Delete] does, even if
// the result is ErrNotFound.
func (c *Cache[V]) Expire(ctx context.Context, key string, ttl time.Duration) (err error) {
	if c.raw.Observed() {
		defer c.raw.Observe(&ctx, "Expire", key).End(&err)
	}
	c.raw.Advice.Duration("Expire", max(ttl, 0))
	_, err = c.raw.Write(ctx, &proto.Mutation{Kind: proto.Expire, Key: key, TTL: ttl, Grace: c.cfg.StaleFor})
	return err
}

// Keys yields the keys with the given prefix, from the whole cluster and in no
// order. A key that is present throughout comes exactly once, even if its slot
// moves; otherwise the walk ends with an error. The loop's body may use the cache.
// [Config.Timeout] bounds each step, not the walk.
func (c *Cache[V]) Keys(ctx context.Context, prefix string) iter.Seq2[string, error] {
	prefix = strings.Clone(prefix)
	return func(yield func(string, error) bool) {
		ctx, err := ctx, error(nil)
		if c.raw.Observed() {
			defer c.raw.ObserveAll(&ctx, "Keys", prefix).End(&err)
		}
		c.raw.Keys(ctx, prefix, func(key string, failed error) bool {
			err = failed
			return yield(key, failed)
		})
	}
}

// DeletePrefix removes every key with the given prefix from every node; "" empties
// the cache. It is not atomic. After an error, calling it again finishes the job.
// [Config.Timeout] bounds each step, not the whole.
func (c *Cache[V]) DeletePrefix(ctx context.Context, prefix string) (err error) {
	if c.raw.Observed() {
		defer c.raw.ObserveAll(&ctx, "DeletePrefix", prefix).End(&err)
	}
	return c.raw.DeletePrefix(ctx, strings.Clone(prefix))
}
