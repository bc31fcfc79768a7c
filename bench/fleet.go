package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/shoalcache/shoal/bench/internal/child"
	"github.com/shoalcache/shoal/bench/internal/load"
	"github.com/shoalcache/shoal/bench/internal/worker"
)

// contender is one line of a row's table.
type contender struct {
	name string
	worker.Spec
	rival  bool     // the row's ratio is to the best of its rivals
	redis  []string // further settings for its server
	server string   // the program, unless it is redis-server
}

func (c contender) usesRedis() bool {
	return c.Library == worker.Rueidis || c.Library == worker.GoRedis
}

// withValkey adds a twin on Valkey for each contender on Redis, if -valkey names a server.
func (t trial) withValkey(contenders ...contender) []contender {
	all := slices.Clone(contenders)
	for _, c := range contenders {
		if c.usesRedis() && t.valkey != "" {
			c.name, c.server = strings.Replace(c.name, "Redis", "Valkey", 1), t.valkey
			all = append(all, c)
		}
	}
	return all
}

// keepsCopies reports whether its processes gather copies of what others hold.
func (c contender) keepsCopies() bool {
	return c.Cached || c.Library == worker.Shoal && c.Processes > 1 && c.Work == worker.Strings && !c.NoNear
}

// fleet is a contender's processes. No two contenders share one.
type fleet struct {
	contender
	trial   trial
	dir     string
	servers []*child.Redis // the primary first
	workers []*process
}

// launch starts a contender and stores its keys.
func (t trial) launch(ctx context.Context, c contender) (*fleet, error) {
	dir, err := os.MkdirTemp(t.dir, "shoal-bench-")
	if err != nil {
		return nil, err
	}
	f := &fleet{contender: c, trial: t, dir: dir}
	if err = f.start(ctx); err == nil {
		err = f.step("Prepare", "Fill", "Settle")
	}
	if err != nil {
		f.close()
		return nil, fmt.Errorf("%s: %w", c.name, err)
	}
	return f, nil
}

// start brings up the processes on whatever is in f.dir.
func (f *fleet) start(ctx context.Context) error {
	spec := f.Spec
	switch {
	case f.usesRedis():
		if err := f.startRedis(ctx); err != nil {
			return err
		}
		spec.Peer = f.servers[0].Addr
	case f.Fsync != "":
		spec.Dir = filepath.Join(f.dir, "node")
	case f.Processes > 1:
		spec.Secret = rand.Text()
	}
	var addrs []string
	for spec.Index = range f.Processes {
		p, err := startProcess(ctx)
		if err != nil {
			return err
		}
		f.workers = append(f.workers, p)
		addr, err := call[string](p, "Open", spec)
		if err != nil {
			return err
		}
		if addrs = append(addrs, addr); spec.Peer == "" {
			spec.Peer = addr
		}
	}
	_, err := broadcast[worker.None](f.workers, "Join", addrs)
	return err
}

// startRedis starts one server with a log, or else a primary and its replica.
func (f *fleet) startRedis(ctx context.Context) error {
	args := f.redis
	if f.Fsync != "" {
		args = slices.Concat(args, []string{"--appendonly", "yes", "--appendfsync", string(f.Fsync)})
	}
	primary, err := child.StartServer(ctx, cmp.Or(f.server, "redis-server"), filepath.Join(f.dir, "primary"), args...)
	if err != nil {
		return err
	}
	if f.servers = append(f.servers, primary); f.Fsync != "" || f.Work == worker.Messages {
		return nil
	}
	replica, err := primary.StartReplica(ctx, filepath.Join(f.dir, "replica"))
	if err == nil {
		f.servers = append(f.servers, replica)
	}
	return err
}

// step calls each method in every worker, and waits for all before the next.
func (f *fleet) step(methods ...string) error {
	for _, method := range methods {
		if _, err := broadcast[worker.None](f.workers, method, worker.None{}); err != nil {
			return err
		}
	}
	return nil
}

