package cluster_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func TestARollingDeployWithNoPauseLosesNothing(t *testing.T) {
	for _, size := range []struct{ nodes, copies, quorum int }{{3, 2, 0}, {1, 2, 0}, {3, 1, 0}, {3, 3, 2}} {
		t.Run(fmt.Sprintf("%+v", size), func(t *testing.T) {
			config := func(_ int, cfg *shoal.Config) { cfg.Copies, cfg.Quorum = size.copies, size.quorum }
			run(t, layout{nodes: size.nodes, config: config}, func(t *testing.T, c *cluster) {
				want := c.fill("key:", 3000)
				tr := c.startTraffic(time.Millisecond)
				for old := range size.nodes {
					c.Join()
					c.Leave(old)
				}
				c.Settle()
				tr.stopUnharmed(250 * time.Millisecond)
				c.requireAll(want)
				for _, n := range c.Nodes() {
					assert.Zero(t, n.Stats().Slots.Failovers)
				}
			})
		})
	}
}

func TestADeployThatStopsEachNodeBeforeItsSuccessorStartsLosesNothing(t *testing.T) {
	run(t, layout{nodes: 3}, func(_ *testing.T, c *cluster) {
		want := c.fill("key:", 3000)
		tr := c.startTraffic(time.Millisecond)
		for _, i := range []int{2, 0, 1} {
			c.Leave(i)
			c.restart(i)
		}
		c.Settle()
		tr.stopUnharmed(250 * time.Millisecond)
		c.requireAll(want)
	})
}

func TestAllOldNodesMayLeaveTogetherOnceTheNewOnesHaveStarted(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		want := c.fill("key:", 3000)
		tr := c.startTraffic(time.Millisecond)
		c.Join()
		c.Join()
		require.NoError(t, together(3, func(i int) error { return c.Shutdown(rig.Context(t), i) }))
		c.Settle()
		tr.stopUnharmed(250 * time.Millisecond)
		c.requireAll(want)
	})
}

func TestCrashAfterCrashLosesNoSettledKey(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		want := c.fill("key:", 3000)
		tr := c.startTraffic(time.Millisecond)
		for oldest := range 2 {
			time.Sleep(20 * time.Millisecond)
			c.Crash(oldest)
			c.Settle()
			c.requireAll(want)
		}
		got := tr.stop()
		assert.NoError(t, errors.Join(got.errs...))
		assert.Less(t, got.slowest, time.Second)
	})
}

func TestLostCopiesAreRebuiltWithNoKeyBeingTouched(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		want := c.fill("key:", 1000)
		c.Crash(1)
		rig.Until(t, "both survivors hold every key", func() bool {
			return c.cacheStats(0).Entries == len(want) && c.cacheStats(2).Entries == len(want)
		})
	})
}

func TestSlotsWithNoCopyLeftStartEmptyAndTheRestServeOn(t *testing.T) {
	run(t, layout{nodes: 4}, func(t *testing.T, c *cluster) {
		all, safe := c.fill("key:", 1000), items{}
		for key, v := range all {
			if l := c.Node(0).Locate(key); c.number(l.Owner) > 1 || c.number(l.Replicas[0]) > 1 {
				safe[key] = v
			}
		}
		require.Less(t, len(safe), len(all))
		c.Process(0).Crash()
		c.Crash(1)
		c.Crash(0)
		c.Settle()
		c.requireAll(safe)
		assert.Equal(t, len(safe), c.count(2, all))
		c.requireAll(c.write(3, all))
	})
}

func TestANodeThatReturnsEmptyWithNoSeedsIsFoundAndOverwritesNothing(t *testing.T) {
	for name, victim := range map[string]int{"the oldest": 0, "the youngest": 2} {
		t.Run(name, func(t *testing.T) {
			run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
				want := c.fill("key:", 3000)
				c.restart(victim, func(cfg *shoal.Config) { cfg.Seeds = nil })
				assert.Equal(t, len(want), c.count(1, want))
				c.Settle()
				c.requireAll(want)
				assert.Positive(t, c.Node(victim).Stats().Slots.Owned)
			})
		})
	}
}

func TestAPausedNodeDelaysOthersBrieflyAndWakesWithNothingStale(t *testing.T) {
	for name, sleeper := range map[string]int{"the oldest": 0, "the youngest": 2} {
		t.Run(name, func(t *testing.T) {
			run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
				kept, changed, deleted := c.fill("kept:", 1000), c.fill("changed:", 200), c.fill("deleted:", 200)
				near := c.KeyOn(1, "changed:")
				c.heat(sleeper, near)
				first := []string{near, c.KeyOn(0, "changed:"), c.KeyOn(2, "changed:")}
				tr := c.startTraffic(20*time.Millisecond, shoal.WaitReplicas(1))
				c.Pause(sleeper)
				time.Sleep(2 * failAfter)
				changed = c.write(1, numbered("changed:", len(changed), "second"))
				require.NoError(t, c.data(1).DeleteMany(t.Context(), deleted.keys()))
				tr.stopUnharmed(4 * time.Second)

				c.Resume(sleeper)
				require.NoError(t, together(3, func(k int) error {
					key := first[k]
					v, err := c.data(sleeper).Get(t.Context(), key)
					assert.Equal(t, changed[key], v)
					return err
				}))
				c.requireAll(changed)
				c.requireNone(deleted)
				c.Settle()
				c.requireAll(kept)
				c.requireAll(changed)
				c.requireNone(deleted)
			})
		})
	}
}

func TestAPauseShorterThanFailAfterMovesNothing(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		before := c.Node(1).Stats().Slots
		tr := c.startTraffic(20 * time.Millisecond)
		c.Pause(0)
		time.Sleep(failAfter * 3 / 4)
		c.Resume(0)
		time.Sleep(failAfter)
		tr.stopUnharmed(failAfter)
		assert.Equal(t, before, c.Node(1).Stats().Slots)
	})
}

func TestEntriesKeepTheirDeadlinesThroughMovesAndFailovers(t *testing.T) {
	run(t, layout{nodes: 2}, func(t *testing.T, c *cluster) {
		const ttl, slack = 6 * time.Second, 50 * time.Millisecond
		deadline := time.Now().Add(ttl)
		mortal, immortal := c.fill("mortal:", 100, shoal.WithTTL(ttl)), c.fill("immortal:", 100)
		for _, event := range []func(){
			func() { c.Join() },
			func() { c.Crash(0) },
			func() { c.Join(); c.Leave(1) },
		} {
			time.Sleep(time.Second)
			event()
			c.Settle()
			for key := range mortal {
				left, err := c.data(2).TTL(t.Context(), key)
				require.NoError(t, err)
				require.WithinDuration(t, deadline, time.Now().Add(left), slack)
			}
		}
		time.Sleep(time.Until(deadline) - slack)
		c.requireAll(mortal)
		time.Sleep(2 * slack)
		c.requireNone(mortal)
		c.requireAll(immortal)
	})
}
