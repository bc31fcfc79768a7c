package cluster_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// requireWarm checks that every live node reads 98% or more of m.
func (c *cluster) requireWarm(m items) {
	c.t.Helper()
	for _, i := range c.Live() {
		require.GreaterOrEqual(c.t, c.count(i, m), len(m)*98/100, "keys found through node %d", i)
	}
}

// apart is the keys that one side changes during a split.
type apart struct{ written, deleted, cleared items }

func (c *cluster) prepareSide(side int) apart {
	return apart{
		written: c.fill(fmt.Sprintf("written-%d:", side), 300),
		deleted: c.fill(fmt.Sprintf("deleted-%d:", side), 300),
		cleared: c.fill(fmt.Sprintf("cleared-%d:", side), 300),
	}
}

// change makes a side's changes through node i, which must then see them.
func (c *cluster) change(i, side int, a *apart) {
	c.t.Helper()
	a.written = c.write(i, numbered(fmt.Sprintf("written-%d:", side), len(a.written), "second"))
	require.NoError(c.t, c.data(i).DeleteMany(c.t.Context(), a.deleted.keys()))
	require.NoError(c.t, c.data(i).DeletePrefix(c.t.Context(), fmt.Sprintf("cleared-%d:", side)))
	require.Equal(c.t, len(a.written), c.count(i, a.written))
}

func (c *cluster) requireNothingStale(sides ...apart) {
	c.t.Helper()
	for _, a := range sides {
		for _, i := range c.Live() {
			c.count(i, a.written)
		}
		c.requireNone(a.deleted)
		c.requireNone(a.cleared)
	}
}

func TestAHealedPartitionServesTheLatestValueOrAMiss(t *testing.T) {
	for _, groups := range [][][]int{{{0}, {1}}, {{0}, {1, 2}}, {{0, 1}, {2, 3}}, {{0}, {1}, {2}}} {
		t.Run(fmt.Sprint(groups), func(t *testing.T) {
			last := groups[len(groups)-1]
			run(t, layout{nodes: last[len(last)-1] + 1}, func(_ *testing.T, c *cluster) {
				untouched := c.fill("untouched:", 2000)
				sides := make([]apart, len(groups))
				for g := range groups {
					sides[g] = c.prepareSide(g)
				}
				c.split(groups...)
				for g, group := range groups {
					c.change(group[0], g, &sides[g])
				}
				c.heal()
				c.Settle()
				c.requireNothingStale(sides...)
				c.requireWarm(untouched)
				c.requireAll(c.write(0, numbered("written-1:", 300, "third")))
			})
		})
	}
}

func TestAKeyWrittenOnBothSidesNeverShowsTheEarlierWrite(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		c.fill("a:", 300)
		c.fill("b:", 300)
		c.split([]int{0}, []int{1, 2})
		c.write(0, numbered("a:", 300, "earlier"))
		c.write(1, numbered("b:", 300, "earlier"))
		time.Sleep(time.Second)
		a, b := c.write(1, numbered("a:", 300, "later")), c.write(0, numbered("b:", 300, "later"))
		c.heal()
		c.Settle()
		for _, i := range c.Live() {
			c.count(i, a)
			c.count(i, b)
		}
		assert.Positive(t, c.Node(0).Stats().Slots.Merges+c.Node(1).Stats().Slots.Merges+c.Node(2).Stats().Slots.Merges)
	})
}

func TestThreeSidesThatMeetTwoAtATimeServeNothingStale(t *testing.T) {
	for late := range 3 {
		t.Run(fmt.Sprintf("node %d comes last", late), func(t *testing.T) {
			run(t, layout{nodes: 3}, func(_ *testing.T, c *cluster) {
				untouched := c.fill("untouched:", 2000)
				sides := []apart{c.prepareSide(0), c.prepareSide(1), c.prepareSide(2)}
				c.split([]int{0}, []int{1}, []int{2})
				for i := range sides {
					c.change(i, i, &sides[i])
				}
				a, b := (late+1)%3, (late+2)%3
				c.Net.Mend(c.Host(a), c.Host(b))
				c.Net.Mend(c.Host(b), c.Host(a))
				c.settleAmong(a, b)
				c.heal()
				c.Settle()
				c.requireNothingStale(sides...)
				c.requireWarm(untouched)
			})
		})
	}
}

func TestANewcomerThatServedAloneNeverBeatsTheWarmCluster(t *testing.T) {
	run(t, layout{nodes: 2}, func(t *testing.T, c *cluster) {
		untouched, side := c.fill("untouched:", 2000), c.prepareSide(0)
		newcomer := c.Place(nil)
		c.SetSkew(newcomer, -time.Hour) // which makes it the oldest
		c.Partition([]int{0, 1}, []int{newcomer})
		require.NoError(t, c.Start(rig.Context(t), newcomer))
		c.change(newcomer, 0, &side)
		for round := range 3 {
			c.write(newcomer, numbered("busy:", 2000, fmt.Sprint(round)))
		}
		c.heal()
		c.Settle()
		c.requireNothingStale(side)
		c.requireWarm(untouched)
	})
}

func TestChangesMadeApartAreRememberedThroughADeployOnThatSide(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		untouched := c.fill("untouched:", 2000)
		sides := []apart{c.prepareSide(0), c.prepareSide(1)}
		c.split([]int{0}, []int{1, 2})
		c.change(0, 0, &sides[0])
		c.change(1, 1, &sides[1])
		successor := c.Place(nil)
		c.Partition([]int{0}, []int{successor})
		require.NoError(t, c.Start(rig.Context(t), successor))
		c.Leave(1)
		c.settleAmong(2, successor)
		c.Crash(2)
		c.settleAmong(successor)
		c.heal()
		c.Settle()
		c.requireNothingStale(sides...)
		c.requireWarm(untouched)
	})
}

