// Package region joins clusters in several regions, each of which takes writes.
//
// Each region stays a cluster of its own, and no call ever waits for another. Changes to
// the caches that [Config.Caches] names follow in the background:
//
//	node, err := shoal.New(cfg)
//	_, err = region.NewBridge(node, region.Config{
//		Name:    "eu",
//		Addr:    ":7947",
//		Peers:   map[string][]string{"us": {"cache.us.example.com"}},
//		Secrets: []string{os.Getenv("REGION_SECRET")},
//		Caches:  map[string]region.Mode{"users": region.Invalidate, "sessions": region.Mirror},
//	})
//	err = node.Start(ctx)
//
// Once writes stop the regions agree, but some writes can be lost on the way there.
// docs/regions.md says which.
package region

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/addon"
	"github.com/shoalcache/shoal/internal/bridge"
	"github.com/shoalcache/shoal/internal/mirror"
	"github.com/shoalcache/shoal/internal/network"
	"github.com/shoalcache/shoal/internal/port"
	"github.com/shoalcache/shoal/internal/proto"
)

// Mode says what a cache shares with the other regions.
type Mode int

const (
	// Invalidate has a write or a delete in one region remove the key in the others, and
	// void their loads of it. So do DeletePrefix and DeleteTag. Loads, evictions and expiry
	// stay in their region. It suits a cache in front of a database.
	Invalidate Mode = iota + 1
	// Mirror sends values, with their tags and deadlines, and the last write wins: of two
	// Updates at once in two regions, only one is kept. Counters made by Incr add up, and in
	// a set an add beats a remove that did not see it. Other collections are refused.
	Mirror
)

// Config describes a node's bridge. Give every node of a region the same, but for Addr.
// White space around a name, an address or a secret is ignored.
type Config struct {
	// Name is this region's, as the others have it in their Peers.
	Name string
	// Addr is the host:port on which this node listens for other regions, over TCP.
	Addr string
	// Peers gives each other region's addresses, as host:port, or as host if they use this
	// node's port. Names are resolved for each new link. Any node of a region takes changes
	// for all of it, so a load balancer will do.
	Peers map[string][]string
	// Secrets authenticate and encrypt the links, as [shoal.Config.Secrets] do a cluster's.
	// They are needed unless Addr is loopback or the node has [shoal.Config.Insecure].
	Secrets []string
	// Caches gives the mode of each cache by name, which must be the same in all regions.
	// Those that are not named stay within their region.
	Caches map[string]Mode
}

// Format prints cfg as fmt would, but with its secrets hidden.
func (cfg Config) Format(f fmt.State, verb rune) {
	text := fmt.Sprintf(fmt.FormatString(f, verb), cfg.redacted())
	_, _ = f.Write([]byte(strings.Replace(text, "region.redactedConfig", "region.Config", 1)))
}

// LogValue hides cfg's secrets from every handler of [log/slog].
func (cfg Config) LogValue() slog.Value { return slog.AnyValue(cfg.redacted()) }

// redactedConfig has none of Config's methods.
type redactedConfig Config

func (cfg Config) redacted() redactedConfig {
	cfg.Secrets = slices.Repeat([]string{"[hidden]"}, len(cfg.Secrets))
	return redactedConfig(cfg)
}

// Bridge is a node's links with the other regions. It starts and stops with its node, whose
// Stats have each region's lag.
type Bridge struct{ _ [0]func() }

// NewBridge checks cfg, and gives n a bridge. Call it on every node, before Start. Caches
// may be declared before or after it.
func NewBridge(n *shoal.Node, cfg Config) (*Bridge, error) {
	if n == nil || addon.Engine(n) == nil {
		return nil, errors.New("shoal: region.NewBridge needs a node from shoal.New")
	}
	e := addon.Engine(n)
	checked, err := cfg.check(e.Insecure())
	if err != nil {
		return nil, err
	}
	if _, err := bridge.Attach(e, checked); err != nil {
		return nil, err
	}
	const minSecret = 24
	if i := slices.IndexFunc(cfg.Secrets, func(s string) bool { return len(strings.TrimSpace(s)) < minSecret }); i >= 0 {
		e.Shard().Config.Logger.Warn("shoal: a short secret can be guessed from recorded traffic; give each of region.Config.Secrets at least 32 random bytes", "index", i)
	}
	return &Bridge{}, nil
}

