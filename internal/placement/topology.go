package placement

import "cmp"

// topology numbers each member's zone and host. Every host lies in one zone.
type topology struct {
	zone, host   []int
	zones, hosts int
}

func newTopology[ID cmp.Ordered](members []Member[ID]) topology {
	zoneOfHost := map[string]string{}
	for _, m := range members {
		if m.Host != "" && zoneOfHost[m.Host] == "" {
			zoneOfHost[m.Host] = m.Zone
		}
	}
	type place struct {
		zone, host string
		alone      int // tells apart the members that have no Host
	}
	zones, hosts := map[place]int{}, map[place]int{}
	assign := func(numbers map[place]int, p place) int {
		if _, ok := numbers[p]; !ok {
			numbers[p] = len(numbers)
		}
		return numbers[p]
	}
	var t topology
	for i, m := range members {
		p := place{zone: cmp.Or(m.Zone, zoneOfHost[m.Host]), host: m.Host}
		if m.Host == "" {
			p.alone = i + 1
		}
		t.host = append(t.host, assign(hosts, p))
		if p.zone != "" {
			p = place{zone: p.zone}
		}
		t.zone = append(t.zone, assign(zones, p))
	}
	t.zones, t.hosts = len(zones), len(hosts)
	return t
}

// shares reports whether m is in the zone, and on the host, of any of the
// holders but except.
func (t *topology) shares(holders []int, m, except int) (zone, host bool) {
	for _, h := range holders {
		if h != except && t.zone[h] == t.zone[m] {
			zone = true
			host = host || t.host[h] == t.host[m]
		}
	}
	return zone, host
}

// closeness is 0 if m would add a zone to the holders but except, 1 if only a
// host, and 2 if neither.
func (t *topology) closeness(holders []int, m, except int) int {
	switch zone, host := t.shares(holders, m, except); {
	case host:
		return 2
	case zone:
		return 1
	}
	return 0
}
