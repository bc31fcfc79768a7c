package worker

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	mathrand "math/rand/v2"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/bench/internal/load"
)

// EmptyNode, EntrySize, Swing and Expiry need no Open. They measure the heap, so
// each is called in a process of its own.

// WithCache runs use on a cache in a new node, and closes the node.
func WithCache(ctx context.Context, s Spec, cfg shoal.CacheConfig, use func(*shoal.Cache[string]) error) (err error) {
	node, err := shoal.New(nodeConfig(s, slog.LevelWarn))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, node.Close()) }()
	c, err := shoal.NewCache[string](node, "bench", cfg)
	if err != nil {
		return err
	}
	if err := node.Start(ctx); err != nil {
		return err
	}
	if err := node.WaitSettled(ctx); err != nil {
		return err
	}
	return use(c)
}

// EmptyNode replies with the MiB of heap that a listening node with an empty cache takes.
func (*Worker) EmptyNode(_ None, mib *float64) error {
	before := restingHeap()
	return WithCache(context.Background(), Spec{Secret: rand.Text()}, shoal.CacheConfig{}, func(*shoal.Cache[string]) error {
		*mib = float64(restingHeap()-before) / (1 << 20)
		return nil
	})
}

// EntrySize replies with the bytes of heap for each of a million entries, the node's own included.
func (*Worker) EntrySize(_ None, bytes *float64) error {
	ctx, l := context.Background(), Load{Keys: 1_000_000, ValueSize: 100}
	d := load.NewData(l.Keys, l.ValueSize)
	before := restingHeap()
	return WithCache(ctx, Spec{}, shoal.CacheConfig{TTL: TTL, MaxBytes: l.budget()}, func(c *shoal.Cache[string]) error {
		if err := everyKey(d, func(i int) error { return c.Set(ctx, d.Key(i), d.Value(i)) }); err != nil {
			return err
		}
		*bytes = float64(restingHeap()-before) / float64(d.Keys)
		return everyKey(d, func(i int) error {
			_, err := c.Get(ctx, d.Key(i))
			return err
		})
	})
}

func everyKey(d *load.Data, do func(int) error) error {
	return load.Each(0, 1, d.Keys, runtime.GOMAXPROCS(0), do)
}

// Swing replies with the peak of the live heap, as a multiple of a budget of 32
// MiB, while values go from 3 bytes to 20 MiB and back.
func (*Worker) Swing(_ None, peak *float64) error {
	const budget, samples = 32 << 20, 8
	ctx, rng := context.Background(), mathrand.New(mathrand.NewPCG(1, 1))
	text := strings.Repeat("x", 20<<20)
	before := restingHeap()
	defer runtime.KeepAlive(text)
	return WithCache(ctx, Spec{}, shoal.CacheConfig{TTL: TTL, MaxBytes: budget}, func(c *shoal.Cache[string]) error {
		next := 0
		for _, size := range []int{3, 20 << 20, 3, 1000, 33 << 10, 1 << 20, 100, 20 << 20, 3} {
			// Each size overflows the budget; reads give the policy keys to favour.
			for range samples {
				for range max(2*budget/(size+64)/samples, 1) {
					next++
					if err := c.Set(ctx, strconv.Itoa(next), text[:size]); err != nil {
						return fmt.Errorf("a value of %d bytes: %w", size, err)
					}
					if _, err := c.Get(ctx, strconv.Itoa(next-rng.IntN(100))); err != nil && !errors.Is(err, shoal.ErrNotFound) {
						return err
					}
				}
				*peak = max(*peak, float64(liveHeap()-before)/budget)
			}
		}
		return nil
	})
}

// Expiry replies with the seconds from the deadline of 500,000 unread entries
// until all but 1 MiB of their heap is back.
func (*Worker) Expiry(_ None, seconds *float64) error {
	const slack, patience = 1 << 20, 20 * time.Second
	ctx, l := context.Background(), Load{Keys: 500_000, ValueSize: 100}
	d := load.NewData(l.Keys, l.ValueSize)
	defer runtime.KeepAlive(d)
	return WithCache(ctx, Spec{}, shoal.CacheConfig{MaxBytes: l.budget()}, func(c *shoal.Cache[string]) error {
		empty := restingHeap()
		deadline := time.Now().Add(3 * time.Second)
		err := everyKey(d, func(i int) error { return c.Set(ctx, d.Key(i), d.Value(i), shoal.WithTTL(time.Until(deadline))) })
		if err != nil {
			return err
		}
		if time.Now().After(deadline) {
			return errors.New("entries expired before all were stored: run this on a quieter machine")
		}
		time.Sleep(time.Until(deadline))
		for left := liveHeap() - empty; left > slack; left = liveHeap() - empty {
			if time.Since(deadline) > patience {
				return fmt.Errorf("%d bytes are still held %v after every entry expired", left, patience)
			}
			time.Sleep(100 * time.Millisecond)
		}
		*seconds = time.Since(deadline).Seconds()
		return nil
	})
}

// Heap replies with the bytes of live heap.
func (*Worker) Heap(_ None, bytes *int64) error {
	*bytes = liveHeap()
	return nil
}

// Churn is the collector's cost over whole cycles.
type Churn struct {
	Tally load.Tally
	Took  time.Duration
	Share float64 // of the processor time that was used
}

// Churn makes calls until a collection has completed and at least d has passed.
// It must follow Heap directly: the runtime updates its CPU figures as each cycle
// ends, so they then span whole cycles of these calls.
func (w *Worker) Churn(d time.Duration, out *Churn) error {
	cycles := func() uint64 { return metric("/gc/cycles/total:gc-cycles").Uint64() }
	cpu := func() (collecting, busy float64) {
		class := func(name string) float64 { return metric("/cpu/classes/" + name + ":cpu-seconds").Float64() }
		return class("gc/total"), class("total") - class("idle")
	}
	first, start := cycles(), time.Now()
	collected, used := cpu()
	out.Tally = w.run.Closed(func() {
		for time.Since(start) < d || cycles() == first && time.Since(start) < time.Minute {
			time.Sleep(20 * time.Millisecond)
		}
	})
	out.Took = time.Since(start)
	if collecting, busy := cpu(); busy > used {
		out.Share = (collecting - collected) / (busy - used)
	}
	return out.Tally.Err()
}
