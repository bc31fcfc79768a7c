package shoal

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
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
	args    *codec.Codec[A]
	results *codec.Codec[R]
	advice  *engine.Advice
	encoded engine.Sizes // of its arguments
}

// NewFunc declares fn under a name. Declare it on every node, since a call sends
// only the name and the argument.
//
// fn runs on its keys' executor, so it should be quick, and must use the cache
// only through tx. Its writes are committed together when it returns nil; if it
// returns an error or panics, nothing changes. It may be run again if its slot
// moves meanwhile, or if it touches a busy key that its call did not name, but its
// writes are committed at most once.
//
// The caller gets the text of fn's error, which matches with [errors.Is] those of
// errs, and those of this package, that the original did.
func NewFunc[A, R any](n *Node, name string, fn func(tx *Tx, arg A) (R, error), errs ...error) (*Func[A, R], error) {
	return NewFuncWith(n, name, fn, FuncConfig{Errors: errs})
}

// FuncConfig describes a function beyond its code. Give every node the same.
type FuncConfig struct {
	// ArgCodec and ResultCodec encode the argument and the result. The default is
	// as for a cache's values.
	ArgCodec, ResultCodec Codec
	// Errors are those that the function's callers can match with [errors.Is].
	Errors []error
}

// NewFuncWith is [NewFunc] for a function whose argument or result needs a codec.
func NewFuncWith[A, R any](n *Node, name string, fn func(tx *Tx, arg A) (R, error), cfg FuncConfig) (*Func[A, R], error) {
	if err := checkDeclaration(n, "function", name); err != nil {
		return nil, err
	}
	if fn == nil || slices.Contains(cfg.Errors, nil) {
		return nil, fmt.Errorf("shoal: function %q, or one of its errors, is nil; pass real ones", name)
	}
	name = strings.Clone(name)
	args, argErr := codecFor[A](cfg.ArgCodec)
	results, resultErr := codecFor[R](cfg.ResultCodec)
	if err := errors.Join(argErr, resultErr); err != nil {
		return nil, fmt.Errorf("function %q, whose codecs are set by NewFuncWith: %w", name, err)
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
	}, cfg.Errors)
	if err != nil {
		return nil, err
	}
	advice := n.engine.NewAdvice("function", name)
	adviseOn(advice, args)
	adviseOn(advice, results)
	return &Func[A, R]{raw: raw, args: args, results: results, advice: advice}, nil
}

// Call runs the function on the owner of keys, which must lie in one slot. It may
// touch any key of that slot, in any of the caches. [WithTTL], [KeepTTL] and
// [WithTags] become the defaults of its writes.
func (f *Func[A, R]) Call(ctx context.Context, keys []string, arg A, opts ...WriteOption) (_ R, err error) {
	if f.raw.Observed() {
		defer f.raw.Observe(&ctx, keys).End(&err)
	}
	var zero R
	o, err := gather(f.advice, proto.Options{}, opts)
	if err != nil {
		return zero, err
	}
	if f.encoded.Large(1) && len(keys) > 0 {
		if ctx, err = f.raw.AwaitTurn(ctx, keys[0], &f.encoded, 1); err != nil {
			return zero, err
		}
		defer engine.EndTurn(ctx)
	}
	encoded, err := encodeWith(f.args, arg) // a copy, as the function may outlast the call
	if err == nil {
		f.encoded.Note(len(encoded))
		encoded, err = f.raw.Call(ctx, keys, encoded, o)
	}
	if err != nil {
		return zero, err
	}
	return f.results.Decode(encoded)
}

// Tx is a function's access to the keys of its slot. It is good until the function returns.
type Tx shard.Tx

// Keys returns the keys given to [Func.Call], in their order.
func (tx *Tx) Keys() []string { return slices.Clone((*shard.Tx)(tx).Keys()) }

// Now returns the owner's wall clock, which stands still during the call.
func (tx *Tx) Now() time.Time { return (*shard.Tx)(tx).Now() }

// Context returns a context that ends when the function returns or is given up, and
// has the call's deadline. It has none of the caller's values, on any node: pass what
// the function needs in its argument. If the call is traced, it has the function's span.
func (tx *Tx) Context() context.Context { return (*shard.Tx)(tx).Context(context.WithTimeout) }

// TxCache is a cache as a function sees it: its reads see its own writes, and
// nobody else does until it returns.
type TxCache[V any] struct {
	cache *Cache[V]
	tx    *shard.Tx
}

// In returns c for use inside a function.
func (c *Cache[V]) In(tx *Tx) TxCache[V] { return TxCache[V]{cache: c, tx: (*shard.Tx)(tx)} }

// Get returns key's value, or [ErrNotFound].
func (c TxCache[V]) Get(key string) (v V, _ error) {
	item, err := c.tx.Get(c.cache.raw.Local, key)
	if err != nil {
		return v, err
	}
	if err = ErrNotFound; item.Hit() {
		// A function that changes the value and then fails must leave no trace, so it
		// never gets one that is shared.
		v, err = c.cache.values.codec.Decode(item.Value)
	}
	c.cache.raw.CountRead(key, &item, err == nil)
	return v, err
}

// Set stores v under key when the function returns. The key keeps its tags unless
// [WithTags] is given.
func (c TxCache[V]) Set(key string, v V, opts ...WriteOption) error {
	o, err := gather(c.cache.raw.Advice, c.tx.Options(), opts)
	if err != nil {
		return err
	}
	value, err := c.cache.borrow(v)
	if err != nil {
		return err
	}
	w := proto.Mutation{Kind: proto.Put, Key: key, Value: value}
	c.cache.cfg.prepare(&w, o)
	return c.tx.Write(c.cache.raw.Local, &w)
}

// Delete removes key when the function returns.
func (c TxCache[V]) Delete(key string) error {
	return c.tx.Write(c.cache.raw.Local, &proto.Mutation{Kind: proto.Remove, Key: key})
}
