package port

import (
	"context"
	"net/netip"
	"slices"
	"sync"

	"github.com/shoalcache/shoal/internal/network"
)

// name is a Config.Advertise that is looked up, and where it last led.
type name struct {
	network network.Network
	want    network.Endpoint

	mu      sync.Mutex
	addr    netip.AddrPort
	foreign bool
}

// foreign reports whether ip is none of the host's addresses.
func foreign(n network.Network, ip netip.Addr) bool {
	own, _ := n.Addrs() // without them, any may be another host's
	return !ip.IsLoopback() && !slices.Contains(own, ip)
}

// Named reports whether the advertised address comes from a name.
func (p *Port) Named() bool { return p.name != nil }

// Advertised returns the address that peers should dial now. It is doubtful if it
// comes from a name and is not this host's: a stale record looks just like NAT.
func (p *Port) Advertised() (_ netip.AddrPort, doubtful bool) {
	if p.name == nil {
		return p.addr, false
	}
	p.name.mu.Lock()
	defer p.name.mu.Unlock()
	return p.name.addr, p.name.foreign
}

// Resolve looks the name up again, and reports whether that changed the address.
// It keeps one of the host's own, and does not move between records that are not.
// The port must be Named.
func (p *Port) Resolve(ctx context.Context) (moved bool) {
	n := p.name
	old, _ := p.Advertised()
	if !foreign(n.network, old.Addr()) {
		return false
	}
	addr, err := advertised(ctx, n.network, network.AddrPort(p.tcp.Addr()), n.want)
	if err != nil || addr == old {
		return false
	}
	isForeign := foreign(n.network, addr.Addr())
	if isForeign {
		if ips, err := n.network.LookupHost(ctx, n.want.Host); err != nil || slices.Contains(ips, old.Addr()) {
			return false
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.addr, n.foreign = addr, isForeign
	return true
}
