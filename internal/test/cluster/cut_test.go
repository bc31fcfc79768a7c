package cluster_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// runFive calls test with five nodes, with and without a Quorum.
func runFive(t *testing.T, test func(t *testing.T, c *cluster)) {
	t.Helper()
	for _, quorum := range []int{0, shoal.Majority} {
		t.Run(fmt.Sprint("Quorum ", quorum), func(t *testing.T) {
			run(t, layout{nodes: 5, config: func(_ int, cfg *shoal.Config) { cfg.Quorum = quorum }}, test)
		})
	}
}

// cut parts node a from each of the others, both ways.
func (c *cluster) cut(a int, others ...int) { c.Partition([]int{a}, others) }

// relay returns the name of the member through which node a reaches b, or "".
func (c *cluster) relay(a, b int) string { return c.Node(a).Stats().Relayed[c.name(b)] }

// within waits for a condition on Stats, which is too costly to poll often, and
// returns how long that took.
func (c *cluster) within(limit time.Duration, what string, ok func() bool) time.Duration {
	c.t.Helper()
	began := time.Now()
	require.Eventually(c.t, ok, limit, failAfter/16, what)
	return time.Since(began)
}

// awaitRelay waits until a and b reach each other through a relay.
func (c *cluster) awaitRelay(a, b int) {
	c.t.Helper()
	c.within(2*failAfter, "a member relays", func() bool { return c.relay(a, b) != "" && c.relay(b, a) != "" })
}

func (c *cluster) awaitDirect() {
	c.t.Helper()
	c.within(failAfter, "every link is direct", func() bool {
		return !slices.ContainsFunc(c.Nodes(), func(n *shoal.Node) bool { return n.Stats().Relayed != nil })
	})
}

// requireServing writes through each live node and reads through all of them.
func (c *cluster) requireServing(limit time.Duration) {
	c.t.Helper()
	began := time.Now()
	for _, i := range c.Live() {
		c.requireAll(c.write(i, numbered("probe:", 100, fmt.Sprint(i, began))))
	}
	require.Less(c.t, time.Since(began), limit)
}

func TestCallsSucceedAcrossACut(t *testing.T) {
	for name, fault := range map[string]func(c *cluster){
		"both ways":        func(c *cluster) { c.cut(1, 2) },
		"one way":          func(c *cluster) { c.Net.Cut(c.Host(1), c.Host(2)) },
		"of the oldest":    func(c *cluster) { c.cut(0, 2) },
		"from all but one": func(c *cluster) { c.cut(0, 1, 2, 3) },
		"one way, from all but one": func(c *cluster) {
			for i := 1; i < 4; i++ {
				c.Net.Cut(c.Host(0), c.Host(i))
			}
		},
		"one way, to all but one": func(c *cluster) {
			for i := 1; i < 4; i++ {
				c.Net.Cut(c.Host(i), c.Host(0))
			}
		},
		"into a chain":        func(c *cluster) { c.cut(0, 2, 3, 4); c.cut(1, 3, 4); c.cut(2, 4) },
		"by a firewall's RST": func(c *cluster) { c.Net.Reject(c.Host(0), c.Host(2)) },
	} {
		t.Run(name, func(t *testing.T) {
			runFive(t, func(t *testing.T, c *cluster) {
				want, tr := c.fill("key:", 500), c.startTraffic(20*time.Millisecond)
				fault(c)
				c.within(2*failAfter, "a member relays", func() bool { return c.Node(2).Stats().Relayed != nil })
				c.Settle()
				c.requireServing(failAfter / 4)
				c.requireAll(want)
				got := tr.stop()
				t.Log("the slowest call took", got.slowest)
				assert.Empty(t, got.errs)
				assert.Empty(t, got.stale)
				assert.Less(t, got.slowest, 2*failAfter)
			})
		})
	}
}

func TestCallsWaitForTheRelaysThatRestoreAFixedQuorum(t *testing.T) {
	run(t, layout{config: func(_ int, cfg *shoal.Config) { cfg.Quorum = 4 }}, func(_ *testing.T, c *cluster) {
		for range 5 {
			c.Join()
		}
		c.Settle()
		tr := c.startTraffic(20 * time.Millisecond)
		c.cut(0, 2, 3, 4)
		c.cut(1, 3, 4)
		c.cut(2, 4) // so nobody has four in direct reach
		c.awaitRelay(0, 4)
		c.Settle()
		tr.stopUnharmed(2 * failAfter)
	})
}

