package lifetime_test

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
)

// A stale hit starts a reload. Neither may outlive a DeleteTag, wherever in the reload it falls.
func TestDeleteTagEndsAStaleValueAndItsReload(t *testing.T) {
	run(t, 3, shoal.CacheConfig{TTL: time.Second, StaleFor: time.Hour}, func(t *testing.T, c *cluster) {
		const loadTime = 4 * latency
		var source atomic.Int64
		load := func(i int, key string) int64 {
			v, err := c.cache(i).GetOrLoad(t.Context(), key, func(context.Context) (int64, error) {
				defer pass(loadTime)
				return source.Load(), nil
			}, shoal.WithTags("t"))
			require.NoError(t, err)
			return v
		}
		for owner := range 2 {
			key := c.KeyOn(owner, "k")
			for delay := time.Duration(0); delay < 2*loadTime; delay += latency {
				load(1, key)
				c.heat(2, key)
				pass(1500 * time.Millisecond)
				require.Equal(t, source.Load(), load(1, key))
				pass(delay)
				now := source.Add(1)
				c.deleteTag(0, "t")
				for _, i := range []int{1, 2, 0} {
					require.Equal(t, now, load(i, key), "on node %d, %v into the reload", i, delay)
				}
				pass(4 * loadTime)
				c.everywhere(key, now)
			}
		}
		require.NotZero(t, c.stats(1).Stale)
	})
}

func TestAWatcherHearsOfASlidingEntryOnlyAsItIsSetAndAsItEnds(t *testing.T) {
	const ttl = 2 * time.Second
	for _, staleFor := range []time.Duration{0, ttl} {
		run(t, 3, shoal.CacheConfig{TTL: ttl, Sliding: true, StaleFor: staleFor}, func(t *testing.T, c *cluster) {
			events, err := c.cache(0).Watch(t.Context(), "")
			require.NoError(t, err)
			keys := c.fill(0, "k", 40)
			for step := range 40 {
				switch step {
				case 10:
					c.Join()
				case 20:
					c.Leave(1)
				}
				require.Equal(t, len(keys), c.count(2, keys))
				pass(ttl / time.Duration(2+step%4*6))
			}
			require.Equal(t, len(keys), c.count(2, keys))
			lastHit, heard := time.Now(), map[string][]shoal.EventKind{}
			for quiet := time.After(10 * ttl); quiet != nil; {
				select {
				case e := <-events:
					if heard[e.Key] = append(heard[e.Key], e.Kind); e.Kind == shoal.EventExpire {
						assert.WithinRange(t, time.Now(), lastHit.Add(ttl*7/8+staleFor), lastHit.Add(ttl+staleFor+time.Second))
					}
				case <-quiet:
					quiet = nil
				}
			}
			require.Len(t, heard, len(keys))
			for key, kinds := range heard {
				require.Equal(t, []shoal.EventKind{shoal.EventSet, shoal.EventExpire}, kinds, key)
			}
		})
	}
}

func TestARenewalBringsBackNoEntryWhoseTagWasDeleted(t *testing.T) {
	const ttl = 16 * time.Second
	run(t, 3, shoal.CacheConfig{TTL: ttl, Sliding: true}, func(t *testing.T, c *cluster) {
		keys := c.fill(0, "k", 100, shoal.WithTags("t"))
		pass(ttl / 2)
		require.Equal(t, len(keys), c.count(1, keys)) // renewed before it returns
		pass(ttl / 10)
		require.Equal(t, len(keys), c.count(1, keys)) // renewed later
		c.deleteTag(2, "t")
		pass(time.Second)
		require.Zero(t, c.count(1, keys))
		c.Crash(0)
		c.Settle()
		require.Zero(t, c.count(1, keys))
	})
}

// slidingLists declares a keyspace on the first two nodes.
func (c *cluster) slidingLists(ttl time.Duration) (lists [2]*collection.Keyspace[collection.List[int]]) {
	for i := range lists {
		var err error
		lists[i], err = collection.NewLists[int](c.Node(i), "lists", shoal.CacheConfig{TTL: ttl, Sliding: true})
		require.NoError(c.t, err)
	}
	c.Settle()
	return lists
}

func TestReadingASlidingCollectionRenewsItThoughItsSlotIsMoving(t *testing.T) {
	const ttl = time.Hour
	run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		lists, ctx := c.slidingLists(ttl), t.Context()
		var keys []string
		for i := range 100 {
			keys = append(keys, c.KeyOn(0, fmt.Sprint(i, ":")))
			_, err := lists[0].At(keys[i], shoal.WithTTL(ttl/2)).PushBack(ctx, 1)
			require.NoError(t, err)
		}
		c.Net.Delay(c.Host(1), c.Host(0), 100*time.Millisecond) // writes are paused for so long
		var readers sync.WaitGroup
		for i, key := range keys {
			readers.Go(func() {
				pass(time.Duration(i) * 5 * time.Millisecond)
				_, err := lists[1].At(key).Len(ctx)
				assert.NoError(t, err)
			})
		}
		c.Leave(0)
		readers.Wait()
		for _, key := range keys {
			left, err := lists[1].TTL(ctx, key)
			require.NoError(t, err)
			require.Greater(t, left, ttl*7/8, key)
		}
	})
}

func TestUsingASlidingCollectionRenewsItButCutsNoLongerLife(t *testing.T) {
	const ttl = time.Minute
	run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		lists := c.slidingLists(ttl)
		key, ctx := c.KeyOn(0, "k"), t.Context()
		for _, on := range lists {
			for name, use := range map[string]func() (int, error){
				"Len":          func() (int, error) { return on.At(key).Len(ctx) },
				"PushBack":     func() (int, error) { return on.At(key).PushBack(ctx, 1) },
				"WaitPopFront": func() (int, error) { return on.At(key).WaitPopFront(ctx) },
			} {
				for _, life := range []time.Duration{ttl / 2, time.Hour} {
					_, err := on.At(key, shoal.WithTTL(life)).PushBack(ctx, 1, 2)
					require.NoError(t, err)
					_, err = use()
					require.NoError(t, err)
					left, err := on.TTL(ctx, key)
					require.NoError(t, err)
					assert.InDelta(t, max(life, ttl).Seconds(), left.Seconds(), 1, "%s, with %v left", name, life)
				}
			}
		}
	})
}
