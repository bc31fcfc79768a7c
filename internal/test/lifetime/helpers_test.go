// Package lifetime_test checks, through the public API, what ends an entry's life
// and what prolongs it: tags, sliding deadlines, and the reads that also write.
package lifetime_test

import (
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
	"github.com/shoalcache/shoal/stats"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	// missing is what get returns in place of ErrNotFound.
	missing int64 = -1
	// latency makes every call to another node take time.
	latency = time.Millisecond
)

// cluster is a test's nodes, each with one cache.
type cluster struct {
	*rig.Cluster
	t     *testing.T
	cache func(i int) *shoal.Cache[int64]
}

// run calls test with a settled cluster of n nodes, in fake time.
func run(t *testing.T, n int, cfg shoal.CacheConfig, test func(*testing.T, *cluster), tweaks ...func(*shoal.Config)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{t: t}
		c.Cluster = rig.New(t, 0, testcluster.Options{
			Config: func(i int, cfg *shoal.Config) {
				for j := range i {
					c.Net.Delay(c.Host(i), c.Host(j), latency)
					c.Net.Delay(c.Host(j), c.Host(i), latency)
				}
				for _, tweak := range tweaks {
					tweak(cfg)
				}
			},
			Setup: func(i int, _ *shoal.Node) { c.cache(i) },
		})
		c.cache = rig.Cache[int64](c.Cluster, "things", cfg)
		require.NoError(t, c.Grow(rig.Context(t), n))
		test(t, c)
	})
}

func lone(cfg *shoal.Config) { cfg.Addr, cfg.Seeds = "", nil }

func (c *cluster) get(i int, key string) int64 {
	c.t.Helper()
	v, err := c.cache(i).Get(c.t.Context(), key)
	if errors.Is(err, shoal.ErrNotFound) {
		return missing
	}
	assert.NoError(c.t, err)
	return v
}

func (c *cluster) set(i int, key string, v int64, opts ...shoal.WriteOption) {
	c.t.Helper()
	require.NoError(c.t, c.cache(i).Set(c.t.Context(), key, v, opts...))
}

// fill sets n keys with the prefix, and returns them.
func (c *cluster) fill(i int, prefix string, n int, opts ...shoal.WriteOption) (keys []string) {
	c.t.Helper()
	items := map[string]int64{}
	for k := range n {
		keys = append(keys, fmt.Sprint(prefix, k))
		items[keys[k]] = 1
	}
	require.NoError(c.t, c.cache(i).SetMany(c.t.Context(), items, opts...))
	return keys
}

// count returns how many of the keys node i finds.
func (c *cluster) count(i int, keys []string) int {
	c.t.Helper()
	found, err := c.cache(i).GetMany(c.t.Context(), keys)
	require.NoError(c.t, err)
	return len(found)
}

// everywhere checks that every live node reads want.
func (c *cluster) everywhere(key string, want int64) {
	c.t.Helper()
	for _, i := range c.Live() {
		require.Equal(c.t, want, c.get(i, key), "key %q on node %d", key, i)
	}
}

func (c *cluster) stats(i int) stats.Cache { return c.Node(i).Stats().Caches[0] }

// heat reads key on node i until a near copy answers.
func (c *cluster) heat(i int, key string) {
	c.t.Helper()
	before := c.stats(i).Hits.Near
	rig.Until(c.t, "a near copy answers", func() bool {
		c.get(i, key)
		c.get(i, key)
		return c.stats(i).Hits.Near > before
	})
}

// keyAt returns a key with the given owner and replica.
func (c *cluster) keyAt(owner, replica int, prefix string) string {
	return c.KeyWhere(prefix, func(l shoal.Location) bool {
		return l.Owner == c.Node(owner).Name() && l.Replicas[0] == c.Node(replica).Name()
	})
}

// pass lets the fake clock run.
func pass(d time.Duration) { <-time.After(d) }

func timed(fn func()) time.Duration {
	start := time.Now()
	fn()
	return time.Since(start)
}
