// Package memnet is a network in memory, with faults to order. It works inside
// and outside a synctest bubble, and starts no goroutine of its own.
//
// A [Net] joins hosts. A [Host] has addresses and ports, and the faults of the
// wire lie between hosts. A [Process] runs on a host, owns sockets, and can
// freeze or crash; it is the [network.Network] that a node is given:
//
//	n := memnet.New(1)
//	a, b := n.Host("10.0.0.1"), n.Host("10.0.0.2")
//	p := a.Process()
//	n.Cut(a, b)
package memnet

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"
)

// Net is one network. All its methods, and those of its hosts, processes and
// sockets, are safe for concurrent use.
type Net struct {
	// mu guards everything in the network. Waiters release it through a
	// sync.Cond, which synctest counts as durably blocked.
	mu      sync.Mutex
	changed signal // for dials, and calls that wait out a freeze
	rand    *rand.Rand
	hosts   map[netip.Addr]*Host
	names   map[string][]netip.Addr
	paths   map[[2]*Host]*path
	loss    float64
	tap     func([]byte)
}

// New returns an empty network. The seed decides which packets are lost.
func New(seed uint64) *Net {
	n := &Net{
		rand:  rand.New(rand.NewPCG(seed, 0)),
		tap:   func([]byte) {},
		hosts: make(map[netip.Addr]*Host),
		names: make(map[string][]netip.Addr),
		paths: make(map[[2]*Host]*path),
	}
	n.changed.L = &n.mu
	return n
}

// Host adds a host with the given addresses, and loopback ones besides. It
// panics if an address is malformed or taken.
func (n *Net) Host(ips ...string) *Host {
	h := &Host{net: n, tcp: make(ports[*listener]), udp: make(ports[*packetConn])}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, s := range ips {
		ip := netip.MustParseAddr(s)
		if ip.IsLoopback() {
			continue
		}
		if n.hosts[ip] != nil {
			panic("memnet: two hosts have the address " + s)
		}
		n.hosts[ip] = h
		h.ips = append(h.ips, ip)
	}
	h.ips = append(h.ips, loopbacks()...)
	return h
}

// SetDNS replaces the records behind a name. With none, the name is unknown.
func (n *Net) SetDNS(name string, ips ...netip.Addr) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.names[strings.ToLower(name)] = slices.Clone(ips)
}

func (n *Net) lookup(name string) ([]netip.Addr, error) {
	if ip, err := netip.ParseAddr(name); err == nil {
		return []netip.Addr{ip.Unmap()}, nil
	}
	if ips := n.names[strings.ToLower(name)]; len(ips) > 0 {
		return slices.Clone(ips), nil
	}
	if strings.EqualFold(name, "localhost") {
		return loopbacks(), nil
	}
	return nil, &net.DNSError{Err: "no such host", Name: name, IsNotFound: true}
}

func loopbacks() []netip.Addr {
	return []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()}
}

// signal is a condition on Net.mu that can also be waited for until a time.
type signal struct{ sync.Cond }

// wait returns on a broadcast or at the earliest of the non-zero times.
func (s *signal) wait(times ...time.Time) {
	var first time.Time
	for _, t := range times {
		if !t.IsZero() && (first.IsZero() || t.Before(first)) {
			first = t
		}
	}
	if !first.IsZero() {
		defer time.AfterFunc(time.Until(first), s.wake).Stop()
	}
	s.Wait()
}

// wake takes the lock so that it cannot slip in before its waiter sleeps.
func (s *signal) wake() {
	s.L.Lock()
	defer s.L.Unlock()
	s.Broadcast()
}

// await waits until ready, or until ctx ends. If ready will turn true by the
// mere passing of time, it says when.
func (n *Net) await(ctx context.Context, ready func() (bool, time.Time)) error {
	for watching := false; ctx.Err() == nil; watching = true {
		ok, at := ready()
		if ok {
			return nil
		}
		if !watching {
			defer context.AfterFunc(ctx, n.changed.wake)()
		}
		n.changed.wait(at)
	}
	return ctx.Err()
}

func passed(t time.Time) bool { return !t.IsZero() && !time.Now().Before(t) }