func TestAChainOfMembersServesAsOneCluster(t *testing.T) {
	runFive(t, func(_ *testing.T, c *cluster) {
		want := c.fill("key:", 500)
		c.cut(0, 2, 3, 4)
		c.cut(1, 3, 4)
		c.cut(2, 4)
		took := c.within(2*failAfter, "the ends have reached everyone", func() bool {
			return len(c.Node(0).Stats().Relayed) == 3 && len(c.Node(4).Stats().Relayed) == 3
		})
		c.requireServing(2*failAfter - took)
		c.requireAll(want)

		c.Settle()
		c.Crash(4)
		c.requireServing(failAfter)
		c.requireAll(want)
		c.heal()
		c.awaitDirect()
		c.requireAll(want)
	})
}

func TestFailoverWorksWhileTheOldestIsCut(t *testing.T) {
	for name, victim := range map[string]func(c *cluster) int{
		"of the far member": func(*cluster) int { return 1 },
		"of the relay":      func(c *cluster) int { return c.number(c.relay(0, 1)) },
		"of another":        func(c *cluster) int { return 2 + (c.number(c.relay(0, 1))-1)%3 },
	} {
		t.Run(name, func(t *testing.T) {
			runFive(t, func(_ *testing.T, c *cluster) {
				c.cut(0, 1)
				c.awaitRelay(0, 1)
				want := c.fill("key:", 500)
				c.Crash(victim(c))
				c.requireServing(failAfter * 3 / 4)
				c.Settle()
				c.requireAll(want)
			})
		})
	}
}

func TestANodeJoinsThoughItIsCutFromTheOldest(t *testing.T) {
	runFive(t, func(t *testing.T, c *cluster) {
		want, i := c.fill("key:", 500), c.Place(nil)
		c.cut(0, i)
		require.NoError(t, c.Start(rig.Context(t), i))
		c.Settle()
		assert.Positive(t, c.Node(i).Stats().Slots.Owned)
		c.requireAll(want)
	})
}

func TestShutdownDuringACutHarmsNoCall(t *testing.T) {
	for name, leaver := range map[string]func(c *cluster) int{
		"of the oldest":     func(*cluster) int { return 0 },
		"of the far member": func(*cluster) int { return 1 },
		"of the relay":      func(c *cluster) int { return c.number(c.relay(0, 1)) },
	} {
		t.Run(name, func(t *testing.T) {
			runFive(t, func(_ *testing.T, c *cluster) {
				c.cut(0, 1)
				c.awaitRelay(0, 1)
				want, tr := c.fill("key:", 500), c.startTraffic(time.Millisecond)
				c.Leave(leaver(c))
				c.Settle()
				c.requireAll(want)
				tr.stopUnharmed(failAfter / 4)
			})
		})
	}
}

func TestNearCopiesAreNeverStaleAcrossACut(t *testing.T) {
	runFive(t, func(t *testing.T, c *cluster) {
		key := c.KeyOn(0, "hot:")
		c.write(0, items{key: "first"})
		for step, change := range []func(){
			func() { c.cut(0, 1) },
			func() { c.awaitRelay(0, 1) },
			func() { c.Pause(c.number(c.relay(0, 1))) },
			c.heal,
		} {
			c.heat(1, key)
			change()
			m := c.write(0, items{key: fmt.Sprint(step)})
			require.Equal(t, 1, c.count(1, m))
		}
	})
}

func TestTheLogAndStatsNameACutUntilItHeals(t *testing.T) {
	var log rig.Logbook
	run(t, layout{nodes: 3, config: func(_ int, cfg *shoal.Config) { cfg.Logger = log.Warnings() }}, func(t *testing.T, c *cluster) {
		c.cut(0, 1)
		c.awaitRelay(0, 1)
		c.Settle()
		assert.Regexp(t, `only through another.* member=node-1 .* relay=node-2`, log.Take())
		want := []map[string]string{{"node-1": "node-2"}, {"node-0": "node-2"}, nil}
		for i, m := range c.Node(0).ClusterStats(t.Context()) {
			require.Empty(t, m.Err)
			assert.Equal(t, want[i], m.Stats.Relayed)
		}
		c.heal()
		c.awaitDirect()
	})
}

