package shoal

import (
	"context"
	"errors"
	"slices"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/loading"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/stampede"
)

// batchLoader is the form to which every kind of loader is brought. Its error is
// never one that only says that records are absent.
type batchLoader[V any] func(ctx context.Context, keys []string) (map[string]V, map[string][]WriteOption, error)

// keyLoader is either kind of loader for one key. A hit need not build a closure for it.
type keyLoader[V any] struct {
	plain    func(context.Context) (V, error)
	deciding func(context.Context) (V, []WriteOption, error)
}

func (l keyLoader[V]) batch(ctx context.Context, keys []string) (map[string]V, map[string][]WriteOption, error) {
	var v V
	var opts []WriteOption
	var err error
	if l.deciding != nil {
		v, opts, err = l.deciding(ctx)
	} else {
		v, err = l.plain(ctx)
	}
	chosen := map[string][]WriteOption{keys[0]: opts}
	if loading.Absent(err) {
		return nil, chosen, nil
	}
	return map[string]V{keys[0]: v}, chosen, err
}

// loadSpec returns how to run load, with o for whatever it does not choose.
func (c *Cache[V]) loadSpec(load batchLoader[V], o proto.Options) *engine.LoadSpec {
	return &engine.LoadSpec{
		NegativeTTL: c.cfg.NegativeTTL, Timeout: c.cfg.LoadTimeout,
		Usable: func(value string) bool {
			_, err := c.values.codec.Decode(value)
			return err == nil
		},
		Load: func(ctx context.Context, keys []string) (map[string]loading.Result, error) {
			values, chosen, err := load(ctx, slices.Clone(keys))
			results := make(map[string]loading.Result, len(keys))
			for _, key := range keys {
				o, refused := gather(c.raw.Advice, o, chosen[key])
				if refused != nil && !errors.Is(refused, errNoStore) {
					c.raw.NotStored(key, refused)
				}
				switch v, found := values[key]; {
				case !found || err != nil:
					results[key] = loading.Result{Private: refused != nil, Write: proto.Mutation{Retag: o.Retag, Tags: o.Tags}}
				case refused != nil:
					results[key] = private(v)
				default:
					results[key] = c.loaded(key, v, o)
				}
			}
			return results, err
		},
	}
}

func private[V any](v V) loading.Result {
	return loading.Result{Found: true, Private: true, Unencoded: func() any { return &v }}
}

// loaded returns the result that stores v. If the codec refuses v each caller gets
// a copy of it, or failing that loads its own.
func (c *Cache[V]) loaded(key string, v V, o proto.Options) loading.Result {
	encoded, err := encodeWith(c.values.codec, v)
	if err == nil {
		r := loading.Result{Found: true, Write: proto.Mutation{Value: encoded}}
		if c.cfg.prepare(&r.Write, o); !o.HasTTL {
			r.Write.TTL = stampede.Jitter(r.Write.TTL, c.cfg.Jitter)
		}
		return r
	}
	c.raw.NotStored(key, err)
	r := private(v)
	r.Write.Tags = o.Tags
	if r.Refused = true; c.cfg.Immutable {
		r.Private = false
	} else if original, ok := codec.Clone(v); ok {
		r.Private, r.Unencoded = false, func() any {
			own, _ := codec.Clone(original)
			return &own
		}
	}
	return r
}

// valueOf returns a caller's value of a result that was found.
func (c *Cache[V]) valueOf(r loading.Result) (V, error) {
	if r.Unencoded != nil {
		return *r.Unencoded().(*V), nil
	}
	return c.values.codec.Decode(r.Write.Value)
}
