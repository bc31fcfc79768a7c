package loading

import (
	"context"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

// neverServes reads key on node i for a while. Reads may fail, but not return old.
func (c *cluster) neverServes(i int, key, old string, d time.Duration) {
	c.t.Helper()
	for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(time.Millisecond) {
		ctx, cancel := context.WithTimeout(c.t.Context(), 10*time.Millisecond)
		v, err := c.cache(i).Get(ctx, key)
		cancel()
		require.NotEqual(c.t, answer{value: old}, answer{v, err}, "node %d", i)
	}
}

func TestSilentHolderDelaysAWriteOnceAndBriefly(t *testing.T) {
	for name, silence := range map[string]func(*cluster){
		"paused":        func(c *cluster) { c.Pause(2) },
		"cut off":       func(c *cluster) { c.Partition([]int{0, 1}, []int{2}) },
		"hears nothing": func(c *cluster) { c.Net.Cut(c.Host(0), c.Host(2)) },
		"is not heard":  func(c *cluster) { c.Net.Cut(c.Host(2), c.Host(0)) },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
				key := c.keyHeldBy(0, 1)
				c.set(0, key, "old")
				c.heat(key, 1, 2)
				silence(c)
				took := timed(func() { c.set(1, key, "new") })
				require.Positive(t, took)
				require.LessOrEqual(t, took, nearTerm)
				require.Zero(t, timed(func() { c.set(1, key, "newer") }))
				c.neverServes(2, key, "old", 50*time.Millisecond)

				c.Net.Heal()
				c.Resume(2)
				c.neverServes(2, key, "old", nearTerm)
				c.everywhere(key, "newer")
			})
		})
	}
}

func TestReadsAndOtherKeysGoOnWhileAWriteWaitsForAHolder(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		key := c.keyHeldBy(0, 1)
		c.set(0, key, "old")
		c.heat(key, 2)
		c.Pause(2)
		written := make(chan error, 1)
		go func() { written <- c.cache(0).Set(t.Context(), key, "new") }()
		time.Sleep(time.Millisecond)
		require.Zero(t, timed(func() {
			c.set(1, "{"+key+"}neighbour", "v")
			for range 10 {
				require.Equal(t, "old", c.get(1, key))
			}
		}))
		require.NoError(t, <-written)
		c.everywhere(key, "new")
	})
}

func TestNearCopyIsNotServedAfterItsLinkIsReset(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		for _, w := range everyWrite() {
			for _, pause := range []time.Duration{0, 100 * time.Millisecond} {
				key := c.KeyOn(0, w.name+pause.String()+":")
				c.set(0, key, "old")
				c.heat(key, 2)
				c.Net.Reset(c.Host(0), c.Host(2))
				time.Sleep(pause)
				require.NoError(t, w.do(t.Context(), c.cache(0), key))
				c.everywhere(key, w.leaves)
				time.Sleep(nearTerm) // the new link's heartbeats must not revive it
				c.everywhere(key, w.leaves)
				require.Len(t, c.Node(2).Members(), 3)
				require.Equal(t, c.Node(0).Name(), c.Node(2).Locate(key).Owner)
			}
		}
	})
}

func TestValueOnItsWayIsNotKeptPastAWrite(t *testing.T) {
	run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		// A large reply travels in chunks, which the revocation overtakes.
		key, old := c.KeyOn(0, "k"), string(make([]byte, 1<<20))
		c.set(0, key, old)
		c.get(1, key)
		c.slowLinks(time.Millisecond)
		read := c.begin(t.Context(), 1, key, unwanted(t))
		time.Sleep(1500 * time.Microsecond)
		c.set(0, key, "new")
		require.EqualValues(t, 1, c.stats(0).Revocations)
		require.Len(t, (<-read).value, len(old))
		require.Len(t, c.get(1, key), len("new"))
	}, oneCopy)
}

func TestNearCopiesFollowAChangeOfOwner(t *testing.T) {
	for name, change := range map[string]func(*cluster){
		"the owner leaves":    func(c *cluster) { c.Leave(0) },
		"the owner crashes":   func(c *cluster) { c.Crash(0) },
		"the owner is paused": func(c *cluster) { c.Pause(0) },
		"a node joins":        func(c *cluster) { c.Join(); c.Settle() },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
				var keys []string
				for n := range 30 {
					key := c.KeyOn(0, strconv.Itoa(n)+":")
					c.set(0, key, "old", shoal.WaitReplicas(1))
					c.heat(key, 1, 2)
					keys = append(keys, key)
				}
				change(c)
				moved := 0
				for _, key := range keys {
					c.set(1, key, "new")
					c.everywhere(key, "new")
					owner := c.Node(2).Locate(key).Owner
					if owner != c.Node(0).Name() {
						moved++
					}
					if owner != c.Node(2).Name() {
						c.heat(key, 2)
					}
				}
				require.Positive(t, moved)
			})
		})
	}
}

func TestHeirWaitsOutAHolderThatMissedTheChangeOfOwner(t *testing.T) {
	for name, change := range map[string]func(*cluster){
		"failover":  func(c *cluster) { c.Crash(1) },
		"hand-over": func(c *cluster) { go func() { _ = c.Shutdown(c.t.Context(), 1) }(); time.Sleep(time.Millisecond) },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, 4, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
				key := c.keyHeldBy(1, 2)
				c.set(1, key, "old", shoal.WaitReplicas(1))
				c.heat(key, 3)
				c.Partition([]int{0, 1, 2}, []int{3})
				change(c)
				require.Equal(t, "old", c.get(3, key), "its lease is still good")
				c.set(2, key, "new")
				c.neverServes(3, key, "old", 100*time.Millisecond)
			}, func(cfg *shoal.Config) { cfg.Quorum = 2 })
		})
	}
}
