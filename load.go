package shoal

import (
	"context"
	"strings"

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
// load and is not stored. An owner that is only busy gives [ErrOverloaded] or
// [ErrUnavailable] instead. Stored bytes that cannot be decoded count as a miss.
// A loaded value that cannot be stored is returned all the same.
func (c *Cache[V]) GetOrLoad(ctx context.Context, key string, load func(context.Context) (V, error), opts ...WriteOption) (V, error) {
	// A hit needs no options, but a bad one must not wait for a miss to show.
	for i := range opts {
		if err := opts[i].err; err != nil {
			var zero V
			return zero, err
		}
	}
	if c.raw.Observed() {
		return c.readOrLoad(ctx, key, keyLoader[V]{plain: load}, opts)
	}
	if entry, now, source := c.raw.Find(key); entry != nil && ctx.Err() == nil {
		if v, err := c.values.ofEntry(entry); err == nil {
			if c.raw.Local.Meter.Hit(source, key) {
				c.raw.ReportHeat(source, key)
			}
			if deadline := entry.Deadline(); deadline != 0 && stampede.RefreshEarly(deadline.Sub(now), entry.LoadTime(), c.cfg.Beta) {
				c.refreshOne(ctx, key, entry.Version(), keyLoader[V]{plain: load}, opts, true)
			}
			return v, nil
		}
	}
	return c.readOrLoad(ctx, key, keyLoader[V]{plain: load}, opts)
}

// GetOrLoadWith is [Cache.GetOrLoad] for a loader that chooses the options of its
// result, such as a TTL that is known only after loading.
//
// With [NoStore] among them the result goes to this caller alone, be it a value,
// [ErrNotFound] or another error. Callers that were waiting for it, on any node,
// then run their own loaders side by side. If a background reload says NoStore
// its result is dropped, and the old value is served only until its TTL.
func (c *Cache[V]) GetOrLoadWith(ctx context.Context, key string, load func(context.Context) (V, []WriteOption, error)) (V, error) {
	if c.raw.Observed() {
		return c.readOrLoad(ctx, key, keyLoader[V]{deciding: load}, nil)
	}
	// This repeats the hit of GetOrLoad, to spare that a call.
	if entry, now, source := c.raw.Find(key); entry != nil && ctx.Err() == nil {
		if v, err := c.values.ofEntry(entry); err == nil {
			if c.raw.Local.Meter.Hit(source, key) {
				c.raw.ReportHeat(source, key)
			}
			if deadline := entry.Deadline(); deadline != 0 && stampede.RefreshEarly(deadline.Sub(now), entry.LoadTime(), c.cfg.Beta) {
				c.refreshOne(ctx, key, entry.Version(), keyLoader[V]{deciding: load}, nil, true)
			}
			return v, nil
		}
	}
	return c.readOrLoad(ctx, key, keyLoader[V]{deciding: load}, nil)
}

func (c *Cache[V]) readOrLoad(ctx context.Context, key string, load keyLoader[V], opts []WriteOption) (zero V, err error) {
	if c.raw.Observed() {
		defer c.raw.Observe(&ctx, "GetOrLoad", key).End(&err)
	}
	item, err := c.raw.Lookup(ctx, key, proto.ReadToLoad|proto.ReadUncounted)
	if err != nil && (!engine.MayLoad(err) || ctx.Err() != nil) {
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
	own := strings.Clone(key)
	var unreached []string
	if err != nil {
		unreached = []string{own}
	}
	o, err := gather(c.raw.Advice, proto.Options{}, opts)
	if err != nil {
		return zero, err
	}
	loaded, err := c.raw.Load(ctx, loading.Wanted{own: item.Version}, c.loadSpec(load.batch, o), unreached)
	if err != nil {
		return zero, err
	}
	result, found := loaded[own]
	if !found {
		return zero, ErrNotFound
	}
	return c.valueOf(result)
}

// GetOrLoadMany is [Cache.GetOrLoad] for many keys. load is given those that are
// missing and that nobody else is loading, and may be called more than once. Keys
// that it leaves out are left out of the result, and any that it adds are ignored.
func (c *Cache[V]) GetOrLoadMany(ctx context.Context, keys []string, load func(ctx context.Context, missing []string) (map[string]V, error), opts ...WriteOption) (map[string]V, error) {
	return c.getOrLoadMany(ctx, keys, func(ctx context.Context, missing []string) (map[string]V, map[string][]WriteOption, error) {
		values, err := load(ctx, missing)
		return values, nil, err
	}, opts)
}

// GetOrLoadManyWith is [Cache.GetOrLoadMany] for a loader that chooses the options
// of each key's result, as that of [Cache.GetOrLoadWith] does. A key that it gives
// no options is stored with the cache's settings.
func (c *Cache[V]) GetOrLoadManyWith(ctx context.Context, keys []string, load func(ctx context.Context, missing []string) (map[string]V, map[string][]WriteOption, error)) (map[string]V, error) {
	return c.getOrLoadMany(ctx, keys, load, nil)
}

func (c *Cache[V]) getOrLoadMany(ctx context.Context, keys []string, given batchLoader[V], opts []WriteOption) (_ map[string]V, err error) {
	if c.raw.Observed() {
		defer c.raw.ObserveMany(&ctx, "GetOrLoadMany", keys).End(&err)
	}
	o, err := gather(c.raw.Advice, proto.Options{}, opts)
	if err != nil {
		return nil, err
	}
	load := func(ctx context.Context, missing []string) (map[string]V, map[string][]WriteOption, error) {
		values, chosen, err := given(ctx, missing)
		if loading.Absent(err) {
			err = nil
		}
		return values, chosen, loading.BatchError(err)
	}
	items, err := c.raw.ReadMany(ctx, keys, proto.ReadToLoad|proto.ReadUncounted)
	if err != nil && (!engine.MayLoad(err) || ctx.Err() != nil) {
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
		if state >= fresh {
			continue
		}
		own := strings.Clone(key)
		if state == missing && items[i].Unreached {
			unreached = append(unreached, own)
		}
		if wanted[state] == nil {
			wanted[state] = loading.Wanted{}
		}
		wanted[state][own] = items[i].Version
	}
	for state := ageing; state <= stale; state++ {
		if wanted[state] != nil {
			c.raw.Refresh(ctx, wanted[state], c.loadSpec(load, o), state == ageing)
		}
	}
	if wanted[missing] == nil {
		return found, nil
	}
	loaded, err := c.raw.Load(ctx, wanted[missing], c.loadSpec(load, o), unreached)
	if err != nil {
		return nil, err
	}
	for key, result := range loaded {
		if found[key], err = c.valueOf(result); err != nil {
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

// appraise judges what a read found, and counts the read.
func (c *Cache[V]) appraise(key string, it *shard.Item) (v V, _ condition) {
	usable := it.Version != 0 && !it.Absent
	if usable {
		var err error
		v, err = c.values.ofItem(it)
		usable = err == nil
	}
	c.raw.CountRead(key, it, usable)
	switch {
	case usable && it.Left < 0:
		return v, stale
	case usable && it.Left > 0 && stampede.RefreshEarly(it.Left, it.LoadTime, c.cfg.Beta):
		return v, ageing
	case usable:
		return v, fresh
	case it.Absent && it.Left >= 0, c.cfg.MayExist != nil && !c.cfg.MayExist(key):
		return v, absent
	}
	return v, missing
}

func (c *Cache[V]) refreshOne(ctx context.Context, key string, version uint64, load keyLoader[V], opts []WriteOption, early bool) {
	if !c.raw.Refreshing(key) {
		o, _ := gather(c.raw.Advice, proto.Options{}, opts) // NoStore has been refused
		c.raw.Refresh(ctx, loading.Wanted{strings.Clone(key): version}, c.loadSpec(load.batch, o), early)
	}
}
