package cluster_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func followMembers(_ int, cfg *shoal.Config) { cfg.Quorum = shoal.Majority }

// seededBy gives a node the addresses of those nodes as its seeds.
func (c *cluster) seededBy(nodes ...int) func(*shoal.Config) {
	return func(cfg *shoal.Config) {
		cfg.Seeds = nil
		for _, i := range nodes {
			cfg.Seeds = append(cfg.Seeds, c.Addr(i))
		}
	}
}

func (c *cluster) requireQuorum(want int, nodes ...int) {
	c.t.Helper()
	for _, i := range nodes {
		c.within(failAfter/4, fmt.Sprint("node ", i, " has a quorum of ", want), func() bool {
			s := c.Node(i).Stats()
			return s.HasQuorum && s.Quorum == want
		})
	}
}

// requireRefusing checks that the nodes refuse at once, and go on doing so.
func (c *cluster) requireRefusing(nodes ...int) {
	c.t.Helper()
	for range 4 {
		time.Sleep(failAfter)
		began := time.Now()
		for _, i := range nodes {
			require.ErrorIs(c.t, c.data(i).Set(c.t.Context(), "refused", "x"), shoal.ErrNoQuorum, "node %d", i)
		}
		require.Zero(c.t, time.Since(began))
	}
}

func TestMajorityFollowsJoinsAndShutdownsDownToOneNode(t *testing.T) {
	run(t, layout{nodes: 1, config: followMembers}, func(t *testing.T, c *cluster) {
		want, tr := c.fill("key:", 300), c.startTraffic(2*time.Millisecond)
		for n := 2; n <= 5; n++ {
			require.NoError(t, c.Node(c.Join()).Ready())
			c.requireQuorum(n/2+1, c.Live()...)
		}
		for i := range 4 {
			c.Leave(i)
			c.requireQuorum((4-i)/2+1, c.Live()...)
		}
		c.requireAll(want)
		tr.stopUnharmed(failAfter / 4)
	})
}

func TestMajorityOutlivesNodesThatShutDownTogether(t *testing.T) {
	run(t, layout{nodes: 5, config: followMembers}, func(t *testing.T, c *cluster) {
		want := c.fill("key:", 300)
		require.NoError(t, together(4, func(i int) error { return c.Shutdown(rig.Context(t), i) }))
		c.requireQuorum(1, 4)
		c.requireAll(want)
	})
}

func TestMajorityDropsMembersThatFailOneAtATime(t *testing.T) {
	for name, fail := range map[string]func(c *cluster, i int){"by crashing": (*cluster).Crash, "by falling silent": (*cluster).Pause} {
		t.Run(name, func(t *testing.T) {
			run(t, layout{nodes: 5, config: followMembers}, func(_ *testing.T, c *cluster) {
				want := c.fill("key:", 300)
				for i, quorum := range []int{3, 2, 2} {
					fail(c, i)
					c.Settle()
					c.requireQuorum(quorum, c.Live()...)
					c.requireAll(want)
				}
				fail(c, 3)
				c.requireRefusing(4)
			})
		})
	}
}

func TestASurgeInTheMinorityMakesNoSecondMajority(t *testing.T) {
	run(t, layout{nodes: 3, config: followMembers}, func(t *testing.T, c *cluster) {
		c.fill("key:", 100)
		minority := []int{2, c.Place(nil), c.Place(nil), c.Place(nil)}
		c.Partition([]int{0, 1}, minority)
		for _, i := range minority[1:] {
			require.NoError(t, c.Start(rig.Context(t), i))
		}
		c.requireRefusing(minority...)
		want := c.write(0, numbered("later:", 100, "second"))
		c.heal()
		c.Settle()
		c.requireQuorum(4, c.Live()...)
		c.requireAll(want)
	})
}

func TestAPartitionDuringAJoinLeavesAtMostOneSideServing(t *testing.T) {
	for after := 7 * latency; after < 20*latency; after += 4 * latency {
		run(t, layout{nodes: 3, config: followMembers}, func(t *testing.T, c *cluster) {
			a, b := c.Place(nil), c.Place(nil)
			time.AfterFunc(after, func() { c.Partition([]int{0, a, b}, []int{1, 2}) })
			require.NoError(t, together(2, func(k int) error { return c.Start(rig.Context(t), a+k) }))
			time.Sleep(2 * failAfter)
			has := func(i int) bool { return c.Node(i).Ready() == nil }
			require.False(t, (has(0) || has(a) || has(b)) && (has(1) || has(2)), "parted after %v", after)
			c.heal()
			c.within(2*failAfter, "the sides have met", func() bool { return has(0) && has(1) && has(a) })
			c.requireQuorum(3, c.Live()...)
		})
	}
}

