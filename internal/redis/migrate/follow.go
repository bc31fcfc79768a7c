package migrate

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/shoalcache/shoal/internal/redis/resp"
)

const (
	pollEvery = 250 * time.Millisecond
	// lastWait is how long a follower that has been told to stop may come no nearer to
	// catching up. It outlasts a copier's rest.
	lastWait = longestRest + 2*time.Second
	// calm is how long the slots of a Redis Cluster must have stood still after moving.
	calm = 3 * time.Second
)

// ErrBehind ends a follower that was stopped before the cluster had all that Redis had.
var ErrBehind = errors.New("stopped before catching up, so the cluster lacks some of Redis's writes")

// Follower keeps a cluster up to date with a Redis, or with every primary of a Redis Cluster.
type Follower struct {
	*Importer
	Addr    string
	Options resp.Options
	// Flush has the caches cleared first, once Redis has answered.
	Flush bool
	// Progress is called from any goroutine.
	Progress Progress
	// Report is told how things stand, several times a second.
	Report func(Status)

	evictions map[[2]string]uint64 // by cache and member, when last seen
}

// Status is how far behind a [Follower] is.
type Status struct {
	Primaries int
	Loading   int           // of those, whose snapshots have not been loaded
	Away      int           // of those, which cannot be reached
	Bytes     int64         // of the streams that have not been applied
	Lag       time.Duration // since the oldest of those bytes was seen
}

// InSync reports whether the cluster had everything when Redis was last asked.
func (s Status) InSync() bool { return s.Loading == 0 && s.Away == 0 && s.Bytes == 0 }

// Run follows until ctx ends, and then applies all that Redis had by then, unless that stalls.
func (f *Follower) Run(ctx context.Context) error {
	shards, err := f.discover(ctx, f.Addr)
	if err != nil && !errors.Is(err, errResharded) {
		return fmt.Errorf("%s: %w", f.Addr, err)
	}
	if err := errors.Join(f.createCaches(ctx), f.countEvictions(ctx)); err != nil {
		return err
	}
	if f.Flush {
		if err := f.Clear(ctx); err != nil {
			return err
		}
	} else if f.held > 0 {
		f.Note("the cluster has about %d keys already, and keeps those that Redis lacks; --flush would remove them", f.held)
	}
	for written := false; ; {
		if err == nil {
			if err = f.follow(ctx, shards); !errors.Is(err, errResharded) {
				return err
			}
			written = true
		}
		f.Note("%s; starting from new snapshots once they have stopped", errResharded)
		if shards, err = f.awaitCalm(ctx, shards); err == nil && written {
			err = f.Clear(ctx)
		}
		if ctx.Err() != nil {
			return ErrBehind
		} else if err != nil {
			return err
		}
	}
}

func (f *Follower) ask(ctx context.Context, addr string, args ...string) (resp.Value, error) {
	s, err := dialServer(ctx, addr, f.Options)
	if err != nil {
		return resp.Value{}, err
	}
	defer s.close()
	return s.ask(args...)
}

// discover returns the primaries. A server that is no part of a cluster has no slots.
func (f *Follower) discover(ctx context.Context, addr string) ([]shard, error) {
	about, err := f.ask(ctx, addr, "INFO")
	if err != nil || info(about.Text).text("cluster_enabled") != "1" {
		return []shard{{addr: addr}}, err
	}
	nodes, err := f.ask(ctx, addr, "CLUSTER", "NODES")
	if err != nil {
		return nil, err
	}
	shards, err := parseNodes(nodes.Text, addr)
	if len(shards) == 0 {
		return nil, errors.New("no primary of its cluster has slots")
	} else if f.Mapping.Strip {
		return nil, errors.New("a Redis Cluster cannot be followed with --strip-prefix, as its keys would change slots")
	}
	return shards, err
}

// awaitCalm returns the shards once all their primaries have agreed on them for a while.
func (f *Follower) awaitCalm(ctx context.Context, shards []shard) ([]shard, error) {
	for since := time.Now(); time.Since(since) < calm; {
		f.Report(Status{Primaries: len(shards), Loading: len(shards)})
		if !sleep(ctx, pollEvery) {
			return nil, ctx.Err()
		}
		for _, s := range shards {
			seen, err := f.discover(ctx, s.addr)
			if err != nil || !sameSlots(seen, shards) {
				since = time.Now()
			}
			if err == nil {
				shards = seen
			}
		}
	}
	return shards, nil
}

func (f *Follower) follow(stop context.Context, shards []shard) error {
	ctx, cancel := context.WithCancel(context.WithoutCancel(stop))
	defer cancel()
	tasks, ctx := errgroup.WithContext(ctx)
	f.Report(Status{Primaries: len(shards), Loading: len(shards)})
	gauges := make([]*gauge, len(shards))
	for i, s := range shards {
		r := &replica{options: f.Options, progress: f.Progress}
		clustered := s.slots != slots{}
		r.applier = applier{
			Importer: f.Importer,
			stale:    &copier{Importer: f.Importer, clustered: clustered},
			owns:     func(p place) bool { return !clustered || s.slots.has(p.key) },
		}
		r.addr.Store(&s.addr)
		r.applied.Store(unsynced)
		gauges[i] = &gauge{replica: r}
		tasks.Go(func() error { return r.run(ctx) })
	}
	tasks.Go(func() error {
		for sleep(ctx, 2*time.Second) {
			_ = f.countEvictions(ctx) // if the cluster is away, the replicas say so
		}
		return nil
	})
	tasks.Go(func() error {
		defer cancel()
		return f.watch(ctx, stop, shards, gauges)
	})
	return tasks.Wait()
}

