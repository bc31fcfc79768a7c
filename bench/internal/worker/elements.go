package worker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/bench/internal/load"
	"github.com/shoalcache/shoal/collection"
)

// Sizing asks what one collection's elements cost.
type Sizing struct {
	Kind     string // "hash", "set", "sorted set" or "list"
	Elements int
	Duration time.Duration // of the updates
}

// Cost is that of one element.
type Cost struct {
	Bytes  float64
	Update time.Duration
}

// elementCalls returns how to add element i to a collection, and how to change it.
func elementCalls(ctx context.Context, node *shoal.Node, kind string, d *load.Data) (add, update func(i int) error, err error) {
	cfg := shoal.CacheConfig{MaxBytes: 1 << 30}
	failure := func(_ int, err error) error { return err }
	switch kind {
	case "hash":
		k, err := collection.NewHashes[string](node, kind, cfg)
		return func(i int) error { return k.At("k").Set(ctx, d.Key(i), d.Value(i)) },
			func(i int) error { return k.At("k").Set(ctx, d.Key(i), d.Value(rand.IntN(d.Keys))) }, err
	case "set":
		k, err := collection.NewSets(node, kind, cfg)
		add := func(i int) error { return failure(k.At("k").Add(ctx, d.Key(i))) }
		return add, func(i int) error { return errors.Join(failure(k.At("k").Remove(ctx, d.Key(i))), add(i)) }, err
	case "sorted set":
		k, err := collection.NewSortedSets(node, kind, cfg)
		score := func(i int) error {
			return failure(k.At("k").Add(ctx, collection.Scored{Member: d.Key(i), Score: rand.Float64()}))
		}
		return score, score, err
	case "list":
		k, err := collection.NewLists[string](node, kind, cfg)
		return func(i int) error { return failure(k.At("k").PushBack(ctx, d.Key(i))) },
			func(i int) error { return k.At("k").Set(ctx, i, d.Key(i)) }, err
	}
	return nil, nil, fmt.Errorf("unknown kind %q", kind)
}

// ElementCost fills one collection on a lone node, and then updates it at random.
// It needs no Open, and as it measures the heap, a process of its own.
func (*Worker) ElementCost(s Sizing, cost *Cost) (err error) {
	ctx, d := context.Background(), load.NewData(s.Elements, 32)
	node, err := shoal.New(nodeConfig(Spec{}, slog.LevelWarn))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, node.Close()) }()
	add, update, err := elementCalls(ctx, node, s.Kind, d)
	if err != nil {
		return err
	}
	if err := errors.Join(node.Start(ctx), node.WaitSettled(ctx)); err != nil {
		return err
	}
	before := restingHeap()
	for _, i := range rand.Perm(s.Elements) {
		if err := add(i); err != nil {
			return err
		}
	}
	cost.Bytes = float64(restingHeap()-before) / float64(s.Elements)

	start, calls := time.Now(), 0
	for ; calls%256 != 0 || calls == 0 || time.Since(start) < s.Duration; calls++ {
		if err := update(rand.IntN(s.Elements)); err != nil {
			return err
		}
	}
	cost.Update = time.Since(start) / time.Duration(calls)
	return nil
}
