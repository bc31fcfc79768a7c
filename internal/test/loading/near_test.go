package loading

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func oneCopy(cfg *shoal.Config) { cfg.Copies = 1 }

func TestHotKeyIsReadWithoutItsOwner(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		key := c.keyHeldBy(0, 1)
		c.set(0, key, "v")
		c.heat(key, 1, 2)
		c.slowLinks(5 * time.Millisecond)
		time.Sleep(3 * nearTerm) // heartbeats keep the leases alive
		for i := 1; i < 3; i++ {
			before := c.stats(i).Hits.Near
			require.Zero(t, timed(func() {
				require.Equal(t, "v", c.get(i, key))
				require.Equal(t, "v", c.load(i, key, unwanted(t)))
				found, err := c.cache(i).GetMany(t.Context(), []string{key})
				require.NoError(t, err)
				require.Equal(t, rows{key: "v"}, found)
			}))
			require.Equal(t, before+3, c.stats(i).Hits.Near)
		}
	})
}

func TestDisableNearKeepsNoCopies(t *testing.T) {
	run(t, 2, shoal.CacheConfig{DisableNear: true}, func(t *testing.T, c *cluster) {
		key := c.KeyOn(0, "k")
		c.set(0, key, "v")
		for range 50 {
			c.get(1, key)
		}
		require.EqualValues(t, 50, c.stats(1).Hits.Remote)
		require.Zero(t, c.stats(1).NearEntries)
	})
}

func TestKeysReadOnceAreNotCopied(t *testing.T) {
	run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		for _, key := range numbered("k", 200) {
			c.set(0, key, "v")
			c.get(1, key)
		}
		require.Zero(t, c.stats(1).NearEntries)
	})
}

func TestEveryKindOfWriteRevokesNearCopiesFromAnyNode(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		for _, w := range everyWrite() {
			for writer := range 3 {
				key := c.KeyOn(0, w.name+strconv.Itoa(writer)+":")
				c.set(0, key, "old")
				c.heat(key, 1, 2)
				c.Net.Delay(c.Host(0), c.Host(2), 5*time.Millisecond) // a write that did not wait would outrun its news
				require.NoError(t, w.do(t.Context(), c.cache(writer), key))
				require.Equal(t, w.leaves, c.get(2, key), key)
				c.everywhere(key, w.leaves)
				c.Net.Heal()
			}
		}
	})
}

func TestNearCopiesStayWithinTheBudgetAndLeaveRoomForOwnedKeys(t *testing.T) {
	const budget = 256 << 10
	run(t, 3, shoal.CacheConfig{MaxBytes: budget, Policy: evict.NoEviction}, func(t *testing.T, c *cluster) {
		keys, value := numbered("k", 450), strings.Repeat("x", 1000)
		for _, key := range keys {
			c.set(0, key, value)
		}
		for n, key := range keys {
			for range 4 {
				require.Equal(t, value, c.get(0, key))
			}
			if n%25 == 0 {
				require.LessOrEqual(t, c.stats(0).Bytes, int64(budget))
			}
		}
		require.Greater(t, c.stats(0).NearEntries, 20)
		require.Less(t, c.stats(0).NearEntries, 150)
		for _, key := range numbered("{"+c.KeyOn(0, "k")+"}", 30) {
			c.set(0, key, value)
		}
		require.LessOrEqual(t, c.stats(0).Bytes, int64(budget))
	}, oneCopy)
}

func TestKeyReadOnlyFromNearCopiesIsNotEvictedAsCold(t *testing.T) {
	for _, policy := range []evict.Policy{evict.Adaptive, evict.AllKeysLRU, evict.AllKeysLFU} {
		t.Run(policy.String(), func(t *testing.T) {
			run(t, 2, shoal.CacheConfig{MaxEntries: 100, Policy: policy}, func(t *testing.T, c *cluster) {
				key := c.KeyOn(0, "hot")
				c.set(0, key, "v")
				c.heat(key, 1)
				remote := c.stats(1).Hits.Remote
				for _, filler := range numbered("{"+key+"}", 1000) {
					c.set(0, filler, "")
					for range 5 {
						c.get(0, filler)
					}
					for range 10 {
						require.Equal(t, "v", c.get(1, key))
					}
					time.Sleep(8 * time.Millisecond)
				}
				require.Greater(t, c.stats(0).Evictions, uint64(800))
				require.Equal(t, remote, c.stats(1).Hits.Remote, "the owner saw none of the reads")
			}, oneCopy)
		})
	}
}

