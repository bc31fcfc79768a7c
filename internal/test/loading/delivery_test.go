package loading

import (
	"context"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

// readOften reads key enough for the nodes to want its next value too.
func (c *cluster) readOften(key, want string, times int, nodes ...int) {
	c.t.Helper()
	for _, i := range nodes {
		for range times {
			require.Equal(c.t, want, c.get(i, key), "node %d", i)
		}
	}
}

func TestHoldersAreSentTheNewValue(t *testing.T) {
	// Twenty reads for each write make a key hot, which takes another path.
	for _, reads := range []int{5, 20} {
		run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
			key := c.KeyOn(0, "k")
			c.set(0, key, "first")
			c.heat(key, 1, 2)
			remote := c.stats(1).Hits.Remote + c.stats(2).Hits.Remote
			for n, value := range numbered("v", 60) {
				c.set(n%3, key, value)
				synctest.Wait()
				c.readOften(key, value, reads, 1, 2)
			}
			require.Equal(t, remote, c.stats(1).Hits.Remote+c.stats(2).Hits.Remote)
		})
	}
}

func TestValueSentToAHolderEndsNoLaterThanItsKey(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		c.slowLinks(20 * time.Millisecond)
		for holder := 1; holder < 3; holder++ {
			key := c.KeyOn(0, strconv.Itoa(holder)+":")
			c.set(0, key, "old")
			c.heat(key, 1, 2)
			c.set(1, key, "new", shoal.WithTTL(time.Second))
			left, err := c.cache(0).TTL(t.Context(), key)
			require.NoError(t, err)
			time.Sleep(left / 2)
			require.Zero(t, timed(func() { c.everywhere(key, "new") }))
			time.Sleep(left - left/2)
			require.Equal(t, missing, c.get(holder, key))
		}
	})
}

func TestLargeValueIsNotSentUnasked(t *testing.T) {
	run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		key, large := c.KeyOn(0, "k"), strings.Repeat("x", 20<<10)
		c.set(0, key, "old")
		c.heat(key, 1)
		c.set(0, key, large)
		synctest.Wait()
		require.Zero(t, c.stats(1).NearEntries)
		c.everywhere(key, large)
	}, oneCopy)
}

func TestHolderThatStopsReadingIsLeftAlone(t *testing.T) {
	run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		key := c.KeyOn(0, "k")
		for _, value := range numbered("v", 30) {
			c.set(0, key, value)
			c.readOften(key, value, 20, 1)
		}
		before := c.stats(0).Revocations
		for _, value := range numbered("w", 200) {
			c.set(0, key, value)
			synctest.Wait()
		}
		require.Less(t, c.stats(0).Revocations-before, uint64(30))
		require.Zero(t, c.stats(1).NearEntries)
	})
}

func TestHoldersOwnWriteIsNotUndoneByAValueOnItsWay(t *testing.T) {
	const delay = 10 * time.Millisecond
	run(t, 3, shoal.CacheConfig{}, func(_ *testing.T, c *cluster) {
		c.slowLinks(delay)
		for lag := time.Duration(0); lag < 5*delay; lag += delay / 3 {
			key := c.KeyOn(0, lag.String()+":")
			c.set(0, key, "old")
			c.heat(key, 1, 2)
			var wg sync.WaitGroup
			wg.Go(func() { c.set(0, key, "the owner's") })
			time.Sleep(lag)
			c.set(1, key, "the holder's")
			wg.Wait()
			c.everywhere(key, c.get(0, key))
			time.Sleep(5 * delay)
			c.everywhere(key, c.get(0, key))
			c.set(0, key, "last")
			c.everywhere(key, "last")
		}
	})
}

func TestWritesToOneKeyShareARevocation(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		key := c.KeyOn(0, "k")
		c.set(0, key, "old")
		c.heat(key, 2)
		c.slowLinks(10 * time.Millisecond)
		var wg sync.WaitGroup
		for n, value := range numbered("v", 20) {
			wg.Go(func() { c.set(n%2, key, value) })
		}
		wg.Wait()
		require.EqualValues(t, 1, c.stats(0).Revocations)
		c.everywhere(key, c.get(0, key))
	})
}

func TestAbandonedWriteDoesNotUndoTheNextOne(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		key := c.keyHeldBy(0, 1)
		c.set(0, key, "old")
		c.heat(key, 2)
		c.Pause(2)
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(10*time.Millisecond, cancel)
		require.ErrorIs(t, c.cache(1).Set(ctx, key, "abandoned"), shoal.ErrUnknownOutcome)
		require.NoError(t, c.cache(1).Delete(t.Context(), key))
		synctest.Wait()
		require.Equal(t, missing, c.get(0, key))
	})
}

// Each value carries the time at which its write began. A read is stale if another
// write began after that one returned, and returned before the read began.
func TestHotKeyIsNeverStaleUnderWritersOnEveryNode(t *testing.T) {
	for _, readsPerWrite := range []int{4, 200} {
		run(t, 4, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
			key := c.KeyOn(0, "k")
			c.set(0, key, "0")
			for i := 1; i < 4; i++ {
				c.Net.Delay(c.Host(0), c.Host(i), time.Duration(i)*100*time.Microsecond)
			}
			var clock, callers atomic.Int64
			var mu sync.Mutex
			returned, newest := map[int64]int64{0: 0}, int64(0)
			c.crowd(2, func(node int) {
				r := rand.New(rand.NewPCG(uint64(callers.Add(1)), 0))
				for range 150 {
					for range readsPerWrite {
						mu.Lock()
						floor := newest
						mu.Unlock()
						got, _ := strconv.ParseInt(c.get(node, key), 10, 64)
						mu.Lock()
						at, done := returned[got]
						mu.Unlock()
						assert.False(t, done && at < floor, "node %d read %d after %d", node, got, floor)
					}
					time.Sleep(time.Duration(r.Int64N(int64(3 * time.Millisecond))))
					began := clock.Add(1)
					assert.NoError(t, c.cache(node).Set(t.Context(), key, strconv.FormatInt(began, 10)))
					mu.Lock()
					returned[began], newest = clock.Add(1), max(newest, began)
					mu.Unlock()
					time.Sleep(time.Duration(r.Int64N(int64(time.Millisecond))))
				}
			})
			require.Greater(t, c.stats(1).Hits.Near, uint64(readsPerWrite))
		})
	}
}
