package bridge

import (
	"fmt"
	"maps"
	"slices"

	"github.com/shoalcache/shoal/internal/proto"
)

// hello is each side's part of the handshake.
type hello struct {
	From    string `msgpack:"From"`
	To      string `msgpack:"To,omitempty"`      // whom the dialer expects
	Unready bool   `msgpack:"Unready,omitempty"` // the acceptor refuses for now
}

// misnamed returns what is wrong if a region called from has dialled one called name, which
// it took for to. known says whether the acceptor has from among its peers.
func misnamed(from, to, name string, known bool) string {
	switch {
	case from == name:
		return fmt.Sprintf("both ends of the link are called %q; give each region its own region.Config.Name, and keep its own addresses out of Peers", name)
	case to != name:
		return fmt.Sprintf("region %q expected %q at an address where the region is called %q; give each region its own region.Config.Name, and check Peers", from, to, name)
	case !known:
		return fmt.Sprintf("region %q is not among the peers of %q; add it to region.Config.Peers there", from, name)
	}
	return ""
}

// greeting is the body of OpRegionGreeting, which a dialer sends at each beat. The reply
// is the status OK while the acceptor can take changes.
type greeting struct {
	Time   int64                 `msgpack:"Time"` // by the hybrid clock
	Caches map[string]proto.Mode `msgpack:"Caches,omitempty"`
	// Settings lets a region hold a mirrored cache that none of its nodes has declared.
	Settings []proto.Settings `msgpack:"Settings,omitempty"`
	Full     bool             `msgpack:"Full,omitempty"` // else it has only the time
}

func (b *Bridge) mirroredSettings() (settings []proto.Settings) {
	for _, c := range b.node.Caches() {
		if c.Mode == proto.Mirror {
			settings = append(settings, c.Notice().Settings)
		}
	}
	return settings
}

func (b *Bridge) hear(from string, g *greeting) {
	if b.shared.Clock.Witness(g.Time, b.node.Clock.Now()); !g.Full {
		return
	}
	all := maps.Clone(b.cfg.Caches)
	maps.Copy(all, g.Caches)
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if here, there := b.cfg.Caches[name], g.Caches[name]; here != there {
			b.warn(from+name, "the regions have unequal modes for a cache, so it is at most invalidated; give it the same mode in region.Config.Caches everywhere",
				"cache", name, "region", from, "here", modeName(here), "there", modeName(there))
		}
	}
	for _, s := range g.Settings {
		if b.cfg.Caches[s.Name] != proto.Mirror {
			continue
		}
		if err := b.node.Adopt(proto.CacheNotice{Settings: s}); err != nil {
			b.warn(s.Name, "cannot hold a cache that another region mirrors; declare it here", "cache", s.Name, "region", from, "error", err)
		}
	}
}

func modeName(m proto.Mode) string {
	switch m {
	case proto.Invalidate:
		return "Invalidate"
	case proto.Mirror:
		return "Mirror"
	}
	return "not bridged"
}
