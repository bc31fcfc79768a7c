package compat_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/compat/testdata/worker"
)

func TestRollingDeployAndRollbackUnderTraffic(t *testing.T) {
	nodes := cluster(t, released, released, released)
	untouched := numbered("untouched-", 2000)
	nodes[0].do(request{Op: "setMany", Cache: "plain", Items: untouched})
	tr := startTraffic(t, nodes)
	for _, b := range []*build{today, today, today, released, released, released} {
		nodes = append(nodes, start(t, b, shoal.Config{Addr: loopback, Secrets: []string{"a secret that every node of the deploy has"}}, nodes))
		tr.route(nodes)
		settle(nodes)
		// The versions are mixed. Where a node is alone in its version, as in the first and last
		// step each way, its copies and its revocations all cross to the other.
		each(nodes, func(_ int, n *node) {
			before := n.cache("hot")
			await(t, "near hits and revocations on "+n.name, func() bool {
				now := n.cache("hot")
				return now.Hits.Near > before.Hits.Near+20 && now.Revocations > before.Revocations+2
			})
		})

		// A write that is in flight when its node stops may fail, so only reads stay.
		old := nodes[0]
		nodes = nodes[1:]
		tr.route(nodes)
		each([]*node{old, old}, func(i int, _ *node) {
			if i == 0 {
				old.do(request{Op: "shutdown"})
				return
			}
			for !t.Failed() {
				if err := tr.read(old, rand.IntN(hotKeys)); err != nil {
					require.ErrorIs(t, err, worker.ErrClosed)
					return
				}
			}
		})
		old.kill()
		settle(nodes)
		nodes[len(nodes)-1].holds("plain", "untouched-", untouched)
	}
	tr.stop()
	each(nodes, func(_ int, n *node) {
		n.holds("plain", "{account", tr.balances)
		n.holds("plain", "count-", tr.counts)
		n.holds("pinned", "", tr.pins)
		for key, want := range tr.counts {
			require.Equal(t, want, n.do(request{Op: "incr", Key: key}).N, key)
		}
	})
}

func TestCrashOfTheCoordinatorLosesNoReplicatedWrite(t *testing.T) {
	inBothOrders(t, func(t *testing.T, first, second *build) {
		nodes := cluster(t, first, second, first, second)
		require.True(t, nodes[0].stats().Coordinator)

		// Only keys that their replicas have room for may be accepted.
		scarce := map[string]int64{}
		for i := range int64(400) {
			key := fmt.Sprint("key-", i)
			if _, err := nodes[i%4].try(request{Op: "set", Cache: "scarce", Key: key, N: i, Replicas: 1}); !errors.Is(err, worker.ErrFull) {
				require.NoError(t, err)
				scarce[key] = i
			}
		}
		require.Greater(t, len(scarce), 64)
		require.LessOrEqual(t, len(scarce), 4*64/2)

		want := numbered("key-", 400)
		nodes[1].do(request{Op: "setMany", Cache: "plain", Items: want, Replicas: 1})
		for i := range int64(400) {
			q := request{Op: "set", Cache: "plain", Key: fmt.Sprint("key-", i), N: -i, Replicas: 1}
			if want[q.Key] = q.N; i%3 == 0 {
				q.Op = "delete"
				delete(want, q.Key)
			}
			nodes[i%4].do(q)
		}
		nodes[0].kill()
		nodes = nodes[1:]
		each(nodes, func(_ int, n *node) { // these calls wait out the failover
			require.Equal(t, want, n.do(request{Op: "getMany", Cache: "plain", Keys: slices.Collect(maps.Keys(want))}).Items)
		})
		settle(nodes)
		require.True(t, nodes[0].stats().Coordinator)
		each(nodes, func(_ int, n *node) {
			n.holds("plain", "", want)
			n.holds("scarce", "", scarce)
		})
	})
}
