package worker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/bench/internal/child"
	"github.com/shoalcache/shoal/bench/internal/load"
	"github.com/shoalcache/shoal/ratelimit"
	"github.com/shoalcache/shoal/region"
)

type shoalBackend struct {
	spec  Spec
	node  *shoal.Node
	level *slog.LevelVar // of its log

	// The one that the work needs is set.
	strings    *shoal.Cache[string]
	users      *shoal.Cache[user]
	limiter    *ratelimit.Limiter
	hot        *hotKey
	structures *shoalStructures
}

func nodeConfig(s Spec, level slog.Leveler) shoal.Config {
	logger := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level}))
	cfg := shoal.Config{Name: fmt.Sprint("node-", s.Index), Dir: s.Dir, Copies: 2, Logger: logger}
	if s.Secret != "" {
		cfg.Addr, cfg.Secrets = "127.0.0.1:0", []string{s.Secret}
	}
	if s.Peer != "" {
		cfg.Seeds = []string{s.Peer}
	}
	switch s.Fsync {
	case FsyncAlways:
		cfg.Fsync = shoal.FsyncAlways
	case FsyncNever:
		cfg.Fsync = shoal.FsyncNever
	}
	return cfg
}

func openShoal(ctx context.Context, s Spec) (*shoalBackend, error) {
	level := new(slog.LevelVar)
	level.Set(slog.LevelWarn)
	node, err := shoal.New(nodeConfig(s, level))
	if err != nil {
		return nil, err
	}
	b := &shoalBackend{spec: s, node: node, level: level}
	cfg := shoal.CacheConfig{TTL: TTL, MaxBytes: s.budget(), DisableNear: s.NoNear}
	switch s.Work {
	case Structs:
		b.users, err = shoal.NewCache[user](node, "bench", cfg)
	case Limits:
		b.limiter, err = ratelimit.New(node, "bench", ratelimit.Limit{Rate: 1, Per: limitInterval, Burst: limitBurst})
	case HotKey:
		b.hot, err = newHotKey(node, s.Guard)
	case Boards, Carts, Queues:
		b.structures, err = declareStructures(node, cfg)
	default:
		b.strings, err = shoal.NewCache[string](node, "bench", cfg)
	}
	if err == nil && s.Region != nil {
		_, err = region.NewBridge(node, s.Region.config(s.Index))
	}
	if err == nil {
		err = node.Start(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, node.Close())
	}
	return b, nil
}

func (b *shoalBackend) addr() string                       { return b.node.Addr() }
func (b *shoalBackend) settle(ctx context.Context) error   { return b.node.WaitSettled(ctx) }
func (b *shoalBackend) snapshot(ctx context.Context) error { return b.node.Snapshot(ctx) }
func (b *shoalBackend) close() error                       { return b.node.Close() }

func (b *shoalBackend) join(ctx context.Context, addrs []string) error {
	err := child.Await(ctx, "every member", func() (bool, error) { return len(b.node.Members()) == len(addrs), nil })
	if err != nil {
		return err
	}
	return b.node.WaitSettled(ctx)
}

func (b *shoalBackend) count(c *Counters) {
	stats := b.node.Stats()
	c.SentBytes = stats.Network.SentBytes
	for _, cache := range stats.Caches {
		c.RemoteReads += cache.Hits.Remote
	}
	if b.hot != nil {
		c.Loads = b.hot.loads.Load()
	}
}

// remoteKeys returns a test for the keys that other nodes own.
func (b *shoalBackend) remoteKeys(d *load.Data) func(int) bool {
	remote := make([]bool, d.Keys)
	for i := range remote {
		remote[i] = b.node.Locate(d.Key(i)).Owner != b.node.Name()
	}
	return func(i int) bool { return remote[i] }
}

func (b *shoalBackend) bind(ctx context.Context, d *load.Data) (load.Calls, func(int) error) {
	switch b.spec.Work {
	case Structs:
		return b.bindUsers(ctx, d)
	case Boards, Carts, Queues:
		return bindStructures(ctx, b.structures, b.spec, d)
	case Limits:
		allow := func(i int) error {
			result, err := b.limiter.Allow(ctx, d.Key(i))
			return admitted(result.Allowed, err)
		}
		return load.Calls{Read: allow}, allow
	case HotKey:
		read := b.hot.reader(ctx, d)
		return load.Calls{Read: read}, read
	}
	c := b.strings
	calls := load.Calls{
		Read: func(i int) error {
			v, err := c.Get(ctx, d.Key(i))
			if err != nil {
				return missIf(err, shoal.ErrNotFound)
			}
			return d.Check(i, v)
		},
		Write: func(i int) error { return c.Set(ctx, d.Key(i), d.Value(i)) },
	}
	if b.spec.Work == Batches {
		calls.Read = b.batchReader(ctx, d)
	}
	return calls, calls.Write
}

func (b *shoalBackend) bindUsers(ctx context.Context, d *load.Data) (load.Calls, func(int) error) {
	c := b.users
	read := func(i int) error {
		u, err := c.Get(ctx, d.Key(i))
		if err != nil {
			return missIf(err, shoal.ErrNotFound)
		}
		return checkUser(d, i, &u)
	}
	return load.Calls{Read: read}, func(i int) error {
		key, text := d.Entry(i)
		return c.Set(ctx, key, newUser(i, text))
	}
}

func (b *shoalBackend) batchReader(ctx context.Context, d *load.Data) func(int) error {
	batches := load.NewBatches(d, BatchSize)
	return func(i int) error {
		keys, numbers := batches.At(i)
		found, err := b.strings.GetMany(ctx, keys)
		if err != nil || len(found) == len(keys) && !d.Strict {
			return err
		}
		for j, key := range keys {
			if err := d.Check(numbers[j], found[key]); err != nil {
				return err
			}
		}
		return nil
	}
}

// missIf turns a library's own error for a miss into the harness's.
func missIf(err, miss error) error {
	if errors.Is(err, miss) {
		return load.ErrMiss
	}
	return err
}

func admitted(allowed bool, err error) error {
	if err == nil && !allowed {
		return errors.New("the limiter refused a call within its burst")
	}
	return err
}
