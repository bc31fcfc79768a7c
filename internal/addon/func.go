package addon

import (
	"context"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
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

// Entry is what a function's key holds.
type Entry struct {
	Key, Value string
	Found      bool
	Left       time.Duration // to live

	tokens interface{ Token() uint64 }
}

// Token returns a fencing token, which counts only if the function writes the key.
func (e Entry) Token() uint64 { return e.tokens.Token() }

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

// Func is a function of one key of a [Cache], which is applied atomically.
type Func[A, R any] struct {
	onOwner *shoal.Func[A, R]
}

// NewFunc declares body under a reserved name.
func NewFunc[A, R any](c *Cache, name string, body func(Entry, A) (R, Effect, error)) (*Func[A, R], error) {
	onOwner, err := shoal.NewFunc(c.node, name, func(public *shoal.Tx, arg A) (R, error) {
		tx := (*shard.Tx)(public)
		e := Entry{Key: tx.Keys()[0], tokens: tx}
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
		return result, err
	})
	return &Func[A, R]{onOwner: onOwner}, err
}

// Call applies the function to key.
func (f *Func[A, R]) Call(ctx context.Context, key string, arg A) (R, error) {
	return f.onOwner.Call(ctx, []string{key}, arg)
}
