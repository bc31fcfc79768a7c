package addon

import (
	"context"
	"iter"
	"reflect"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// Keyspace is a cache whose keys hold collections.
type Keyspace struct {
	cache Keys
	raw   *engine.Keyspace
	cfg   shoal.CacheConfig
}

// Keys is the calls of a [shoal.Cache] that treat a key as a whole.
type Keys interface {
	Delete(ctx context.Context, key string, opts ...shoal.WriteOption) error
	TTL(ctx context.Context, key string) (time.Duration, error)
	Expire(ctx context.Context, key string, ttl time.Duration) error
	Keys(ctx context.Context, prefix string) iter.Seq2[string, error]
	DeletePrefix(ctx context.Context, prefix string) error
	Watch(ctx context.Context, prefix string) (<-chan shoal.Event, error)
}

// DeclareKeyspace declares a cache, on whose keys apply carries out requests. V only
// gives the cache its form.
func DeclareKeyspace[V ~string](n *shoal.Node, name string, cfg shoal.CacheConfig, apply kind.Func) (*Keyspace, error) {
	cfg.Codec = nil // it is the elements'
	cache, err := shoal.NewCache[V](n, name, cfg)
	if err != nil {
		return nil, err
	}
	raw := Engine(n).Keyspace((*engine.Cache)(reflect.ValueOf(cache).Elem().FieldByName("raw").UnsafePointer()), apply)
	return &Keyspace{cache: cache, raw: raw, cfg: cfg}, nil
}

// Cache returns the cache.
func (k *Keyspace) Cache() Keys { return k.cache }

// Do runs a request on its keys' owner. One that waits obeys only ctx.
func (k *Keyspace) Do(ctx context.Context, keys []string, r kind.Request, opts []shoal.WriteOption) (reply string, err error) {
	o, err := k.options(proto.Options{}, opts)
	if err != nil {
		return "", err
	}
	return k.raw.Do(ctx, keys, r, o)
}

// DoIn runs a request inside a function, where it never waits.
func (k *Keyspace) DoIn(tx *shoal.Tx, keys []string, r kind.Request) (reply string, err error) {
	o, _ := k.options((*shard.Tx)(tx).Options(), nil) // only an option can be refused
	return k.raw.In((*shard.Tx)(tx), keys, r, o)
}

func (k *Keyspace) options(o proto.Options, opts []shoal.WriteOption) (_ proto.Options, err error) {
	if len(opts) > 0 {
		o, err = k.raw.Gather(opts)
	}
	if !o.HasTTL {
		o.TTL = k.cfg.TTL
	}
	return o, err
}
