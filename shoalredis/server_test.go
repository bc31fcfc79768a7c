package shoalredis_test

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/shoalredis"
)

func TestABadConfigNamesItsField(t *testing.T) {
	n := loneNode(t)
	for field, cfg := range map[string]shoalredis.Config{
		"ReadOnlyPassword": {Password: "a", ReadOnlyPassword: "a"},
		"TLS":              {TLS: &tls.Config{}},
		"MaxClients":       {MaxClients: -1},
		"MaxRequestBytes":  {MaxRequestBytes: 1 << 30},
		"MaxBufferBytes":   {MaxRequestBytes: 8 << 20, MaxBufferBytes: 8 << 20},
		"ScriptTimeout":    {ScriptTimeout: 5},
		"ScriptMemory":     {ScriptMemory: -1},
		"Advertise":        {Advertise: "host"},
		"KeyspaceEvents":   {KeyspaceEvents: "all"},
		"MaxBytes":         {Cache: shoal.CacheConfig{MaxBytes: -1}},
	} {
		_, err := shoalredis.NewServer(n, cfg)
		assert.ErrorContains(t, err, "Config."+field)
	}
	_, err := shoalredis.NewServer(nil, shoalredis.Config{})
	assert.ErrorContains(t, err, "needs a node")
}

func TestBeyondLoopbackItNeedsAPasswordOrInsecure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		serve := func(cfg shoalredis.Config, ip string) error {
			s, err := shoalredis.NewServer(loneNode(t), cfg)
			require.NoError(t, err)
			time.AfterFunc(time.Second, func() { _ = s.Close() })
			return s.Serve(listen(ip, 6379))
		}
		for _, ip := range []string{"0.0.0.0", "::", "192.0.2.1", ""} {
			assert.ErrorContains(t, serve(shoalredis.Config{}, ip), "set Config.Password", ip)
			assert.NoError(t, serve(shoalredis.Config{Insecure: true}, ip))
			assert.NoError(t, serve(shoalredis.Config{Password: "p"}, ip))
		}
		assert.NoError(t, serve(shoalredis.Config{}, "::1"))
		time.Sleep(time.Second)
	})
}

func TestPasswordsDecideWhatAClientMayDo(t *testing.T) {
	alone(t, shoalredis.Config{Password: "all", ReadOnlyPassword: "look"}, func(_ *testing.T, _ *shoal.Node, e *endpoint) {
		c := e.connect()
		c.says("get k", "NOAUTH...", "hello 3", "NOAUTH...", "auth wrong", "WRONGPASS...", "auth readonly all", "WRONGPASS...",
			"hello 3 auth default all", "[server redis version 7.0.15 proto 3...", "set k v", "OK", "acl whoami", "default",
			"auth look", "OK", "acl whoami", "readonly", "get k", "v")
		for _, line := range []string{"set k w", "flushall", "publish a b", "config set maxclients 1", "client kill id 1", "monitor", "blpop l 0", "getdel k"} {
			c.says(line, "NOPERM...")
		}
		c.says("multi", "OK", "del k", "NOPERM...", "exec", "EXECABORT...", "get k", "v", "reset", "RESET", "get k", "NOAUTH...")

		c.write("*11\r\n")
		c.hears("ERR Protocol error: unauthenticated multibulk length")
		c.isDropped()

		idle, member := e.connect(), e.connect("auth all")
		idle.isDropped()
		member.says("ping", "PONG")
	})
}

func TestRealSocketsCarryLongPipelinesWithAndWithoutTLS(t *testing.T) {
	public, private, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	require.NoError(t, err)
	leaf, err := x509.ParseCertificate(der)
	require.NoError(t, err)
	roots := x509.NewCertPool()
	roots.AddCert(leaf)

	n := loneNode(t)
	require.NoError(t, n.Start(t.Context()))
	for _, secure := range []*tls.Config{nil, {RootCAs: roots, Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}}} {
		s, err := shoalredis.NewServer(n, shoalredis.Config{TLS: secure, Password: "p"})
		require.NoError(t, err)
		l, err := net.Listen("tcp", "127.0.0.1:0")
		require.NoError(t, err)
		served := make(chan error)
		go func() { served <- s.Serve(l) }()
		raw, err := resp.Dial(t.Context(), l.Addr().String(), resp.Options{TLS: secure, Password: "p", Timeout: time.Minute})
		require.NoError(t, err)
		c := &client{raw, t}

		const count = 300 // past what sockets hold, both ways
		text := func(i int) string { return strings.Repeat(string(rune('a'+i%26)), 50_000+i) }
		for i := range count {
			c.Send("echo", text(i))
		}
		c.send("blpop nothing 0.01", "quit", "ping")
		for i := range count {
			require.True(t, c.next() == text(i), i)
		}
		c.hears("(nil)", "OK")
		c.isDropped()
		require.NoError(t, c.Close())
		require.NoError(t, s.Shutdown(t.Context()))
		require.NoError(t, <-served)
	}
}

