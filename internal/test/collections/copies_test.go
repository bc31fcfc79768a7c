package collections_test

import (
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// grow pushes the next number onto each list until stop is called, which returns
// their lengths and the time of the slowest push.
func (c *cluster) grow(i int, keys []string, from int) (stop func() ([]int, time.Duration)) {
	var done atomic.Bool
	var writers sync.WaitGroup
	lengths, slowest := make([]int, len(keys)), make([]time.Duration, len(keys))
	for k, key := range keys {
		writers.Go(func() {
			for lengths[k] = from; !done.Load(); pass(4 * latency) {
				began := time.Now()
				n, err := c.lists(i).At(key).PushBack(c.t.Context(), strconv.Itoa(lengths[k]))
				if lengths[k]++; !assert.NoError(c.t, err) || !assert.Equal(c.t, lengths[k], n) {
					return
				}
				slowest[k] = max(slowest[k], time.Since(began))
			}
		})
	}
	return func() (_ []int, longest time.Duration) {
		done.Store(true)
		writers.Wait()
		for _, d := range slowest {
			longest = max(longest, d)
		}
		return lengths, longest
	}
}

func TestLargeCollectionsAreCopiedWholeWhileTheyChange(t *testing.T) {
	rig.Bulky(t)
	const first = 2000
	run(t, layout{nodes: 1}, func(t *testing.T, c *cluster) {
		var keys []string
		for k := range 6 {
			keys = append(keys, "{"+strconv.Itoa(k/2)+"}"+strconv.Itoa(k))
			c.push(0, keys[k], elements(0, first, 1000))
		}
		stop := c.grow(0, keys, first)
		for i := 1; i <= 2; i++ {
			c.Join()
			c.Net.Throttle(c.Host(0), c.Host(i), 20<<20) // so that many changes come between a list's chunks
			c.Settle()
		}
		lengths, slowest := stop()
		assert.Less(t, slowest, 250*time.Millisecond)
		for _, node := range c.Nodes() {
			assert.LessOrEqual(t, node.Stats().Replication.FullSyncs, uint64(2*1024), "no copy had to start again")
		}
		c.Settle()
		c.Crash(0)
		for k, key := range keys {
			assert.Equal(t, lengths[k], c.counted(1, key))
		}
	})
}

func TestCollectionIsWholeOrMissingAfterAFailoverToAReplicaShortOfMemory(t *testing.T) {
	small := func(i int) *shoal.CacheConfig { return &shoal.CacheConfig{MaxBytes: 4 << 20 >> (4 * i)} }
	run(t, layout{nodes: 2, cache: small}, func(t *testing.T, c *cluster) {
		const lists, rounds, each = 40, 10, 10
		c.Net.Delay(c.Host(1), c.Host(0), 20*time.Millisecond) // so that the owner goes on changing what has been evicted
		var keys []string
		for k := range lists {
			keys = append(keys, c.KeyOn(0, strconv.Itoa(k)+":"))
		}
		lengths := map[string]int{}
		for range rounds {
			for _, key := range keys {
				n, err := c.lists(0).At(key).Len(t.Context())
				require.NoError(t, err)
				c.push(0, key, elements(n, n+each, 200))
				lengths[key] = n + each
			}
			pass(5 * time.Millisecond)
		}
		pass(100 * time.Millisecond) // for the last changes to arrive
		require.Positive(t, c.Node(0).Stats().Caches[0].Evictions, "the owner has room, so these are its replica's")
		c.Crash(0)
		whole := 0
		for _, key := range keys {
			n := c.counted(1, key)
			assert.Contains(t, []int{0, lengths[key]}, n, key)
			whole += min(n, 1)
		}
		assert.Positive(t, whole)
	})
}

func TestCollectionWhoseDeadlineWasPutOffSurvivesOnALateReplica(t *testing.T) {
	run(t, layout{nodes: 2, cache: everywhere(shoal.CacheConfig{TTL: time.Second, Policy: evict.NoEviction})}, func(t *testing.T, c *cluster) {
		key := c.KeyOn(0, "list")
		c.push(0, key, elements(0, 3, 0), shoal.WaitReplicas(1))
		syncs := c.Node(0).Stats().Replication.FullSyncs
		pass(900 * time.Millisecond)
		c.Net.Delay(c.Host(0), c.Host(1), 450*time.Millisecond)
		require.NoError(t, c.lists(0).Expire(t.Context(), key, time.Hour))
		c.push(0, key, elements(3, 4, 0), shoal.WaitReplicas(1))
		assert.Equal(t, syncs, c.Node(0).Stats().Replication.FullSyncs)
		c.Crash(0)
		assert.Equal(t, 4, c.counted(1, key))
	})
}

func TestCollectionThatWasMadeLastingAsItsReplicaEvictedItIsCopiedAgain(t *testing.T) {
	run(t, layout{nodes: 2, cache: everywhere(shoal.CacheConfig{TTL: time.Hour, Policy: evict.VolatileLRU})}, func(t *testing.T, c *cluster) {
		key := c.KeyOn(0, "list")
		c.push(0, key, elements(0, 3, 0), shoal.WaitReplicas(1))
		c.push(0, c.KeyOn(0, "lasting"), elements(0, 9, 0), shoal.WithTTL(0)) // so that the owner has credit, and need not ask
		c.Net.Delay(c.Host(1), c.Host(0), 20*time.Millisecond)
		require.True(t, rig.Evict(c.Node(1), "lists", key))
		require.NoError(t, c.lists(0).Expire(t.Context(), key, 0))
		c.push(0, key, elements(3, 4, 0), shoal.WaitReplicas(1))
		c.Leave(0)
		assert.Equal(t, 4, c.counted(1, key))
	})
}

func TestExpiredCollectionsInTheLogCrowdOutNoLiveOne(t *testing.T) {
	dir := t.TempDir()
	l := layout{
		nodes: 1, config: func(_ int, cfg *shoal.Config) { cfg.Dir = dir },
		cache: everywhere(shoal.CacheConfig{MaxBytes: 64 << 10, TTL: time.Second, Policy: evict.NoEviction}),
	}
	run(t, l, func(t *testing.T, c *cluster) {
		const rounds = 40
		for n := range rounds {
			c.push(0, "live", elements(n, n+1, 0), shoal.WithTTL(time.Second))
			c.push(0, "brief"+strconv.Itoa(n), elements(0, 10, 1000))
			pass(500 * time.Millisecond)
		}
		c.Leave(0)
		require.NoError(t, c.Restart(rig.Context(t), 0))
		assert.Equal(t, rounds, c.counted(0, "live"))
	})
}

func TestCollectionsReturnFromDiskAfterEveryNodeHasDied(t *testing.T) {
	dir := t.TempDir()
	saving := func(i int, cfg *shoal.Config) {
		cfg.Dir, cfg.Fsync = filepath.Join(dir, strconv.Itoa(i)), shoal.FsyncAlways
	}
	run(t, layout{nodes: 1, config: saving}, func(t *testing.T, c *cluster) {
		c.push(0, "large", elements(0, 500, 1000))
		c.push(0, "prolonged", elements(0, 1, 0), shoal.WithTTL(50*time.Millisecond))
		c.push(0, "prolonged", elements(1, 2, 0), shoal.WithTTL(time.Hour))
		c.push(0, "expired", elements(0, 1, 0), shoal.WithTTL(50*time.Millisecond))
		c.Join() // whose disk gets the lists in chunks
		c.Settle()
		c.push(1, "large", elements(500, 600, 1000))
		pass(time.Second)
		c.Crash(0)
		c.Crash(1)
		require.NoError(t, c.Restart(rig.Context(t), 1))
		assert.Equal(t, 600, c.counted(1, "large"))
		assert.Equal(t, 2, c.counted(1, "prolonged"))
		assert.Zero(t, c.counted(1, "expired"))
	})
}

func TestCollectionsWorkFromTheFirstNodeThatHasThem(t *testing.T) {
	onlyTwo := func(i int) *shoal.CacheConfig {
		if i == 0 {
			return nil
		}
		return &shoal.CacheConfig{}
	}
	run(t, layout{nodes: 3, cache: onlyTwo}, func(t *testing.T, c *cluster) {
		ctx, key := t.Context(), c.KeyOn(0, "list")
		popped := make(chan string, 20)
		var callers sync.WaitGroup
		for n := range cap(popped) {
			callers.Go(func() {
				v, err := c.lists(1 + n%2).At(key).WaitPopFront(ctx)
				assert.NoError(t, err)
				popped <- v
			})
			callers.Go(func() { c.push(1+n%2, key, elements(n, n+1, 0)) })
		}
		callers.Wait()
		close(popped)
		var got []string
		for v := range popped {
			got = append(got, v)
		}
		assert.ElementsMatch(t, elements(0, cap(popped), 0), got)

		c.push(1, key, elements(0, 9, 1<<20))
		_, err := c.lists(1).At(key).Len(ctx)
		assert.ErrorIs(t, err, shoal.ErrUpgrading)
		assert.ErrorContains(t, err, c.Node(0).Name())
	})
}

func TestCallsOnValuesRefuseACollection(t *testing.T) {
	first := func(i int) *shoal.CacheConfig { return []*shoal.CacheConfig{{}, nil}[i] }
	run(t, layout{nodes: 2, cache: first}, func(t *testing.T, c *cluster) {
		ctx, values := t.Context(), rig.Cache[int64](c.Cluster, "lists", shoal.CacheConfig{})(1)
		for owner := range 2 {
			key := c.KeyOn(owner, "list")
			c.push(0, key, elements(0, 2, 0))
			_, get := values.Get(ctx, key)
			_, many := values.GetMany(ctx, []string{key})
			_, incr := shoal.Incr(ctx, values, key, 1)
			_, take := values.GetAndDelete(ctx, key)
			for _, err := range []error{get, many, incr, take} {
				assert.ErrorIs(t, err, shoal.ErrWrongType)
			}
			assert.Equal(t, 2, c.counted(0, key))

			require.NoError(t, values.Set(ctx, key, 1))
			_, err := c.lists(0).At(key).PushBack(ctx, "x")
			assert.ErrorIs(t, err, shoal.ErrWrongType)
		}
	})
}
