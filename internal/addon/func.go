package addon

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// Cache holds an add-on's state, which only its functions read.
type Cache struct {
	*shoal.Cache[string]
	node *shoal.Node
	raw  *engine.Cache
}

// NewCache declares a cache with a reserved name.
func NewCache(n *shoal.Node, name string, policy evict.Policy) (*Cache, error) {
	typed, err := shoal.NewCache[string](n, name, shoal.CacheConfig{Policy: policy, DisableNear: true})
	if err != nil {
		return nil, err
	}
	raw, err := Engine(n).Declare(proto.Settings{Name: name}, shard.Reading{}) // finds the first declaration
	return &Cache{Cache: typed, node: n, raw: raw}, err
}

// Token returns a fencing token for a function that could get none from its
// [Entry]. It counts only if a further call finds the function's write in place,
// and writes again.
func (c *Cache) Token(ctx context.Context, key string) (uint64, error) {
	return Engine(c.node).Token(ctx, c.raw, key)
}

// Entry is what a function's key holds.
type Entry struct {
	Key, Value string
	Found      bool
	Left       time.Duration // to live

	tx *shard.Tx
}

// OnOwner reports whether the function is running on the key's owner, where it
// sees every call, and not on its caller.
func (e Entry) OnOwner() bool { return e.tx != nil }

// Token returns a fencing token, which counts only if the function writes the key.
// It is zero unless the function is running on the owner.
func (e Entry) Token() uint64 {
	if !e.OnOwner() {
		return 0
	}
	return e.tx.Token()
}

// Effect is what a function does besides returning its result.
type Effect struct {
	// TTL, if it is positive, stores Value for that long. A negative one deletes the key.
	TTL   time.Duration
	Value string
	// WaitForCopies holds the result back until the replicas that are in sync have the key.
	WaitForCopies bool
	// Park holds the result back until Wake is ready, for that long at most.
	Park time.Duration
	Wake <-chan struct{}
}

// Func is a function of one key of a [Cache], which is applied atomically. It runs
// on the key's owner. If that lacks it, as in the deploy that brings it in, it runs
// on the caller under compare-and-swap, and so perhaps more than once. The owner has
// the cache all the same, with its policy, since peers adopt what a node declares.
type Func[A, R any] struct {
	cache   *Cache
	body    func(Entry, A) (R, Effect, error)
	onOwner *engine.Function
	args    *codec.Codec[A]
	results *codec.Codec[R]
}

// NewFunc declares body under a reserved name.
func NewFunc[A, R any](c *Cache, name string, body func(Entry, A) (R, Effect, error)) (*Func[A, R], error) {
	args, argErr := codec.For[A](nil)
	results, resultErr := codec.For[R](nil)
	if err := errors.Join(argErr, resultErr); err != nil {
		return nil, err
	}
	onOwner, err := Engine(c.node).DeclareFunction(name, func(tx *shard.Tx, encoded string) (string, error) {
		arg, err := args.Decode(encoded)
		if err != nil {
			return "", err
		}
		e := Entry{Key: tx.Keys()[0], tx: tx}
		e.Value, e.Left, e.Found = tx.Peek(c.raw.Local.Name, e.Key)
		result, effect, err := body(e, arg)
		if effect.WaitForCopies {
			tx.WaitForCopies()
		}
		if effect.Park > 0 {
			tx.Park(effect.Wake, effect.Park)
		}
		if err == nil && effect.TTL != 0 {
			m := proto.Mutation{Kind: proto.Put, Key: e.Key, Value: effect.Value, TTL: effect.TTL}
			if effect.TTL < 0 {
				m.Kind = proto.Remove
			}
			err = tx.Write(c.raw.Local, &m)
		}
		if err != nil {
			return "", err
		}
		return encode(results, result)
	}, nil)
	return &Func[A, R]{cache: c, body: body, onOwner: onOwner, args: args, results: results}, err
}

// encode does not copy a string, as an add-on's own never changes.
func encode[V any](c *codec.Codec[V], v V) (string, error) {
	if s, ok := any(v).(string); ok {
		return s, nil
	}
	b, err := c.Append(make([]byte, 0, 16), v)
	return proto.View(b), err
}

// Call applies the function to key.
func (f *Func[A, R]) Call(ctx context.Context, key string, arg A) (result R, _ error) {
	encoded, err := encode(f.args, arg)
	if err == nil {
		encoded, err = f.onOwner.Call(ctx, []string{key}, encoded, proto.Options{})
	}
	if errors.Is(err, shoal.ErrUnknownFunc) {
		return f.callHere(ctx, key, arg)
	} else if err != nil {
		return result, err
	}
	return f.results.Decode(encoded)
}

var errNoWrite = errors.New("addon: the function wrote nothing")

// callHere compares no clocks: only durations pass between the nodes. A TTL starts
// when the write arrives, so it ends later than on the owner, and never sooner.
func (f *Func[A, R]) callHere(ctx context.Context, key string, arg A) (result R, err error) {
	var effect Effect
	err = f.cache.raw.Swap(ctx, proto.Mutation{Key: key}, func(old *shard.Item, m *proto.Mutation) (err error) {
		e := Entry{Key: key}
		if e.Found = old.Hit(); e.Found {
			e.Value, e.Left = old.Value, old.Left
		}
		if result, effect, err = f.body(e, arg); err != nil || effect.TTL == 0 {
			return cmp.Or(err, errNoWrite)
		}
		if m.Value, m.TTL = effect.Value, effect.TTL; effect.WaitForCopies {
			m.Replicas = len(f.cache.node.Locate(key).Replicas)
		}
		return nil
	})
	if err != nil && !errors.Is(err, errNoWrite) {
		var zero R
		return zero, err
	}
	if effect.Park > 0 {
		select {
		case <-effect.Wake:
		case <-time.After(effect.Park):
		case <-ctx.Done():
		}
	}
	return result, nil
}
