package cluster_test

import (
	"context"
	"fmt"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// walk ranges over Keys through node i, and checks that it yields want's keys
// once each. It calls each with every key and how many came before.
func (c *cluster) walk(i int, want items, each func(n int, key string)) {
	c.t.Helper()
	seen := make(map[string]bool, len(want))
	for key, err := range c.data(i).Keys(c.t.Context(), "") {
		require.NoError(c.t, err)
		_, wanted := want[key]
		require.True(c.t, wanted && !seen[key], "%.40q is unknown or came twice", key)
		each(len(seen), key)
		seen[key] = true
	}
	require.Equal(c.t, len(want), len(seen), "keys yielded")
}

// longKeys are many steps' worth of keys, so that events fall between steps.
func longKeys(prefix string, n int) items {
	m := items{}
	for k := range n {
		m[fmt.Sprint(prefix, k, strings.Repeat("-", 1000))] = "v"
	}
	return m
}

func TestKeysYieldsEachKeyOnceWhileMembersChange(t *testing.T) {
	for name, prefix := range map[string]string{"in all slots": "key:", "in one slot": "{tag}:"} {
		t.Run(name, func(t *testing.T) {
			run(t, layout{nodes: 3}, func(_ *testing.T, c *cluster) {
				want := c.write(0, longKeys(prefix, 4000))
				c.Settle()
				walker := (c.number(c.Node(0).Locate(prefix).Owner) + 1) % 3
				victim := func() int {
					if i := c.number(c.Node(walker).Locate(prefix).Owner); i != walker {
						return i
					}
					return c.number(c.Node(walker).Locate(prefix).Replicas[0])
				}
				c.walk(walker, want, func(n int, _ string) {
					switch n {
					case 100:
						c.Join()
					case 1200:
						c.Leave(victim())
					case 2400:
						c.Settle()
						c.Crash(victim())
					}
				})
			})
		})
	}
}

func TestKeysAllowsDeletingInTheLoopAndBreakingOut(t *testing.T) {
	run(t, layout{nodes: 2}, func(t *testing.T, c *cluster) {
		want := c.write(0, longKeys("{tag}:", 1500))
		maps.Copy(want, c.fill("key:", 200))
		for _, err := range c.data(0).Keys(t.Context(), "") {
			require.NoError(t, err)
			break
		}
		owner := c.number(c.Node(0).Locate("{tag}").Owner)
		c.walk(owner, want, func(_ int, key string) { require.NoError(t, c.data(owner).Delete(t.Context(), key)) })
		c.walk(1-owner, nil, nil)
	})
}

func TestKeysEndsInAnErrorWhenAnOwnerIsOutOfReach(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		c.fill("key:", 300)
		c.Partition([]int{0}, []int{1})                              // node 2 vouches for both, so neither is replaced
		ctx, cancel := context.WithTimeout(t.Context(), failAfter/2) // before it relays
		defer cancel()
		var last error
		for _, err := range c.data(0).Keys(ctx, "") {
			require.NoError(t, last, "the walk went on after an error")
			last = err
		}
		assert.ErrorIs(t, last, shoal.ErrUnavailable)
	})
}

func TestDeletePrefixReachesEveryCopyWhileSlotsMoveOrAnOwnerCrashes(t *testing.T) {
	events := map[string]func(c *cluster) error{
		"a join":  func(c *cluster) error { _, err := c.Add(rig.Context(c.t)); return err },
		"a leave": func(c *cluster) error { return c.Shutdown(rig.Context(c.t), 0) },
		"a crash": func(c *cluster) error { time.Sleep(5 * time.Millisecond); c.Crash(0); return nil },
	}
	for name, event := range events {
		t.Run(name, func(t *testing.T) {
			run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
				const rounds = 8
				kept := c.fill("kept:", 200)
				var doomed [rounds]items
				for n := range doomed {
					doomed[n] = c.write(0, numbered(fmt.Sprint("doomed:", n, ":"), 100, "first"))
				}
				c.Settle()
				for n := range doomed {
					c.heat(1, c.KeyOn(0, fmt.Sprint("doomed:", n, ":")))
					c.heat(2, c.KeyOn(1, fmt.Sprint("doomed:", n, ":")))
				}
				var wg sync.WaitGroup
				wg.Go(func() { assert.NoError(t, event(c)) })
				for n, m := range doomed {
					wg.Go(func() {
						time.Sleep(time.Duration(n) * 1500 * time.Microsecond)
						assert.NoError(t, c.data(1+n%2).DeletePrefix(t.Context(), fmt.Sprint("doomed:", n, ":")))
						for _, i := range []int{1, 2} {
							got, err := c.data(i).GetMany(t.Context(), m.keys())
							assert.NoError(t, err)
							assert.Empty(t, got)
						}
					})
				}
				wg.Wait()
				c.Settle()
				c.requireAll(kept)

				// Nothing lingers on a replica, even if the owner dies at once.
				c.heat(1, c.KeyOn(2, "kept:"))
				require.NoError(t, c.data(2).DeletePrefix(t.Context(), ""))
				c.Crash(2)
				c.requireNone(kept)
				c.walk(1, nil, nil)
			})
		})
	}
}

func TestADeletePrefixThatFailsIsFinishedByARetry(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		doomed, kept := c.fill("doomed:", 300), c.fill("kept:", 300)
		c.Partition([]int{0}, []int{1})
		ctx, cancel := context.WithTimeout(t.Context(), failAfter/2) // before node 2 relays
		defer cancel()
		require.ErrorIs(t, c.data(0).DeletePrefix(ctx, "doomed:"), shoal.ErrUnknownOutcome)
		c.heal()
		require.NoError(t, c.data(0).DeletePrefix(t.Context(), "doomed:"))
		c.requireNone(doomed)
		c.requireAll(kept)
	})
}
