package loading

import (
	"context"
	"math/rand/v2"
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

// rush has 100 callers on each of the first three nodes ask for 200 cold keys,
// three callers to a key at first, and returns the number of loads.
func rush(c *cluster, each int, loadTime time.Duration) int {
	var src source
	var wg sync.WaitGroup
	keys := numbered("cold", 200)
	for caller := range 300 {
		wg.Go(func() {
			random := rand.New(rand.NewPCG(1, uint64(caller)))
			for n := range each {
				key := keys[random.IntN(len(keys))]
				if n < 2 {
					key = keys[caller/3+100*n]
				}
				assert.Equal(c.t, "of "+key, c.load(caller%3, key, src.gives("of "+key, nil, loadTime)))
			}
		})
	}
	wg.Wait()
	return src.calls()
}

func TestHundredsOfCallersLoadEachColdKeyOnce(t *testing.T) {
	run(t, 3, shoal.CacheConfig{TTL: time.Hour}, func(t *testing.T, c *cluster) {
		c.slowLinks(time.Millisecond)
		require.Equal(t, 200, rush(c, 20, 20*time.Millisecond))
		var loads, saved uint64
		for i := range 3 {
			loads, saved = loads+c.stats(i).Loads, saved+c.stats(i).LoadsSaved
		}
		require.EqualValues(t, 200, loads)
		require.GreaterOrEqual(t, saved, uint64(200))
	})
}

func TestEachColdKeyLoadsOnceWhileSlotsMove(t *testing.T) {
	moves := map[string]func(*cluster){
		"a node joins":  func(c *cluster) { c.Join() },
		"a node leaves": func(c *cluster) { c.Leave(3) },
	}
	for name, move := range moves {
		t.Run(name, func(t *testing.T) {
			run(t, 4, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
				c.slowLinks(time.Millisecond)
				owners := map[string]string{}
				for _, key := range numbered("cold", 100) {
					owners[key] = c.Node(0).Locate(key).Owner
				}
				loads := make(chan int, 1)
				go func() { loads <- rush(c, 3, 2*time.Second) }()
				time.Sleep(100 * time.Millisecond)
				move(c)
				c.Settle()
				require.Empty(t, loads, "the slots must move during the loads")
				require.Equal(t, 200, <-loads)
				moved := 0
				for key, owner := range owners {
					if c.Node(0).Locate(key).Owner != owner {
						moved++
					}
				}
				require.Greater(t, moved, 5)
			})
		})
	}
}

func TestWaitersSitQuietlyWhenTheKeyChangesOwner(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		key := c.KeyOn(2, "k")
		slow, release := held(t, "v")
		first, waiter := c.begin(t.Context(), 0, key, slow), c.begin(t.Context(), 1, key, unwanted(t))
		c.Leave(2)
		time.Sleep(time.Second) // fake time would stand still for a waiter that spins
		release()
		require.Equal(t, answer{value: "v"}, <-first)
		require.Equal(t, answer{value: "v"}, <-waiter)
	})
}

func TestWaitersOnOtherNodesWakeAsTheLoadEnds(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		var src source
		const loadTime = 30 * time.Millisecond
		require.Equal(t, loadTime, timed(func() {
			c.crowd(20, func(i int) { assert.Equal(t, "v", c.load(i, "k", src.gives("v", nil, loadTime))) })
		}))
		require.Equal(t, 1, src.calls())
	})
}

func TestSlowLoadKeepsItsLease(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		var src source
		c.crowd(2, func(i int) { assert.Equal(t, "v", c.load(i, "k", src.gives("v", nil, 8*time.Second))) })
		require.Equal(t, 1, src.calls())
		c.everywhere("k", "v")
	})
}

func TestLoadIsNotRepeatedWhenTheGrantIsLost(t *testing.T) {
	run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		var src source
		key := c.KeyOn(1, "k")
		c.Net.Delay(c.Host(1), c.Host(0), 10*time.Millisecond)
		got := c.begin(t.Context(), 0, key, src.gives("v", nil, 0))
		time.Sleep(15 * time.Millisecond) // the miss has come back, and the grant is on its way
		c.Net.Reset(c.Host(0), c.Host(1))
		require.Less(t, timed(func() { require.Equal(t, answer{value: "v"}, <-got) }), time.Second)
		require.Equal(t, 1, src.calls())
		c.everywhere(key, "v")
	})
}

func TestValueOverTheBudgetIsReturnedButNotStored(t *testing.T) {
	run(t, 3, shoal.CacheConfig{MaxBytes: 64 << 10}, func(t *testing.T, c *cluster) {
		var src source
		big := strings.Repeat("x", 128<<10)
		took := timed(func() {
			c.crowd(5, func(i int) { assert.Len(t, c.load(i, "k", src.gives(big, nil, 10*time.Millisecond)), len(big)) })
		})
		require.LessOrEqual(t, src.calls(), 3, "once for each node")
		require.Less(t, took, 100*time.Millisecond, "nobody waits for a lease to lapse")
		c.everywhere("k", missing)
	})
}

func TestCallersOfOneLoadGetValuesOfTheirOwn(t *testing.T) {
	run(t, 1, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		blobs := rig.Cache[[]byte](c.Cluster, "blobs", shoal.CacheConfig{})(0)
		var loads atomic.Int32
		c.crowd(10, func(int) {
			v, err := blobs.GetOrLoad(t.Context(), "k", func(context.Context) ([]byte, error) {
				loads.Add(1)
				time.Sleep(time.Millisecond)
				return []byte("abc"), nil
			})
			if assert.NoError(t, err) && assert.Equal(t, "abc", string(v)) {
				v[0] = 'X'
			}
		})
		require.EqualValues(t, 1, loads.Load())
	})
}

func TestUndecodableBytesAreReloadedOnce(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		require.NoError(t, rig.Cache[string](c.Cluster, "mixed", shoal.CacheConfig{})(0).Set(t.Context(), "k", "\xc1"))
		numbers := rig.Cache[int](c.Cluster, "mixed", shoal.CacheConfig{})
		var loads atomic.Int32
		c.crowd(5, func(i int) {
			v, err := numbers(1+i%2).GetOrLoad(t.Context(), "k", func(context.Context) (int, error) {
				loads.Add(1)
				time.Sleep(time.Millisecond)
				return 7, nil
			})
			assert.NoError(t, err)
			assert.Equal(t, 7, v)
		})
		require.EqualValues(t, 1, loads.Load())
	})
}
