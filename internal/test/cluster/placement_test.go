package cluster_test

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func TestEveryNodeGivesTheSameLocationsAndBalancedMembers(t *testing.T) {
	config := func(i int, cfg *shoal.Config) { cfg.Copies, cfg.Zone = 3, fmt.Sprint("zone-", i) }
	run(t, layout{nodes: 4, config: config}, func(t *testing.T, c *cluster) {
		members, total := c.Node(0).Members(), 0
		for i, m := range members {
			assert.Equal(t, shoal.Member{Name: c.name(i), Addr: c.Addr(i), Zone: fmt.Sprint("zone-", i), Slots: c.Node(i).Stats().Slots.Owned}, m)
			assert.InEpsilon(t, slots/4, m.Slots, 0.1)
			assert.Equal(t, members, c.Node(i).Members())
			total += m.Slots
		}
		assert.Equal(t, slots, total)

		var owned, held [4]int
		for key := range c.fill("key:", 500) {
			l := c.Node(0).Locate(key)
			require.Equal(t, shoal.Slot(key), l.Slot)
			require.Len(t, l.Replicas, 2)
			for _, n := range c.Nodes() {
				require.Equal(t, l, n.Locate(key))
			}
			owned[c.number(l.Owner)]++
			for _, name := range l.Replicas {
				held[c.number(name)]++
			}
		}
		for i := range 4 {
			s := c.cacheStats(i)
			assert.Equal(t, held[i], s.ReplicaEntries)
			assert.Equal(t, owned[i]+held[i], s.Entries)
		}
	})
}

func TestAJoinMovesLittleMoreThanTheNewcomersShare(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		moves := func() (n uint64) {
			for _, node := range c.Nodes() {
				n += node.Stats().Slots.Moves
			}
			return n
		}
		before := moves()
		c.Join()
		c.Settle()
		assert.InEpsilon(t, slots/4, moves()-before, 0.1)
	})
}

func TestCopiesLieInDifferentFailureDomainsSoOneMayBeLost(t *testing.T) {
	rig.Bulky(t)
	for name, l := range map[string]layout{
		"zones": {nodes: 6, config: func(i int, cfg *shoal.Config) { cfg.Zone = fmt.Sprint("zone-", i/2) }},
		"hosts": {nodes: 6, perHost: 2},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, l, func(t *testing.T, c *cluster) {
				want := c.fill("key:", 1000)
				for _, event := range []func(){
					func() {},
					func() { c.Crash(0) },
					func() { c.Crash(3) },
					func() { c.restart(0); c.restart(3) },
					func() { c.Process(4).Crash(); c.Crash(5); c.Crash(4) },
				} {
					event()
					c.Settle()
					for key := range want {
						at := c.Node(1).Locate(key)
						require.Len(t, at.Replicas, 1)
						require.NotEqual(t, at.Owner[len("node-")]/2, at.Replicas[0][len("node-")]/2, "%+v", at)
					}
					require.Equal(t, len(want), c.count(1, want))
				}
			})
		})
	}
}

func TestANodeHoldsCachesAndRefusesFunctionsThatItHasNotDeclared(t *testing.T) {
	run(t, layout{nodes: 2}, func(t *testing.T, c *cluster) {
		declareCache := rig.Cache[string](c.Cluster, "late", shoal.CacheConfig{TTL: time.Hour})
		declareFunc := func(i int) *shoal.Func[string, string] {
			cache := declareCache(i)
			f, err := shoal.NewFunc(c.Node(i), "append", func(tx *shoal.Tx, suffix string) (string, error) {
				v, err := cache.In(tx).Get(tx.Keys()[0])
				if err != nil {
					return "", err
				}
				return v + suffix, cache.In(tx).Set(tx.Keys()[0], v+suffix)
			})
			require.NoError(t, err)
			return f
		}
		appendTo := declareFunc(0)
		declareFunc(1)
		want := numbered("key:", 1000, "first")
		require.NoError(t, declareCache(0).SetMany(t.Context(), want))
		requireIntact := func(i int) {
			got, err := declareCache(i).GetMany(t.Context(), slices.Collect(maps.Keys(want)))
			require.NoError(t, err)
			require.Equal(t, want, items(got))
		}

		newcomer := c.Join()
		c.settleWithin(time.Second)
		c.Crash(1)
		c.settleWithin(time.Second)
		requireIntact(0)
		key := c.KeyOn(newcomer, "key:")
		_, err := appendTo.Call(t.Context(), []string{key}, "!")
		require.ErrorIs(t, err, shoal.ErrUnknownFunc)

		declareFunc(newcomer)
		want[key] += "!"
		got, err := appendTo.Call(t.Context(), []string{key}, "!")
		require.NoError(t, err)
		assert.Equal(t, want[key], got)
		requireIntact(newcomer)
	})
}
