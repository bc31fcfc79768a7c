package worker

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/bench/internal/load"
)

// Guard says what stands between HotKey's callers and its source.
type Guard int

// The guards. All keep the key in a shoal cluster, so only the loading differs.
const (
	Unguarded    Guard = iota // Get, then load and Set on a miss
	Singleflight              // the same, with one load at a time in each process
	GetOrLoad                 // with its defaults
	ServeStale                // GetOrLoad with StaleFor
)

const (
	// HotTTL is the life of HotKey's key.
	HotTTL = 400 * time.Millisecond
	// SourceDelay is how long its source takes.
	SourceDelay = 50 * time.Millisecond
)

type hotKey struct {
	guard   Guard
	cache   *shoal.Cache[string]
	flights singleflight.Group
	loads   atomic.Uint64
}

func newHotKey(node *shoal.Node, guard Guard) (*hotKey, error) {
	cfg := shoal.CacheConfig{TTL: HotTTL}
	if guard == ServeStale {
		cfg.StaleFor = TTL
	}
	cache, err := shoal.NewCache[string](node, "bench", cfg)
	return &hotKey{guard: guard, cache: cache}, err
}

func (h *hotKey) reader(ctx context.Context, d *load.Data) func(int) error {
	return func(i int) error {
		v, err := h.get(ctx, d.Key(i), func(context.Context) (string, error) {
			h.loads.Add(1)
			time.Sleep(SourceDelay)
			return d.Value(i), nil
		})
		if err != nil {
			return err
		}
		return d.Check(i, v)
	}
}

func (h *hotKey) get(ctx context.Context, key string, source func(context.Context) (string, error)) (string, error) {
	if h.guard >= GetOrLoad {
		return h.cache.GetOrLoad(ctx, key, source)
	}
	if v, err := h.cache.Get(ctx, key); !errors.Is(err, shoal.ErrNotFound) {
		return v, err
	}
	refill := func() (string, error) {
		v, err := source(ctx)
		if err != nil {
			return "", err
		}
		return v, h.cache.Set(ctx, key, v)
	}
	if h.guard == Unguarded {
		return refill()
	}
	v, err, _ := h.flights.Do(key, func() (any, error) { return refill() })
	return v.(string), err
}
