package membership

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"sync"
)

// seedBook remembers the latest answers of DNS and of Discovery. A failure
// leaves the one before in place, so an outage does not shorten the list.
type seedBook struct {
	static []string // set before the search starts

	mu      sync.Mutex
	asked   bool // Discovery has answered
	found   []string
	records map[string][]netip.Addr // by name; empty if it has never resolved
}

func newSeedBook() *seedBook { return &seedBook{records: map[string][]netip.Addr{}} }

func (b *seedBook) resolved(host string, ips []netip.Addr) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(ips) > 0 || b.records[host] == nil {
		b.records[host] = ips
	}
}

func (b *seedBook) discovered(peers []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.asked, b.found = true, slices.Clone(peers)
	if len(b.records) <= len(b.static)+2*len(peers) {
		return
	}
	listed := map[string]bool{}
	for _, seed := range slices.Concat(b.static, peers) {
		e, _ := parseSeed(seed) // at worst a name is kept
		listed[e.Host] = true
	}
	maps.DeleteFunc(b.records, func(host string, _ []netip.Addr) bool { return !listed[host] })
}

// Seeds returns the addresses that the seeds and Discovery lead to, and how many
// names lead nowhere. known is false until each has been asked once. A host may be
// listed under both IPv4 and IPv6, so where there are both, only this node's kind counts.
func (s *Swim) Seeds() (addrs []string, unresolved int, known bool) {
	b, own := s.book, s.cfg.Port.Addr()
	b.mu.Lock()
	defer b.mu.Unlock()
	if s.cfg.Discovery != nil && !b.asked {
		return nil, 0, false
	}
	var all []netip.AddrPort
	for _, seed := range slices.Concat(b.static, b.found) {
		e, err := parseSeed(seed)
		if err != nil {
			continue
		}
		ips, asked := b.records[e.Host]
		if ip, literal := e.IP(); literal {
			ips = []netip.Addr{ip}
		} else if !asked {
			return nil, 0, false
		}
		if len(ips) == 0 {
			unresolved++
		}
		for _, ip := range ips {
			all = append(all, netip.AddrPortFrom(ip.Unmap(), cmp.Or(e.Port, own.Port())))
		}
	}
	alike := func(a netip.AddrPort) bool { return a.Addr().Is4() == own.Addr().Is4() }
	mixed := slices.ContainsFunc(all, alike)
	for _, a := range all {
		if alike(a) || !mixed {
			addrs = append(addrs, a.String())
		}
	}
	return addrs, unresolved, true
}
