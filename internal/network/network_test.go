package network_test

import (
	"net"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/network"
)

func TestHostTellsATakenPortFromAClosedOne(t *testing.T) {
	var h network.Host
	l, err := h.Listen(t.Context(), "127.0.0.1:0")
	require.NoError(t, err)
	addr := l.Addr().String()

	_, err = h.Listen(t.Context(), addr)
	assert.True(t, network.InUse(err), err)
	assert.False(t, network.Refused(err))

	conn, err := h.Dial(t.Context(), addr)
	require.NoError(t, err)
	assert.Equal(t, addr, network.AddrPort(conn.RemoteAddr()).String())
	require.NoError(t, conn.Close())

	require.NoError(t, l.Close())
	_, err = h.Dial(t.Context(), addr)
	assert.True(t, network.Refused(err), err)
}

func TestHostGivesIPv4InFourBytes(t *testing.T) {
	loopback := netip.MustParseAddr("127.0.0.1")
	ips, err := network.Host{}.Addrs()
	require.NoError(t, err)
	assert.Contains(t, ips, loopback)

	ips, err = network.Host{}.LookupHost(t.Context(), "127.0.0.1")
	require.NoError(t, err)
	assert.Equal(t, []netip.Addr{loopback}, ips)

	assert.Equal(t, loopback, network.AddrPort(&net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}).Addr())
}

func TestParseEndpointReadsWhatPeopleWrite(t *testing.T) {
	for in, want := range map[string]network.Endpoint{
		"":                    {},
		":7946":               {Port: 7946, HasPort: true},
		" peers.svc.\n":       {Host: "peers.svc."},
		"my_db-1:0":           {Host: "my_db-1", HasPort: true},
		"10.0.0.1:80":         {Host: "10.0.0.1", Port: 80, HasPort: true},
		"FD00::1":             {Host: "fd00::1"},
		"[fd00::1]":           {Host: "fd00::1"},
		"[fd00::1]:65535":     {Host: "fd00::1", Port: 65535, HasPort: true},
		"[::ffff:10.0.0.1]:1": {Host: "10.0.0.1", Port: 1, HasPort: true},
	} {
		got, err := network.ParseEndpoint(in)
		require.NoError(t, err, in)
		assert.Equal(t, want, got, in)
	}
}

func TestParseEndpointNamesTheMistake(t *testing.T) {
	for in, want := range map[string]string{
		"a:1,b:1":        "list",
		"a b":            "list",
		"tcp://a:1":      "URL",
		"a:":             "port",
		"a:65536":        "port",
		"a:http":         "port",
		"fd00::1:65535":  "brackets",
		"7946":           "neither",
		"10.0.0.256:1":   "neither",
		"[name]:1":       "neither",
		"name/10.0.0.1":  "neither",
		`"10.0.0.1":794`: "neither",
	} {
		_, err := network.ParseEndpoint(in)
		assert.ErrorContains(t, err, want, in)
	}
}

func FuzzParseEndpoint(f *testing.F) {
	for _, s := range []string{"", ":1", "a:1", "[::1]:1", "::", "[fe80::1%eth0]", "::ffff:1.2.3.4", "::%]"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		e, err := network.ParseEndpoint(s)
		if err != nil {
			return
		}
		again, err := network.ParseEndpoint(e.String())
		require.NoError(t, err)
		require.Equal(t, e, again)
	})
}
