package meter

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal/stats"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// sizes stands for a cache's contents.
type sizes map[string]int

func (s sizes) of(key string) (int, bool) { n, ok := s[key]; return n, ok }

func read(c *Cache, s sizes) (out stats.Cache) {
	c.Fill(&out, s.of)
	return out
}

func numbered(n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = "key:" + strconv.Itoa(i)
	}
	return keys
}

func TestEachEventReachesItsOwnField(t *testing.T) {
	c := NewCache()
	for e := range Event(events) {
		c.Add(e, int(e))
		c.Count(e)
	}
	got := read(c, nil)
	got.LoadTime = stats.Histogram{}
	assert.Equal(t, stats.Cache{
		Hits:   stats.Hits{Owned: 1, Near: 2, Replica: 3, Remote: 4},
		Misses: 5, Writes: 6, Deletes: 7, Loads: 8, LoadErrors: 9, LoadsSaved: 10, Stale: 11,
		EarlyRefreshes: 12, Evictions: 13, Expiries: 14, Revocations: 15, Full: 16, Rejected: 17,
	}, got)
}

func TestCountsStayExactWhenProcessorsAreAdded(t *testing.T) {
	c := NewCache()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(len(c.counts.own)/c.counts.stride + 3))
	const callers, each = 16, 50_000
	var wg sync.WaitGroup
	for range callers {
		wg.Go(func() {
			for i := range each {
				c.Hit(HitNear, "k")
				c.Count(Miss)
				if i%10_000 == 0 {
					c.Stored(strconv.Itoa(i), i)
					read(c, nil)
				}
			}
		})
	}
	wg.Wait()
	got := read(c, nil)
	assert.EqualValues(t, callers*each, got.Hits.Near)
	assert.EqualValues(t, callers*each, got.Misses)
}

func TestTheFastPathsAllocateNothing(t *testing.T) {
	c, n := NewCache(), NewNode(time.Now)
	// One run, so that the average hides nothing. It follows a run for warming up.
	assert.Zero(t, testing.AllocsPerRun(1, func() {
		var buf [20]byte
		for i := range int64(50_000) {
			key := string(strconv.AppendInt(buf[:0], i, 10)) // on the stack unless it escapes
			c.Hit(HitOwned, key)
			c.Stored(key, 100)
			n.Observe(OpGet, time.Millisecond, "users", key)
		}
	}))
}

func TestHotKeysOfASkewedLoadAreFoundWithTheirRates(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, keys := NewCache(), numbered(50_000)
		zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.1, 1, uint64(len(keys)-1))
		const seconds = 15
		truth := map[stats.Key]float64{}
		for range seconds * 100 {
			for range 300 {
				key := keys[zipf.Uint64()]
				truth[stats.Key(key)] += 1.0 / seconds
				c.Hit(HitOwned, key)
			}
			time.Sleep(10 * time.Millisecond)
		}
		hot := read(c, nil).HotKeys
		require.Len(t, hot, keysShown)
		for i, k := range hot[:3] {
			assert.EqualValues(t, keys[i], k.Key)
			assert.InEpsilon(t, truth[k.Key], k.Rate, 0.25)
		}
		for _, k := range hot {
			assert.Contains(t, keys[:20], string(k.Key))
		}
	})
}

func TestSamplingDoesNotLockOntoALoop(t *testing.T) {
	for _, period := range []int{2, 8, 10, 13, 16} {
		c, sampled := NewCache(), make([]int, period)
		c.mask.Store(1<<maxSampleBits - 1)
		c.hot.mu.Lock() // keeps the mask as it is
		for i := range 100 * period << maxSampleBits {
			if c.Hit(HitOwned, "k") {
				sampled[i%period]++
			}
		}
		for _, n := range sampled {
			assert.InDelta(t, 100, n, 60, "period %d", period)
		}
	}
}

func TestAHotKeyFadesAndAQuietOneIsSeenAfterIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := NewCache()
		for range 500_000 {
			c.Hit(HitOwned, "yesterday")
		}
		assert.EqualValues(t, "yesterday", read(c, nil).HotKeys[0].Key)
		time.Sleep(10 * time.Minute)
		assert.Empty(t, read(c, nil).HotKeys)
		assert.True(t, c.Hit(HitRemote, "today"))
		assert.EqualValues(t, "today", read(c, nil).HotKeys[0].Key)
	})
}

func TestLongKeysAreCutBetweenCharactersAndKeptApart(t *testing.T) {
	long := strings.Repeat("魚", 1000)
	want := stats.Key(strings.Repeat("魚", maxKeyShown/3))
	c, n := NewCache(), NewNode(time.Now)
	c.Hit(HitOwned, long+"a")
	c.Hit(HitOwned, long+"b")
	c.Stored(long, 5000)
	n.Observe(OpSet, time.Second, "users", long)

	got := read(c, sizes{long: 5000})
	require.Len(t, got.HotKeys, 2)
	assert.Equal(t, want, got.HotKeys[0].Key)
	assert.True(t, got.HotKeys[0].Truncated)
	assert.Equal(t, []stats.BigKey{{Key: want, Truncated: true, Digest: got.BigKeys[0].Digest, Bytes: 5000}}, got.BigKeys)
	var node stats.Node
	n.Fill(&node)
	assert.Equal(t, want, node.SlowOps[0].Key)
	assert.True(t, node.SlowOps[0].Truncated)
}

