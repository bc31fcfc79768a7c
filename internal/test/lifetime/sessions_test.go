package lifetime_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

const ttl = 2 * time.Second

var sliding = shoal.CacheConfig{TTL: ttl, Sliding: true}

// left returns how long key has to live, which is no hit.
func (c *cluster) left(i int, key string) time.Duration {
	c.t.Helper()
	left, err := c.cache(i).TTL(c.t.Context(), key)
	require.NoError(c.t, err)
	return left
}

func TestEveryKindOfHitRenewsASlidingEntryUntilItIsLeftAlone(t *testing.T) {
	for _, cfg := range []shoal.CacheConfig{sliding, {TTL: ttl, Sliding: true, DisableNear: true, ReadReplicas: true}} {
		run(t, 3, cfg, func(t *testing.T, c *cluster) {
			key := c.keyAt(0, 1, "k")
			unwanted := func(context.Context) (int64, error) { return 0, errors.New("it was not a hit") }
			for node := range 3 {
				c.set(0, key, 1)
				for _, hit := range []func(){
					func() { require.EqualValues(t, 1, c.get(node, key)) },
					func() { require.Equal(t, 1, c.count(node, []string{key, "absent"})) },
					func() {
						_, err := c.cache(node).GetOrLoad(t.Context(), key, unwanted)
						require.NoError(t, err)
					},
				} {
					for _, idle := range []time.Duration{ttl / 20, ttl / 20, ttl / 20, ttl / 2, ttl*7/8 - 10*latency} {
						pass(idle)
						hit()
						require.GreaterOrEqual(t, c.left(0, key), ttl*7/8-2*latency)
					}
				}
				pass(ttl)
				c.everywhere(key, missing)
			}
		})
	}
}

func TestHotSlidingEntriesNeverWaitAndKeepTheirNearCopies(t *testing.T) {
	run(t, 3, sliding, func(t *testing.T, c *cluster) {
		keys := c.fill(0, "k", 50)
		for i := range 3 {
			c.count(i, keys)
			c.count(i, keys)
		}
		for range 3 * ttl / (ttl / 100) {
			pass(ttl / 100)
			require.Zero(t, timed(func() {
				for i := range 3 {
					for _, key := range keys {
						require.EqualValues(t, 1, c.get(i, key))
					}
				}
			}))
		}
		for i := range 3 {
			require.Zero(t, c.stats(i).Revocations)
		}
		for _, key := range keys { // the copies have outlived their first deadlines, and are still known of
			c.set(0, key, 2)
			c.everywhere(key, 2)
		}
	})
}

func TestARenewalOutlastsTheNodeThatHitAndTheOwner(t *testing.T) {
	for hitter, victims := range [][]int{{0}, {0}, {0, 2}} {
		for _, victim := range victims {
			run(t, 3, sliding, func(t *testing.T, c *cluster) {
				key := c.keyAt(0, 1, "k")
				c.set(0, key, 1)
				c.get(hitter, key)
				c.get(hitter, key)
				pass(ttl - 20*latency)
				require.EqualValues(t, 1, c.get(hitter, key))
				end := time.Now().Add(ttl * 7 / 8)
				c.Crash(victim)
				pass(time.Until(end))
				require.Positive(t, c.left(c.Live()[0], key))
			})
		}
	}
}

func TestAQueuedRenewalTouchesOnlyTheValueThatWasHit(t *testing.T) {
	run(t, 2, sliding, func(t *testing.T, c *cluster) {
		for node := range 2 {
			deleted, replaced, long, lasting := c.KeyOn(0, "a"), c.KeyOn(0, "b"), c.KeyOn(0, "c"), c.KeyOn(0, "d")
			c.set(0, deleted, 1)
			c.set(0, replaced, 1)
			c.set(0, long, 1, shoal.WithTTL(time.Hour))
			c.set(0, lasting, 1, shoal.WithTTL(0))
			keys := []string{deleted, replaced, long, lasting}
			c.count(node, keys)
			c.count(node, keys)
			pass(ttl / 12)
			c.count(node, keys)
			require.NoError(t, c.cache(0).Delete(t.Context(), deleted))
			c.set(0, replaced, 2, shoal.WithTTL(ttl/4))
			pass(ttl / 8)
			c.everywhere(deleted, missing)
			require.LessOrEqual(t, c.left(0, replaced), ttl/8)
			require.Greater(t, c.left(0, long), ttl)
			require.Zero(t, c.left(0, lasting))
		}
	})
}

