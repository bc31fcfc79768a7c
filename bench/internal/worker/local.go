package worker

import (
	"context"

	"github.com/dgraph-io/ristretto/v2"
	"github.com/maypok86/otter/v2"

	"github.com/shoalcache/shoal/bench/internal/load"
)

// Otter and ristretto are bounded and expire entries, as shoal does. Their
// statistics are off, as by default, and they keep the caller's value uncopied.

type otterBackend struct {
	inert
	spec    Spec
	cleanUp func()
	stop    func() bool
}

func newOtter[V any](b *otterBackend) *otter.Cache[string, V] {
	c := otter.Must(&otter.Options[string, V]{
		MaximumSize:      2 * b.spec.Keys,
		ExpiryCalculator: otter.ExpiryWriting[string, V](TTL),
	})
	b.cleanUp, b.stop = c.CleanUp, c.StopAllGoroutines
	return c
}

func (b *otterBackend) bind(_ context.Context, d *load.Data) (load.Calls, func(int) error) {
	if b.spec.Work == Structs {
		c := newOtter[user](b)
		read := func(i int) error {
			u, _ := c.GetIfPresent(d.Key(i))
			return checkUser(d, i, &u)
		}
		return load.Calls{Read: read}, func(i int) error {
			key, text := d.Entry(i)
			c.Set(key, newUser(i, text))
			return nil
		}
	}
	c := newOtter[string](b)
	calls := load.Calls{
		Read: func(i int) error {
			v, _ := c.GetIfPresent(d.Key(i))
			return d.Check(i, v)
		},
		Write: func(i int) error {
			c.Set(d.Key(i), d.Value(i))
			return nil
		},
	}
	return calls, func(i int) error {
		c.Set(d.Entry(i))
		return nil
	}
}

func (b *otterBackend) settle(context.Context) error {
	b.cleanUp()
	return nil
}

func (b *otterBackend) close() error {
	if b.stop != nil {
		b.stop()
	}
	return nil
}

type ristrettoBackend[V any] struct {
	inert
	cache *ristretto.Cache[string, V]
}

type (
	ristrettoStrings struct{ ristrettoBackend[string] }
	ristrettoUsers   struct{ ristrettoBackend[user] }
)

// NewRistretto returns a cache of so many entries, sized as its documentation advises.
func NewRistretto[V any](entries int) (*ristretto.Cache[string, V], error) {
	return ristretto.NewCache(&ristretto.Config[string, V]{
		NumCounters: 10 * int64(entries), MaxCost: int64(entries), BufferItems: 64, IgnoreInternalCost: true,
	})
}

func openRistretto(s Spec) (backend, error) {
	if s.Work == Structs {
		c, err := NewRistretto[user](2 * s.Keys)
		return &ristrettoUsers{ristrettoBackend[user]{cache: c}}, err
	}
	c, err := NewRistretto[string](2 * s.Keys)
	return &ristrettoStrings{ristrettoBackend[string]{cache: c}}, err
}

// insert retries, as ristretto drops a new key when its buffer is full.
func (b *ristrettoBackend[V]) insert(key string, v V) error {
	for !b.cache.SetWithTTL(key, v, 1, TTL) {
		b.cache.Wait()
	}
	return nil
}

func (b *ristrettoBackend[V]) settle(context.Context) error {
	b.cache.Wait()
	return nil
}

func (b *ristrettoBackend[V]) close() error {
	b.cache.Close()
	return nil
}

func (b *ristrettoStrings) bind(_ context.Context, d *load.Data) (load.Calls, func(int) error) {
	c := b.cache
	calls := load.Calls{
		Read: func(i int) error {
			v, _ := c.Get(d.Key(i))
			return d.Check(i, v)
		},
		Write: func(i int) error { return b.insert(d.Key(i), d.Value(i)) },
	}
	return calls, func(i int) error { return b.insert(d.Entry(i)) }
}

func (b *ristrettoUsers) bind(_ context.Context, d *load.Data) (load.Calls, func(int) error) {
	c := b.cache
	read := func(i int) error {
		u, _ := c.Get(d.Key(i))
		return checkUser(d, i, &u)
	}
	return load.Calls{Read: read}, func(i int) error {
		key, text := d.Entry(i)
		return b.insert(key, newUser(i, text))
	}
}
