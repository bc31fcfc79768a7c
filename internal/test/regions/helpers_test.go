// Package regions_test checks regions through the public API, on the in-memory network.
package regions_test

import (
	"context"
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
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/internal/addon"
	"github.com/shoalcache/shoal/internal/bridge"
	"github.com/shoalcache/shoal/internal/network"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
	"github.com/shoalcache/shoal/region"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	eu, us, asia = "eu", "us", "asia"
	oneWay       = 75 * time.Millisecond
	miss         = "<miss>"
)

// plan describes a test's regions. The caches "values", "counters", "sets" and "hashes"
// have its mode, and "local" has none.
type plan struct {
	mode   region.Mode
	nodes  map[string]int // by default one in eu and one in us
	cache  shoal.CacheConfig
	buffer int64
	skew   map[string]time.Duration // of each region's first node; the later ones have less
	config func(name string, i int, cfg *shoal.Config)
	// bridge may change a node's settings, or return false to leave it without a bridge.
	bridge func(name string, i int, cfg *region.Config) bool
	eager  bool // the test begins before the regions have caught up
}

type world struct {
	*testcluster.Regions
	t     *testing.T
	plan  plan
	log   rig.Logbook
	sites sync.Map // of each node
}

// site is one node's caches.
type site struct {
	t             *testing.T
	node          *shoal.Node
	values, local *shoal.Cache[string]
	counters      *shoal.Cache[int64]
	sets          *collection.Keyspace[collection.Set]
	hashes        *collection.Keyspace[collection.Hash[string]]
}

func run(t *testing.T, p plan, test func(t *testing.T, w *world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		if p.nodes == nil {
			p.nodes = map[string]int{eu: 1, us: 1}
		}
		w, names := &world{t: t, plan: p}, slices.Sorted(maps.Keys(p.nodes))
		w.Regions = testcluster.NewRegions(names, func(name string) testcluster.Options {
			return testcluster.Options{
				Config: func(i int, cfg *shoal.Config) {
					w.Cluster(name).SetSkew(i, p.skew[name]/time.Duration(i+1))
					if cfg.Logger = w.log.Warnings(); p.config != nil {
						p.config(name, i, cfg)
					}
				},
				Setup: func(i int, n *shoal.Node) { w.setup(name, i, n) },
			}
		})
		t.Cleanup(w.Close)
		for i, name := range names {
			for _, other := range names[:i] {
				w.Delay(name, other, oneWay)
			}
			require.NoError(t, w.Cluster(name).Grow(rig.Context(t), p.nodes[name]))
		}
		if !p.eager {
			w.catchUp()
		}
		test(t, w)
	})
}

func (w *world) setup(name string, i int, n *shoal.Node) {
	mode, cache := w.plan.mode, w.plan.cache
	cfg := region.Config{
		Name: name, Addr: testcluster.BridgeAddr, Peers: w.Peers(name),
		Caches: map[string]region.Mode{"values": mode, "counters": mode, "sets": mode, "hashes": mode},
	}
	var errs [6]error
	switch {
	case w.plan.bridge != nil && !w.plan.bridge(name, i, &cfg):
	case w.plan.buffer == 0:
		_, errs[0] = region.NewBridge(n, cfg)
	default:
		_, errs[0] = bridge.Attach(addon.Engine(n), withBuffer(cfg, w.plan.buffer))
	}
	s := &site{t: w.t, node: n}
	s.values, errs[1] = shoal.NewCache[string](n, "values", cache)
	s.local, errs[2] = shoal.NewCache[string](n, "local", cache)
	s.counters, errs[3] = shoal.NewCache[int64](n, "counters", cache)
	s.sets, errs[4] = collection.NewSets(n, "sets", cache)
	s.hashes, errs[5] = collection.NewHashes[string](n, "hashes", cache)
	require.NoError(w.t, errors.Join(errs[:]...))
	w.sites.Store(n, s)
}

func withBuffer(cfg region.Config, buffer int64) bridge.Config {
	c := bridge.Config{Name: cfg.Name, Addr: cfg.Addr, Buffer: buffer, Peers: map[string][]network.Endpoint{}, Caches: map[string]proto.Mode{}}
	for name, hosts := range cfg.Peers {
		c.Peers[name] = []network.Endpoint{{Host: hosts[0], Port: 7947}}
	}
	for name, mode := range cfg.Caches {
		c.Caches[name] = proto.Mode(mode)
	}
	return c
}

