package testcluster

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/hook"
	"github.com/shoalcache/shoal/internal/memnet"
)

// ErrCrashed marks a start or a shutdown that a Crash, Restart or Close cut short.
var ErrCrashed = errors.New("the node was crashed meanwhile")

// run is one node, from shoal.New until it has stopped.
type run struct {
	node    *shoal.Node
	proc    *memnet.Process
	stopped chan struct{} // closed once killed is set and the node's Close has returned

	started, paused, leaving, killed bool // guarded by Cluster.mu

	declaring chan struct{}  // a lock on caches that synctest can see through
	caches    map[string]any // each a *shoal.Cache of its own value type
}

// Start starts node i, which must not be running. tweaks change its settings
// after Options.Config, for this start only. ctx bounds the start.
func (c *Cluster) Start(ctx context.Context, i int, tweaks ...func(*shoal.Config)) error {
	return c.launch(ctx, i, false, tweaks)
}

// Restart crashes node i if it is running, and starts it again.
func (c *Cluster) Restart(ctx context.Context, i int, tweaks ...func(*shoal.Config)) error {
	return c.launch(ctx, i, true, tweaks)
}

func (c *Cluster) launch(ctx context.Context, i int, replace bool, tweaks []func(*shoal.Config)) error {
	m, _ := c.lookup(i)
	select {
	case m.turn <- struct{}{}:
		defer func() { <-m.turn }()
	case <-ctx.Done():
		return fmt.Errorf("starting node %d: %w", i, ctx.Err())
	}
	if _, old := c.lookup(i); old != nil {
		if !replace && !c.isKilled(old) {
			return fmt.Errorf("starting node %d: it is running; use Restart", i)
		}
		c.kill(old)
	}
	if err := c.boot(ctx, i, m, c.config(i, tweaks)); err != nil {
		return fmt.Errorf("starting node %d: %w", i, err)
	}
	return nil
}

func (c *Cluster) config(i int, tweaks []func(*shoal.Config)) shoal.Config {
	cfg := shoal.Config{
		Name:     fmt.Sprintf("node-%d", i),
		Addr:     c.Addr(i),
		Insecure: true,
		Logger:   slog.New(slog.DiscardHandler),
	}
	for peer := range c.Len() {
		cfg.Seeds = append(cfg.Seeds, c.Addr(peer))
	}
	if c.opts.Config != nil {
		c.opts.Config(i, &cfg)
	}
	for _, tweak := range tweaks {
		tweak(&cfg)
	}
	return cfg
}

func (c *Cluster) boot(ctx context.Context, i int, m *member, cfg shoal.Config) error {
	node, err := shoal.New(cfg)
	if err != nil {
		return err
	}
	r := &run{
		node: node, proc: m.host.Process(), stopped: make(chan struct{}),
		declaring: make(chan struct{}, 1), caches: make(map[string]any),
	}
	c.mu.Lock()
	m.run = r
	closed := c.closed
	c.mu.Unlock()
	if closed {
		c.kill(r)
		return ErrCrashed
	}

	if c.opts.Setup != nil {
		c.opts.Setup(i, node)
	}
	env := hook.Env{Network: r.proc, Wall: m.wall, Hold: r.proc.Hold}
	if c.opts.FS != nil {
		env.FS = c.opts.FS(i)
	}
	if err := node.Start(hook.With(ctx, env)); err != nil {
		return c.finish(r, err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	r.started = true
	return nil
}

// Shutdown stops node i gracefully, resuming it first if it is paused. It does
// nothing to a node that has stopped.
func (c *Cluster) Shutdown(ctx context.Context, i int) error {
	_, r := c.lookup(i)
	if r == nil || c.isKilled(r) {
		return nil
	}
	c.mu.Lock()
	r.leaving, r.paused = true, false
	r.proc.Thaw()
	c.mu.Unlock()
	if err := c.finish(r, r.node.Shutdown(ctx)); err != nil {
		return fmt.Errorf("shutting down node %d: %w", i, err)
	}
	return nil
}

// finish clears up after a Shutdown or a failed Start, which returned err.
func (c *Cluster) finish(r *run, err error) error {
	if err != nil && c.isKilled(r) {
		err = fmt.Errorf("%w: %w", ErrCrashed, err)
	}
	c.kill(r)
	return err
}

// Crash stops node i as kill -9 would, and returns when its goroutines have
// ended. It does nothing to a node that has stopped.
func (c *Cluster) Crash(i int) {
	if _, r := c.lookup(i); r != nil {
		c.kill(r)
	}
}

func (c *Cluster) isKilled(r *run) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return r.killed
}

// kill takes the network from all the runs before it closes any, so that none
// gets a last word out.
func (c *Cluster) kill(runs ...*run) {
	var mine []*run
	c.mu.Lock()
	for _, r := range runs {
		if !r.killed {
			r.killed = true
			r.proc.Crash()
			mine = append(mine, r)
		}
	}
	c.mu.Unlock()
	for _, r := range mine {
		_ = r.node.Close() // a crash has no outcome to report
		close(r.stopped)
	}
	for _, r := range runs {
		<-r.stopped
	}
}

// Pause stops node i's traffic and timer loops, as SIGSTOP would. Calls made on
// the node itself still run.
func (c *Cluster) Pause(i int) { c.setPaused(i, true, (*memnet.Process).Freeze) }

// Resume undoes Pause.
func (c *Cluster) Resume(i int) { c.setPaused(i, false, (*memnet.Process).Thaw) }

func (c *Cluster) setPaused(i int, paused bool, apply func(*memnet.Process)) {
	if _, r := c.lookup(i); r != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		r.paused = paused
		apply(r.proc)
	}
}

// Close crashes every node. None can start after it.
func (c *Cluster) Close() {
	var runs []*run
	c.mu.Lock()
	c.closed = true
	for _, m := range c.members {
		if m.run != nil {
			runs = append(runs, m.run)
		}
	}
	c.mu.Unlock()
	c.kill(runs...)
}
