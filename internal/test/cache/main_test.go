// Package cache_test checks the basic calls, the settings and the memory budget
// through the public API.
package cache_test

import (
	"log/slog"
	"slices"
	"strconv"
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

// name is the cache that the helpers declare and report on.
const name = "things"

// bubble runs a subtest in fake time.
func bubble(t *testing.T, title string, test func(t *testing.T)) {
	t.Helper()
	t.Run(title, func(t *testing.T) { synctest.Test(t, test) })
}

// pass lets fake time go by, and the nodes finish what it set off.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func quiet() *slog.Logger { return slog.New(slog.DiscardHandler) }

func newNode(t *testing.T, cfg shoal.Config) *shoal.Node {
	t.Helper()
	cfg.Logger = quiet()
	node, err := shoal.New(cfg)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, node.Close()) })
	return node
}

func declare[V any](t *testing.T, node *shoal.Node, name string, cfg shoal.CacheConfig) *shoal.Cache[V] {
	t.Helper()
	cache, err := shoal.NewCache[V](node, name, cfg)
	require.NoError(t, err)
	return cache
}

// lone starts a node with no peers.
func lone[V any](t *testing.T, cfg shoal.CacheConfig) (*shoal.Node, *shoal.Cache[V]) {
	t.Helper()
	node := newNode(t, shoal.Config{})
	cache := declare[V](t, node, name, cfg)
	require.NoError(t, node.Start(t.Context()))
	return node, cache
}

// cluster starts n nodes that have all declared the cache alike.
func cluster[V any](t *testing.T, n int, cfg shoal.CacheConfig) (*rig.Cluster, func(int) *shoal.Cache[V]) {
	t.Helper()
	return mixed[V](t, slices.Repeat([]shoal.CacheConfig{cfg}, n)...)
}

// mixed starts a node for each of the settings. Later nodes get the first.
func mixed[V any](t *testing.T, cfgs ...shoal.CacheConfig) (*rig.Cluster, func(int) *shoal.Cache[V]) {
	t.Helper()
	c := rig.New(t, len(cfgs), testcluster.Options{})
	for i, cfg := range cfgs {
		rig.Cache[V](c, name, cfg)(i)
	}
	c.Settle() // unequal budgets move slots
	return c, rig.Cache[V](c, name, cfgs[0])
}

// The parts that the nodes of a cluster of three play for a key from placed.
const (
	owner = iota
	replica
	outsider
)

func roles() []string { return []string{owner: "owner", replica: "replica", outsider: "outsider"} }

// placed returns a key whose owner and replica are the nodes of those names.
func placed(c *rig.Cluster, prefix string) string {
	return c.KeyWhere(prefix, func(l shoal.Location) bool {
		return l.Owner == c.Node(owner).Name() && slices.Equal(l.Replicas, []string{c.Node(replica).Name()})
	})
}

// caller is a node's view of a cache of strings, and a hash tag that gives the
// node its part for any key that starts with it.
type caller struct {
	*shoal.Cache[string]
	tag string
}

// fromEveryRole runs a test on a lone node, and on a key's owner, its replica
// and a node that has no copy. Each run has a cache of its own.
func fromEveryRole(t *testing.T, cfg shoal.CacheConfig, test func(t *testing.T, c caller)) {
	bubble(t, "lone", func(t *testing.T) {
		_, cache := lone[string](t, cfg)
		test(t, caller{cache, "{tag}"})
	})
	bubble(t, "cluster", func(t *testing.T) {
		c := rig.New(t, 3, testcluster.Options{})
		for i, role := range roles() {
			t.Log("calling from the", role)
			cache := rig.Cache[string](c, role, cfg)(i)
			synctest.Wait()
			test(t, caller{cache, "{" + placed(c, "tag") + "}"})
		}
	})
}

func figures(node *shoal.Node) stats.Cache {
	caches := node.Stats().Caches
	return caches[slices.IndexFunc(caches, func(c stats.Cache) bool { return c.Name == name })]
}

// sum adds up one figure over the live nodes.
func sum(c *rig.Cluster, figure func(stats.Cache) int) (total int) {
	for _, node := range c.Nodes() {
		total += figure(figures(node))
	}
	return total
}

func ownedEntries(s stats.Cache) int   { return s.Entries - s.ReplicaEntries - s.NearEntries }
func replicaEntries(s stats.Cache) int { return s.ReplicaEntries }

func numbered(prefix string, n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = prefix + strconv.Itoa(i)
	}
	return keys
}

func itemsOf(keys []string, value string) map[string]string {
	items := make(map[string]string, len(keys))
	for _, key := range keys {
		items[key] = value
	}
	return items
}

func keysOf[V any](t *testing.T, cache *shoal.Cache[V], prefix string) []string {
	t.Helper()
	var keys []string
	for key, err := range cache.Keys(t.Context(), prefix) {
		require.NoError(t, err)
		keys = append(keys, key)
	}
	slices.Sort(keys)
	return keys
}

func requireValue[V any](t *testing.T, cache *shoal.Cache[V], key string, want V) {
	t.Helper()
	got, err := cache.Get(t.Context(), key)
	require.NoError(t, err, "key %.40q", key)
	require.Equal(t, want, got, "key %.40q", key)
}

func requireMiss[V any](t *testing.T, cache *shoal.Cache[V], key string) {
	t.Helper()
	_, err := cache.Get(t.Context(), key)
	require.ErrorIs(t, err, shoal.ErrNotFound, "key %.40q", key)
}

func requireTTL[V any](t *testing.T, cache *shoal.Cache[V], key string, want time.Duration) {
	t.Helper()
	got, err := cache.TTL(t.Context(), key)
	require.NoError(t, err)
	require.Equal(t, want, got)
}

// heat reads a key of another node's until its near copy answers.
func heat[V any](t *testing.T, node *shoal.Node, cache *shoal.Cache[V], key string) {
	t.Helper()
	before := figures(node).Hits.Near
	rig.Until(t, "the key has a near copy", func() bool {
		_, err := cache.Get(t.Context(), key)
		require.NoError(t, err)
		return figures(node).Hits.Near > before
	})
}