func (w *world) site(n *shoal.Node) *site {
	s, _ := w.sites.Load(n)
	return s.(*site)
}

// in returns the first live node of a region.
func (w *world) in(name string) *site { return w.site(w.Cluster(name).Nodes()[0]) }

func (w *world) on(name string, i int) *site { return w.site(w.Cluster(name).Node(i)) }

func (w *world) catchUp() {
	w.t.Helper()
	require.NoError(w.t, w.WaitCaughtUp(rig.Context(w.t)))
}

func (w *world) heal() {
	w.t.Helper()
	w.Heal()
	w.catchUp()
}

// outage cuts two regions apart for long enough that their links end, with what was on its way.
func (w *world) outage(a, b string) {
	w.Cut(a, b)
	time.Sleep(4 * time.Second)
}

// deploy replaces a region's nodes one after another.
func (w *world) deploy(name string) {
	w.t.Helper()
	c, ctx := w.Cluster(name), rig.Context(w.t)
	for _, old := range c.Live() {
		_, err := c.Add(ctx)
		require.NoError(w.t, errors.Join(err, c.Shutdown(ctx, old)))
	}
	require.NoError(w.t, c.WaitSettled(ctx))
}

// everywhere requires that read gives want on every live node.
func everywhere[V any](w *world, want V, read func(*site) V) {
	w.t.Helper()
	for name := range w.plan.nodes {
		for _, n := range w.Cluster(name).Nodes() {
			require.Equal(w.t, want, read(w.site(n)), "on %s", n.Name())
		}
	}
}

func (w *world) agree(key, want string) {
	w.t.Helper()
	everywhere(w, want, func(s *site) string { return s.get(key) })
}

func (w *world) agreeOnCount(key string, want int64) {
	w.t.Helper()
	everywhere(w, want, func(s *site) int64 { return s.count(key) })
}

func (w *world) agreeOnMembers(key string, want ...string) {
	w.t.Helper()
	everywhere(w, want, func(s *site) []string { return s.members(key) })
}

func (s *site) get(key string) string {
	s.t.Helper()
	v, err := s.values.Get(s.t.Context(), key)
	if errors.Is(err, shoal.ErrNotFound) {
		return miss
	}
	require.NoError(s.t, err)
	return v
}

// The writes let a moment pass, so that the order of two in different regions is plain.

func (s *site) done(err error) {
	s.t.Helper()
	require.NoError(s.t, err)
	time.Sleep(time.Microsecond)
}

func (s *site) set(key, v string, opts ...shoal.WriteOption) {
	s.t.Helper()
	s.done(s.values.Set(s.t.Context(), key, v, opts...))
}

func (s *site) delete(key string) {
	s.t.Helper()
	s.done(s.values.Delete(s.t.Context(), key))
}

func (s *site) load(key, v string, opts ...shoal.WriteOption) {
	s.t.Helper()
	_, err := s.values.GetOrLoadWith(s.t.Context(), key, func(context.Context) (string, []shoal.WriteOption, error) { return v, opts, nil })
	synctest.Wait()
	s.done(err)
}

func (s *site) incr(key string, delta int64, opts ...shoal.WriteOption) {
	s.t.Helper()
	_, err := shoal.Incr(s.t.Context(), s.counters, key, delta, opts...)
	s.done(err)
}

func (s *site) count(key string) int64 {
	s.t.Helper()
	n, err := s.counters.Get(s.t.Context(), key)
	if !errors.Is(err, shoal.ErrNotFound) {
		require.NoError(s.t, err)
	}
	return n
}

func (s *site) add(key string, members ...string) {
	s.t.Helper()
	_, err := s.sets.At(key).Add(s.t.Context(), members...)
	s.done(err)
}

func (s *site) remove(key string, members ...string) {
	s.t.Helper()
	_, err := s.sets.At(key).Remove(s.t.Context(), members...)
	s.done(err)
}

func (s *site) members(key string) []string {
	s.t.Helper()
	members, err := s.sets.At(key).Members(s.t.Context())
	require.NoError(s.t, err)
	return slices.Sorted(slices.Values(members))
}

func keys(prefix string, n int) (keys []string) {
	for i := range n {
		keys = append(keys, prefix+strconv.Itoa(i))
	}
	return keys
}
