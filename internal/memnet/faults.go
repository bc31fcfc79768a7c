package memnet

import "time"

// faults is what is wrong with a path.
type faults struct {
	cut   bool
	shut  bool // the sender is told of the cut
	delay time.Duration
	rate  int     // bytes a second; 0: no limit
	loss  float64 // share of UDP packets
}

// path is the way from one host to another, in that direction only.
type path struct {
	faults
	readers map[*conn]struct{} // the open connections at its far end
}

func (n *Net) path(from, to *Host) *path {
	key := [2]*Host{from, to}
	p := n.paths[key]
	if p == nil {
		p = &path{readers: make(map[*conn]struct{})}
		n.paths[key] = p
	}
	return p
}

// set changes the faults. Bytes still in flight set out again under the new
// ones, so lifting a throttle takes effect at once.
func (p *path) set(f faults) {
	p.loss = f.loss
	if p.faults == f {
		return
	}
	for c := range p.readers {
		c.in.advance()
	}
	p.faults = f
	for c := range p.readers {
		c.in.resend()
		c.out.Broadcast() // a blocked writer may be waiting for the peer's close
	}
}

func (n *Net) alter(from, to *Host, change func(*faults)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	p := n.path(from, to)
	f := p.faults
	change(&f)
	p.set(f)
	n.changed.Broadcast()
}

// Cut silences one direction. Packets are lost, dials either way hang, and the
// bytes of a stream are held until the cut is mended.
func (n *Net) Cut(from, to *Host) { n.alter(from, to, func(f *faults) { f.cut = true }) }

// Mend undoes one Cut.
func (n *Net) Mend(from, to *Host) { n.alter(from, to, func(f *faults) { f.cut = false }) }

// Partition cuts both directions between hosts of different groups, all at
// one instant.
func (n *Net) Partition(groups ...[]*Host) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for i, group := range groups {
		for _, other := range groups[:i] {
			for _, a := range group {
				for _, b := range other {
					n.path(a, b).sever()
					n.path(b, a).sever()
				}
			}
		}
	}
}

func (p *path) sever() {
	f := p.faults
	f.cut = true
	p.set(f)
}

// Delay makes everything in one direction arrive d later.
func (n *Net) Delay(from, to *Host, d time.Duration) {
	n.alter(from, to, func(f *faults) { f.delay = max(d, 0) })
}

// Throttle limits each stream in one direction. Zero lifts the limit.
func (n *Net) Throttle(from, to *Host, bytesPerSecond int) {
	n.alter(from, to, func(f *faults) { f.rate = max(bytesPerSecond, 0) })
}

// Drop loses a share, from 0 to 1, of the UDP packets in one direction.
func (n *Net) Drop(from, to *Host, share float64) {
	n.alter(from, to, func(f *faults) { f.loss = share })
}

// DropPackets loses a share, from 0 to 1, of all UDP packets.
func (n *Net) DropPackets(share float64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.loss = share
}

// Reset breaks every connection between two hosts, at both ends at once.
// Unread bytes are lost. New connections work.
func (n *Net) Reset(a, b *Host) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, p := range [...]*path{n.path(a, b), n.path(b, a)} {
		for c := range p.readers {
			c.reset()
		}
	}
}

// Reject is a Cut by a firewall that answers, until Heal. The connections of from
// are reset and its dials refused, so to it the other host's processes seem to
// have crashed. They themselves only hear silence.
func (n *Net) Reject(from, to *Host) {
	n.alter(from, to, func(f *faults) {
		f.cut, f.shut = true, true
		for c := range n.path(to, from).readers {
			c.in.reset()
			c.out.Broadcast()
		}
	})
}

// Tap shows see every packet and every write to a stream. It is called with the
// network locked, and must neither use the network nor keep the bytes.
func (n *Net) Tap(see func([]byte)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.tap = see
}

// Heal ends every cut, firewall, delay, throttle and loss. Frozen processes stay frozen.
func (n *Net) Heal() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.loss = 0
	for _, p := range n.paths {
		p.set(faults{})
	}
	n.changed.Broadcast()
}

// HealAmong is Heal for the paths between some hosts. It ends DropPackets too.
func (n *Net) HealAmong(hosts ...*Host) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.loss = 0
	for _, from := range hosts {
		for _, to := range hosts {
			n.path(from, to).set(faults{})
		}
	}
	n.changed.Broadcast()
}
