package membership

import (
	"context"
	"maps"
	"net/netip"
	"strconv"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
)

func nodeName(id uint64) string { return strconv.FormatUint(id, 16) }

// identify reads the boot id and address of a node, if it has sound ones.
func identify(n *memberlist.Node) (id uint64, addr netip.AddrPort, ok bool) {
	id, err := strconv.ParseUint(n.Name, 16, 64)
	ip, ok := netip.AddrFromSlice(n.Addr)
	ok = ok && err == nil && id != 0 && n.Name == nodeName(id) && n.Port != 0 && !ip.Unmap().IsUnspecified()
	return id, netip.AddrPortFrom(ip.Unmap(), n.Port), ok
}

// members copies memberlist's table, which cannot be read without a race, from
// its events. They arrive under its lock, so nothing here may block.
type members struct {
	ctx   context.Context
	self  uint64
	found func(uint64, netip.AddrPort)

	mu      sync.Mutex
	known   map[uint64]netip.AddrPort
	at      map[netip.AddrPort]int // a restart leaves two members at one address
	aliases map[netip.AddrPort]alias
	since   time.Time // the start, or the latest loss of a member
}

func newMembers(ctx context.Context, self uint64, found func(uint64, netip.AddrPort)) *members {
	return &members{
		ctx: ctx, self: self, found: found, since: time.Now(),
		known:   make(map[uint64]netip.AddrPort),
		at:      make(map[netip.AddrPort]int),
		aliases: make(map[netip.AddrPort]alias),
	}
}

func (m *members) NotifyJoin(n *memberlist.Node) {
	id, addr, ok := identify(n)
	if !ok || id == m.self {
		return
	}
	m.mu.Lock()
	m.forget(id)
	m.known[id] = addr
	m.at[addr]++
	m.mu.Unlock()
	m.report(id, addr)
}

func (m *members) report(id uint64, addr netip.AddrPort) {
	if m.found != nil && m.ctx.Err() == nil {
		m.found(id, addr)
	}
}

func (m *members) NotifyLeave(n *memberlist.Node) {
	if id, _, ok := identify(n); ok {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.forget(id)
	}
}

// NotifyUpdate has nothing to do, as nodes carry no metadata.
func (m *members) NotifyUpdate(*memberlist.Node) {}

func (m *members) forget(id uint64) {
	addr, ok := m.known[id]
	if !ok {
		return
	}
	delete(m.known, id)
	clear(m.aliases) // any may have been its
	m.since = time.Now()
	if m.at[addr]--; m.at[addr] == 0 {
		delete(m.at, addr)
	}
}

func (m *members) snapshot() map[uint64]netip.AddrPort {
	m.mu.Lock()
	defer m.mu.Unlock()
	return maps.Clone(m.known)
}

func (m *members) has(addr netip.AddrPort) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.at[addr] > 0
}

func (m *members) alone() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.known) == 0
}

func (m *members) aloneFor() time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.known) > 0 {
		return 0
	}
	return time.Since(m.since)
}
