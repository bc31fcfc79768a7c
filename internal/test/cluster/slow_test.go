package cluster_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// stutter stops each of the nodes for 900 ms of every second, until end is called.
func (c *cluster) stutter(nodes ...int) (end func()) {
	ctx, cancel := context.WithCancel(c.t.Context())
	var wg sync.WaitGroup
	for _, i := range nodes {
		wg.Go(func() {
			for ctx.Err() == nil {
				c.Pause(i)
				time.Sleep(900 * time.Millisecond)
				c.Resume(i)
				time.Sleep(100 * time.Millisecond)
			}
		})
	}
	end = func() { cancel(); wg.Wait() }
	c.t.Cleanup(end)
	return end
}

func (c *cluster) moves() (n uint64) {
	for i := range c.Len() {
		n += c.Node(i).Stats().Slots.Moves
	}
	return n
}

// owned returns how many slots node i owns, as another node sees it.
func (c *cluster) owned(i int) int {
	members := c.Node((i + 1) % c.Len()).Members()
	return members[slices.IndexFunc(members, func(m shoal.Member) bool { return m.Name == c.name(i) })].Slots
}

// slowShare starts a call through one of the nodes every 5 ms for ten seconds,
// whether or not the last has ended, and returns the share that took over 100 ms.
// None that starts after grace may.
func (c *cluster) slowShare(grace time.Duration, nodes []int, m items, opts ...shoal.WriteOption) float64 {
	const calls = 2000
	var slow atomic.Int64
	keys, picks := m.keys(), rand.New(rand.NewPCG(1, 2)).Perm(calls)
	require.NoError(c.t, together(calls, func(n int) (err error) {
		after := time.Duration(n) * 5 * time.Millisecond
		time.Sleep(after)
		cache, key, began := c.data(nodes[n%len(nodes)]), keys[picks[n]%len(keys)], time.Now()
		if picks[n]%3 == 0 {
			_, err = cache.Get(c.t.Context(), key)
		} else {
			err = cache.Set(c.t.Context(), key, m[key], opts...)
		}
		if time.Since(began) > 100*time.Millisecond {
			slow.Add(1)
			assert.Less(c.t, after, grace, "the start of a slow call")
		}
		return err
	}))
	return float64(slow.Load()) / calls
}

func TestASlowNodeIsDrainedAndLaterTakesItsSlotsBack(t *testing.T) {
	for _, l := range []struct{ nodes, slow, quorum int }{{3, 2, 0}, {3, 0, 2}, {5, 3, 3}, {2, 1, 0}} {
		t.Run(fmt.Sprintf("%+v", l), func(t *testing.T) {
			logs := make([]rig.Logbook, l.nodes)
			run(t, layout{nodes: l.nodes, config: func(i int, cfg *shoal.Config) { cfg.Quorum, cfg.Logger = l.quorum, logs[i].Warnings() }}, func(t *testing.T, c *cluster) {
				want, peers := c.fill("key:", 1000), slices.Delete(c.Live(), l.slow, l.slow+1)
				end := c.stutter(l.slow)
				var wg sync.WaitGroup
				wg.Go(func() {
					time.Sleep(failAfter + failAfter/8)
					assert.Zero(t, c.owned(l.slow), "slots of the slow node")
				})
				assert.Less(t, c.slowShare(failAfter, peers, want), 0.25/float64(l.nodes))
				wg.Wait()
				for i := range l.nodes {
					assert.Equal(t, []string{c.name(l.slow)}, c.Node(i).Stats().Drained)
					assert.Regexp(t, "^[^\n]*draining a slow member[^\n]*member="+c.name(l.slow)+"\n$", logs[i].Take())
					assert.Zero(t, c.Node(i).Stats().Slots.Failovers)
				}
				assert.Equal(t, l.nodes == 2, c.Node(l.slow).Stats().Slots.Replicated > 0, "it is a replica only if no other can be")

				end()
				c.within(6*failAfter, "it is no longer drained", func() bool { return c.Node(peers[0]).Stats().Drained == nil })
				c.Settle()
				assert.InEpsilon(t, slots/l.nodes, c.owned(l.slow), 0.01)
				c.requireAll(want)
			})
		})
	}
}

func TestADrainedNodeDelaysNoWriteByItsNearCopiesOrAsAReplica(t *testing.T) {
	run(t, layout{nodes: 4}, func(t *testing.T, c *cluster) {
		want := c.fill("key:", 1000)
		read := func() {
			for range 4 {
				require.Equal(t, len(want), c.count(3, want))
			}
		}
		read()
		require.Greater(t, c.cacheStats(3).NearEntries, 500)
		c.stutter(3)
		c.within(2*failAfter, "it holds nothing", func() bool { return c.cacheStats(3).Entries == 0 })
		read()
		assert.Zero(t, c.slowShare(0, []int{0, 1, 2}, want, shoal.WaitReplicas(1)))
	})
}