func TestKeyWrittenAsOftenAsReadIsSeldomLeased(t *testing.T) {
	run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		key := c.KeyOn(0, "k")
		for _, v := range numbered("v", 400) {
			c.set(0, key, v)
			require.Equal(t, v, c.get(1, key))
		}
		require.Less(t, c.stats(0).Revocations, uint64(400/5))
		c.heat(key, 1) // and it is leased again once the writes stop
	})
}

func TestWriteToAnEvictedKeyStillReachesItsNearCopies(t *testing.T) {
	run(t, 2, shoal.CacheConfig{MaxEntries: 10, Policy: evict.AllKeysRandom}, func(t *testing.T, c *cluster) {
		for _, w := range everyWrite() {
			key := c.KeyOn(0, w.name+":")
			c.set(0, key, "old")
			c.heat(key, 1)
			time.Sleep(2 * time.Second) // a key lately read elsewhere would be spared
			c.Net.Delay(c.Host(0), c.Host(1), 50*time.Millisecond)
			for n := 0; rig.Holds(c.Node(0), "things", key); n++ { // a read would wait for the holder
				require.Less(t, n, 5000, "the key is never evicted")
				c.set(0, "{"+key+"}"+strconv.Itoa(n), "")
			}
			require.Equal(t, "old", c.get(1, key), "the holder has not heard yet")
			require.NoError(t, w.do(t.Context(), c.cache(0), key))
			require.Equal(t, w.leaves, c.get(1, key), w.name)
			c.Net.Heal()
		}
	}, oneCopy)
}

func TestNearCopyEndsNoLaterThanItsKey(t *testing.T) {
	run(t, 2, shoal.CacheConfig{TTL: time.Second, StaleFor: time.Hour}, func(t *testing.T, c *cluster) {
		key := c.KeyOn(0, "k")
		c.slowLinks(20 * time.Millisecond)
		c.set(0, key, "old")
		deadline := time.Now().Add(time.Second)
		c.heat(key, 1)
		time.Sleep(time.Until(deadline))
		require.Zero(t, timed(func() { c.set(0, key, "new") }), "an expired key has no lease to wait for")
		require.Equal(t, "new", c.get(1, key))
	})
}

func TestShortenedTTLEndsEveryCopyAtTheNewDeadline(t *testing.T) {
	for _, replicas := range []bool{false, true} {
		t.Run("ReadReplicas="+strconv.FormatBool(replicas), func(t *testing.T) {
			run(t, 3, shoal.CacheConfig{TTL: time.Hour, ReadReplicas: replicas}, func(t *testing.T, c *cluster) {
				key := c.keyHeldBy(0, 1)
				c.set(0, key, "v", shoal.WaitReplicas(1))
				if c.heat(key, 2); !replicas {
					c.heat(key, 1)
				}
				deadline := time.Now().Add(time.Second)
				require.NoError(t, c.cache(2).Expire(t.Context(), key, time.Second))
				for time.Until(deadline) > 0 {
					c.everywhere(key, "v")
					time.Sleep(50 * time.Millisecond)
				}
				c.everywhere(key, missing)
				require.Greater(t, c.stats(2).Hits.Near, uint64(10))
				require.Equal(t, replicas, c.stats(1).Hits.Replica > 10)
			})
		})
	}
}

func TestLaggingReplicaNeverServesPastTheDeadlineItHolds(t *testing.T) {
	run(t, 2, shoal.CacheConfig{ReadReplicas: true}, func(t *testing.T, c *cluster) {
		key := c.KeyOn(0, "k")
		c.set(0, key, "v", shoal.WithTTL(100*time.Millisecond), shoal.WaitReplicas(1))
		c.Net.Delay(c.Host(0), c.Host(1), 200*time.Millisecond)
		require.NoError(t, c.cache(0).Expire(t.Context(), key, 10*time.Millisecond))
		time.Sleep(99 * time.Millisecond)
		require.Equal(t, "v", c.get(1, key), "the replica lags")
		time.Sleep(time.Millisecond)
		require.Equal(t, missing, c.get(1, key))
	})
}

func TestWriteReachesMoreThanTwelveHolders(t *testing.T) {
	const nodes = 14
	run(t, nodes, shoal.CacheConfig{}, func(_ *testing.T, c *cluster) {
		holders := c.Live()[1:]
		// Each holder writes in turn: giving up its own lease must not hide that of
		// another, which the owner may record under the same bit.
		for _, writer := range holders {
			key := c.KeyOn(0, strconv.Itoa(writer)+":")
			c.set(0, key, "old")
			c.heat(key, holders...)
			c.set(writer, key, "new")
			c.everywhere(key, "new")
		}
	}, oneCopy)
}