// stop kills the processes and leaves their files.
func (f *fleet) stop() {
	_ = f.step("Hush") // a worker may have died already
	for _, p := range f.workers {
		p.stop()
	}
	for _, s := range slices.Backward(f.servers) {
		s.Stop()
	}
	f.workers, f.servers = nil, nil
}

func (f *fleet) close() {
	f.stop()
	if err := os.RemoveAll(f.dir); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
	}
}

// count sums the counters of every process, Redis's included.
func (f *fleet) count(ctx context.Context) (sum worker.Counters, err error) {
	counters, err := broadcast[worker.Counters](f.workers, "Count", worker.None{})
	for _, c := range counters {
		sum = sum.Plus(c)
	}
	for _, s := range f.servers {
		cpu, gets, usageErr := s.Usage(ctx)
		sum, err = sum.Plus(worker.Counters{CPU: cpu, RemoteReads: gets}), errors.Join(err, usageErr)
	}
	return sum, err
}

// sample is one round of one contender.
type sample struct {
	load.Tally
	worker.Counters
	took time.Duration
}

func (s sample) rate() float64 { return float64(s.Calls) / s.took.Seconds() }

// play runs a round, and fails on any miss or error.
func (f *fleet) play(ctx context.Context, r worker.Round) (s sample, err error) {
	before, err := f.count(ctx)
	if err != nil {
		return s, err
	}
	callers := f.workers
	if f.RemoteOnly {
		callers = callers[:1]
	}
	// The lead lets every process hear of the round, and the previous one's work drain.
	r.Start = time.Now().Add(50 * time.Millisecond)
	outcomes, err := broadcast[worker.Outcome](callers, "Run", r)
	if err != nil {
		return s, err
	}
	for _, o := range outcomes {
		s.Merge(o.Tally)
		s.took = max(s.took, o.Took)
	}
	if f.Work == worker.Messages && s.Err() == nil {
		if err := f.delivered(&s, r.Start); err != nil {
			return s, err
		}
	}
	after, err := f.count(ctx)
	s.Counters = after.Minus(before)
	return s, errors.Join(s.Err(), err)
}

// warm runs the row's load in a closed loop, with every byte checked.
func (f *fleet) warm(ctx context.Context) error {
	d := f.trial.warmup / 4
	if f.Library == worker.Groupcache && f.Processes > 1 {
		d = f.trial.warmup // it keeps one remote value in ten, so one pass would bring in little
	}
	if f.keepsCopies() {
		// A Zipf load alone would take many rounds to bring in its rare keys.
		if err := f.step("Prime"); err != nil {
			return fmt.Errorf("%s: %w", f.name, err)
		}
		d = f.trial.warmup
	}
	if _, err := f.play(ctx, worker.Round{Duration: d, Strict: true}); err != nil {
		return fmt.Errorf("%s: warm-up: %w", f.name, err)
	}
	return nil
}

// measure is play for a round that counts, and so is profiled.
func (f *fleet) measure(ctx context.Context, r worker.Round) (s sample, err error) {
	err = f.profile(r.Number, func() error {
		s, err = f.play(ctx, r)
		return err
	})
	if err == nil {
		err = f.step("Settle") // or a replica's backlog would run in the next contender's time
	}
	if err != nil {
		return s, fmt.Errorf("%s: round %d: %w", f.name, r.Number, err)
	}
	return s, nil
}

// profile runs do, under the CPU profiler if these are shoal's processes and it was asked for.
func (f *fleet) profile(round int, do func() error) error {
	if f.trial.profiles == "" || f.Library != worker.Shoal {
		return do()
	}
	name := strings.Trim(regexp.MustCompile(`\W+`).ReplaceAllString(f.name, "-"), "-")
	_, err := each(f.workers, func(i int, p *process) (worker.None, error) {
		file := fmt.Sprintf("%s.%s.round%d.node%d.pprof", f.trial.row, name, round, i)
		return call[worker.None](p, "StartProfile", filepath.Join(f.trial.profiles, file))
	})
	if err != nil {
		return err
	}
	return errors.Join(do(), f.step("StopProfile"))
}
