package router_test

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func TestTransactionsStayWholeWhileNodesJoinAndLeave(t *testing.T) {
	eitherWay(t, func(t *testing.T, c *cluster) {
		s := c.slot()
		var done atomic.Bool
		var moves atomic.Int64
		var clients sync.WaitGroup
		for i := range 4 {
			cl := c.client(i % 2)
			clients.Go(func() {
				for !done.Load() {
					var a, b int
					_, err := fmt.Sscan(cl.exec("incr "+s+"a", "decr "+s+"b"), &a, &b)
					both := cl.value("mget " + s + "a " + s + "b").Strings()
					if !assert.NoError(t, err) || !assert.Equal(t, a, -b) || !assert.Equal(t, "-"+both[0], both[1]) {
						return
					}
					moves.Add(1)
					time.Sleep(20 * latency)
				}
			})
		}
		c.Join()
		c.Settle()
		c.Leave(2)
		c.Settle()
		done.Store(true)
		clients.Wait()
		assert.Greater(t, moves.Load(), int64(10))
		assert.Equal(t, strconv.FormatInt(moves.Load(), 10), c.client(0).do("get "+s+"a"))
	})
}

func TestAFailedCommandLeavesTheRestOfItsTransaction(t *testing.T) {
	eitherWay(t, func(t *testing.T, c *cluster) {
		s, cl := c.slot(), c.client(0)
		assert.Regexp(t, "^OK .*not an integer.* 2$", cl.exec("set "+s+"a x", "incr "+s+"a", "append "+s+"a y"))
		assert.Contains(t, cl.exec("set "+s+"a 1", "set elsewhere 2"), "CROSSSLOT")
		assert.Equal(t, "xy", cl.do("get "+s+"a"))
		assert.Equal(t, "OK OK 1", cl.exec("flushall", "set "+s+"b 1", "dbsize"))
		assert.Contains(t, cl.exec("set "+s+"c 1", "flushall", "set "+s+"d 1"), "before or after")
		assert.Equal(t, "1", cl.do("dbsize"))
	})
}

func TestWatchSeesEveryChangeToItsKeysAndNoOther(t *testing.T) {
	eitherWay(t, func(t *testing.T, c *cluster) {
		s, cl, other := c.slot(), c.client(0), c.client(1)
		key := s + "k"
		for _, story := range []struct {
			there bool
			lines []string
			want  string
		}{
			{false, []string{"set " + key + " 1", "del " + key}, "spoilt"},
			{false, []string{"set " + s + "other 1", "del " + s + "other", "del " + key}, "OK"},
			{true, []string{"set " + key + " 1"}, "spoilt"},
			{true, []string{"expire " + key + " 100"}, "spoilt"},
			{true, []string{"flushall"}, "spoilt"},
			{true, []string{"get " + key, "setnx " + key + " 2", "persist " + key}, "OK"},
		} {
			if cl.do("del " + key); story.there {
				cl.do("set " + key + " 1")
			}
			cl.watch(key)
			for _, line := range story.lines {
				other.do(line)
			}
			other.watch(key)
			other.Unwatch()
			assert.Equal(t, story.want, cl.exec("set "+s+"result 1"), story.lines)
		}
		cl.do("set " + key + " 1 px 50")
		cl.watch(key)
		time.Sleep(60 * time.Millisecond)
		assert.Equal(t, "spoilt", cl.exec("dbsize"))
	})
}

func TestACommandThatNamesNoKeyRunsWhereItsFirstKeyIs(t *testing.T) {
	eitherWay(t, func(t *testing.T, c *cluster) {
		s := c.slot()
		c.client(0).do("mset " + s + "name " + s + "target " + s + "target - " + s + "far away")
		var clients sync.WaitGroup
		for i := range 6 {
			cl := c.client(i % 2)
			clients.Go(func() { cl.do("follow " + s + "name") })
		}
		clients.Wait()
		assert.Equal(t, "-xxxxxx", c.client(0).do("get "+s+"target"))
		assert.Contains(t, c.client(0).do("follow "+s+"far"), "CROSSSLOT")
	})
}

