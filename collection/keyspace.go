package collection

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/addon"
	"github.com/shoalcache/shoal/internal/datatype"
)

// Keyspace is a cache whose values are collections of one kind. Declare it on every
// node, as any of them may own a key. The cache's TTL starts when a collection is
// created, and later writes leave it as it is, unless the cache is Sliding. The
// settings for loading, near copies and ReadReplicas do not apply.
type Keyspace[C any] struct {
	space *space
	wrap  func(handle) C
}

// space is what a keyspace's handles share.
type space struct {
	*addon.Keyspace
	name string
}

func declare[V ~string, C any](n *shoal.Node, name string, cfg shoal.CacheConfig, wrap func(handle) C) (*Keyspace[C], error) {
	raw, err := addon.DeclareKeyspace[V](n, name, cfg, datatype.Apply)
	if err != nil {
		return nil, err
	}
	return &Keyspace[C]{&space{raw, name}, wrap}, nil
}

// declareOf declares a keyspace whose elements are of the type V.
func declareOf[V, C any](n *shoal.Node, name string, cfg shoal.CacheConfig, wrap func(typed[V]) C) (*Keyspace[C], error) {
	values, err := valuesOf[V](cfg.Codec)
	if err != nil {
		return nil, fmt.Errorf("keyspace %q: %w", name, err)
	}
	return declare[string](n, name, cfg, func(h handle) C { return wrap(typed[V]{h, values}) })
}

// At returns a handle on the collection under key, which need not exist. opts apply
// to each of its writes: [shoal.WithTTL] renews the TTL every time, unless it comes
// with [shoal.KeepTTL]. [shoal.WithTags] is of no use, as a Keyspace has no DeleteTag.
func (k *Keyspace[C]) At(key string, opts ...shoal.WriteOption) C {
	return k.wrap(handle{space: k.space, key: key, opts: slices.Clone(opts)})
}

// In is [Keyspace.At] inside a function. The handle's reads see its writes, and
// nobody else does until the function returns. Its calls ignore their context, and
// those that would wait return at once.
func (k *Keyspace[C]) In(tx *shoal.Tx, key string) C {
	return k.wrap(handle{space: k.space, key: key, tx: tx})
}

// Delete removes a collection. It returns nil if there was none.
func (k *Keyspace[C]) Delete(ctx context.Context, key string, opts ...shoal.WriteOption) error {
	return k.space.Cache().Delete(ctx, key, opts...)
}

// TTL is as [shoal.Cache.TTL].
func (k *Keyspace[C]) TTL(ctx context.Context, key string) (time.Duration, error) {
	return k.space.Cache().TTL(ctx, key)
}

// Expire is as [shoal.Cache.Expire].
func (k *Keyspace[C]) Expire(ctx context.Context, key string, ttl time.Duration) error {
	return k.space.Cache().Expire(ctx, key, ttl)
}

// Keys is as [shoal.Cache.Keys].
func (k *Keyspace[C]) Keys(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return k.space.Cache().Keys(ctx, prefix)
}

// DeletePrefix is as [shoal.Cache.DeletePrefix].
func (k *Keyspace[C]) DeletePrefix(ctx context.Context, prefix string) error {
	return k.space.Cache().DeletePrefix(ctx, prefix)
}

// Watch is as [shoal.Cache.Watch]. Any change to a collection is a [shoal.EventSet],
// but for one that takes its last element, which is a [shoal.EventDelete].
func (k *Keyspace[C]) Watch(ctx context.Context, prefix string) (<-chan shoal.Event, error) {
	return k.space.Cache().Watch(ctx, prefix)
}