func TestAStoppedReplicaDelaysASlidingHitOnlyBriefly(t *testing.T) {
	run(t, 3, sliding, func(t *testing.T, c *cluster) {
		key := c.keyAt(0, 1, "k")
		c.set(0, key, 1)
		pass(ttl / 4)
		c.Pause(1)
		defer c.Resume(1)
		require.Less(t, timed(func() { require.EqualValues(t, 1, c.get(2, key)) }), time.Second)
	})
}

func TestSlidingNeedsATTL(t *testing.T) {
	run(t, 1, sliding, func(t *testing.T, c *cluster) {
		_, err := shoal.NewCache[int64](c.Node(0), "endless", shoal.CacheConfig{Sliding: true})
		require.ErrorContains(t, err, "TTL")
	})
}

func TestOneCallerOfGetAndDeleteGetsTheValue(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		for _, key := range c.fill(0, "token", 10) {
			c.get(1, key)
			c.get(1, key)
			var winners atomic.Int32
			var wg sync.WaitGroup
			for caller := range 9 {
				wg.Go(func() {
					if v, err := c.cache(caller%3).GetAndDelete(t.Context(), key, shoal.WaitInSync()); !errors.Is(err, shoal.ErrNotFound) {
						assert.NoError(t, err)
						winners.Add(int32(v))
					}
				})
			}
			wg.Wait()
			require.EqualValues(t, 1, winners.Load())
			c.everywhere(key, missing)
		}
	})
}

func TestGetAndDeleteLeavesAValueThatItCannotDecode(t *testing.T) {
	run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		texts, numbers := rig.Cache[string](c.Cluster, "mixed", shoal.CacheConfig{})(0), rig.Cache[int64](c.Cluster, "mixed", shoal.CacheConfig{})(1)
		require.NoError(t, texts.Set(t.Context(), "k", "not a number"))
		_, err := numbers.GetAndDelete(t.Context(), "k")
		require.ErrorIs(t, err, shoal.ErrDecode)
		v, err := texts.GetAndDelete(t.Context(), "k")
		require.NoError(t, err)
		require.Equal(t, "not a number", v)
	})
}

func TestGetAndExpireSetsTheDeadlineOfTheValueThatItReturns(t *testing.T) {
	run(t, 2, shoal.CacheConfig{TTL: time.Minute}, func(t *testing.T, c *cluster) {
		for owner := range 2 {
			key := c.KeyOn(owner, "k")
			c.set(0, key, 7)
			for _, ttl := range []time.Duration{time.Hour, time.Second, 0, -time.Second} {
				v, err := c.cache(0).GetAndExpire(t.Context(), key, ttl)
				require.NoError(t, err)
				if require.EqualValues(t, 7, v); ttl >= 0 {
					require.InDelta(t, ttl, c.left(1, key), float64(5*latency))
				}
			}
			_, err := c.cache(0).GetAndExpire(t.Context(), key, time.Hour)
			require.ErrorIs(t, err, shoal.ErrNotFound)
			c.everywhere(key, missing)
		}
	})
}

func TestWaitInSyncWaitsForNobodyOnANodeThatIsAlone(t *testing.T) {
	for _, tweak := range []func(*shoal.Config){lone, func(*shoal.Config) {}} {
		run(t, 1, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
			require.Zero(t, timed(func() { c.set(0, "k", 1, shoal.WaitInSync()) }))
			require.NoError(t, c.cache(0).DeleteTag(t.Context(), "t", shoal.WaitInSync()))
		}, tweak)
	}
	run(t, 1, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		require.ErrorIs(t, c.cache(0).Set(t.Context(), "k", 1, shoal.WaitInSync(), shoal.WaitReplicas(1)), shoal.ErrUnknownOutcome)
	}, lone)
}

func TestAWriteThatWaitedInSyncSurvivesTheLossOfAllButOneCopy(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		key := c.KeyOn(0, "k")
		c.Net.Delay(c.Host(0), c.Host(2), 100*time.Millisecond)
		require.Greater(t, timed(func() { c.set(1, key, 1, shoal.WaitInSync()) }), 100*time.Millisecond)
		c.Crash(0)
		c.Crash(1)
		c.everywhere(key, 1)
	}, func(cfg *shoal.Config) { cfg.Copies = 3 })
}

func TestWaitInSyncWaitsForALostReplicaToBeReplacedOrGivenUp(t *testing.T) {
	for nodes := 2; nodes <= 3; nodes++ {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			run(t, nodes, shoal.CacheConfig{}, func(_ *testing.T, c *cluster) {
				key := c.keyAt(0, 1, "k")
				c.Pause(1)
				c.set(0, key, 1, shoal.WaitInSync())
				if c.Crash(1); nodes == 3 {
					c.Crash(0)
				}
				c.everywhere(key, 1)
			})
		})
	}
}