// watch reports the lag until stop ends, and then waits for the replicas to catch up.
func (f *Follower) watch(ctx, stop context.Context, shards []shard, gauges []*gauge) error {
	defer func() {
		for _, g := range gauges {
			g.conn.close()
		}
	}()
	for last := false; !last; {
		last = stop.Err() != nil
		var polls errgroup.Group
		for _, g := range gauges {
			polls.Go(func() error { return g.poll(ctx, shards) })
		}
		if err := polls.Wait(); err != nil {
			return err
		}
		for _, g := range gauges {
			for _, s := range g.shards {
				if other := gauges[s.among(shards)]; other.conn == nil || !other.attached.Load() { // it may have been replaced
					other.addr.Store(&s.addr)
				}
			}
		}
		if f.Report(statusOf(gauges)); !last && !sleep(ctx, pollEvery) {
			return nil
		}
	}
	s := statusOf(gauges)
	for moved := time.Now(); time.Since(moved) < lastWait && s.Loading == 0 && s.Bytes > 0; {
		if !sleep(ctx, 5*time.Millisecond) {
			return nil
		}
		before := s.Bytes
		if s = statusOf(gauges); s.Bytes < before {
			moved = time.Now()
			f.Report(s)
		}
	}
	if s.Loading > 0 || s.Bytes > 0 {
		return ErrBehind
	} else if s.Away > 0 {
		f.Note("Redis is out of reach; the cluster has all that it had when it was last heard")
	}
	return nil
}

func (f *Follower) countEvictions(ctx context.Context) error {
	caches, err := f.To.Caches(ctx)
	names, first := f.Mapping.Caches(), f.evictions == nil
	if first {
		f.evictions = map[[2]string]uint64{}
	}
	for _, c := range caches {
		for member, n := range c.Evictions {
			key := [2]string{c.Settings.Name, member}
			if more := int64(n - f.evictions[key]); !first && more > 0 && slices.Contains(names, c.Settings.Name) && f.Counts.Evicted.Add(more) == more {
				f.Note("the cache %q is evicting keys, so it will not have all of Redis's; raise its budget", c.Settings.Name)
			}
			f.evictions[key] = n
		}
	}
	return err
}

// gauge measures a replica's lag, over a connection of its own.
type gauge struct {
	*replica
	conn    *server
	samples []sample // that the replica has not reached, oldest first
	shards  []shard  // as its primary last gave them, if that is part of a cluster
}

type sample struct {
	at     time.Time
	offset int64
}

// poll asks for the primary's offset. It fails only if the slots are no longer as in shards.
func (g *gauge) poll(ctx context.Context, shards []shard) (err error) {
	addr, options := *g.addr.Load(), g.options
	if options.Timeout = 2 * time.Second; g.conn == nil {
		g.conn, err = dialServer(ctx, addr, options)
	}
	var state, nodes resp.Value
	if err == nil {
		state, err = g.conn.ask("INFO", "replication")
	}
	if err == nil && g.stale.clustered {
		nodes, err = g.conn.ask("CLUSTER", "NODES")
	}
	if g.shards = nil; err != nil {
		g.conn.close()
		g.conn = nil
		return nil
	}
	const most = 1 << 12
	offset := info(state.Text).offset()
	g.samples = slices.DeleteFunc(g.samples, func(s sample) bool { return s.offset > offset }) // of a history that has ended
	if n := len(g.samples); n == most {
		g.samples[n-1].offset = offset
	} else if n == 0 || g.samples[n-1].offset < offset {
		g.samples = append(g.samples, sample{time.Now(), offset})
	}
	if !g.stale.clustered {
		return nil
	}
	seen, err := parseNodes(nodes.Text, g.conn.addr)
	// A shard may be missing for a moment, while news of its failover spreads.
	if err != nil || slices.ContainsFunc(seen, func(s shard) bool { return s.among(shards) < 0 }) {
		return errResharded
	}
	if g.shards = seen; g.conn.addr != addr {
		g.conn.close()
		g.conn = nil
	}
	return nil
}

func statusOf(gauges []*gauge) Status {
	s := Status{Primaries: len(gauges)}
	for _, g := range gauges {
		applied := g.applied.Load()
		g.samples = slices.DeleteFunc(g.samples, func(s sample) bool { return s.offset <= applied })
		if applied == unsynced {
			s.Loading++
			continue
		}
		if g.conn == nil || !g.attached.Load() {
			s.Away++
		}
		if n := len(g.samples); n > 0 {
			s.Bytes, s.Lag = s.Bytes+g.samples[n-1].offset-applied, max(s.Lag, time.Since(g.samples[0].at))
		}
	}
	return s
}
