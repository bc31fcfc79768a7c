// Package collections_test checks, through the public API, that collections keep a
// value's promises while they are copied, moved, evicted and saved.
package collections_test

import (
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const latency = 500 * time.Microsecond

type layout struct {
	nodes  int
	config func(i int, cfg *shoal.Config)
	// cache returns node i's settings for the keyspace "lists", or nil if it has none.
	cache func(i int) *shoal.CacheConfig
}

func everywhere(cfg shoal.CacheConfig) func(int) *shoal.CacheConfig {
	return func(int) *shoal.CacheConfig { return &cfg }
}

type cluster struct {
	*rig.Cluster
	t      *testing.T
	spaces sync.Map // of *collection.Keyspace, by node number
}

// run calls test with a settled cluster, on a fake clock.
func run(t *testing.T, l layout, test func(t *testing.T, c *cluster)) {
	t.Helper()
	if l.cache == nil {
		l.cache = everywhere(shoal.CacheConfig{})
	}
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{t: t}
		c.Cluster = rig.New(t, 0, testcluster.Options{
			Config: func(i int, cfg *shoal.Config) {
				for j := range i {
					c.Net.Delay(c.Host(i), c.Host(j), latency)
					c.Net.Delay(c.Host(j), c.Host(i), latency)
				}
				if l.config != nil {
					l.config(i, cfg)
				}
			},
			Setup: func(i int, n *shoal.Node) {
				if cfg := l.cache(i); cfg != nil {
					lists, err := collection.NewLists[string](n, "lists", *cfg)
					require.NoError(t, err)
					c.spaces.Store(i, lists)
				}
			},
		})
		require.NoError(t, c.Grow(rig.Context(t), l.nodes))
		test(t, c)
	})
}

func (c *cluster) lists(i int) *collection.Keyspace[collection.List[string]] {
	lists, _ := c.spaces.Load(i)
	return lists.(*collection.Keyspace[collection.List[string]])
}

func (c *cluster) keyAt(owner, replica int, prefix string) string {
	return c.KeyWhere(prefix, func(l shoal.Location) bool {
		return l.Owner == c.Node(owner).Name() && l.Replicas[0] == c.Node(replica).Name()
	})
}

// elements returns the numbers from one up to another, each padded to a size.
func elements(from, to, size int) (all []string) {
	for n := from; n < to; n++ {
		number := strconv.Itoa(n)
		all = append(all, number+strings.Repeat(" ", max(size-len(number), 0)))
	}
	return all
}

func (c *cluster) push(i int, key string, vs []string, opts ...shoal.WriteOption) {
	c.t.Helper()
	_, err := c.lists(i).At(key, opts...).PushBack(c.t.Context(), vs...)
	require.NoError(c.t, err)
}

// counted returns the length of a list, which must hold the numbers from zero on.
func (c *cluster) counted(i int, key string) (n int) {
	c.t.Helper()
	for v, err := range c.lists(i).At(key).All(c.t.Context()) {
		require.NoError(c.t, err)
		require.Equal(c.t, strconv.Itoa(n), strings.TrimSpace(v), "in %s", key)
		n++
	}
	return n
}

func pass(d time.Duration) { <-time.After(d) }
