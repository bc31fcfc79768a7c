package port_test

import (
	"io"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal/internal/memnet"
	"github.com/shoalcache/shoal/internal/network"
	"github.com/shoalcache/shoal/internal/port"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func open(t *testing.T, n network.Network, addr string) *port.Port {
	t.Helper()
	p, err := port.Open(t.Context(), n, addr, "")
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, p.Close()) })
	return p
}

func say(t *testing.T, n network.Network, p *port.Port, words string) net.Conn {
	t.Helper()
	conn, err := n.Dial(t.Context(), p.Addr().String())
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	_, err = io.WriteString(conn, words)
	require.NoError(t, err)
	return conn
}

func TestStreamsAreRoutedWholeByTheirFirstByte(t *testing.T) {
	p := open(t, network.Host{}, "127.0.0.1:0")
	assert.Equal(t, p.Addr(), network.AddrPort(p.Packets().LocalAddr()))

	for words, streams := range map[string]<-chan net.Conn{"\xf4gossip": p.Gossip(), "link": p.Links()} {
		require.NoError(t, say(t, network.Host{}, p, words).Close())
		conn := <-streams
		got, err := io.ReadAll(conn)
		require.NoError(t, err)
		assert.Equal(t, words, string(got))
		_, err = conn.(syscall.Conn).SyscallConn()
		assert.NoError(t, err)
		assert.IsType(t, &net.TCPConn{}, conn.(interface{ Unwrap() net.Conn }).Unwrap())
		assert.NoError(t, conn.Close())
	}
}

func TestDeliveredStreamOutlivesDeadlineAndPort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		proc := memnet.New(1).Host().Process()
		p := open(t, proc, ":1")
		client := say(t, proc, p, "a")
		conn := <-p.Links()
		assert.NotImplements(t, (*syscall.Conn)(nil), conn)
		time.Sleep(time.Hour)
		require.NoError(t, p.Close())
		_, err := client.Write([]byte("b"))
		require.NoError(t, err)
		_, err = io.ReadFull(conn, make([]byte, 2))
		assert.NoError(t, err)
	})
}

func TestAdvertisedAddressIsOnePeersCanDial(t *testing.T) {
	for _, c := range []struct {
		ips                   []string
		addr, advertise, want string
	}{
		{nil, ":1", "", "127.0.0.1:1"},
		{[]string{"fe80::1", "2001:db8::1"}, "0.0.0.0:1", "", "[2001:db8::1]:1"},
		{[]string{"169.254.0.1", "fd00::1", "203.0.113.1"}, "[::]:1", "", "203.0.113.1:1"},
		{[]string{"203.0.113.1", "10.0.0.1", "10.0.0.2"}, ":1", "", "10.0.0.1:1"},
		{[]string{"10.0.0.1", "10.0.0.2"}, " 10.0.0.2:1\n", "", "10.0.0.2:1"},
		{[]string{"10.0.0.1"}, "localhost:1", "", "127.0.0.1:1"},
		{[]string{"10.0.0.8"}, "me:1", "", "10.0.0.8:1"},
		{[]string{"10.0.0.9"}, "10.0.0.9:1", "me", "10.0.0.9:1"},
		{[]string{"10.0.0.1"}, ":1", ":9", "10.0.0.1:9"},
		{nil, ":1", "me:9", "10.0.0.8:9"},
		{nil, ":1", "fd00::7", "[fd00::7]:1"},
		{nil, ":1", "[fd00::7]", "[fd00::7]:1"},
		{nil, ":1", "[fd00::7]:9", "[fd00::7]:9"},
	} {
		n := memnet.New(1)
		n.SetDNS("me", netip.MustParseAddr("10.0.0.8"), netip.MustParseAddr("10.0.0.9"))
		p, err := port.Open(t.Context(), n.Host(c.ips...).Process(), c.addr, c.advertise)
		require.NoError(t, err, c)
		assert.Equal(t, c.want, p.Addr().String(), c)
		assert.NoError(t, p.Close())
	}
}

type noAddrs struct{ network.Network }

func (noAddrs) Addrs() ([]netip.Addr, error) { return nil, nil }

func TestOpenNamesTheFieldAndLeavesNoSocket(t *testing.T) {
	n := memnet.New(1)
	n.SetDNS("localhost", netip.MustParseAddr("10.0.0.1"))
	host := n.Host("10.0.0.1")
	_, err := host.Process().Listen(t.Context(), ":2")
	require.NoError(t, err)
	_, err = host.Process().ListenPacket(t.Context(), ":3")
	require.NoError(t, err)

	for _, c := range []struct{ addr, advertise, want string }{
		{":1", "", "set Config.Advertise"},
		{":2", "", "Config.Addr.*choose another"},
		{":3", "", "Config.Addr.*UDP"},
		{"10.0.0.1", "", "Config.Addr.*no port"},
		{"10.0.0.2:1", "", "Config.Addr.*address of this host"},
		{"gone:1", "", "Config.Addr.*no such host"},
		{"localhost:1", "", "Config.Addr.*no usable address"},
		{":1", "0.0.0.0", "Config.Advertise.*cannot dial"},
		{":1", "gone", "Config.Advertise.*no such host"},
	} {
		proc := host.Process()
		_, err := port.Open(t.Context(), noAddrs{proc}, c.addr, c.advertise)
		require.Error(t, err, c)
		assert.Regexp(t, c.want, err.Error())
		assert.Zero(t, proc.Sockets(), c)
	}
}

func TestPortZeroSkipsANumberTakenForUDP(t *testing.T) {
	proc := memnet.New(1).Host().Process()
	last := open(t, proc, ":0").Addr()
	taken := netip.AddrPortFrom(last.Addr(), last.Port()+1)
	_, err := proc.ListenPacket(t.Context(), taken.String())
	require.NoError(t, err)
	assert.Equal(t, taken.Port()+1, open(t, proc, ":0").Addr().Port())
}

func TestIsLoopback(t *testing.T) {
	for addr, want := range map[string]bool{
		"127.0.0.9:0": true, "[::1]:1": true, "LocalHost:1": true,
		":1": false, "0.0.0.0:1": false, "10.0.0.1:1": false, "localhost.example:1": false,
	} {
		got, err := port.IsLoopback(addr)
		require.NoError(t, err)
		assert.Equal(t, want, got, addr)
	}
	_, err := port.IsLoopback("7946")
	assert.ErrorContains(t, err, "Config.Addr")
	assert.ErrorContains(t, port.CheckAdvertise("::"), "Config.Advertise")
}

func TestIdlersAreBoundedAndStarveNoPeer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memnet.New(1)
		server, peer, idler := n.Host("10.0.0.1").Process(), n.Host("10.0.0.2").Process(), n.Host("10.0.0.3").Process()
		p := open(t, server, ":1")

		slow := say(t, peer, p, "")
		for range 1000 {
			say(t, idler, p, "")
		}
		time.Sleep(time.Second)
		assert.LessOrEqual(t, server.Sockets(), 2+128)

		_, err := slow.Write([]byte("x"))
		require.NoError(t, err)
		say(t, idler, p, "x") // a peer may share the idlers' address
		for range 2 {
			select {
			case conn := <-p.Links():
				assert.NoError(t, conn.Close())
			case <-time.After(time.Millisecond):
				t.Fatal("a peer was starved")
			}
		}

		say(t, peer, p, "never taken")
		time.Sleep(6 * time.Second)
		assert.Equal(t, 2, server.Sockets())

		say(t, idler, p, "")
		synctest.Wait()
		require.NoError(t, p.Close())
		assert.Zero(t, server.Sockets())
	})
}
