package main

import (
	"context"
	"errors"

	"github.com/maypok86/otter/v2"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/bench/internal/load"
	"github.com/shoalcache/shoal/bench/internal/trace"
	"github.com/shoalcache/shoal/bench/internal/worker"
	"github.com/shoalcache/shoal/evict"
)

// policy is a way to get the hit ratio of a cache of so many entries on a trace.
type policy struct {
	name   string
	replay func(ctx context.Context, t *trace.Trace, capacity int) (float64, error)
}

// median replays a short trace up to 15 times: on one of a few thousand requests,
// a cache's random seed moves its ratio by several points.
func (p policy) median(ctx context.Context, t *trace.Trace, capacity int) (_ float64, err error) {
	ratios := make([]float64, min(250_000/len(t.Requests), 15)|1)
	for i := range ratios {
		if ratios[i], err = p.replay(ctx, t, capacity); err != nil {
			return 0, err
		}
	}
	return load.Median(ratios), nil
}

// replay makes each request in order. request stores the key after a miss.
func replay(ctx context.Context, t *trace.Trace, request func(key string) (hit bool, err error)) (float64, error) {
	hits := 0
	for _, key := range t.Requests {
		hit, err := request(t.Keys[key])
		if err == nil {
			err = ctx.Err()
		}
		if err != nil {
			return 0, err
		}
		if hit {
			hits++
		}
	}
	return float64(hits) / float64(len(t.Requests)), nil
}

// shoalPolicy gives every entry a TTL, so that the volatile policies may evict it.
func shoalPolicy(p evict.Policy) policy {
	return policy{p.String(), func(ctx context.Context, t *trace.Trace, capacity int) (ratio float64, err error) {
		cfg := shoal.CacheConfig{TTL: worker.TTL, MaxEntries: capacity, MaxBytes: 64<<20 + int64(capacity)<<10, Policy: p}
		err = worker.WithCache(ctx, worker.Spec{}, cfg, func(c *shoal.Cache[string]) error {
			ratio, err = replay(ctx, t, func(key string) (bool, error) {
				if _, err := c.Get(ctx, key); !errors.Is(err, shoal.ErrNotFound) {
					return true, err
				}
				err := c.Set(ctx, key, "v")
				if p == evict.NoEviction && errors.Is(err, shoal.ErrFull) {
					err = nil
				}
				return false, err
			})
			return err
		})
		return ratio, err
	}}
}

// otterPolicy does otter's upkeep on the caller, or it would lag, overshoot its
// size and drop reads.
func otterPolicy() policy {
	return policy{"otter", func(ctx context.Context, t *trace.Trace, capacity int) (float64, error) {
		c, err := otter.New(&otter.Options[string, struct{}]{MaximumSize: capacity, Executor: func(upkeep func()) { upkeep() }})
		if err != nil {
			return 0, err
		}
		defer c.StopAllGoroutines()
		return replay(ctx, t, func(key string) (bool, error) {
			_, hit := c.GetIfPresent(key)
			if !hit {
				c.Set(key, struct{}{})
			}
			return hit, nil
		})
	}}
}

// ristrettoPolicy waits for each write, which ristretto would else apply late or drop.
func ristrettoPolicy() policy {
	return policy{"ristretto", func(ctx context.Context, t *trace.Trace, capacity int) (float64, error) {
		c, err := worker.NewRistretto[struct{}](capacity)
		if err != nil {
			return 0, err
		}
		defer c.Close()
		return replay(ctx, t, func(key string) (bool, error) {
			_, hit := c.Get(key)
			if !hit {
				c.Set(key, struct{}{}, 1)
				c.Wait()
			}
			return hit, nil
		})
	}}
}

func reference(name string, ratio func(*trace.Trace, int) float64) policy {
	return policy{name, func(_ context.Context, t *trace.Trace, capacity int) (float64, error) {
		return ratio(t, capacity), nil
	}}
}