func TestABrowsersRequestRunsNoCommand(t *testing.T) {
	alone(t, shoalredis.Config{}, func(_ *testing.T, _ *shoal.Node, e *endpoint) {
		for _, head := range []string{"POST / HTTP/1.1\r\n", "Host: localhost\r\n"} {
			c := e.connect()
			c.write(head + "\r\nSET k v\r\n")
			c.isDropped()
		}
		c := e.connect()
		c.write("\r\nexists \"k\"\r\n")
		c.hears("0")
	})
}

// faulty stands for any fault that is met while serving one client.
type faulty struct{ net.Conn }

func (faulty) Read([]byte) (int, error) { panic("fault") }

func TestAPanicEndsOnlyItsConnection(t *testing.T) {
	alone(t, shoalredis.Config{}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		near, far := net.Pipe()
		e.listener.conns <- faulty{far}
		(&client{resp.NewClient(near, time.Hour), t}).isDropped()
		synctest.Wait()
		assert.Equal(t, "1", e.connect().figure("connected_clients"))
	})
}

func TestShutdownLetsClientsFinish(t *testing.T) {
	alone(t, shoalredis.Config{}, func(t *testing.T, n *shoal.Node, e *endpoint) {
		idle, subscriber, blocked, midway, queuing := e.connect(), e.connect("subscribe news"), e.connect(), e.connect(), e.connect("multi", "incr n")
		blocked.send("blpop list 0", "set never 1")
		midway.write("*2\r\n$4\r\necho\r\n$5\r\nhel")
		settle()
		done := make(chan error, 1)
		go func() { done <- e.Shutdown(t.Context()) }()
		require.NoError(t, <-e.served)
		idle.isDropped()
		subscriber.isDropped()
		blocked.isDropped()

		time.Sleep(time.Minute)
		require.Empty(t, done)
		midway.write("lo\r\n")
		midway.hears("hello")
		midway.isDropped()
		queuing.says("exec", "[1]")
		queuing.isDropped()
		require.NoError(t, <-done)
		open(t, n, shoalredis.Config{}).connect().says("mget n never", "[1 (nil)]")
	})
}

func TestShutdownGivesUpWithItsContext(t *testing.T) {
	alone(t, shoalredis.Config{}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		c := e.connect("multi")
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.ErrorIs(t, e.Shutdown(ctx), context.DeadlineExceeded)
		c.isDropped()
		require.NoError(t, e.Serve(listen("127.0.0.1", 1)))
	})
}

func TestTheServerFollowsItsNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := loneNode(t)
		e := open(t, n, shoalredis.Config{})
		c := e.connect()
		c.says("get k", "LOADING...", "cluster nodes", "LOADING...")
		assert.Equal(t, "1", c.figure("loading"))
		require.NoError(t, n.Start(t.Context()))
		c.says("get k", "(nil)", "client tracking on", "OK", "multi", "OK")
		subscriber := e.connect("subscribe news")

		require.NoError(t, n.Close())
		require.ErrorIs(t, <-e.served, shoal.ErrClosed)
		c.isDropped()
		subscriber.isDropped()
	})
}

func TestABlockedClientIsAnsweredUnblockedOrForgotten(t *testing.T) {
	alone(t, shoalredis.Config{}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		c, other := e.connect(), e.connect()
		id := c.ask("client id")
		c.send("set k v", "blpop list 0")
		c.hears("OK")
		c.send("echo " + strings.Repeat("x", 10_000)) // which must not overwrite the arguments
		settle()
		assert.Equal(t, "1", other.figure("blocked_clients"))
		other.says("rpush list a", "1")
		c.hears("[list a]", "xxx...")

		for how, reply := range map[string]string{"timeout": "(nil)", "error": "UNBLOCKED..."} {
			c.send("blpop list 0")
			settle()
			other.says("client unblock "+id+" "+how, "1")
			c.hears(reply)
		}
		other.says("client unblock "+id, "0", "slowlog len", "0")

		c.send("blpop list 0")
		settle()
		require.NoError(t, c.Close())
		settle()
		assert.Equal(t, "0", other.figure("blocked_clients"))
		other.says("rpush list b", "1")
		settle()
		other.says("llen list", "1")
	})
}
