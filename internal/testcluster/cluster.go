// Package testcluster runs real nodes on an in-memory network. It is the
// machinery behind shoaltest, with the further controls that the project's own
// tests need: the network itself, shared hosts, wall clocks, and errors that
// are returned instead of failing the test.
//
// Nodes are numbered from 0 in the order they were added. A number that was
// never given out panics.
package testcluster

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/memnet"
)

// Port is where the first node of a host listens. Further ones count up from it.
const Port = 7946

// Options describe a cluster. The zero value is usable.
type Options struct {
	// Seed decides which packets the network loses.
	Seed uint64
	// NodesPerHost is how many consecutive nodes share a host; default 1.
	NodesPerHost int
	// Config may change a node's settings before each of its starts. They come
	// with Name, Addr, Insecure, a silent Logger and every node's address in Seeds.
	Config func(i int, cfg *shoal.Config)
	// Setup runs between shoal.New and Start, at each start.
	Setup func(i int, n *shoal.Node)
	// FS gives the file system for a node's Config.Dir, at each start. The
	// default is the real one.
	FS func(i int) disk.FS

	// These are set for a cluster that is one of several Regions.
	net    *memnet.Net
	subnet int
}

// Cluster is a set of nodes. Its methods are safe for concurrent use.
type Cluster struct {
	// Net takes the faults. [Cluster.Host] gives it a node's host.
	Net  *memnet.Net
	opts Options

	// mu is never held across a call into a node or into a test's function.
	mu      sync.Mutex
	members []*member
	hosts   []*memnet.Host // those that the cluster made
	closed  bool
}

// member is a node's place in the cluster, which lasts across its restarts.
type member struct {
	host *memnet.Host
	addr netip.AddrPort
	skew atomic.Int64  // of its wall clock
	turn chan struct{} // held by the one Start or Restart under way
	run  *run          // the latest, or nil; guarded by Cluster.mu
}

// New returns a cluster with no nodes. It must be closed.
func New(opts Options) *Cluster {
	opts.NodesPerHost = max(opts.NodesPerHost, 1)
	if opts.net == nil {
		opts.net = memnet.New(opts.Seed)
	}
	return &Cluster{Net: opts.net, opts: opts}
}

// Grow adds n nodes, one after another, and waits until the cluster is settled.
func (c *Cluster) Grow(ctx context.Context, n int) error {
	for range n {
		// Joins in the middle of moves can leave some pairs of nodes with no slot in
		// common, and tests look for keys by their holders.
		if c.Len() >= 3 {
			if err := c.WaitSettled(ctx); err != nil {
				return err
			}
		}
		if _, err := c.Add(ctx); err != nil {
			return err
		}
	}
	return c.WaitSettled(ctx)
}

// Add starts a new node, and returns its number even if the start fails.
func (c *Cluster) Add(ctx context.Context, tweaks ...func(*shoal.Config)) (int, error) {
	i := c.Place(nil)
	return i, c.Start(ctx, i, tweaks...)
}

// Place gives a new node its number and address, and leaves it to
// [Cluster.Start]. With a nil host the cluster chooses one, in 10.0.0.0/16 unless it
// is one of several regions.
func (c *Cluster) Place(host *memnet.Host) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	i := len(c.members)
	if host == nil {
		h := i / c.opts.NodesPerHost
		for n := len(c.hosts); n <= h; n++ {
			c.hosts = append(c.hosts, c.Net.Host(fmt.Sprintf("10.%d.%d.%d", c.opts.subnet, n/250, n%250+1)))
		}
		host = c.hosts[h]
	}
	port := uint16(Port)
	for _, m := range c.members {
		if m.host == host {
			port++
		}
	}
	c.members = append(c.members, &member{
		host: host,
		addr: netip.AddrPortFrom(host.IP(), port),
		turn: make(chan struct{}, 1),
	})
	return i
}

// lookup returns node i's place, and its latest run or nil.
func (c *Cluster) lookup(i int) (*member, *run) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i < 0 || i >= len(c.members) {
		panic(fmt.Sprintf("shoaltest: there is no node %d; the cluster has had %d, numbered from 0", i, len(c.members)))
	}
	return c.members[i], c.members[i].run
}

// Len returns how many numbers have been given out.
func (c *Cluster) Len() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.members)
}

// Node returns the latest node to run as number i, even if it has stopped. It
// is nil before the first start.
func (c *Cluster) Node(i int) *shoal.Node {
	if _, r := c.lookup(i); r != nil {
		return r.node
	}
	return nil
}

// Live returns the numbers of the nodes that have started, and are neither
// paused, stopping nor stopped.
func (c *Cluster) Live() []int {
	numbers, _ := c.live()
	return numbers
}

// Nodes returns the nodes that [Cluster.Live] numbers.
func (c *Cluster) Nodes() []*shoal.Node {
	_, nodes := c.live()
	return nodes
}

func (c *Cluster) live() (numbers []int, nodes []*shoal.Node) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, m := range c.members {
		if r := m.run; r != nil && r.started && !r.paused && !r.leaving && !r.killed {
			numbers, nodes = append(numbers, i), append(nodes, r.node)
		}
	}
	return numbers, nodes
}

// Host returns the host of node i.
func (c *Cluster) Host(i int) *memnet.Host {
	m, _ := c.lookup(i)
	return m.host
}

// Addr returns the address that node i is given unless a test changes it.
func (c *Cluster) Addr(i int) string {
	m, _ := c.lookup(i)
	return m.addr.String()
}

// Process returns the process of the latest node to run as number i, or nil.
func (c *Cluster) Process(i int) *memnet.Process {
	if _, r := c.lookup(i); r != nil {
		return r.proc
	}
	return nil
}

// SetSkew puts node i's wall clock ahead of the true time by d, from now on and
// across restarts. Its monotonic clock is untouched.
func (c *Cluster) SetSkew(i int, d time.Duration) {
	m, _ := c.lookup(i)
	m.skew.Store(int64(d))
}

func (m *member) wall() time.Time {
	return time.Now().Round(0).Add(time.Duration(m.skew.Load()))
}

// Hosts returns the host of each node.
func (c *Cluster) Hosts() (hosts []*memnet.Host) {
	for i := range c.Len() {
		hosts = append(hosts, c.Host(i))
	}
	return hosts
}

// Partition cuts both directions between the hosts of different groups of nodes.
func (c *Cluster) Partition(groups ...[]int) {
	hosts := make([][]*memnet.Host, len(groups))
	for g, group := range groups {
		for _, i := range group {
			hosts[g] = append(hosts[g], c.Host(i))
		}
	}
	c.Net.Partition(hosts...)
}
