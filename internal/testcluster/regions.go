package testcluster

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/memnet"
)

// BridgeAddr is where each node of a region is to listen for the others.
const BridgeAddr = ":7947"

// Regions is several clusters on one network. It leaves their bridges to Options.Setup.
type Regions struct {
	Net   *memnet.Net
	names []string

	mu       sync.Mutex
	clusters map[string]*Cluster
	routes   map[[2]string]route
}

// route is the state of the network between two regions, which holds for later nodes too.
type route struct {
	cut   bool
	delay time.Duration
}

// NewRegions returns regions with no nodes. options describes each, and Close must follow.
func NewRegions(names []string, options func(name string) Options) *Regions {
	rs := &Regions{Net: memnet.New(0), names: slices.Clone(names), clusters: map[string]*Cluster{}, routes: map[[2]string]route{}}
	for i, name := range names {
		opts := options(name)
		config := opts.Config
		opts.net, opts.subnet = rs.Net, i
		opts.Config = func(i int, cfg *shoal.Config) {
			rs.change(func() {})
			if cfg.Name, cfg.Cluster = fmt.Sprintf("%s-%d", name, i), name; config != nil {
				config(i, cfg)
			}
		}
		rs.clusters[name] = New(opts)
	}
	return rs
}

// Cluster returns a region. It panics if there is none of that name.
func (rs *Regions) Cluster(name string) *Cluster {
	c := rs.clusters[name]
	if c == nil {
		panic(fmt.Sprintf("shoaltest: there is no region %q; there are %q", name, rs.names))
	}
	return c
}

// Peers returns the other regions, each with a name that resolves to its nodes.
func (rs *Regions) Peers(of string) map[string][]string {
	peers := map[string][]string{}
	for i, name := range rs.names {
		if name != of {
			peers[name] = []string{hostName(i)}
		}
	}
	return peers
}

func hostName(region int) string { return fmt.Sprintf("region-%d.test", region) }

// change calls fn under the lock, and then brings the network and its names up to date.
func (rs *Regions) change(fn func()) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	fn()
	for i, name := range rs.names {
		var ips []netip.Addr
		for _, h := range rs.clusters[name].Hosts() {
			ips = append(ips, h.IP())
		}
		rs.Net.SetDNS(hostName(i), ips...)
	}
	for ends, r := range rs.routes {
		for _, from := range rs.clusters[ends[0]].Hosts() {
			for _, to := range rs.clusters[ends[1]].Hosts() {
				if rs.Net.Delay(from, to, r.delay); r.cut {
					rs.Net.Cut(from, to)
				} else {
					rs.Net.Mend(from, to)
				}
			}
		}
	}
}

func (rs *Regions) alter(a, b string, fn func(*route)) {
	if rs.Cluster(a) == rs.Cluster(b) {
		panic(fmt.Sprintf("shoaltest: name two regions, not %q twice", a))
	}
	rs.change(func() {
		for _, ends := range [...][2]string{{a, b}, {b, a}} {
			r := rs.routes[ends]
			fn(&r)
			rs.routes[ends] = r
		}
	})
}

// Cut silences the network between two regions, both ways.
func (rs *Regions) Cut(a, b string) { rs.alter(a, b, func(r *route) { r.cut = true }) }

// Delay makes everything between two regions arrive d later, each way.
func (rs *Regions) Delay(a, b string, d time.Duration) {
	rs.alter(a, b, func(r *route) { r.delay = d })
}

// Heal ends every cut between regions. Their delays stay.
func (rs *Regions) Heal() {
	rs.change(func() {
		for ends, r := range maps.Clone(rs.routes) {
			rs.routes[ends] = route{delay: r.delay}
		}
	})
}

// WaitCaughtUp waits until every region has settled, and has all that the others have done.
func (rs *Regions) WaitCaughtUp(ctx context.Context) error {
	// What a region hears it may pass on or answer, so one look at each node is not enough.
	const looks = 3
	quiet := 0
	return poll(ctx, func() error {
		if err := rs.caughtUp(ctx); err != nil {
			quiet = 0
			return err
		}
		if quiet++; quiet < looks {
			return fmt.Errorf("the regions have been quiet for only %d looks", quiet)
		}
		return nil
	})
}

func (rs *Regions) caughtUp(ctx context.Context) error {
	for _, name := range rs.names {
		for _, n := range rs.clusters[name].Nodes() {
			for _, r := range n.Stats().Regions {
				if !r.Connected || r.Lag > 0 || r.BacklogBytes > 0 {
					return fmt.Errorf("%s waits for region %q: %+v", n.Name(), r.Name, r)
				}
			}
		}
	}
	for _, name := range rs.names {
		if err := settled(ctx, rs.clusters[name].Nodes()); err != nil {
			return err
		}
	}
	return nil
}

// Close crashes every node.
func (rs *Regions) Close() {
	for _, c := range rs.clusters {
		c.Close()
	}
}
