package membership

import (
	"net/netip"
	"time"
)

const (
	maxAliases   = 4096
	maxAliasRest = time.Hour
)

// alias is an address that answers although no member advertises it, such as a
// second record for a member or for this node. It is tried ever less often, but
// not dropped: it may pass to another node, or be a balancer's with many behind it.
type alias struct{ since, due time.Time }

// answered notes a successful exchange with addr, and reports whether it is an alias.
func (m *members) answered(addr netip.AddrPort) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.at[addr] > 0 {
		return false
	}
	now := time.Now()
	a, ok := m.aliases[addr]
	if !ok {
		if a.since = now; len(m.aliases) >= maxAliases {
			clear(m.aliases)
		}
	}
	a.due = now.Add(min(now.Sub(a.since), maxAliasRest))
	m.aliases[addr] = a
	return true
}

// covers reports whether an exchange with addr is unlikely to find anyone new.
func (m *members) covers(addr netip.AddrPort) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.at[addr] > 0 || time.Now().Before(m.aliases[addr].due)
}
