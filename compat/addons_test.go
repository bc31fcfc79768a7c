package compat_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/compat/testdata/worker"
)

// tokens checks that those of many locks grow, whoever owns them.
type tokens [48]int64

func (last *tokens) grow(nodes ...*node) {
	for _, n := range nodes {
		for i := range last {
			token := n.do(request{Op: "lock", Key: fmt.Sprint("lock-", i)}).N
			n.do(request{Op: "unlock", N: token})
			require.Greater(n.t, token, last[i], "lock-%d on %s", i, n.name)
			last[i] = token
		}
	}
}

func replaceAll(t *testing.T, nodes []*node, b *build, meanwhile func(nodes ...*node)) []*node {
	for range nodes {
		nodes = append(nodes, start(t, b, shoal.Config{Addr: loopback}, nodes))
		settle(nodes)
		meanwhile(nodes...)
		nodes[0].do(request{Op: "shutdown"})
		nodes = nodes[1:]
		settle(nodes)
		meanwhile(nodes...)
	}
	return nodes
}

func TestTokensGrowThroughADeployAFullStopAndARollback(t *testing.T) {
	var last tokens
	for _, n := range replaceAll(t, cluster(t, released, released), today, last.grow) {
		n.kill()
	}
	nodes := cluster(t, today, today)
	last.grow(nodes...)
	replaceAll(t, replaceAll(t, nodes, released, last.grow), today, last.grow)
}

func TestLocksAndLimitsWorkBesideReleasedNodesThatLackThem(t *testing.T) {
	nodes := cluster(t, &build{name: "bare", program: released.program, bare: true}, today, today)
	var last tokens
	last.grow(nodes[1:]...)
	for i := range 48 {
		for call := range worker.Burst + 2 {
			require.Equal(t, call < worker.Burst, nodes[1+call%2].do(request{Op: "allow", Key: fmt.Sprint("client-", i)}).OK)
		}
	}
	nodes = append(nodes, start(t, released, shoal.Config{Addr: loopback}, nodes))
	nodes[0].do(request{Op: "shutdown"})
	nodes = nodes[1:]
	settle(nodes)
	last.grow(nodes...)
	for i := range 48 {
		require.False(t, nodes[2].do(request{Op: "allow", Key: fmt.Sprint("client-", i)}).OK)
	}
}

func TestCostsAreChargedToTheBucketsOfReleasedNodes(t *testing.T) {
	nodes := cluster(t, released, today)
	for i := range 48 {
		one := request{Op: "allow", Key: fmt.Sprint("client-", i)}
		many := request{Op: "allowN", Key: one.Key, N: worker.Burst - 3}
		require.True(t, nodes[0].do(one).OK)
		require.True(t, nodes[1].do(many).OK)
		require.False(t, nodes[1].do(many).OK)
		require.True(t, nodes[0].do(one).OK)
		require.True(t, nodes[1].do(one).OK)
		require.False(t, nodes[0].do(one).OK)
	}
}