func TestHealingACutLosesNoCallInFlight(t *testing.T) {
	runFive(t, func(t *testing.T, c *cluster) {
		counts := rig.Cache[int64](c.Cluster, "counts", shoal.CacheConfig{})
		key := c.KeyOn(1, "count:")
		c.cut(0, 1)
		c.awaitRelay(0, 1)
		c.heal()
		for n, began := int64(1), time.Now(); n%50 != 0 || c.relay(0, 1) != ""; n++ {
			got, err := shoal.Incr(t.Context(), counts(0), key, 1)
			require.NoError(t, err)
			require.Equal(t, n, got)
			require.Less(t, time.Since(began), failAfter)
		}
		c.awaitDirect()
	})
}

func TestTheMinorityRefusesOnceItsRelayIsCutToo(t *testing.T) {
	run(t, layout{nodes: 5, config: func(_ int, cfg *shoal.Config) { cfg.Quorum = 3 }}, func(t *testing.T, c *cluster) {
		key := c.keyHeldBy(0, 3, "key:")
		c.write(0, items{key: "first"})
		c.cut(0, 2, 3, 4)
		c.awaitRelay(0, 3)
		c.Settle()
		for i := 2; i < 5; i++ {
			c.Net.Reject(c.Host(i), c.Host(1))
		}
		c.write(3, items{key: "second"})
		for i := range 2 {
			_, err := c.data(i).Get(t.Context(), key)
			assert.ErrorIs(t, err, shoal.ErrNoQuorum)
		}
	})
}

func TestAReplacedOwnerThatReturnsThroughARelayServesNothingStale(t *testing.T) {
	run(t, layout{nodes: 3, config: majority}, func(t *testing.T, c *cluster) {
		key := c.keyHeldBy(2, 1, "key:")
		c.write(2, items{key: "first"}, shoal.WaitReplicas(1))
		c.cut(2, 0, 1)
		c.settleAmong(0, 1)
		want := c.write(1, items{key: "second"})
		other := 1 - c.number(c.Node(1).Locate(key).Owner)
		c.Net.Mend(c.Host(2), c.Host(other))
		c.Net.Mend(c.Host(other), c.Host(2))
		rig.Until(t, "the old owner has a quorum", func() bool { return c.Node(2).Ready() == nil })
		require.Equal(t, 1, c.count(2, want))
	})
}

func TestGetOrLoadDoesNotWaitForAnOwnerKnownToBeOutOfReach(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		key := c.KeyOn(1, "key:")
		// Pings get through the relay, but a handshake takes too long.
		for i := range 2 {
			c.Net.Delay(c.Host(i), c.Host(2), failAfter/4)
			c.Net.Delay(c.Host(2), c.Host(i), failAfter/4)
		}
		c.cut(0, 1)
		_, err := c.data(0).Get(t.Context(), key)
		require.ErrorIs(t, err, shoal.ErrUnavailable)

		began := time.Now()
		v, err := c.data(0).GetOrLoad(t.Context(), key, func(context.Context) (string, error) { return "loaded", nil })
		require.NoError(t, err)
		assert.Equal(t, "loaded", v)
		assert.Less(t, time.Since(began), 100*time.Millisecond)
	})
}

func TestAWriteDoesNotWaitOutTheLeasesOfARelayedLinkThatHasEnded(t *testing.T) {
	for name, end := range map[string]func(c *cluster){
		"as the cut heals":    func(c *cluster) { c.heal(); c.awaitDirect() },
		"as the relay leaves": func(c *cluster) { c.Leave(c.number(c.relay(0, 1))) },
	} {
		t.Run(name, func(t *testing.T) {
			runFive(t, func(t *testing.T, c *cluster) {
				c.cut(0, 1)
				c.awaitRelay(0, 1)
				key := c.KeyOn(0, "hot:")
				c.write(0, items{key: "first"})
				c.heat(1, key)
				end(c)

				began := time.Now()
				want := c.write(0, items{key: "second"})
				assert.Less(t, time.Since(began), failAfter/32)
				c.requireAll(want)
			})
		})
	}
}
