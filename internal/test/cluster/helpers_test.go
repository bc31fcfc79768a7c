// Package cluster_test checks, through the public API, what a cluster promises
// while its members join, leave, crash, pause and lose touch.
package cluster_test

import (
	"errors"
	"maps"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
	"github.com/shoalcache/shoal/stats"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	// The defaults of Config.
	failAfter = 2 * time.Second
	timeout   = 5 * time.Second

	slots = 16384
	// latency makes moves and failovers take time, so that calls meet them.
	latency = 500 * time.Microsecond
)

// layout describes a cluster whose nodes all have the cache "data".
type layout struct {
	nodes   int
	perHost int
	config  func(i int, cfg *shoal.Config)
	cache   shoal.CacheConfig
}

type cluster struct {
	*rig.Cluster
	t    *testing.T
	data func(i int) *shoal.Cache[string]
}

// run calls test with a settled cluster, on a fake clock.
func run(t *testing.T, l layout, test func(t *testing.T, c *cluster)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{t: t}
		c.Cluster = rig.New(t, 0, testcluster.Options{
			NodesPerHost: l.perHost,
			Config: func(i int, cfg *shoal.Config) {
				c.space(i)
				if l.config != nil {
					l.config(i, cfg)
				}
			},
			Setup: func(i int, _ *shoal.Node) { c.data(i) },
		})
		c.data = rig.Cache[string](c.Cluster, "data", l.cache)
		require.NoError(t, c.Grow(rig.Context(t), l.nodes))
		test(t, c)
	})
}

// space puts the usual latency between node i and the nodes before it.
func (c *cluster) space(i int) {
	for j := range i {
		c.Net.Delay(c.Host(i), c.Host(j), latency)
		c.Net.Delay(c.Host(j), c.Host(i), latency)
	}
}

func (c *cluster) heal() {
	c.Net.Heal()
	for i := range c.Len() {
		c.space(i)
	}
}

func (c *cluster) settleAmong(nodes ...int) {
	c.t.Helper()
	require.NoError(c.t, c.WaitSettledAmong(rig.Context(c.t), nodes...))
}

// split parts the groups, and waits until each has settled by itself.
func (c *cluster) split(groups ...[]int) {
	c.t.Helper()
	c.Partition(groups...)
	for _, group := range groups {
		c.settleAmong(group...)
	}
}

func (c *cluster) restart(i int, tweaks ...func(*shoal.Config)) {
	c.t.Helper()
	require.NoError(c.t, c.Restart(rig.Context(c.t), i, tweaks...))
}

func (c *cluster) name(i int) string { return c.Node(i).Name() }

// number returns the live node with the name.
func (c *cluster) number(name string) int {
	c.t.Helper()
	live := c.Live()
	k := slices.IndexFunc(live, func(i int) bool { return c.name(i) == name })
	require.GreaterOrEqual(c.t, k, 0, "no live node is called %q", name)
	return live[k]
}

// keyHeldBy returns a key with the given owner and replica.
func (c *cluster) keyHeldBy(owner, replica int, prefix string) string {
	c.t.Helper()
	return c.KeyWhere(prefix, func(l shoal.Location) bool {
		return l.Owner == c.name(owner) && slices.Contains(l.Replicas, c.name(replica))
	})
}

func (c *cluster) cacheStats(i int) stats.Cache {
	c.t.Helper()
	caches := c.Node(i).Stats().Caches
	k := slices.IndexFunc(caches, func(s stats.Cache) bool { return s.Name == "data" })
	require.GreaterOrEqual(c.t, k, 0)
	return caches[k]
}

// items maps keys to values.
type items map[string]string

// numbered returns n items whose values are their keys after the version.
func numbered(prefix string, n int, version string) items {
	m := make(items, n)
	for k := range n {
		key := prefix + strconv.Itoa(k)
		m[key] = version + " " + key
	}
	return m
}

func (m items) keys() []string { return slices.Sorted(maps.Keys(m)) }

func (c *cluster) write(i int, m items, opts ...shoal.WriteOption) items {
	c.t.Helper()
	require.NoError(c.t, c.data(i).SetMany(c.t.Context(), m, opts...))
	return m
}

// fill writes n items, and waits until their replicas have them.
func (c *cluster) fill(prefix string, n int, opts ...shoal.WriteOption) items {
	c.t.Helper()
	m := c.write(c.Live()[0], numbered(prefix, n, "first"), opts...)
	c.Settle()
	return m
}

// count reads m's keys through node i. Each must have its value in m or be a
// miss. It returns how many were found.
func (c *cluster) count(i int, m items) int {
	c.t.Helper()
	got, err := c.data(i).GetMany(c.t.Context(), slices.Collect(maps.Keys(m)))
	require.NoError(c.t, err)
	for key, v := range got {
		if v != m[key] {
			require.FailNow(c.t, "wrong value", "node %d has %.40q under %q instead of %.40q", i, v, key, m[key])
		}
	}
	return len(got)
}

// requireAll checks that every live node reads all of m.
func (c *cluster) requireAll(m items) {
	c.t.Helper()
	for _, i := range c.Live() {
		require.Equal(c.t, len(m), c.count(i, m), "keys found through node %d", i)
	}
}

// requireNone checks that no live node reads any of m.
func (c *cluster) requireNone(m items) {
	c.t.Helper()
	for _, i := range c.Live() {
		require.Zero(c.t, c.count(i, m), "keys found through node %d", i)
	}
}

// heat reads a key through node i until it is served from a near copy.
func (c *cluster) heat(i int, key string) {
	c.t.Helper()
	before := c.cacheStats(i).Hits.Near
	rig.Until(c.t, "the key is hot", func() bool {
		for range 8 {
			_, err := c.data(i).Get(c.t.Context(), key)
			require.NoError(c.t, err)
		}
		return c.cacheStats(i).Hits.Near > before
	})
}

// together calls fn(0) to fn(n-1) at once, and returns their errors.
func together(n int, fn func(i int) error) error {
	errs := make([]error, n)
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { errs[i] = fn(i) })
	}
	wg.Wait()
	return errors.Join(errs...)
}