func TestANodeThatKeepsRelapsingStaysDrainedLongerEachTime(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		var last time.Duration
		for range 3 {
			end := c.stutter(1)
			rig.Until(t, "it is drained", func() bool { return c.owned(1) == 0 })
			end()
			took := rig.Until(t, "it is back", func() bool { return c.owned(1) > slots/4 })
			assert.Greater(t, took, max(last*3/2, 2*failAfter))
			last = took
		}
	})
}

func TestNothingIsDrainedAfterOnePauseOrIfMostNodesAreSlow(t *testing.T) {
	for name, fault := range map[string]func(c *cluster) (end func()){
		"one pause": func(c *cluster) func() {
			c.Pause(1)
			time.Sleep(failAfter * 3 / 4)
			c.Resume(1)
			return func() {}
		},
		"three of five": func(c *cluster) func() { return c.stutter(0, 2, 4) },
		"all, out of step": func(c *cluster) func() {
			var ends []func()
			for i := range 5 {
				ends = append(ends, c.stutter(i))
				time.Sleep(70 * time.Millisecond)
			}
			return func() { _ = together(5, func(i int) error { ends[i](); return nil }) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, layout{nodes: 5}, func(t *testing.T, c *cluster) {
				before, end := c.moves(), fault(c)
				time.Sleep(3 * failAfter)
				end()
				time.Sleep(3 * failAfter)
				assert.Equal(t, before, c.moves())
			})
		})
	}
}

func TestAtMostHalfOfAClusterIsDrained(t *testing.T) {
	run(t, layout{nodes: 5}, func(t *testing.T, c *cluster) {
		want := c.fill("key:", 500)
		for i := 1; i < 5; i++ {
			c.stutter(i)
			time.Sleep(2 * failAfter)
			assert.Len(t, c.Node(0).Stats().Drained, min(i, 2))
		}
		assert.Equal(t, len(want), c.count(0, want))
	})
}

func TestDrainingAFullClusterEvictsNothing(t *testing.T) {
	run(t, layout{nodes: 3, cache: shoal.CacheConfig{MaxBytes: 1 << 20, DisableNear: true}}, func(t *testing.T, c *cluster) {
		want := c.write(0, numbered("key:", 1100, strings.Repeat("x", 1000)))
		c.Settle()
		require.Greater(t, c.cacheStats(2).Bytes, int64(3<<18))
		c.stutter(2)
		time.Sleep(3 * failAfter)
		assert.Zero(t, c.owned(2))
		assert.Equal(t, len(want), c.count(0, want))
	})
}

func TestDrainingTwoNodesEvictsNothingWhereThereIsRoomForOne(t *testing.T) {
	run(t, layout{nodes: 5, cache: shoal.CacheConfig{MaxBytes: 1 << 20, DisableNear: true}}, func(t *testing.T, c *cluster) {
		want := c.write(0, numbered("key:", 1550, strings.Repeat("x", 1000)))
		c.Settle()
		end := c.stutter(2, 3)
		time.Sleep(10 * failAfter)
		assert.Len(t, c.Node(0).Stats().Drained, 2)
		assert.Less(t, c.owned(2)+c.owned(3), 16384/8)
		assert.Equal(t, len(want), c.count(0, want))
		end()
		rig.Until(t, "both are back", func() bool { return len(c.Node(0).Stats().Drained) == 0 })
		c.Settle()
		assert.Equal(t, len(want), c.count(0, want))
	})
}

func TestFailoverAndShutdownWorkBesideADrainedNode(t *testing.T) {
	runFive(t, func(t *testing.T, c *cluster) {
		c.Join()
		want := c.fill("key:", 500)
		c.stutter(1)
		rig.Until(t, "it is drained", func() bool { return c.owned(1) == 0 })
		c.Leave(0) // so that the slow node coordinates
		tr := c.startTraffic(20*time.Millisecond, shoal.WaitReplicas(1))
		c.Crash(5)
		time.Sleep(3 * failAfter)
		got := tr.stop()
		assert.NoError(t, errors.Join(got.errs...))
		assert.Empty(t, got.stale)
		assert.Zero(t, c.owned(1))
		assert.Equal(t, len(want), c.count(2, want))
	})
}

func TestASlowReplicaDelaysOnlyTheWritesThatItReplicates(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		behind, other := c.keyHeldBy(0, 1, "large:"), c.keyHeldBy(0, 2, "small:")
		c.Net.Throttle(c.Host(0), c.Host(1), 10<<20)
		var wg sync.WaitGroup
		defer wg.Wait()
		wg.Go(func() {
			value, began := strings.Repeat("x", 256<<10), time.Now()
			for range 80 {
				assert.NoError(t, c.data(0).Set(t.Context(), behind, value))
			}
			assert.Greater(t, time.Since(began), time.Second, "the writes that it replicates keep to its pace")
		})
		for range 50 {
			time.Sleep(20 * time.Millisecond)
			began := time.Now()
			require.NoError(t, c.data(0).Set(t.Context(), other, "v"))
			require.NoError(t, c.data(2).Set(t.Context(), other, "v", shoal.WaitReplicas(1)))
			require.LessOrEqual(t, time.Since(began), 8*latency)
		}
	})
}
