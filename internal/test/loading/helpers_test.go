// Package loading tests GetOrLoad, GetOrLoadMany and near copies through the
// public API, on clusters in memory.
package loading

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
	"github.com/shoalcache/shoal/stats"
)

const (
	failAfter = 2 * time.Second // the default
	nearTerm  = failAfter / 4   // how long a heartbeat vouches for near copies
	// missing is what the helpers return in place of ErrNotFound.
	missing = "(missing)"
)

var errSource = errors.New("the source is down")

type loader = func(context.Context) (string, error)

// cluster is a test's nodes, each with one cache.
type cluster struct {
	*rig.Cluster
	t     *testing.T
	cache func(i int) *shoal.Cache[string]
}

// run calls test with a settled cluster of n nodes, in fake time.
func run(t *testing.T, n int, cfg shoal.CacheConfig, test func(*testing.T, *cluster), tweaks ...func(*shoal.Config)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{t: t}
		c.Cluster = rig.New(t, 0, testcluster.Options{
			Config: func(_ int, cfg *shoal.Config) {
				for _, tweak := range tweaks {
					tweak(cfg)
				}
			},
			Setup: func(i int, _ *shoal.Node) { c.cache(i) },
		})
		c.cache = rig.Cache[string](c.Cluster, "things", cfg)
		require.NoError(t, c.Grow(rig.Context(t), n))
		test(t, c)
	})
}

func orMissing(v string, err error) (string, error) {
	if errors.Is(err, shoal.ErrNotFound) {
		return missing, nil
	}
	return v, err
}

func (c *cluster) get(i int, key string) string {
	c.t.Helper()
	v, err := orMissing(c.cache(i).Get(c.t.Context(), key))
	assert.NoError(c.t, err)
	return v
}

func (c *cluster) load(i int, key string, load loader, opts ...shoal.WriteOption) string {
	c.t.Helper()
	v, err := orMissing(c.cache(i).GetOrLoad(c.t.Context(), key, load, opts...))
	assert.NoError(c.t, err)
	return v
}

func (c *cluster) set(i int, key, value string, opts ...shoal.WriteOption) {
	c.t.Helper()
	require.NoError(c.t, c.cache(i).Set(c.t.Context(), key, value, opts...))
}

// everywhere checks that every live node reads want.
func (c *cluster) everywhere(key, want string) {
	c.t.Helper()
	for _, i := range c.Live() {
		require.Equal(c.t, want, c.get(i, key), "key %q on node %d", key, i)
	}
}

func (c *cluster) stats(i int) stats.Cache { return c.Node(i).Stats().Caches[0] }

// heat reads key on the given nodes until each answers from a near copy.
func (c *cluster) heat(key string, nodes ...int) {
	c.t.Helper()
	for _, i := range nodes {
		before := c.stats(i).Hits.Near
		rig.Until(c.t, "a near copy answers", func() bool {
			for range 4 {
				c.get(i, key)
			}
			return c.stats(i).Hits.Near > before
		})
	}
}

// slowLinks makes every message take d, so that calls overlap in fake time.
func (c *cluster) slowLinks(d time.Duration) {
	for a := range c.Len() {
		for b := range c.Len() {
			if a != b {
				c.Net.Delay(c.Host(a), c.Host(b), d)
			}
		}
	}
}

// keyHeldBy returns a key with the given owner and replica.
func (c *cluster) keyHeldBy(owner, replica int) string {
	return c.KeyWhere("k", func(l shoal.Location) bool {
		return l.Owner == c.Node(owner).Name() && l.Replicas[0] == c.Node(replica).Name()
	})
}

// crowd runs fn on each goroutines for every live node, and waits for them.
func (c *cluster) crowd(each int, fn func(node int)) {
	var wg sync.WaitGroup
	for _, i := range c.Live() {
		for range each {
			wg.Go(func() { fn(i) })
		}
	}
	wg.Wait()
}

type answer struct {
	value string
	err   error
}

// begin starts a GetOrLoad, and returns once it has got as far as it can.
func (c *cluster) begin(ctx context.Context, i int, key string, load loader) <-chan answer {
	out, cache := make(chan answer, 1), c.cache(i)
	go func() {
		v, err := orMissing(cache.GetOrLoad(ctx, key, load))
		out <- answer{v, err}
	}()
	synctest.Wait()
	return out
}

// source counts the calls of its loaders.
type source struct {
	mu    sync.Mutex
	count int
}

func (s *source) calls() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.count
}

// gives returns a loader that takes d, whatever its context says.
func (s *source) gives(value string, err error, d time.Duration) loader {
	return func(context.Context) (string, error) {
		s.mu.Lock()
		s.count++
		s.mu.Unlock()
		time.Sleep(d)
		return value, err
	}
}

func instant(value string) loader {
	return func(context.Context) (string, error) { return value, nil }
}

// held returns a loader that ignores its context, and gives value once released.
func held(t *testing.T, value string) (_ loader, release func()) {
	gate := make(chan struct{})
	release = sync.OnceFunc(func() { close(gate) })
	t.Cleanup(release)
	return func(context.Context) (string, error) {
		<-gate
		return value, nil
	}, release
}

// unwanted returns a loader that fails the test if it is called.
func unwanted(t *testing.T) loader {
	return func(context.Context) (string, error) {
		t.Error("a loader ran that should not have")
		return "", errSource
	}
}

func numbered(prefix string, n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = prefix + strconv.Itoa(i)
	}
	return keys
}

func timed(fn func()) time.Duration {
	start := time.Now()
	fn()
	return time.Since(start)
}
