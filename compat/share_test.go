//go:build unix

package compat_test

import (
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestBudgetsCountOnlyUnderTodaysCoordinator(t *testing.T) {
	inBothOrders(t, func(t *testing.T, first, second *build) {
		small := *second
		small.budget = 16 << 20
		nodes := cluster(t, first, first, second, &small)
		want := numbered("key-", 1000)
		nodes[3].do(request{Op: "setMany", Cache: "plain", Items: want})
		nodes[2].holds("plain", "", want)

		share, newer := 1.0/4, nodes[2]
		if first == today {
			share, newer = 1.0/13, nodes[1]
		}
		require.InDelta(t, 16384*share, nodes[3].stats().Slots.Owned, 32)
		require.Len(t, newer.stats().Differences, 1)
	})
}

func TestASlowNodeIsDrainedOntoReleasedNodes(t *testing.T) {
	nodes := cluster(t, today, released, released, today)
	slow, want := nodes[3], numbered("key-", 1000)
	nodes[1].do(request{Op: "setMany", Cache: "plain", Items: want})
	await(t, "the slow node to hold nothing", func() bool {
		require.NoError(t, slow.process.Signal(syscall.SIGSTOP))
		time.Sleep(900 * time.Millisecond)
		require.NoError(t, slow.process.Signal(syscall.SIGCONT))
		time.Sleep(100 * time.Millisecond)
		s := slow.stats().Slots
		return s.Owned+s.Replicated == 0
	})
	require.Equal(t, []string{slow.name}, nodes[0].stats().Drained)
	each(nodes, func(_ int, n *node) {
		require.Zero(t, n.stats().Slots.Failovers)
		n.holds("plain", "", want)
	})
}
