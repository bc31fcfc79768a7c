package oracle_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
	"github.com/shoalcache/shoal/shoalredis"
)

// reply is one as it was sent, with nothing left out.
type reply struct {
	mark  byte
	text  string
	null  bool
	elems []reply
}

func (r reply) String() string {
	if r.null {
		return fmt.Sprintf("%cnull", r.mark)
	} else if r.elems == nil {
		return fmt.Sprintf("%c%q", r.mark, r.text)
	}
	return fmt.Sprintf("%c%v", r.mark, r.elems)
}

func (r reply) failed() bool { return r.mark == '-' }

func (r reply) int() int64 {
	n, _ := strconv.ParseInt(r.text, 10, 64)
	return n
}

// client is a connection to either server.
type client struct {
	t    *testing.T
	conn net.Conn
	in   *bufio.Reader
}

func newClient(t *testing.T, conn net.Conn) *client {
	t.Cleanup(func() { _ = conn.Close() })
	return &client{t, conn, bufio.NewReader(conn)}
}

func dial(t *testing.T, addr net.Addr) *client {
	conn, err := net.Dial(addr.Network(), addr.String())
	require.NoError(t, err)
	return newClient(t, conn)
}

func (c *client) send(args ...string) {
	request := fmt.Appendf(nil, "*%d\r\n", len(args))
	for _, arg := range args {
		request = fmt.Appendf(request, "$%d\r\n%s\r\n", len(arg), arg)
	}
	require.NoError(c.t, c.conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err := c.conn.Write(request)
	require.NoError(c.t, err)
}

func (c *client) receive() (r reply, err error) {
	line, err := c.in.ReadString('\n')
	if err != nil {
		return r, err
	}
	r = reply{mark: line[0], text: strings.TrimSuffix(line[1:], "\r\n")}
	switch n := r.int(); {
	case r.mark == '_', n < 0 && (r.mark == '$' || r.mark == '*'):
		r.text, r.null = "", true
	case r.mark == '$' || r.mark == '=':
		data := make([]byte, n+2)
		_, err = io.ReadFull(c.in, data)
		r.text = string(data[:n])
	case strings.Contains("*~>%", line[:1]):
		r.text, r.elems = "", make([]reply, n*either[int64](r.mark == '%', 2, 1))
		for i := 0; i < len(r.elems) && err == nil; i++ {
			r.elems[i], err = c.receive()
		}
	}
	return r, err
}

func (c *client) read() reply {
	r, err := c.receive()
	require.NoError(c.t, err)
	return r
}

func (c *client) do(args ...string) reply {
	c.send(args...)
	r, err := c.receive()
	if err != nil {
		c.t.Fatalf("%q to %v: %v", args, c.conn.RemoteAddr(), err)
	}
	return r
}

// layout is a cluster, of which the first few nodes open an endpoint.
type layout struct {
	name             string
	nodes, endpoints int
}

var layouts = []layout{{"alone", 1, 1}, {"three nodes", 3, 3}, {"one endpoint for three", 3, 1}}

// start returns the cluster, whose first node serves l.
func (y layout) start(t *testing.T, l net.Listener) *rig.Cluster {
	c := rig.New(t, y.nodes, testcluster.Options{})
	for i := range y.endpoints {
		server, err := shoalredis.NewServer(c.Node(i), shoalredis.Config{Insecure: true})
		require.NoError(t, err)
		t.Cleanup(func() { _ = server.Close() })
		if i == 0 {
			go func() { _ = server.Serve(l) }()
		}
	}
	return c
}

// listen is start on loopback. It also returns a hash tag that each node owns, the last's first.
func (y layout) listen(t *testing.T) (addr net.Addr, tags []string) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	c := y.start(t, l)
	for i := range y.nodes {
		tags = append(tags, "{"+c.KeyOn(y.nodes-1-i, "t")+"}")
	}
	return l.Addr(), tags
}
