package clients_test

import (
	"fmt"
	"net"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/shoalredis"
)

func runTool(t *testing.T, name, addr, input string, args ...string) string {
	needTool(t, name)
	host, port, err := net.SplitHostPort(addr)
	require.NoError(t, err)
	cmd := exec.CommandContext(t.Context(), name, append([]string{"-h", host, "-p", port}, args...)...)
	cmd.Stdin = strings.NewReader(input)
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	return string(out)
}

func TestRedisCLISeesTheWholeCluster(t *testing.T) {
	c := newCluster(t, 3, shoalredis.Config{})
	cli := func(args ...string) string { return runTool(t, "redis-cli", c.addrs[1], "", args...) }
	var input strings.Builder
	for i := range 500 {
		fmt.Fprintf(&input, "SET key:%d v\r\nRPUSH long %d\r\nINCR hot\r\nGET hot\r\n", i, i)
	}
	assert.Contains(t, runTool(t, "redis-cli", c.addrs[0], input.String(), "--pipe"), "errors: 0, replies: 2000")
	assert.Len(t, strings.Fields(cli("--scan", "--pattern", "key:*")), 500)
	assert.Regexp(t, `Biggest +list found '"long"' has 500 items`, cli("--bigkeys"))
	assert.Regexp(t, `Biggest +list found '"long"' has \d{4,} bytes`, cli("--memkeys"))
	assert.Regexp(t, `hot key found with counter: \d+\s+keyname: "hot"`, cli("--hotkeys"))
	check := cli("--cluster", "check", c.addrs[2])
	assert.Contains(t, check, "All nodes agree about slots configuration")
	assert.Contains(t, check, "All 16384 slots covered")
}

func TestRedisBenchmarkFindsEveryNode(t *testing.T) {
	for _, redirect := range []bool{false, true} {
		c := newCluster(t, 3, shoalredis.Config{Redirect: redirect})
		out := runTool(t, "redis-benchmark", c.addrs[0], "", "--cluster", "-c", "6", "-n", "300", "-r", "100", "-q", "-t", "set,hset")
		assert.Contains(t, out, "Cluster has 3 master nodes")
		assert.Equal(t, 2, strings.Count(out, "requests per second"), out)
		assert.NotRegexp(t, "(?i)error|warning", out)
	}
}
