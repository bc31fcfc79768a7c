// Package shoaltest runs a cluster inside a test, and breaks it to order.
//
// The nodes are real, and talk over a network in memory: no socket is opened.
// Inside a [testing/synctest] bubble, timeouts and TTLs take no real time.
//
//	synctest.Test(t, func(t *testing.T) {
//		c := shoaltest.New(t, 3)
//		first := shoaltest.Cache[string](c, 0, "users", shoal.CacheConfig{})
//		other := shoaltest.Cache[string](c, 1, "users", shoal.CacheConfig{})
//
//		err := first.Set(t.Context(), "42", "Ada", shoal.WaitInSync())
//		c.Crash(0)
//		name, err := other.Get(t.Context(), "42") // "Ada"
//	})
//
// Nodes are numbered from 0 in the order they were added, and keep their number
// when they stop. Using any other number panics. [NewRegions] makes several clusters.
package shoaltest

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/testcluster"
)

// timeout bounds each call that waits.
const timeout = 2 * time.Minute

// Cluster is a set of nodes on one network. Its methods are safe for concurrent
// use. One that fails, or has waited two minutes, calls the test's Fatalf, which
// ends the calling goroutine.
type Cluster struct {
	t     testing.TB
	inner *testcluster.Cluster
}

// Option changes how [New] makes nodes. Several of one kind apply in order.
type Option func(*options)

type options struct {
	configs []func(int, *shoal.Config)
	setups  []func(int, *shoal.Node)
}

// WithConfig has f change node i's settings before each of its starts. They
// come with Name ("node-0" and so on), Addr, Seeds, Insecure and a Logger that
// discards.
func WithConfig(f func(i int, cfg *shoal.Config)) Option {
	return func(o *options) { o.configs = append(o.configs, f) }
}

// WithSetup runs f between [shoal.New] and Start, where a program declares its
// caches and functions. It runs for added and restarted nodes too.
func WithSetup(f func(i int, n *shoal.Node)) Option {
	return func(o *options) { o.setups = append(o.setups, f) }
}

// New starts n nodes, each on a host of its own, and returns once they have
// settled. They are stopped when the test ends.
func New(t testing.TB, n int, opts ...Option) *Cluster {
	t.Helper()
	c := &Cluster{t: t, inner: testcluster.New(gather(opts))}
	t.Cleanup(c.inner.Close)
	c.must(func(ctx context.Context) error { return c.inner.Grow(ctx, n) })
	return c
}

func gather(opts []Option) testcluster.Options {
	var o options
	for _, opt := range opts {
		opt(&o)
	}
	return testcluster.Options{
		Config: func(i int, cfg *shoal.Config) {
			for _, f := range o.configs {
				f(i, cfg)
			}
		},
		Setup: func(i int, node *shoal.Node) {
			for _, f := range o.setups {
				f(i, node)
			}
		},
	}
}

// must fails the test if step does, unless the test itself crashed the node.
func (c *Cluster) must(step func(context.Context) error) {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	if err := step(ctx); err != nil && !errors.Is(err, testcluster.ErrCrashed) {
		c.t.Fatalf("shoaltest: %v", err)
	}
}

// Cache declares a cache on node i at the first call, and returns that one at
// later calls, ignoring cfg. After a restart it declares it on the new node. It
// does not know of caches that were declared with [shoal.NewCache].
func Cache[V any](c *Cluster, i int, name string, cfg shoal.CacheConfig) *shoal.Cache[V] {
	c.t.Helper()
	cache, err := testcluster.Cache[V](c.inner, i, name, cfg)
	if err != nil {
		c.t.Fatalf("shoaltest: %v", err)
	}
	return cache
}

// Node returns node i, even if it has stopped. After a restart it is a new one.
func (c *Cluster) Node(i int) *shoal.Node { return c.inner.Node(i) }

// Nodes returns the live nodes, in order: those that have started, and are not
// paused, shutting down or stopped.
func (c *Cluster) Nodes() []*shoal.Node { return c.inner.Nodes() }

// WaitSettled waits until every live node lists exactly the live nodes as its
// members, and its [shoal.Node.WaitSettled] returns. That cannot happen during
// a partition.
func (c *Cluster) WaitSettled() {
	c.t.Helper()
	c.must(c.inner.WaitSettled)
}

// Add starts one more node and returns its number. It does not wait for slots
// to move.
func (c *Cluster) Add() int {
	c.t.Helper()
	i := c.inner.Place(nil)
	c.must(func(ctx context.Context) error { return c.inner.Start(ctx, i) })
	return i
}

// Crash stops node i as kill -9 would: its connections are reset, and its port
// refuses new ones. It does nothing to a node that has stopped.
func (c *Cluster) Crash(i int) { c.inner.Crash(i) }

// Restart starts a new node i under the same name and address, crashing the old
// one if it still runs. It does not wait for slots to move.
func (c *Cluster) Restart(i int) {
	c.t.Helper()
	c.must(func(ctx context.Context) error { return c.inner.Restart(ctx, i) })
}

// Shutdown has node i hand over its data and leave, resuming it first if it is
// paused. It does nothing to a node that has stopped.
func (c *Cluster) Shutdown(i int) {
	c.t.Helper()
	c.must(func(ctx context.Context) error { return c.inner.Shutdown(ctx, i) })
}

// Pause freezes node i as SIGSTOP would: its connections stay open and silent.
// The test's own goroutines are not frozen, so make no calls on that node until
// [Cluster.Resume].
func (c *Cluster) Pause(i int) { c.inner.Pause(i) }

// Resume wakes a paused node.
func (c *Cluster) Resume(i int) { c.inner.Resume(i) }
