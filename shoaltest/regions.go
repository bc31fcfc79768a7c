package shoaltest

import (
	"context"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/testcluster"
	"github.com/shoalcache/shoal/region"
)

// Regions is several clusters, which bridges join. Its methods are safe for concurrent
// use, and panic if they are given a name that is no region's.
type Regions struct {
	inner *testcluster.Regions
	t     testing.TB
}

// NewRegions starts a cluster of so many nodes under each name, gives every node a bridge
// for the caches, and returns once the regions have caught up with each other. A region of
// no nodes is one that [Cluster.Add] starts later, and then they are not waited for.
//
// The options apply to the nodes of all regions. A node's Cluster is its region's name, and
// its Name is that and its number, as in "eu-0".
func NewRegions(t testing.TB, nodes map[string]int, caches map[string]region.Mode, opts ...Option) *Regions {
	t.Helper()
	rs, names := &Regions{t: t}, slices.Sorted(maps.Keys(nodes))
	rs.inner = testcluster.NewRegions(names, func(name string) testcluster.Options {
		return gather(slices.Insert(slices.Clone(opts), 0, WithSetup(func(_ int, n *shoal.Node) {
			cfg := region.Config{Name: name, Addr: testcluster.BridgeAddr, Peers: rs.inner.Peers(name), Caches: caches}
			if _, err := region.NewBridge(n, cfg); err != nil {
				t.Fatalf("shoaltest: %v", err)
			}
		})))
	})
	t.Cleanup(rs.inner.Close)
	for _, name := range names {
		c := rs.Cluster(name)
		c.must(func(ctx context.Context) error { return c.inner.Grow(ctx, nodes[name]) })
	}
	if !slices.ContainsFunc(names, func(name string) bool { return nodes[name] <= 0 }) {
		rs.WaitCaughtUp()
	}
	return rs
}

// Cluster returns one of the regions.
func (rs *Regions) Cluster(name string) *Cluster {
	return &Cluster{t: rs.t, inner: rs.inner.Cluster(name)}
}

// Cut silences the network between two regions, both ways, until [Regions.Heal]. It holds
// for nodes that are added later too.
func (rs *Regions) Cut(a, b string) { rs.inner.Cut(a, b) }

// Delay puts two regions d apart, so that a round trip takes twice that.
func (rs *Regions) Delay(a, b string, d time.Duration) { rs.inner.Delay(a, b, d) }

// Heal ends every cut between regions. Their delays stay.
func (rs *Regions) Heal() { rs.inner.Heal() }

// WaitCaughtUp waits until every region has settled, and has applied all the changes of the
// others. That cannot happen during a cut, or while writes go on.
func (rs *Regions) WaitCaughtUp() {
	rs.t.Helper()
	(&Cluster{t: rs.t}).must(rs.inner.WaitCaughtUp)
}
