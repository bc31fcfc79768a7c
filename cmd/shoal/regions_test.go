package main

import (
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestServersInTwoRegionsMirrorEachOther(t *testing.T) {
	var addrs [2]string
	for i := range addrs {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		require.NoError(t, err)
		addrs[i] = l.Addr().String()
		require.NoError(t, l.Close())
	}
	eu := redisAt(t, startServe(t, "--region", "eu", "--region-addr", addrs[0], "--region-peers", "us@"+addrs[1], "--region-caches", "redis:mirror").redis)
	eu("SET", "k", "v")
	us := redisAt(t, startServe(t, "--region", "us", "--region-addr", addrs[1], "--region-peers", "eu@"+addrs[0], "--region-caches", "redis:Mirror").redis)
	require.Eventually(t, func() bool { return us("GET", "k") == eu("GET", "k") }, time.Minute, 10*time.Millisecond)
	require.Contains(t, us("GET", "k"), "v")
}

func TestBadRegionSettingsNameTheirFlag(t *testing.T) {
	const good = "region: eu\nregion-secrets: hunter2\n"
	for content, message := range map[string]string{
		good:                             "--region-addr",
		good + "region-peers: a:7947":    "write region@host:port",
		good + "region-peers: eu@a:7947": "--region-peers repeats the region name",
		good + "region-caches: redis":    "write name:invalidate or name:mirror",
		"region-addr: 0.0.0.0:7947":      "set --region-secrets, or --insecure",
	} {
		o := shell{}.run(t.Context(), "serve", "--check", "--config", fileWith(t, content))
		o.failed(t, exitUsage, message)
		require.NotContains(t, o.stderr, "hunter2")
	}
}