const (
	maxName  = 128
	maxPeers = 15
)

// problems collects what is wrong with a Config.
type problems []error

func (p *problems) require(ok bool, field, format string, args ...any) {
	if !ok {
		*p = append(*p, fmt.Errorf("shoal: region.Config.%s %s", field, fmt.Sprintf(format, args...)))
	}
}

// check returns cfg as a bridge takes it, or everything that is wrong with it.
func (cfg Config) check(insecure bool) (bridge.Config, error) {
	c := bridge.Config{Name: strings.TrimSpace(cfg.Name), Secrets: slices.Clone(cfg.Secrets), Caches: map[string]proto.Mode{}}
	var p problems
	p.require(c.Name != "" && len(c.Name) <= maxName, "Name", "has %d bytes; name this region in 1 to %d, as in \"eu\"", len(c.Name), maxName)
	addr, err := network.ParseEndpoint(cfg.Addr)
	p.require(err == nil, "Addr", "%q is no address: %v", cfg.Addr, err)
	p.require(err != nil || addr.HasPort, "Addr", "%q has no port; say where other regions reach this node, as in \":7947\"", cfg.Addr)
	if c.Addr = addr.String(); err == nil && addr.HasPort {
		loopback, _ := port.IsLoopback(c.Addr) // it has been parsed
		p.require(loopback || insecure || len(c.Secrets) > 0, "Addr", "%q can be reached from other hosts; set Secrets, or shoal.Config.Insecure if the network is trusted", c.Addr)
	}
	for i, secret := range c.Secrets {
		p.require(strings.TrimSpace(secret) != "", "Secrets", "has an empty secret at index %d; check the variable or file that it came from", i)
	}
	c.Peers = p.checkPeers(c.Name, addr.Port, cfg.Peers)
	p.require(len(cfg.Caches) > 0, "Caches", "is empty; name the caches to share, each with region.Invalidate or region.Mirror")
	for _, name := range slices.Sorted(maps.Keys(cfg.Caches)) {
		mode := cfg.Caches[name]
		p.require(mode == Invalidate || mode == Mirror, "Caches", "gives %q the mode %d; use region.Invalidate or region.Mirror", name, mode)
		p.require(name != "" && len(name) <= proto.MaxName, "Caches", "has a name of %d bytes; a cache's has 1 to %d", len(name), proto.MaxName)
		p.require(!strings.HasPrefix(name, proto.Reserved), "Caches", "names %q, but locks, rate limits and the like can be neither mirrored nor invalidated; leave it out, and each region has its own", name)
		c.Caches[name] = proto.Mode(mode)
	}
	return c, errors.Join(p...)
}

func (p *problems) checkPeers(self string, ownPort uint16, given map[string][]string) map[string][]network.Endpoint {
	p.require(len(given) > 0 && len(given) <= maxPeers, "Peers", "has %d regions; name 1 to %d others, with their addresses", len(given), maxPeers)
	peers, names := map[string][]network.Endpoint{}, map[mirror.Region]string{mirror.RegionOf(self): self}
	for _, raw := range slices.Sorted(maps.Keys(given)) {
		name := strings.TrimSpace(raw)
		other, taken := names[mirror.RegionOf(name)]
		names[mirror.RegionOf(name)] = name
		p.require(name != "" && len(name) <= maxName, "Peers", "has a name of %d bytes; a region's has 1 to %d", len(name), maxName)
		p.require(!taken || other != name, "Peers", "repeats the region name %q; list only the other regions, each under a name of its own", name)
		p.require(!taken || other == name, "Peers", "has %q, whose hash is that of %q; rename one of the regions", name, other)
		p.require(len(given[raw]) > 0, "Peers", "gives %q no address; list its nodes, or a name that resolves to them", name)
		for _, text := range given[raw] {
			e, err := network.ParseEndpoint(text)
			if !e.HasPort {
				e.Port = ownPort
			}
			p.require(err == nil, "Peers", "gives %q the address %q: %v", name, text, err)
			p.require(err != nil || e.Host != "" && e.Port != 0, "Peers", "gives %q the address %q; write host:port", name, text)
			peers[name] = append(peers[name], e)
		}
	}
	return peers
}