func TestANodeThatRestartsInTheMinorityRefuses(t *testing.T) {
	for name, seeds := range map[string]func(c *cluster, cfg *shoal.Config){
		"by address": func(*cluster, *shoal.Config) {},
		"by one name": func(c *cluster, cfg *shoal.Config) {
			c.Net.SetDNS("peers", c.Host(0).IP(), c.Host(1).IP(), c.Host(2).IP())
			cfg.Seeds = []string{"peers"}
		},
		"by names that do not resolve": func(c *cluster, cfg *shoal.Config) { cfg.Seeds = []string{"a", "b", c.Addr(2)} },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, layout{nodes: 3, config: followMembers}, func(t *testing.T, c *cluster) {
				want := c.fill("key:", 100)
				c.cut(2, 0, 1)
				var log rig.Logbook
				c.restart(2, func(cfg *shoal.Config) { seeds(c, cfg); cfg.Logger = log.Warnings() })
				c.requireRefusing(2)
				assert.Contains(t, log.String(), "most of its seeds")
				c.heal()
				c.Settle()
				c.requireAll(want)
			})
		})
	}
}

func TestAClusterStartsOnceMostOfItsSeedsAreUp(t *testing.T) {
	run(t, layout{config: followMembers}, func(t *testing.T, c *cluster) {
		// The seeds lead to the nodes by other addresses than they advertise.
		var records []netip.Addr
		for i := range 3 {
			second := fmt.Sprint("10.2.0.", i+1)
			c.Place(c.Net.Host(fmt.Sprint("10.1.0.", i+1), second))
			records = append(records, netip.MustParseAddr(second), netip.MustParseAddr(fmt.Sprint("fd00::", i+1)))
		}
		c.Net.SetDNS("peers", records...)
		byName := func(cfg *shoal.Config) { cfg.Addr, cfg.Seeds = ":7946", []string{"peers"} }
		c.restart(0, byName)
		c.requireRefusing(0)
		c.restart(1, byName)
		require.NoError(t, c.Node(1).Ready())
		c.requireQuorum(2, 0, 1)
		c.requireAll(c.fill("key:", 100))
	})
}

func TestNodesThatStartTogetherAgreeOnOneMajority(t *testing.T) {
	run(t, layout{config: followMembers}, func(t *testing.T, c *cluster) {
		for range 5 {
			c.Place(nil)
		}
		require.NoError(t, together(5, func(i int) error { return c.Start(rig.Context(t), i) }))
		c.Settle()
		c.requireQuorum(3, c.Live()...)
		c.requireAll(c.fill("key:", 100))
	})
}

func TestThereIsAWayBackFromALostMajority(t *testing.T) {
	lose := func(t *testing.T, then func(c *cluster, kept items)) {
		t.Helper()
		var log rig.Logbook
		run(t, layout{nodes: 5, config: func(i int, cfg *shoal.Config) { followMembers(i, cfg); cfg.Logger = log.Warnings() }}, func(t *testing.T, c *cluster) {
			kept := c.write(4, items{c.KeyOn(4, "key:"): "kept"})
			c.Partition([]int{0, 1, 2}, []int{3, 4}) // so that they go together
			for i := range 3 {
				c.Crash(i)
			}
			c.heal()
			c.requireRefusing(3, 4)
			assert.Regexp(t, "gone for good.*"+c.Addr(0), log.String())
			then(c, kept)
			c.requireAll(c.fill("later:", 100))
		})
	}
	t.Run("by nodes at the lost addresses", func(t *testing.T) {
		lose(t, func(c *cluster, kept items) {
			c.restart(0)
			c.Settle()
			c.requireQuorum(2, 0, 3, 4)
			c.requireAll(kept)
		})
	})
	t.Run("by restarting the rest with other seeds", func(t *testing.T) {
		lose(t, func(c *cluster, _ items) {
			c.restart(3, c.seededBy(3, 4))
			c.requireRefusing(3, 4)
			c.restart(4, c.seededBy(3, 4))
			c.Settle()
			c.requireQuorum(2, 3, 4)
		})
	})
}

func TestARollingDeployMovesToMajorityAndBack(t *testing.T) {
	for _, fixed := range []int{0, 2} {
		t.Run(fmt.Sprint("from ", fixed), func(t *testing.T) {
			run(t, layout{nodes: 3, config: func(_ int, cfg *shoal.Config) { cfg.Quorum = fixed }}, func(t *testing.T, c *cluster) {
				want, tr := c.fill("key:", 300), c.startTraffic(2*time.Millisecond)
				for old, quorum := range []int{shoal.Majority, shoal.Majority, shoal.Majority, fixed, fixed, fixed} {
					i := c.Join(func(cfg *shoal.Config) {
						// Most seeds are gone, so only the cluster's own quorum lets it in.
						cfg.Quorum, cfg.Seeds = quorum, []string{c.Addr(old), "gone", "lost"}
					})
					require.NoError(t, c.Node(i).Ready())
					c.Leave(old)
					if quorum == shoal.Majority {
						c.requireQuorum(2, i)
					}
				}
				c.requireAll(want)
				tr.stopUnharmed(failAfter / 4)
			})
		})
	}
}

func TestTheFirstNodeToFollowTheMembersIsNoMajorityOfOne(t *testing.T) {
	run(t, layout{nodes: 3, config: majority}, func(_ *testing.T, c *cluster) {
		i := c.Join(func(cfg *shoal.Config) { cfg.Quorum = shoal.Majority })
		c.cut(i, 0, 1, 2)
		c.requireRefusing(i)
	})
}
