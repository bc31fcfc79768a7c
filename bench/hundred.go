package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"runtime/pprof"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/bench/internal/report"
)

const (
	crowdSize = 100
	crowdKeys = 10_000
)

// crowd is many nodes in this process, on loopback.
type crowd struct {
	nodes   []*shoal.Node
	caches  []*shoal.Cache[string]
	giveUps giveUps
}

// giveUps is a log that counts the members which are given up for their silence.
type giveUps struct{ atomic.Int64 }

func (g *giveUps) Write(line []byte) (int, error) {
	if strings.Contains(string(line), "silent for FailAfter") {
		g.Add(1)
	}
	return len(line), nil
}

// hundred measures what many nodes cost to form, to keep, and to change.
func hundred(ctx context.Context, t trial) (*report.Section, error) {
	section := &report.Section{
		Method: "A hundred nodes with the default settings start together in one process, on loopback, and take 10,000 keys. " +
			"During the join and the crash, ten nodes each read and write 100 keys a second.",
		Columns: []string{"Stage", "Seconds", "CPU, seconds", "A node's CPU, % of a core", "A node's links, bytes/s", "False give-ups", "Failed calls"},
	}
	c := &crowd{}
	defer c.close()
	for _, stage := range []struct {
		name string
		run  func(context.Context) error
		busy bool
	}{
		{"Forming", c.form, false},
		{"Filling", c.fill, false},
		{"Idle", func(ctx context.Context) error { return pause(ctx, 10*time.Second) }, false},
		{"A join", func(ctx context.Context) error { return c.grow(ctx, 1) }, true},
		{"A crash", c.crash, true},
	} {
		stopProfile, err := t.profileSelf(stage.name)
		if err != nil {
			return nil, err
		}
		began, cpu, sent, failed := time.Now(), ownCPU(), c.sent(), func() int64 { return 0 }
		if stage.busy {
			failed = c.call(ctx)
		}
		err = stage.run(ctx)
		took, cpu := time.Since(began).Seconds(), ownCPU()-cpu
		if stopProfile(); err != nil {
			return nil, fmt.Errorf("%s: %w", stage.name, err)
		}
		section.Lines = append(section.Lines, []string{
			stage.name, report.Number(took), report.Number(cpu.Seconds()), report.Number(100 * cpu.Seconds() / took / crowdSize),
			report.Number(max(c.sent()-sent, 0) / took / crowdSize), strconv.FormatInt(c.giveUps.Swap(0), 10), strconv.FormatInt(failed(), 10),
		})
	}
	section.Method += fmt.Sprintf(" A node has %d goroutines.", runtime.NumGoroutine()/crowdSize)
	return section, nil
}

func (t trial) profileSelf(stage string) (stop func(), err error) {
	if t.profiles == "" {
		return func() {}, nil
	}
	f, err := os.Create(filepath.Join(t.profiles, t.row+"-"+strings.ReplaceAll(stage, " ", "-")+".pprof"))
	if err != nil {
		return nil, err
	}
	return func() { pprof.StopCPUProfile(); _ = f.Close() }, pprof.StartCPUProfile(f)
}

func ownCPU() time.Duration {
	var u syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &u) // it cannot fail
	return time.Duration(u.Utime.Nano() + u.Stime.Nano())
}

func (c *crowd) sent() (bytes float64) {
	for _, n := range c.nodes {
		bytes += float64(n.Stats().Network.SentBytes)
	}
	return bytes
}

func (c *crowd) form(ctx context.Context) error {
	if err := c.grow(ctx, 1); err != nil {
		return err
	}
	return c.grow(ctx, crowdSize-1)
}

func (c *crowd) grow(ctx context.Context, by int) error {
	cfg := shoal.Config{Addr: "127.0.0.1:0", Insecure: true, Logger: slog.New(slog.NewTextHandler(&c.giveUps, nil))}
	if len(c.nodes) > 0 {
		cfg.Seeds = []string{c.nodes[0].Addr()}
	}
	var starts errgroup.Group
	for range by {
		cfg.Name = "node-" + strconv.Itoa(len(c.nodes))
		n, err := shoal.New(cfg)
		if err != nil {
			return errors.Join(err, starts.Wait())
		}
		cache, err := shoal.NewCache[string](n, "bench", shoal.CacheConfig{})
		c.nodes, c.caches = append(c.nodes, n), append(c.caches, cache)
		starts.Go(func() error { return errors.Join(err, n.Start(ctx)) })
	}
	if err := starts.Wait(); err != nil {
		return err
	}
	return c.settle(ctx)
}

func (c *crowd) settle(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
	defer cancel()
	for _, n := range c.nodes {
		for len(n.Members()) != len(c.nodes) {
			if err := pause(ctx, 20*time.Millisecond); err != nil {
				return err
			}
		}
	}
	return c.nodes[0].WaitSettled(ctx)
}

func (c *crowd) fill(ctx context.Context) error {
	items := map[string]string{}
	for i := range crowdKeys {
		items[strconv.Itoa(i)] = strings.Repeat("v", 100)
	}
	if err := c.caches[0].SetMany(ctx, items, shoal.WaitInSync()); err != nil {
		return err
	}
	return pause(ctx, 5*time.Second)
}

func (c *crowd) crash(ctx context.Context) error {
	victim := c.nodes[crowdSize/2]
	c.nodes = append(c.nodes[:crowdSize/2], c.nodes[crowdSize/2+1:]...)
	return errors.Join(victim.Close(), c.settle(ctx))
}

// call makes calls until the function that it returns is called, which counts those that failed.
func (c *crowd) call(ctx context.Context) func() int64 {
	var failed atomic.Int64
	var done atomic.Bool
	var callers sync.WaitGroup
	for i, cache := range c.caches[:10] {
		callers.Go(func() {
			for k := i; !done.Load() && pause(ctx, 10*time.Millisecond) == nil; k += 10 {
				key := strconv.Itoa(k % crowdKeys)
				if v, err := cache.Get(ctx, key); err != nil || cache.Set(ctx, key, v) != nil {
					failed.Add(1)
				}
			}
		})
	}
	return func() int64 {
		done.Store(true)
		callers.Wait()
		return failed.Load()
	}
}

func (c *crowd) close() {
	var closing sync.WaitGroup
	for _, n := range c.nodes {
		closing.Go(func() { _ = n.Close() })
	}
	closing.Wait()
}