func TestBigKeysFollowWritesAndDeletes(t *testing.T) {
	c, held := NewCache(), sizes{}
	set := func(key string, size int) { held[key] = size; c.Stored(key, size) }
	for _, i := range rand.New(rand.NewPCG(3, 4)).Perm(1000) {
		set(strconv.Itoa(i), i)
	}
	big := read(c, held).BigKeys
	require.Len(t, big, keysShown)
	for i, k := range big {
		assert.Equal(t, stats.BigKey{Key: stats.Key(strconv.Itoa(999 - i)), Bytes: 999 - i}, k)
	}

	delete(held, "999")
	set("998", 1)
	set("990", 2000)
	assert.Equal(t, []stats.BigKey{{Key: "990", Bytes: 2000}, {Key: "997", Bytes: 997}}, read(c, held).BigKeys[:2])

	clear(held)
	c.Recheck(held.of)
	set("", 3)
	assert.Equal(t, []stats.BigKey{{Key: "", Bytes: 3}}, read(c, held).BigKeys)
}

func TestABigKeyRewrittenDuringARecheckStaysListed(t *testing.T) {
	c, looks := NewCache(), 0
	c.Stored("k", 100)
	var got stats.Cache
	c.Fill(&got, func(string) (int, bool) {
		if looks++; looks == 1 {
			c.Stored("k", 90) // just after this look found it deleted
			return 0, false
		}
		return 90, true
	})
	assert.Equal(t, []stats.BigKey{{Key: "k", Bytes: 90}}, got.BigKeys)
}

func TestHistogramsAreCumulativeWithInclusiveBounds(t *testing.T) {
	c, n := NewCache(), NewNode(time.Now)
	for _, took := range []time.Duration{-1, 10 * time.Microsecond, 10*time.Microsecond + 1, time.Minute} {
		c.Loaded(took)
		n.Observe(OpCall, took, "f", "k")
	}
	var node stats.Node
	n.Fill(&node)
	h := node.Latency["call"]
	assert.Equal(t, h, read(c, nil).LoadTime)
	assert.EqualValues(t, 4, h.Count)
	assert.InDelta(t, 60.00002, h.SumSeconds, 1e-6)
	assert.Equal(t, []stats.Bucket{{UpTo: 10 * time.Microsecond, Count: 2}, {UpTo: 25 * time.Microsecond, Count: 3}}, h.Buckets[:2])
	assert.EqualValues(t, 3, h.Buckets[len(h.Buckets)-1].Count)
	assert.Zero(t, node.Latency["load"].Count)
}

func TestTheSlowLogKeepsTheNewestSlowCalls(t *testing.T) {
	at := time.Date(2026, 1, 2, 3, 0, 0, 0, time.UTC)
	n := NewNode(func() time.Time { return at })
	for i := range 100 {
		n.Observe(OpGet, slowCall, "users", strconv.Itoa(i))
	}
	n.Observe(OpLoad, slowLoad, "users", "slow load")
	n.Observe(OpLoad, slowLoad-1, "users", "ordinary load")
	n.Observe(OpGet, slowCall-1, "users", "ordinary get")

	var got stats.Node
	n.Fill(&got)
	assert.EqualValues(t, 101, got.SlowOpsTotal)
	require.Len(t, got.SlowOps, slowKept)
	assert.Equal(t, stats.SlowOp{At: at, Took: slowLoad, Op: "load", Name: "users", Key: "slow load"}, got.SlowOps[0])
	for i, op := range got.SlowOps[1:] {
		assert.EqualValues(t, strconv.Itoa(99-i), op.Key)
	}
}

func BenchmarkHit(b *testing.B) {
	c, keys := NewCache(), numbered(4096)
	b.RunParallel(func(pb *testing.PB) {
		for i := 0; pb.Next(); i++ {
			c.Hit(HitOwned, keys[i&4095])
		}
	})
}

func BenchmarkStored(b *testing.B) {
	for _, n := range []int{8, 4096} {
		b.Run(fmt.Sprint(n, "keys"), func(b *testing.B) {
			c, keys := NewCache(), numbered(n)
			for i := 0; b.Loop(); i++ {
				c.Stored(keys[i&(n-1)], 100)
			}
		})
	}
}

func BenchmarkObserve(b *testing.B) {
	n := NewNode(time.Now)
	for b.Loop() {
		n.Observe(OpGet, 40*time.Microsecond, "users", "k")
	}
}
