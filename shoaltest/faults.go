package shoaltest

import "time"

// Cut silences the network from one node to another, in that direction only.
// As with TCP, bytes sent meanwhile arrive after [Cluster.Heal] if the
// connection is still open, and no new connection can be made either way.
func (c *Cluster) Cut(from, to int) { c.inner.Net.Cut(c.inner.Host(from), c.inner.Host(to)) }

// Partition cuts both directions between nodes of different groups. It adds to
// earlier cuts, and leaves alone the nodes that are in no group.
func (c *Cluster) Partition(groups ...[]int) { c.inner.Partition(groups...) }

// Delay makes everything from one node to another arrive d later.
func (c *Cluster) Delay(from, to int, d time.Duration) {
	c.inner.Net.Delay(c.inner.Host(from), c.inner.Host(to), d)
}

// Throttle limits each connection's speed from one node to another. Zero lifts
// the limit.
func (c *Cluster) Throttle(from, to, bytesPerSecond int) {
	c.inner.Net.Throttle(c.inner.Host(from), c.inner.Host(to), bytesPerSecond)
}

// DropPackets loses a share, from 0 to 1, of all UDP packets. They carry only
// gossip, and connections are unaffected.
func (c *Cluster) DropPackets(share float64) { c.inner.Net.DropPackets(share) }

// ResetLinks breaks the connections between two nodes, losing the bytes on the
// way. The nodes may connect again at once.
func (c *Cluster) ResetLinks(a, b int) { c.inner.Net.Reset(c.inner.Host(a), c.inner.Host(b)) }

// Heal ends every cut, partition, delay, throttle and loss of packets, all of
// which otherwise outlast a restart. Paused nodes stay paused, and the links
// between [Regions] stay as they are.
func (c *Cluster) Heal() { c.inner.Net.HealAmong(c.inner.Hosts()...) }
