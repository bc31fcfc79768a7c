package shoalredis_test

import (
	"errors"
	"log/slog"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/shoalredis"
	"github.com/shoalcache/shoal/shoaltest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// pipes is a listener in memory. Its connections buffer nothing, so a server that waited
// for a client to read would be found out at once.
type pipes struct {
	addr   net.Addr
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func listen(ip string, port int) *pipes {
	return &pipes{addr: &net.TCPAddr{IP: net.ParseIP(ip), Port: port}, conns: make(chan net.Conn), closed: make(chan struct{})}
}

func (p *pipes) Addr() net.Addr { return p.addr }

func (p *pipes) Close() error {
	p.once.Do(func() { close(p.closed) })
	return nil
}

func (p *pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-p.conns:
		return conn, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p *pipes) dial() net.Conn {
	client, server := net.Pipe()
	p.conns <- server
	return client
}

type endpoint struct {
	*shoalredis.Server
	t        *testing.T
	listener *pipes
	served   chan error
}

func open(t *testing.T, n *shoal.Node, cfg shoalredis.Config) *endpoint {
	s, err := shoalredis.NewServer(n, cfg)
	require.NoError(t, err)
	e := &endpoint{s, t, listen("127.0.0.1", 6379), make(chan error, 1)}
	go func() { e.served <- s.Serve(e.listener) }()
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	return e
}

// alone runs a test in fake time, on a cluster of one.
func alone(t *testing.T, cfg shoalredis.Config, test func(t *testing.T, n *shoal.Node, e *endpoint)) {
	synctest.Test(t, func(t *testing.T) {
		n := loneNode(t)
		require.NoError(t, n.Start(t.Context()))
		test(t, n, open(t, n, cfg))
	})
}

func loneNode(t *testing.T) *shoal.Node {
	n, err := shoal.New(shoal.Config{Logger: quiet()})
	require.NoError(t, err)
	t.Cleanup(func() { _ = n.Close() })
	return n
}

// trio runs a test in fake time, on three nodes whose endpoints are node-0:6379 and so on.
func trio(t *testing.T, cfg shoalredis.Config, test func(t *testing.T, c *shoaltest.Cluster, e []*endpoint)) {
	synctest.Test(t, func(t *testing.T) {
		c := shoaltest.New(t, 3)
		var all []*endpoint
		for _, n := range c.Nodes() {
			cfg.Advertise = n.Name() + ":6379"
			all = append(all, open(t, n, cfg))
		}
		c.WaitSettled()
		settle()
		test(t, c, all)
	})
}

// settle lets all that is on its way arrive.
func settle() {
	time.Sleep(100 * time.Millisecond)
	synctest.Wait()
}

// keyOn returns a key that a node owns.
func keyOn(c *shoaltest.Cluster, node int) string {
	key := "k"
	for c.Node(node).Locate(key).Owner != c.Node(node).Name() {
		key += "x"
	}
	return key
}

type client struct {
	*resp.Client
	t *testing.T
}

func (e *endpoint) connect(first ...string) *client {
	c := &client{resp.NewClient(e.listener.dial(), time.Hour), e.t}
	e.t.Cleanup(func() { _ = c.Close() })
	for _, line := range first {
		_, err := c.Do(strings.Fields(line)...)
		require.NoError(e.t, err, line)
	}
	return c
}

func (c *client) send(lines ...string) {
	c.t.Helper()
	for _, line := range lines {
		c.Send(strings.Fields(line)...)
	}
	require.NoError(c.t, c.Flush())
}

func (c *client) write(raw string) {
	c.t.Helper()
	_, err := c.Conn().Write([]byte(raw))
	require.NoError(c.t, err)
}

func (c *client) next() string {
	c.t.Helper()
	v, err := c.Receive()
	require.NoError(c.t, err)
	return v.String()
}

func (c *client) ask(line string) string {
	c.t.Helper()
	c.send(line)
	return c.next()
}

// says sends commands in turn. Each is followed by its reply, which may end in "...".
func (c *client) says(dialogue ...string) {
	c.t.Helper()
	for i := 0; i < len(dialogue); i += 2 {
		c.send(dialogue[i])
		c.hears(dialogue[i+1])
	}
}

func (c *client) hears(replies ...string) {
	c.t.Helper()
	for _, want := range replies {
		got := c.next()
		if start, ok := strings.CutSuffix(want, "..."); !ok || !strings.HasPrefix(got, start) {
			require.Equal(c.t, want, got)
		}
	}
}

func (c *client) hearsNothing() {
	c.t.Helper()
	require.NoError(c.t, c.Conn().SetReadDeadline(time.Now().Add(time.Second)))
	n, err := c.Conn().Read(make([]byte, 1))
	require.Zero(c.t, n+c.In.Buffered())
	require.ErrorIs(c.t, err, os.ErrDeadlineExceeded)
}

// isDropped fails unless the connection ends with no further reply.
func (c *client) isDropped() {
	c.t.Helper()
	v, err := c.Receive()
	require.Error(c.t, err, "%.100s", v.String())
	require.False(c.t, errors.Is(err, os.ErrDeadlineExceeded))
}

// figure returns a field of INFO.
func (c *client) figure(name string) string {
	c.t.Helper()
	_, rest, _ := strings.Cut(c.ask("info all"), "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

func quiet() *slog.Logger { return slog.New(slog.DiscardHandler) }