func TestDeadlinesAreKeptToTheMillisecond(t *testing.T) {
	eitherWay(t, func(t *testing.T, c *cluster) {
		s, cl := c.slot(), c.client(0)
		at := strconv.FormatInt(time.Now().Add(time.Hour).UnixMilli(), 10)
		cl.do("set " + s + "a 1 pxat " + at)
		cl.do("incr " + s + "a")
		cl.do("rename " + s + "a " + s + "b")
		assert.Equal(t, at+" 2 -2", cl.exec("pexpiretime "+s+"b", "get "+s+"b", "ttl "+s+"a"))
		assert.Equal(t, "1", cl.do("pexpireat "+s+"b "+strconv.Itoa(math.MaxInt32)+"000000"))
		assert.Greater(t, cl.value("ttl "+s+"b").Int, int64(200*365*86400))
		cl.do("set " + s + "b 3")
		assert.Equal(t, "-1", cl.do("ttl "+s+"b"))
	})
}

func TestARenamedCollectionOutlivesItsOwner(t *testing.T) {
	eitherWay(t, func(t *testing.T, c *cluster) {
		s, cl := c.slot(), c.client(0)
		lists, err := collection.NewLists[string](c.Node(1), "redis", shoal.CacheConfig{})
		require.NoError(t, err)
		_, err = lists.At(s+"a").PushBack(t.Context(), "x", "y")
		require.NoError(t, err)
		assert.Equal(t, "1 OK 1 list", cl.exec("expire "+s+"a 100", "rename "+s+"a "+s+"b", "copy "+s+"b "+s+"c", "type "+s+"c"))
		assert.Equal(t, "1", cl.do("persist "+s+"c"))
		assert.Equal(t, "1", cl.do("wait 1 0"))
		c.Crash(2)
		for key, ttl := range map[string]string{s + "b": "100", s + "c": "-1"} {
			all, err := lists.At(key).Range(t.Context(), 0, -1)
			require.NoError(t, err)
			assert.Equal(t, []string{"x", "y"}, all)
			assert.Equal(t, ttl, cl.do("ttl "+key))
		}
	})
}

func TestWaitVouchesForNoWriteThatAFailoverMayHaveLost(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		s, cl := c.slot(), c.client(0)
		cl.do("set " + s + " 1")
		assert.Equal(t, "1", cl.do("wait 1 0"))
		began := time.Now()
		assert.Equal(t, "1", cl.do("wait 2 500"))
		assert.GreaterOrEqual(t, time.Since(began), 500*time.Millisecond)

		cl.do("set " + s + " 2")
		c.Crash(2)
		c.Settle()
		assert.Equal(t, "0", cl.do("wait 1 500"))
		cl.do("set " + s + " 3")
		assert.Equal(t, "1", cl.do("wait 1 500"))
	})
}

// keepWriting has another client write to a slot until it is stopped.
func (c *cluster) keepWriting(node int, slot string) (stop func()) {
	var writer sync.WaitGroup
	var stopped atomic.Bool
	writer.Go(func() {
		for cl := c.client(node); !stopped.Load(); time.Sleep(2 * time.Millisecond) {
			cl.do("incr " + slot + "busy")
		}
	})
	return func() { stopped.Store(true); writer.Wait() }
}

func TestWaitEndsThoughTheReplicaOfABusySlotIsAlwaysBehind(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		s, cl := c.slot(), c.client(2)
		c.Net.Delay(c.Host(1), c.Host(2), 150*time.Millisecond)
		c.Net.Delay(c.Host(0), c.Host(2), 150*time.Millisecond)
		defer c.keepWriting(2, s)()
		cl.do("set " + s + " 1")
		assert.Equal(t, "1", cl.do("wait 1 2000"))
	})
}

func TestWaitReportsAFailoverAtOnceAndOnlyOnceThoughTheSlotIsBusy(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		s, cl := c.slot(), c.client(0)
		cl.do("set " + s + " 1")
		c.Crash(2)
		c.Settle()
		defer c.keepWriting(0, s)()
		began := time.Now()
		assert.Equal(t, "0", cl.do("wait 1 2000"))
		assert.Less(t, time.Since(began), time.Second)
		cl.do("set " + s + " 2")
		assert.Equal(t, "1", cl.do("wait 1 2000"))
	})
}

