package port

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/network"
)

// IsLoopback checks the syntax of Config.Addr, and reports whether only this
// host can reach it. It does no I/O, so "localhost" is the only such name.
func IsLoopback(addr string) (bool, error) {
	e, err := parseAddr(addr)
	if err != nil {
		return false, err
	}
	ip, _ := e.IP()
	return ip.IsLoopback() || isLocalhost(e), nil
}

// CheckAdvertise checks the syntax of Config.Advertise. It does no I/O.
func CheckAdvertise(advertise string) error {
	_, err := parseAdvertise(advertise)
	return err
}

func isLocalhost(e network.Endpoint) bool { return strings.EqualFold(e.Host, "localhost") }

func parseAddr(addr string) (network.Endpoint, error) {
	e, err := network.ParseEndpoint(addr)
	if err == nil && !e.HasPort {
		err = errors.New("it has no port")
	}
	if err != nil {
		return e, fmt.Errorf(`shoal: Config.Addr %q: %w (examples: ":7946", "10.0.0.5:7946", "[::1]:0")`, addr, err)
	}
	return e, nil
}

// parseAdvertise leaves the host empty, or the port 0, to have it worked out.
func parseAdvertise(advertise string) (network.Endpoint, error) {
	e, err := network.ParseEndpoint(advertise)
	if ip, _ := e.IP(); ip.IsUnspecified() || ip.IsMulticast() || ip.Zone() != "" {
		err = errors.New("peers cannot dial it")
	}
	if err != nil {
		return e, fmt.Errorf("shoal: Config.Advertise %q: %w (give the host or host:port at which peers reach this node, or leave it empty)", advertise, err)
	}
	return e, nil
}

// bindHost resolves the host of Config.Addr once, so that TCP and UDP agree.
func bindHost(ctx context.Context, n network.Network, e network.Endpoint) (string, error) {
	if _, ok := e.IP(); ok || e.Host == "" {
		return e.Host, nil
	}
	ips, err := n.LookupHost(ctx, e.Host)
	if isLocalhost(e) {
		// The name was let through without a secret, whatever DNS makes of it.
		ips = slices.DeleteFunc(ips, func(ip netip.Addr) bool { return !ip.IsLoopback() })
	}
	ip, err := best(ips, err)
	if err != nil {
		return "", fmt.Errorf("shoal: Config.Addr %q: %w; use an IP address of this host, or only a port", e, err)
	}
	return ip.String(), nil
}

// advertised works out the address that peers are told to dial.
func advertised(ctx context.Context, n network.Network, bound netip.AddrPort, want network.Endpoint) (netip.AddrPort, error) {
	ip := bound.Addr()
	var err error
	switch literal, ok := want.IP(); {
	case ok:
		ip = literal
	case want.Host != "":
		ips, lookupErr := n.LookupHost(ctx, want.Host)
		if slices.Contains(ips, ip) {
			break // the name's other records would lead nowhere
		}
		// Among equals a record that is this host's wins, as the other may be stale.
		own, _ := n.Addrs() // only a preference
		own = slices.DeleteFunc(own, func(a netip.Addr) bool { return !ip.IsUnspecified() || !slices.Contains(ips, a) })
		if ip, err = best(append(own, ips...), lookupErr); err != nil {
			err = fmt.Errorf("shoal: Config.Advertise %q: %w; use an IP address, or a name that resolves on this host", want, err)
		}
	case !ip.IsValid() || ip.IsUnspecified() || ip.Zone() != "":
		var ips []netip.Addr
		if ip.Zone() == "" {
			ips, err = n.Addrs()
		}
		if ip, err = best(ips, err); err != nil {
			err = fmt.Errorf("shoal: cannot choose an address for peers to dial: %w; set Config.Advertise", err)
		}
	}
	return netip.AddrPortFrom(ip, cmp.Or(want.Port, bound.Port())), err
}

// best picks, from the outcome of a lookup, the address that peers are most
// likely to reach. The first of equals wins.
func best(ips []netip.Addr, err error) (netip.Addr, error) {
	if err != nil {
		return netip.Addr{}, err
	}
	var pick netip.Addr
	for _, ip := range ips {
		if ip = ip.Unmap(); rank(ip) > rank(pick) {
			pick = ip
		}
	}
	if !pick.IsValid() {
		return pick, errors.New("no usable address")
	}
	return pick, nil
}

// rank is 0 for an address that is of no use. Link-local IPv6 is one: its zone
// means nothing on another host.
func rank(ip netip.Addr) int {
	switch {
	case ip.Is4() && ip.IsPrivate():
		return 7
	case ip.Is4() && ip.IsGlobalUnicast():
		return 6
	case ip.IsPrivate():
		return 5
	case ip.IsGlobalUnicast():
		return 4
	case ip.Is4() && ip.IsLinkLocalUnicast():
		return 3
	case ip.Is4() && ip.IsLoopback():
		return 2
	case ip.IsLoopback():
		return 1
	}
	return 0
}
