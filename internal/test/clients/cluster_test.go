// Package clients_test runs Redis's own clients and tools against shoal, over loopback.
package clients_test

import (
	"context"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/addon"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/shoalredis"
)

const patience = time.Minute

type member struct {
	node   *shoal.Node
	server *shoalredis.Server
}

type cluster struct {
	t       *testing.T
	cfg     shoalredis.Config
	members []member
	addrs   []string // of the endpoints, which stay the same through a deploy
	turn    atomic.Int64
}

func newCluster(t *testing.T, size int, cfg shoalredis.Config) *cluster {
	c := &cluster{t: t, cfg: cfg, members: make([]member, size), addrs: make([]string, size)}
	for i := range size {
		var seeds []string
		if i > 0 {
			seeds = append(seeds, c.members[0].node.Addr())
		}
		c.addrs[i] = c.start(i, "127.0.0.1:0", seeds...)
	}
	c.settle()
	return c
}

func (c *cluster) start(i int, addr string, seeds ...string) string {
	n, err := shoal.New(shoal.Config{
		Addr: "127.0.0.1:0", Seeds: seeds, FailAfter: 10 * time.Second, Timeout: patience, Logger: slog.New(slog.DiscardHandler),
	})
	require.NoError(c.t, err)
	s, err := shoalredis.NewServer(n, c.cfg)
	require.NoError(c.t, err)
	var serving sync.WaitGroup
	c.t.Cleanup(func() {
		assert.NoError(c.t, s.Close())
		serving.Wait()
		assert.NoError(c.t, n.Close())
	})
	var l net.Listener
	require.Eventually(c.t, func() bool { // another socket may have the port for a moment
		l, err = net.Listen("tcp", addr)
		return err == nil
	}, patience, 10*time.Millisecond)
	serving.Go(func() { assert.NoError(c.t, s.Serve(l)) })
	require.NoError(c.t, n.Start(c.t.Context()))
	c.members[i] = member{n, s}
	return l.Addr().String()
}

// settle waits until the slots are placed, and every endpoint knows the others.
func (c *cluster) settle() {
	require.NoError(c.t, c.members[0].node.WaitSettled(c.t.Context()))
	for _, addr := range c.addrs {
		client := connect(c.t, addr)
		require.Eventually(c.t, func() bool {
			shards, err := client.Do("cluster", "shards")
			return err == nil && len(shards.Elems) == len(c.addrs)
		}, patience, 10*time.Millisecond)
		require.NoError(c.t, client.Close())
	}
}

// deploy replaces each member in turn, and calls between while it is away and once it is back. A
// member that has given up its slots serves on until leaving returns.
func (c *cluster) deploy(leaving func(addr string), between func()) {
	for i, old := range c.members {
		require.NoError(c.t, addon.Engine(old.node).HandOver(c.t.Context()))
		leaving(c.addrs[i])
		between()
		require.NoError(c.t, old.server.Shutdown(c.t.Context()))
		require.NoError(c.t, old.node.Shutdown(c.t.Context()))
		between()
		c.start(i, c.addrs[i], c.members[(i+1)%len(c.members)].node.Addr())
		c.settle()
		between()
	}
}

// balance dials as a load balancer would.
func (c *cluster) balance(ctx context.Context, network, _ string) (conn net.Conn, err error) {
	first := int(c.turn.Add(1))
	for i := range c.addrs {
		if conn, err = new(net.Dialer).DialContext(ctx, network, c.addrs[(first+i)%len(c.addrs)]); err == nil {
			break
		}
	}
	return conn, err
}

func connect(t *testing.T, addr string) *resp.Client {
	client, err := resp.Dial(t.Context(), addr, resp.Options{Timeout: patience})
	require.NoError(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func needTool(t *testing.T, name string) {
	if _, err := exec.LookPath(name); err != nil && os.Getenv("CI") != "" {
		t.Fatal(err)
	} else if err != nil {
		t.Skipf("this test needs Redis 7.0: put its %s on the PATH", name)
	}
}
