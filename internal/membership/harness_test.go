package membership_test

import (
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal/internal/membership"
	"github.com/shoalcache/shoal/internal/memnet"
	"github.com/shoalcache/shoal/internal/port"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const failAfter = 2 * time.Second

// world is a network in a bubble. The node with id i lives at 10.0.0.i.
type world struct {
	*memnet.Net
	t     *testing.T
	hosts map[byte]*memnet.Host
}

func bubble(t *testing.T, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		test(t, &world{Net: memnet.New(1), t: t, hosts: make(map[byte]*memnet.Host)})
	})
}

func ip(i byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, i}) }

func (w *world) host(i byte) *memnet.Host {
	if w.hosts[i] == nil {
		w.hosts[i] = w.Host(ip(i).String())
	}
	return w.hosts[i]
}

type node struct {
	*membership.Swim
	id   uint64
	proc *memnet.Process
	port *port.Port

	mu    sync.Mutex
	lines []string
	found map[uint64]netip.AddrPort
}

func (n *node) Write(line []byte) (int, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.lines = append(n.lines, string(line))
	return len(line), nil
}

func (n *node) log() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(n.lines)
}

func (n *node) reported() map[uint64]netip.AddrPort {
	n.mu.Lock()
	defer n.mu.Unlock()
	return maps.Clone(n.found)
}

// start runs a node whose seeds are separated by commas.
func (w *world) start(i byte, seeds string, tweaks ...func(*membership.Config)) *node {
	w.t.Helper()
	n, err := w.try(w.t.Context(), i, seeds, tweaks...)
	require.NoError(w.t, err)
	return n
}

func (w *world) try(ctx context.Context, i byte, seeds string, tweaks ...func(*membership.Config)) (*node, error) {
	n := &node{proc: w.host(i).Process(), found: make(map[uint64]netip.AddrPort)}
	var err error
	n.port, err = port.Open(w.t.Context(), n.proc, ":7946", "")
	require.NoError(w.t, err)
	w.t.Cleanup(func() {
		if n.Swim != nil {
			n.Close()
		}
		assert.NoError(w.t, n.port.Close())
		synctest.Wait()
		n.proc.Thaw()
		assert.Zero(w.t, n.proc.Sockets(), "sockets left open")
	})
	cfg := membership.Config{
		Cluster: "test", ID: uint64(i), Seeds: strings.Split(seeds, ","), FailAfter: failAfter,
		Network: n.proc, Port: n.port, Logger: slog.New(slog.NewTextHandler(n, nil)),
		Found: func(id uint64, addr netip.AddrPort) {
			n.mu.Lock()
			defer n.mu.Unlock()
			n.found[id] = addr
		},
	}
	for _, tweak := range tweaks {
		tweak(&cfg)
	}
	n.id = cfg.ID
	n.Swim, err = membership.Start(ctx, cfg)
	return n, err
}

// agree waits until each node knows exactly the others.
func (w *world) agree(within time.Duration, nodes ...*node) {
	w.t.Helper()
	deadline := time.Now().Add(within)
	for _, n := range nodes {
		want := make(map[uint64]netip.AddrPort)
		for _, other := range nodes {
			if other != n {
				want[other.id] = other.port.Addr()
			}
		}
		for synctest.Wait(); !maps.Equal(want, n.Known()) && time.Now().Before(deadline); {
			time.Sleep(50 * time.Millisecond)
		}
		require.Equal(w.t, want, n.Known(), "node %d", n.id)
	}
}

func took(f func()) time.Duration {
	start := time.Now()
	f()
	return time.Since(start)
}

func keys(letters ...string) func(*membership.Config) {
	return func(cfg *membership.Config) {
		for _, letter := range letters {
			cfg.Keys = append(cfg.Keys, []byte(strings.Repeat(letter, 32)))
		}
	}
}
