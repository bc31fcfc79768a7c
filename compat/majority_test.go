package compat_test

import (
	"fmt"
	"net"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

// deadEnd returns an address that hangs up on every caller.
func deadEnd(t *testing.T) string {
	l, err := net.Listen("tcp", loopback)
	require.NoError(t, err)
	t.Cleanup(func() { _ = l.Close() })
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			_ = conn.Close()
		}
	}()
	return l.Addr().String()
}

func TestARollingDeployMovesTheReleaseToMajority(t *testing.T) {
	for _, fixed := range []int{0, 2} {
		t.Run(fmt.Sprint("from Quorum ", fixed), func(t *testing.T) {
			var nodes []*node
			for range 3 {
				nodes = append(nodes, start(t, released, shoal.Config{Addr: loopback, Quorum: fixed}, nodes))
			}
			settle(nodes)
			want := numbered("key-", 500)
			nodes[0].do(request{Op: "setMany", Cache: "plain", Items: want})
			retire := func() {
				nodes[0].do(request{Op: "shutdown"})
				nodes[0].kill()
				nodes = nodes[1:]
				settle(nodes)
				newest := nodes[len(nodes)-1]
				require.Equal(t, len(nodes)/2+1, newest.stats().Quorum)
				newest.holds("plain", "", want)
			}
			// Most of a new node's seeds are gone, so it is the cluster's quorum that lets it in.
			gone := []string{deadEnd(t), deadEnd(t)}
			for range 3 {
				n := start(t, today, shoal.Config{Addr: loopback, Quorum: shoal.Majority, Seeds: gone}, nodes[:1])
				require.True(t, n.stats().HasQuorum)
				nodes = append(nodes, n)
				await(t, "the surge to be counted", func() bool { return n.stats().Quorum == 3 })
				retire()
			}
			retire()
			retire()
		})
	}
}
