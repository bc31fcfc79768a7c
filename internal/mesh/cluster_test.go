package mesh

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/hook"
	"github.com/shoalcache/shoal/internal/memnet"
	"github.com/shoalcache/shoal/internal/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	failAfter = 2 * time.Second
	tick      = failAfter / 16
	atOnce    = 20 * time.Millisecond

	opGreet = firstEngineOp     // sent from Linked
	opSlow  = firstEngineOp + 1 // answered after slowReply

	slowReply = 200 * time.Millisecond
)

// cluster runs meshes on a network in memory, in fake time.
type cluster struct {
	*memnet.Net
	t     *testing.T
	hosts map[int]*memnet.Host
	nodes []*node
}

func simulate(t *testing.T, story func(c *cluster)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{Net: memnet.New(1), t: t, hosts: map[int]*memnet.Host{}}
		defer func() {
			for _, n := range c.nodes {
				n.Close()
				n.proc.Thaw()
				assert.Zero(t, n.proc.Sockets(), "sockets left open")
				assert.Empty(t, n.open, "sessions never Unlinked")
			}
		}()
		story(c)
	})
}

func addr(host int) string { return fmt.Sprintf("10.0.0.%d:7946", host) }

func (c *cluster) host(i int) *memnet.Host {
	if c.hosts[i] == nil {
		c.hosts[i] = c.Host(fmt.Sprintf("10.0.0.%d", i))
	}
	return c.hosts[i]
}

type option func(*Config)

func seeds(hosts ...int) option {
	return func(cfg *Config) {
		for _, h := range hosts {
			cfg.Seeds = append(cfg.Seeds, addr(h))
		}
	}
}

func quorum(n int) option      { return func(cfg *Config) { cfg.Quorum = n } }
func named(name string) option { return func(cfg *Config) { cfg.Self.Name = name } }
func withID(id ID) option      { return func(cfg *Config) { cfg.Self.ID = id } }

func (c *cluster) open(host int, options ...option) *node {
	c.t.Helper()
	n := &node{t: c.t, host: c.host(host), open: map[ID]*Session{}, greeted: map[*Session]bool{}}
	n.proc = n.host.Process()
	cfg := Config{
		Self:    Member{Name: fmt.Sprint("n", host), Born: int64(len(c.nodes) + 1)},
		Cluster: "test", Addr: addr(host), FailAfter: failAfter, Clock: clock.New(),
		Env:    hook.Env{Network: n.proc, Hold: n.proc.Hold},
		Logger: slog.New(slog.NewTextHandler(n, nil)),
	}
	for _, o := range options {
		o(&cfg)
	}
	var err error
	n.Mesh, err = Open(c.t.Context(), cfg, n)
	require.NoError(c.t, err)
	c.nodes = append(c.nodes, n)
	return n
}

func (c *cluster) start(host int, options ...option) *node {
	c.t.Helper()
	n := c.open(host, options...)
	require.NoError(c.t, n.Join(c.t.Context()))
	return n
}

// form starts a node on each of the hosts 1 to size.
func (c *cluster) form(size int, options ...option) (nodes []*node) {
	c.t.Helper()
	for i := 1; i <= size; i++ {
		nodes = append(nodes, c.start(i, append(options, seeds(1))...))
	}
	c.converge(time.Second, nodes...)
	return nodes
}

func (c *cluster) trio(options ...option) (x, y, z *node) {
	c.t.Helper()
	nodes := c.form(3, options...)
	return nodes[0], nodes[1], nodes[2]
}

// within fails the test unless cond comes true in limit, and says how long it took.
func (c *cluster) within(limit time.Duration, what string, cond func() bool) time.Duration {
	c.t.Helper()
	began := time.Now()
	for synctest.Wait(); !cond(); synctest.Wait() {
		require.Less(c.t, time.Since(began), limit, what)
		time.Sleep(min(limit/20, 10*time.Millisecond))
	}
	return time.Since(began)
}

