package shoal

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// Func is a function that runs atomically on the owner of its keys, as a Lua
// script does in Redis.
type Func[A, R any] struct {
	raw     *engine.Function
	args    values[A]
	results *codec.Codec[R]
}

// NewFunc declares fn under a name. Declare it on every node, since a call sends
// only the name and the argument.
//
// fn runs on its keys' executor, so it should be quick, and must use the cache
// only through tx. Its writes are committed together when it returns nil; if it
// returns an error or panics, nothing changes. It may be run again if its slot
// moves meanwhile, but its writes are committed at most once.
//
// The caller gets the text of fn's error, which matches with [errors.Is] those of
// errs, and those of this package, that the original did.
func NewFunc[A, R any](n *Node, name string, fn func(tx *Tx, arg A) (R, error), errs ...error) (*Func[A, R], error) {
	if err := checkDeclaration(n, "function", name); err != nil {
		return nil, err
	}
	if fn == nil || slices.Contains(errs, nil) {
		return nil, fmt.Errorf("shoal: function %q, or one of its errors, is nil; pass real ones", name)
	}
	args, argErr := codec.For[A](nil)
	results, resultErr := codec.For[R](nil)
	if err := errors.Join(argErr, resultErr); err != nil {
		return nil, fmt.Errorf("function %q: %w", name, err)
	}
	raw, err := n.engine.DeclareFunction(name, func(tx *shard.Tx, encoded string) (string, error) {
		arg, err := args.Decode(encoded)
		if err != nil {
			return "", fmt.Errorf("the argument of function %q: %w", name, err)
		}
		result, err := fn((*Tx)(tx), arg)
		if err != nil {
			return "", err
		}
		return encodeWith(results, result)
	}, errs)
	if err != nil {
		return nil, err
	}
	return &Func[A, R]{raw: raw, args: values[A]{codec: args, kind: args.Kind()}, results: results}, nil
}

// Call runs the function on the owner of keys, which must lie in one slot and be
// all that it touches, in any of the caches. [WithTTL] and [KeepTTL] become the
// defaults of its writes.
func (f *Func[A, R]) Call(ctx context.Context, keys []string, arg A, opts ...WriteOption) (R, error) {
	encoded, err := f.args.encode(arg)
	if err == nil {
		encoded, err = f.raw.Call(ctx, keys, encoded, gather(proto.Options{}, opts))
	}
	if err != nil {
		var zero R
		return zero, err
	}
	return f.results.Decode(encoded)
}

// Tx is a function's access to its keys. It is good until the function returns.
type Tx shard.Tx

// Keys returns the keys given to [Func.Call], in their order.
func (tx *Tx) Keys() []string { return slices.Clone((*shard.Tx)(tx).Keys()) }

// Now returns the owner's wall clock, which stands still during the call.
func (tx *Tx) Now() time.Time { return (*shard.Tx)(tx).Now() }

// TxCache is a cache as a function sees it: its reads see its own writes, and
// nobody else does until it returns.
type TxCache[V any] struct {
	cache *Cache[V]
	tx    *shard.Tx
}

// In returns c for use inside a function.
func (c *Cache[V]) In(tx *Tx) TxCache[V] { return TxCache[V]{cache: c, tx: (*shard.Tx)(tx)} }

// Get returns key's value, or [ErrNotFound].
func (c TxCache[V]) Get(key string) (V, error) {
	item, err := c.tx.Get(c.cache.raw.Local, key)
	if err == nil && !item.Hit() {
		err = ErrNotFound
	}
	if err != nil {
		var zero V
		return zero, err
	}
	// A function that changes the value and then fails must leave no trace, so it
	// never gets one that is shared.
	return c.cache.values.codec.Decode(item.Value)
}

// Set stores v under key when the function returns.
func (c TxCache[V]) Set(key string, v V, opts ...WriteOption) error {
	value, err := c.cache.values.borrow(v)
	if err != nil {
		return err
	}
	w := proto.Mutation{Kind: proto.Put, Key: key, Value: value}
	c.cache.cfg.prepare(&w, gather(c.tx.Options(), opts))
	return c.tx.Write(c.cache.raw.Local, &w)
}

// Delete removes key when the function returns.
func (c TxCache[V]) Delete(key string) error {
	return c.tx.Write(c.cache.raw.Local, &proto.Mutation{Kind: proto.Remove, Key: key})
}
