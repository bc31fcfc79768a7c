package cluster_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// patient gives one of three nodes a FailAfter five times that of the others.
func patient(node, quorum int) layout {
	return layout{nodes: 3, config: func(i int, cfg *shoal.Config) {
		if cfg.Quorum = quorum; i == node {
			cfg.FailAfter = 5 * failAfter
		}
	}}
}

func TestANodeWithALongerFailAfterServesNothingStaleOnceCutOff(t *testing.T) {
	for _, quorum := range []int{2, shoal.Majority} {
		for name, owner := range map[string]int{"as owner": 2, "from a near copy": 0} {
			for how, cut := range map[string]func(c *cluster){
				"by silence":           func(c *cluster) { c.cut(2, 0, 1) },
				"from the owner alone": func(c *cluster) { c.cut(2, 0) },
			} {
				t.Run(fmt.Sprint(quorum, " ", name, " ", how), func(t *testing.T) {
					run(t, patient(2, quorum), func(t *testing.T, c *cluster) {
						key := c.KeyOn(owner, "key:")
						c.write(0, items{key: "first"}, shoal.WaitReplicas(1))
						if owner != 2 {
							c.heat(2, key)
						}
						cut(c)
						c.write(0, items{key: "second"})
						if v, err := c.data(2).Get(t.Context(), key); err == nil {
							assert.Equal(t, "second", v)
						} else {
							assert.ErrorIs(t, err, shoal.ErrNoQuorum)
						}
					})
				})
			}
		}
	}
}

func TestAPausedNodeWithALongerFailAfterServesNothingStale(t *testing.T) {
	run(t, patient(2, 0), func(t *testing.T, c *cluster) {
		key := c.KeyOn(2, "key:")
		c.write(0, items{key: "first"}, shoal.WaitReplicas(1))
		c.Pause(2)
		want := c.write(0, items{key: "second"})
		c.Resume(2)
		require.Equal(t, 1, c.count(2, want))
	})
}

func TestFailAfterChangesInARollingDeploy(t *testing.T) {
	run(t, layout{nodes: 3, config: followMembers}, func(_ *testing.T, c *cluster) {
		want, tr := c.fill("key:", 300), c.startTraffic(20*time.Millisecond)
		for old, d := range []time.Duration{time.Minute, time.Minute, time.Minute, failAfter / 2, failAfter / 2, failAfter / 2} {
			i := c.Join(func(cfg *shoal.Config) { cfg.FailAfter = d })
			c.Leave(old)
			time.Sleep(failAfter / 2)
			c.heat(i, c.write(i, items{c.KeyOn(old+1, "hot:"): "hot"}).keys()[0])
		}
		c.requireAll(want)
		tr.stopUnharmed(failAfter / 4)
	})
}

// The nodes share one fake clock, so the suspended one cannot miss a whole
// failover. It shows the same sign, though: its wall clock alone has moved on.
func TestASuspendedNodeChecksWithItsPeersBeforeItServes(t *testing.T) {
	for _, quorum := range []int{0, shoal.Majority} {
		run(t, layout{nodes: 3, config: func(_ int, cfg *shoal.Config) { cfg.Quorum = quorum }}, func(t *testing.T, c *cluster) {
			own, near := c.KeyOn(2, "own:"), c.KeyOn(0, "near:")
			c.write(0, items{own: "first", near: "first"})
			c.heat(2, near)
			c.cut(2, 0, 1)
			c.SetSkew(2, time.Hour)
			time.Sleep(failAfter/16 + latency)
			require.Error(t, c.Node(2).Ready())
			for _, key := range []string{own, near} {
				ctx, cancel := context.WithTimeout(t.Context(), latency)
				_, err := c.data(2).Get(ctx, key)
				cancel()
				require.ErrorIs(t, err, context.DeadlineExceeded)
			}
			c.heal()
			assert.Less(t, rig.Until(t, "it serves again", func() bool { return c.Node(2).Ready() == nil }), failAfter/8)
		})
	}
}

func TestAStepOfTheWallClockCostsNoCall(t *testing.T) {
	run(t, layout{nodes: 3, config: followMembers}, func(_ *testing.T, c *cluster) {
		tr := c.startTraffic(time.Millisecond)
		for step, by := range []time.Duration{time.Hour, -time.Hour, time.Second} {
			c.SetSkew(step, by)
			time.Sleep(failAfter / 8)
		}
		tr.stopUnharmed(failAfter / 16)
	})
}
