// Package rig is what the behaviour tests beside it share: a cluster that fails
// its test instead of returning errors, and ways to pick keys and to wait.
package rig

import (
	"context"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/testcluster"
)

// patience bounds every wait. Under synctest it costs no real time.
const patience = 2 * time.Minute

// Cluster is an in-memory cluster that belongs to a test.
type Cluster struct {
	*testcluster.Cluster
	t testing.TB
}

// New starts a settled cluster of n nodes, which is closed when the test ends.
func New(t testing.TB, n int, opts testcluster.Options) *Cluster {
	t.Helper()
	c := &Cluster{Cluster: testcluster.New(opts), t: t}
	t.Cleanup(c.Close)
	if n > 0 {
		require.NoError(t, c.Grow(Context(t), n))
	}
	return c
}

// Context returns a context for a wait that should end by itself. Cache calls
// that are to be bounded by Config.Timeout take t.Context() instead.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

// Settle waits until the live nodes have settled.
func (c *Cluster) Settle() {
	c.t.Helper()
	require.NoError(c.t, c.WaitSettled(Context(c.t)))
}

// Join adds a node, and returns its number without waiting for slots to move.
func (c *Cluster) Join(tweaks ...func(*shoal.Config)) int {
	c.t.Helper()
	i, err := c.Add(Context(c.t), tweaks...)
	require.NoError(c.t, err)
	return i
}

// Leave shuts node i down.
func (c *Cluster) Leave(i int) {
	c.t.Helper()
	require.NoError(c.t, c.Shutdown(Context(c.t), i))
}

// Cache returns a function that gives node i's view of one cache, declaring it
// there on first use.
func Cache[V any](c *Cluster, name string, cfg shoal.CacheConfig) func(i int) *shoal.Cache[V] {
	return func(i int) *shoal.Cache[V] {
		c.t.Helper()
		cache, err := testcluster.Cache[V](c.Cluster, i, name, cfg)
		require.NoError(c.t, err)
		return cache
	}
}

// KeyWhere returns the first of prefix0, prefix1, ... whose location, as a live
// node sees it, satisfies ok.
func (c *Cluster) KeyWhere(prefix string, ok func(shoal.Location) bool) string {
	c.t.Helper()
	node := c.Nodes()[0]
	for n := range 100_000 {
		if key := prefix + strconv.Itoa(n); ok(node.Locate(key)) {
			return key
		}
	}
	require.FailNow(c.t, "no key has such a location")
	return ""
}

// KeyOn returns a key with the prefix that node i owns.
func (c *Cluster) KeyOn(i int, prefix string) string {
	c.t.Helper()
	name := c.Node(i).Name()
	return c.KeyWhere(prefix, func(l shoal.Location) bool { return l.Owner == name })
}

// Until waits for a condition, and returns how long that took.
func Until(t testing.TB, what string, ok func() bool) time.Duration {
	t.Helper()
	start := time.Now()
	poll := time.NewTicker(10 * time.Millisecond)
	defer poll.Stop()
	for !ok() {
		require.Less(t, time.Since(start), patience, "waited in vain until %s", what)
		<-poll.C
	}
	return time.Since(start)
}

// Bulky marks a test whose point is its volume. Such a test is skipped with
// -short, as the race detector makes it ten times slower.
func Bulky(t testing.TB) {
	if testing.Short() {
		t.Skip("it moves too much data for -short")
	}
}