func TestScanFindsEveryKeyThoughSlotsMoveAndNodesChange(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		const keys = 3000
		s, line := c.slot(), "mset"
		for i := range keys / 2 {
			line += fmt.Sprintf(" %s%d 1 k%d 1", s, i, i)
		}
		require.Equal(t, "OK", c.client(0).do(line))
		assert.Equal(t, strconv.Itoa(keys), c.client(1).do("dbsize"))
		assert.Len(t, c.client(1).value("keys k1?").Elems, 10)

		seen, left := map[string]int{}, false
		for step, cursor := 0, "0"; step == 0 || cursor != "0"; step++ {
			page := c.client(step % 2).value("scan " + cursor + " count 50").Elems
			assert.Less(t, len(page[1].Elems), 200)
			for _, key := range page[1].Strings() {
				seen[key]++
			}
			if cursor = page[0].Text; !left && seen[s+"1"]+seen[s+"2"]+seen[s+"3"]+seen[s+"4"] > 1 {
				c.Leave(2) // in the middle of its largest range
				left = true
			}
		}
		assert.Len(t, seen, keys)
		assert.Equal(t, "OK", c.client(0).do("flushall"))
		assert.Equal(t, "OK", c.client(0).do("set only 1"))
		assert.Equal(t, "[0 [only]]", c.client(1).do("scan 0"))
		assert.Equal(t, "[0 []]", c.client(1).do("scan 0 type hash"))
		assert.Equal(t, "only", c.client(1).do("randomkey"))
	})
}

func TestClientsAndGoCodeSeeTheSameValues(t *testing.T) {
	eitherWay(t, func(t *testing.T, c *cluster) {
		ctx, key, cl := t.Context(), c.slot(), c.client(0)
		counts := rig.Cache[int64](c.Cluster, "counts", shoal.CacheConfig{})(1) // only there
		require.NoError(t, counts.Set(ctx, key, 7))
		var err error
		cl.DB, err = cl.router.Select("counts")
		require.NoError(t, err)
		assert.Equal(t, "7", cl.do("get "+key))
		for _, step := range []struct {
			line string
			want int64
		}{{"incrby " + key + " 300", 307}, {"set " + key + " -5", -5}, {"append " + key + " 0", -50}, {"set " + key + " text", -50}, {"append " + key + " x", -50}} {
			for range 3 { // for a near copy
				_, _ = counts.Get(ctx, key)
			}
			cl.do(step.line)
			got, err := counts.Get(ctx, key)
			require.NoError(t, err)
			assert.Equal(t, step.want, got, step.line)
		}
		assert.Equal(t, "OK", cl.do("flushall"))
		assert.Equal(t, "-50", cl.do("get "+key))
		for _, name := range []string{"nobody's", "9", "shoal.lock"} {
			_, err = cl.router.Select(name)
			assert.Error(t, err, name)
		}
	})
}

func TestAnEntryKeepsItsTagsWhenAClientChangesIt(t *testing.T) {
	eitherWay(t, func(t *testing.T, c *cluster) {
		ctx, key, cl := t.Context(), c.slot(), c.client(0)
		cache := rig.Cache[string](c.Cluster, "redis", shoal.CacheConfig{})(0)
		require.NoError(t, cache.Set(ctx, key, "1", shoal.WithTags("t")))
		assert.Equal(t, "2 1", cl.exec("incr "+key, "expire "+key+" 100"))
		require.NoError(t, cache.DeleteTag(ctx, "t"))
		assert.Equal(t, "0", cl.do("exists "+key))
	})
}

func TestAnOwnerThatIsStillStartingLeavesScriptsToTheCaller(t *testing.T) {
	run(t, 100, func(t *testing.T, c *cluster) {
		for met := false; !met; c.Settle() { // a node may start before it is given a slot
			require.Less(t, c.Len(), 12, "no node owned a key while it was starting")
			old, joiner, started := c.Node(0).Members(), c.Place(nil), make(chan error, 1)
			c.Net.Throttle(c.Host(2), c.Host(joiner), 20<<10) // its Start waits to hear what that node owns
			go func() { started <- c.Start(rig.Context(t), joiner) }()
			for cl, k := c.client(0), 0; len(started) == 0; k++ {
				key := "k" + strconv.Itoa(k)
				owner := c.Node(0).Locate(key).Owner
				met = met || owner != "" && !slices.ContainsFunc(old, func(m shoal.Member) bool { return m.Name == owner })
				require.Equal(t, "OK", cl.do("consult "+key))
				time.Sleep(time.Millisecond)
			}
			require.NoError(t, <-started)
			c.Net.Heal()
		}
	})
}