// converge waits until the nodes see just each other, over confirmed links.
func (c *cluster) converge(limit time.Duration, nodes ...*node) {
	c.t.Helper()
	c.within(limit, "the nodes form one cluster", func() bool {
		for _, n := range nodes {
			if !n.sees(nodes...) {
				return false
			}
			for _, o := range nodes {
				if s := n.session(o); o != n && (s == nil || s.Confirmed() == 0) {
					return false
				}
			}
		}
		return true
	})
}

func (c *cluster) split(a, b []*node) {
	var sides [2][]*memnet.Host
	for i, side := range [][]*node{a, b} {
		for _, n := range side {
			sides[i] = append(sides[i], n.host)
		}
	}
	c.Partition(sides[:]...)
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// node stands in for the engine. In every test it checks what Events promises.
type node struct {
	*Mesh
	t    *testing.T
	host *memnet.Host
	proc *memnet.Process

	mu      sync.Mutex
	open    map[ID]*Session
	greeted map[*Session]bool
	links   int
	behind  clock.Time // what Confirmed was at the latest CatchUp
	last    []Member   // the view at the latest Changed
	dropped []ID
	log     strings.Builder
}

func (n *node) Linked(s *Session) Handler {
	n.mu.Lock()
	defer n.mu.Unlock()
	assert.Nil(n.t, n.open[s.Member.ID], "Linked twice in a row")
	assert.Contains(n.t, n.View(), s.Member, "Linked before the member is in the view")
	assert.Zero(n.t, s.Confirmed(), "a pong before Linked")
	n.open[s.Member.ID] = s
	n.links++
	_ = s.Notify(opGreet, nil)
	return handler{n, s}
}

func (n *node) Unlinked(s *Session) {
	n.mu.Lock()
	defer n.mu.Unlock()
	assert.True(n.t, n.open[s.Member.ID] == s, "Unlinked without Linked")
	assert.True(n.t, s.Confirmed() == 0 || n.greeted[s], "a pong without the greeting")
	delete(n.open, s.Member.ID)
}

func (*node) AskQuorum(context.Context, clock.Time, *Session) bool { return false }

func (n *node) Changed() {
	n.mu.Lock()
	defer n.mu.Unlock()
	view := n.View()
	for _, m := range n.last {
		if !slices.Contains(view, m) {
			n.dropped = append(n.dropped, m.ID)
		}
	}
	n.last = view
}

type handler struct {
	n *node
	s *Session
}

func (h handler) Request(_ wire.Op, _ []byte, r wire.Reply) {
	time.AfterFunc(slowReply, func() { r.Send(nil, "done") })
}

func (h handler) CatchUp() {
	h.n.mu.Lock()
	defer h.n.mu.Unlock()
	h.n.behind = h.s.Confirmed()
}

func (h handler) Notice(wire.Op, []byte) {
	h.n.mu.Lock()
	defer h.n.mu.Unlock()
	assert.Zero(h.n.t, h.s.Confirmed(), "a pong overtook what Linked sent")
	h.n.greeted[h.s] = true
}

func (n *node) Write(p []byte) (int, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.log.Write(p)
}

func (n *node) logged(text string) int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return strings.Count(n.log.String(), text)
}

func (n *node) id() ID { return n.Self().ID }

func (n *node) now() clock.Time { return n.cfg.Clock.Now() }

func (n *node) valid() bool { return n.now() < n.ValidUntil() }

func (n *node) await(limit time.Duration) error {
	return n.Await(context.Background(), n.now().Add(limit))
}

func (n *node) has(o *node) bool { return slices.Contains(n.View(), o.Self()) }

func (n *node) sees(nodes ...*node) bool {
	return len(n.View()) == len(nodes) && !slices.ContainsFunc(nodes, func(o *node) bool { return !n.has(o) })
}

func (n *node) session(with *node) *Session {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.open[with.id()]
}

func (n *node) linkCount() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.links
}

// drops lists the members that have ever left the view.
func (n *node) drops() []ID {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(n.dropped)
}

func (n *node) crash() {
	n.proc.Crash()
	n.Close()
}

func assertNoDrops(t *testing.T, nodes ...*node) {
	t.Helper()
	for _, n := range nodes {
		assert.Empty(t, n.drops(), "%s dropped a live member", n.Self().Name)
	}
}
