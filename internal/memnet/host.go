package memnet

import (
	"net/netip"
	"slices"
	"syscall"

	"github.com/shoalcache/shoal/internal/network"
)

const (
	firstEphemeral = 32768
	ephemerals     = 28000
)

// Host is one machine. It outlives its processes: a port with no listener
// refuses a dial, whereas an address with no host stays silent.
type Host struct {
	net    *Net
	ips    []netip.Addr // fixed; the loopback ones come last
	tcp    ports[*listener]
	udp    ports[*packetConn]
	picked int
}

// IP returns the host's first address.
func (h *Host) IP() netip.Addr { return h.ips[0] }

// Process starts a process on the host. A restart is a new process.
func (h *Host) Process() *Process {
	return &Process{host: h, net: h.net, sockets: make(map[socket]struct{})}
}

func (h *Host) ephemeral() uint16 {
	h.picked = (h.picked + 1) % ephemerals
	return uint16(firstEphemeral + h.picked)
}

// route returns the host behind dst, nil if there is none, and the address
// from which h would reach it.
func (h *Host) route(dst netip.Addr) (to *Host, src netip.Addr, err error) {
	if dst.IsLoopback() {
		return h, dst, nil
	}
	for _, ip := range h.ips {
		if !ip.IsLoopback() && ip.Is4() == dst.Is4() {
			return h.net.hosts[dst], ip, nil
		}
	}
	return nil, src, syscall.ENETUNREACH
}

// ports holds the sockets bound for one protocol. The wildcard is ::, and
// serves both IP versions.
type ports[S comparable] map[netip.AddrPort]S

func wildcard(port uint16) netip.AddrPort {
	return netip.AddrPortFrom(netip.IPv6Unspecified(), port)
}

func (p ports[S]) find(addr netip.AddrPort) S {
	if s, ok := p[addr]; ok {
		return s
	}
	return p[wildcard(addr.Port())]
}

func (p ports[S]) taken(addr netip.AddrPort) bool {
	for bound := range p {
		if bound == addr || bound.Port() == addr.Port() && (bound.Addr().IsUnspecified() || addr.Addr().IsUnspecified()) {
			return true
		}
	}
	return false
}

// choose turns addr into a free address of h.
func (p ports[S]) choose(h *Host, addr string) (netip.AddrPort, error) {
	e, err := network.ParseEndpoint(addr)
	if err != nil {
		return netip.AddrPort{}, err
	}
	ip := netip.IPv6Unspecified()
	if !e.Wildcard() {
		ips, err := h.net.lookup(e.Host)
		if err != nil {
			return netip.AddrPort{}, err
		}
		if ip = ips[0]; !ip.IsLoopback() && !slices.Contains(h.ips, ip) {
			return netip.AddrPort{}, syscall.EADDRNOTAVAIL
		}
	}
	for range ephemerals {
		local := netip.AddrPortFrom(ip, e.Port)
		if e.Port == 0 {
			local = netip.AddrPortFrom(ip, h.ephemeral())
		}
		if !p.taken(local) {
			return local, nil
		}
		if e.Port != 0 {
			break
		}
	}
	return netip.AddrPort{}, syscall.EADDRINUSE
}
