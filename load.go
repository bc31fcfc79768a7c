package shoal

import (
	"context"

	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/loading"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/stampede"
)

// GetOrLoad returns key's value, calling load if the cache has none. However many
// callers on however many nodes miss together, load runs once, in the process of
// one of them. A Set or Delete during the load wins over its result.
//
// load's context keeps the values of ctx but not its cancellation, and ends after
// [CacheConfig.LoadTimeout]. load may still be running when GetOrLoad returns, as
// it is when a value is refreshed early. load should return [ErrNotFound] if there
// is no such record. Its other errors reach the callers and are not cached; a panic
// becomes an error.
//
// If the key's owner is out of reach, or there is no quorum, the answer comes from
// load and is not stored. Stored bytes that cannot be decoded count as a miss.
func (c *Cache[V]) GetOrLoad(ctx context.Context, key string, load func(context.Context) (V, error), opts ...WriteOption) (V, error) {
	if entry, now := c.raw.Hit(key); entry != nil && ctx.Err() == nil {
		if v, err := c.values.ofEntry(entry); err == nil {
			if deadline := entry.Deadline(); deadline != 0 && stampede.RefreshEarly(deadline.Sub(now), entry.Attrs().LoadTime, c.cfg.Beta) {
				c.refreshOne(ctx, key, entry.Version(), load, opts, true)
			}
			return v, nil
		}
	}

	var zero V
	item, err := c.raw.Read(ctx, key, proto.ReadToLoad)
	if err != nil && (!engine.Unreachable(err) || ctx.Err() != nil) {
		return zero, err
	}
	switch v, state := c.appraise(key, &item); state {
	case absent:
		return zero, ErrNotFound
	case ageing, stale:
		c.refreshOne(ctx, key, item.Version, load, opts, state == ageing)
		return v, nil
	case fresh:
		return v, nil
	}
	var unreached []string
	if err != nil {
		unreached = []string{key}
	}
	loaded, err := c.raw.Load(ctx, loading.Wanted{key: item.Version}, c.loadSpec(asMany(load), opts), unreached)
	if err != nil {
		return zero, err
	}
	value, found := loaded[key]
	if !found {
		return zero, ErrNotFound
	}
	return c.values.codec.Decode(value)
}

// GetOrLoadMany is [Cache.GetOrLoad] for many keys. load is given those that are
// missing and that nobody else is loading, and may be called more than once. Keys
// that it leaves out are left out of the result, and any that it adds are ignored.
func (c *Cache[V]) GetOrLoadMany(ctx context.Context, keys []string, load func(ctx context.Context, missing []string) (map[string]V, error), opts ...WriteOption) (map[string]V, error) {
	items, err := c.raw.ReadMany(ctx, keys, proto.ReadToLoad)
	if err != nil && (!engine.Unreachable(err) || ctx.Err() != nil) {
		return nil, err
	}
	found := make(map[string]V, len(keys))
	var wanted [fresh]loading.Wanted
	var unreached []string
	for i, key := range keys {
		v, state := c.appraise(key, &items[i])
		if state != missing && state != absent {
			found[key] = v
		}
		if state == missing && items[i].Unreached {
			unreached = append(unreached, key)
		}
		if state < fresh {
			if wanted[state] == nil {
				wanted[state] = loading.Wanted{}
			}
			wanted[state][key] = items[i].Version
		}
	}
	for state := ageing; state <= stale; state++ {
		if wanted[state] != nil {
			c.raw.Refresh(ctx, wanted[state], c.loadSpec(load, opts), state == ageing)
		}
	}
	if wanted[missing] == nil {
		return found, nil
	}
	loaded, err := c.raw.Load(ctx, wanted[missing], c.loadSpec(load, opts), unreached)
	if err != nil {
		return nil, err
	}
	for key, value := range loaded {
		if found[key], err = c.values.codec.Decode(value); err != nil {
			return nil, forKey(key, err)
		}
	}
	return found, nil
}

// condition is what a read's result calls for.
type condition uint8

const (
	missing condition = iota // load it, and wait
	ageing                   // return it, and reload it before it expires
	stale                    // return it, and reload it
	fresh
	absent // known not to exist
)

func (c *Cache[V]) appraise(key string, it *shard.Item) (v V, _ condition) {
	if it.Absent && it.Left >= 0 {
		return v, absent
	}
	if it.Version != 0 && !it.Absent {
		switch v, err := c.values.ofItem(it); {
		case err != nil:
		case it.Left < 0:
			return v, stale
		case it.Left > 0 && stampede.RefreshEarly(it.Left, it.LoadTime, c.cfg.Beta):
			return v, ageing
		default:
			return v, fresh
		}
	}
	if c.cfg.MayExist != nil && !c.cfg.MayExist(key) {
		return v, absent
	}
	return v, missing
}

func (c *Cache[V]) refreshOne(ctx context.Context, key string, version uint64, load func(context.Context) (V, error), opts []WriteOption, early bool) {
	if !c.raw.Refreshing(key) {
		c.raw.Refresh(ctx, loading.Wanted{key: version}, c.loadSpec(asMany(load), opts), early)
	}
}

func asMany[V any](load func(context.Context) (V, error)) func(context.Context, []string) (map[string]V, error) {
	return func(ctx context.Context, keys []string) (map[string]V, error) {
		v, err := load(ctx)
		return map[string]V{keys[0]: v}, err
	}
}

func (c *Cache[V]) loadSpec(load func(context.Context, []string) (map[string]V, error), opts []WriteOption) *engine.LoadSpec {
	spec := &engine.LoadSpec{NegativeTTL: c.cfg.NegativeTTL, Timeout: c.cfg.LoadTimeout}
	o := gather(proto.Options{}, opts)
	if c.cfg.prepare(&spec.Write, o); !o.HasTTL {
		spec.Jitter = c.cfg.Jitter
	}
	spec.Usable = func(value string) bool {
		_, err := c.values.codec.Decode(value)
		return err == nil
	}
	spec.Load = func(ctx context.Context, keys []string) (map[string]string, error) {
		loaded, err := load(ctx, append([]string(nil), keys...))
		if err != nil {
			return nil, err
		}
		encoded := make(map[string]string, len(keys))
		for _, key := range keys {
			if v, found := loaded[key]; found {
				if encoded[key], err = c.values.encode(v); err != nil {
					return nil, forKey(key, err)
				}
			}
		}
		return encoded, nil
	}
	return spec
}