func majority(_ int, cfg *shoal.Config) { cfg.Quorum = 2 }

func TestAMinorityRefusesBeforeTheMajorityTakesItsSlots(t *testing.T) {
	faults := map[string]func(c *cluster, lone, other int){
		"silence":                              func(c *cluster, lone, other int) { c.Partition([]int{lone}, []int{other}) },
		"a firewall that rejects the majority": func(c *cluster, lone, other int) { c.Net.Reject(c.Host(other), c.Host(lone)) },
		"a firewall that rejects both sides": func(c *cluster, lone, other int) {
			c.Net.Reject(c.Host(other), c.Host(lone))
			c.Net.Reject(c.Host(lone), c.Host(other))
		},
		"only its own packets lost": func(c *cluster, lone, other int) { c.Net.Cut(c.Host(lone), c.Host(other)) },
	}
	for name, fault := range faults {
		for _, lone := range []int{0, 2} {
			t.Run(fmt.Sprintf("%s around node %d", name, lone), func(t *testing.T) {
				run(t, layout{nodes: 3, config: majority}, func(t *testing.T, c *cluster) {
					want := c.fill("key:", 1000)
					owned, near := c.KeyOn(lone, "key:"), c.KeyOn(1, "key:")
					c.heat(lone, near)
					fault(c, lone, 1)
					fault(c, lone, 2-lone)

					require.NoError(t, together(2, func(k int) error {
						key := []string{owned, near}[k]
						if err := c.data(1).Set(t.Context(), key, "second"); err != nil {
							return err
						}
						v, err := c.data(lone).Get(t.Context(), key)
						assert.ErrorIs(t, err, shoal.ErrNoQuorum, "the minority read %q", v)
						return nil
					}))
					want[owned], want[near] = "second", "second"
					assert.ErrorIs(t, c.data(lone).Set(t.Context(), owned, "refused"), shoal.ErrNoQuorum)
					assert.ErrorIs(t, c.data(lone).DeletePrefix(t.Context(), ""), shoal.ErrNoQuorum)
					assert.ErrorIs(t, c.Node(lone).Ready(), shoal.ErrNoQuorum)
					v, err := c.data(lone).GetOrLoad(t.Context(), owned, func(context.Context) (string, error) { return "loaded", nil })
					require.NoError(t, err)
					assert.Equal(t, "loaded", v)

					c.heal()
					c.Settle()
					c.requireAll(want)
				})
			})
		}
	}
}

func TestUnderQuorumAPartitionLosesNoWriteThatAReplicaConfirmed(t *testing.T) {
	run(t, layout{nodes: 3, config: majority}, func(t *testing.T, c *cluster) {
		tr := c.startTraffic(10*time.Millisecond, shoal.WaitReplicas(1))
		time.Sleep(time.Second)
		c.Partition([]int{0}, []int{1, 2})
		time.Sleep(2 * failAfter)
		c.heal()
		c.Settle()
		time.Sleep(time.Second)
		got := tr.stop()
		requireOnly(t, got.errs, shoal.ErrNoQuorum, shoal.ErrUnknownOutcome)
		assert.Empty(t, got.stale)
	})
}

func TestANodeRefusesUntilEnoughMembersHaveStarted(t *testing.T) {
	run(t, layout{config: majority}, func(t *testing.T, c *cluster) {
		c.Join()
		require.ErrorIs(t, c.data(0).Set(t.Context(), "key", "v"), shoal.ErrNoQuorum)
		c.Join()
		c.requireAll(c.write(1, numbered("key:", 100, "first")))
	})
}

// requireOnly checks that each error is one of the allowed.
func requireOnly(t *testing.T, errs []error, allowed ...error) {
	t.Helper()
	for _, err := range errs {
		ok := err == nil
		for _, kind := range allowed {
			ok = ok || errors.Is(err, kind)
		}
		require.True(t, ok, "unexpected error: %v", err)
	}
}

func TestAOneWayCutBetweenTwoNodesLeavesOwnershipStillAndCallsBounded(t *testing.T) {
	for _, cut := range [][2]int{{0, 1}, {2, 1}} {
		t.Run(fmt.Sprint(cut), func(t *testing.T) {
			run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
				want := c.fill("key:", 1000)
				witness := 3 - cut[0] - cut[1]
				tr := c.startTraffic(20 * time.Millisecond)
				c.Net.Cut(c.Host(cut[0]), c.Host(cut[1]))
				time.Sleep(4 * failAfter)
				moved := func() (n uint64) {
					for _, node := range c.Nodes() {
						s := node.Stats().Slots
						n += s.Moves + s.Failovers + s.Merges
					}
					return n
				}
				before := moved()
				for round := range 10 {
					want = c.write(witness, numbered("key:", len(want), fmt.Sprint(round)))
					time.Sleep(failAfter / 2)
				}
				assert.Equal(t, before, moved(), "slots that changed hands")
				for _, n := range c.Nodes() {
					assert.Len(t, n.Members(), 3)
					assert.Less(t, n.Stats().Replication.BacklogBytes, int64(16<<10))
				}
				got := tr.stop()
				requireOnly(t, got.errs, shoal.ErrUnavailable, shoal.ErrUnknownOutcome)
				assert.LessOrEqual(t, got.slowest, timeout)
				assert.Empty(t, got.stale)

				c.heal()
				c.Settle()
				c.requireAll(want)
			})
		})
	}
}
