package loading

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

// write is one way to change a key, and what a read finds afterwards.
type write struct {
	name, leaves string
	do           func(ctx context.Context, c *shoal.Cache[string], key string) error
}

func everyWrite() []write {
	type cache = *shoal.Cache[string]
	return []write{
		{"Set", "new", func(ctx context.Context, c cache, key string) error { return c.Set(ctx, key, "new") }},
		{"SetMany", "new", func(ctx context.Context, c cache, key string) error {
			return c.SetMany(ctx, map[string]string{key: "new", "other": ""})
		}},
		{"Update", "new", func(ctx context.Context, c cache, key string) error {
			_, err := c.Update(ctx, key, func(string, bool) (string, error) { return "new", nil })
			return err
		}},
		{"ExpiredSet", missing, func(ctx context.Context, c cache, key string) error {
			return c.Set(ctx, key, "new", shoal.WithTTL(-1))
		}},
		{"Delete", missing, func(ctx context.Context, c cache, key string) error { return c.Delete(ctx, key) }},
		{"DeleteMany", missing, func(ctx context.Context, c cache, key string) error {
			return c.DeleteMany(ctx, []string{key, "other"})
		}},
		{"DeletePrefix", missing, func(ctx context.Context, c cache, key string) error { return c.DeletePrefix(ctx, key) }},
	}
}

func TestWriteDuringALoadWinsFromAnyNode(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		for _, w := range everyWrite() {
			for _, at := range [][2]int{{0, 0}, {0, 1}, {1, 0}, {1, 1}, {1, 2}} {
				key := c.KeyOn(0, fmt.Sprintf("%s loaded on %d, written on %d:", w.name, at[0], at[1]))
				slow, release := held(t, "old")
				first := c.begin(t.Context(), at[0], key, slow)
				require.NoError(t, w.do(t.Context(), c.cache(at[1]), key))
				release()
				require.Equal(t, answer{value: "old"}, <-first, "the caller who was waiting")
				c.everywhere(key, w.leaves)
			}
		}
	})
}

func TestFunctionDuringALoadWins(t *testing.T) {
	run(t, 1, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		things := c.cache(0)
		forget, err := shoal.NewFunc(c.Node(0), "forget", func(tx *shoal.Tx, key string) (bool, error) {
			return true, things.In(tx).Delete(key)
		})
		require.NoError(t, err)
		slow, release := held(t, "old")
		first := c.begin(t.Context(), 0, "k", slow)
		_, err = forget.Call(t.Context(), []string{"k"}, "k")
		require.NoError(t, err)
		release()
		<-first
		c.everywhere("k", missing)
	})
}

func TestCallerAfterADeleteDoesNotGetTheEarlierLoad(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		for later := range 3 {
			key := c.KeyOn(0, strconv.Itoa(later)+":")
			old, releaseOld := held(t, "old")
			fresh, releaseFresh := held(t, "new")
			first := c.begin(t.Context(), 1, key, old)
			require.NoError(t, c.cache(2).Delete(t.Context(), key))
			second := c.begin(t.Context(), later, key, fresh)
			third := c.begin(t.Context(), 1, key, unwanted(t))
			releaseOld()
			<-first
			c.everywhere(key, missing)
			releaseFresh()
			require.Equal(t, answer{value: "new"}, <-second)
			require.Equal(t, answer{value: "new"}, <-third)
			c.everywhere(key, "new")
		}
	})
}

func TestDeletePrefixLeavesOtherLoadsAlone(t *testing.T) {
	run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		slow, release := held(t, "v")
		first := c.begin(t.Context(), 0, "keep:1", slow)
		require.NoError(t, c.cache(1).DeletePrefix(t.Context(), "drop:"))
		release()
		<-first
		c.everywhere("keep:1", "v")
	})
}

func TestDeleteDuringALoadWinsAcrossAChangeOfOwner(t *testing.T) {
	changes := map[string]func(*cluster){
		"hand-over": func(c *cluster) { c.Leave(2) },
		"failover":  func(c *cluster) { c.Crash(2) },
	}
	for name, change := range changes {
		t.Run(name, func(t *testing.T) {
			run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
				before, after := c.KeyOn(2, "before"), c.KeyOn(2, "after")
				slow, release := held(t, "old")
				a, b := c.begin(t.Context(), 0, before, slow), c.begin(t.Context(), 0, after, slow)
				require.NoError(t, c.cache(1).Delete(t.Context(), before))
				change(c)
				require.NoError(t, c.cache(1).Delete(t.Context(), after))
				release()
				require.NoError(t, (<-a).err)
				require.NoError(t, (<-b).err)
				c.everywhere(before, missing)
				c.everywhere(after, missing)
			})
		})
	}
}

func TestDeleteDuringABackgroundReloadWins(t *testing.T) {
	run(t, 2, shoal.CacheConfig{TTL: time.Second, StaleFor: time.Minute}, func(t *testing.T, c *cluster) {
		c.load(0, "k", instant("first"))
		time.Sleep(time.Second)
		slow, release := held(t, "old")
		require.Equal(t, "first", c.load(0, "k", slow))
		synctest.Wait()
		require.NoError(t, c.cache(1).Delete(t.Context(), "k"))
		release()
		synctest.Wait()
		require.Equal(t, "new", c.load(0, "k", instant("new")))
	})
}

func TestSetDuringALoadIsNotReplacedByARememberedMiss(t *testing.T) {
	run(t, 2, shoal.CacheConfig{NegativeTTL: time.Minute}, func(t *testing.T, c *cluster) {
		var src source
		first := c.begin(t.Context(), 0, "k", src.gives("", shoal.ErrNotFound, time.Millisecond))
		c.set(1, "k", "new")
		<-first
		c.everywhere("k", "new")
	})
}

// Each row is a counter, which a writer raises before it deletes the key. No read
// may return less than the row held at the last Delete that had returned.
func TestCacheAsideNeverServesARowOlderThanTheLastDelete(t *testing.T) {
	cfg := shoal.CacheConfig{TTL: 150 * time.Millisecond, StaleFor: 100 * time.Millisecond}
	run(t, 4, cfg, func(t *testing.T, c *cluster) {
		c.slowLinks(300 * time.Microsecond)
		ctx, stop := context.WithCancel(t.Context())
		var wg sync.WaitGroup
		defer wg.Wait()
		defer stop()
		for k := range 4 {
			key := c.KeyOn(k, "row")
			var row, deleted atomic.Int64
			load := func(context.Context) (string, error) {
				v := row.Load()
				time.Sleep(time.Duration(1+v%5*8) * time.Millisecond)
				return strconv.FormatInt(v, 10), nil
			}
			wg.Go(func() {
				for ctx.Err() == nil {
					v := row.Add(1)
					assert.NoError(t, c.cache(int(v%3)).Delete(t.Context(), key))
					deleted.Store(v)
					time.Sleep(time.Duration(v*v%7*v%7*6+v%8/7*200) * time.Millisecond)
				}
			})
			for reader := range 6 {
				wg.Go(func() {
					for ctx.Err() == nil {
						floor := deleted.Load()
						got, _ := strconv.ParseInt(c.load(reader%3, key, load), 10, 64)
						if !assert.GreaterOrEqual(t, got, floor) {
							return
						}
						time.Sleep(time.Duration(3+reader) * time.Millisecond)
					}
				})
			}
		}
		time.Sleep(500 * time.Millisecond)
		c.Leave(3)
		c.Join()
		c.Settle()
		time.Sleep(500 * time.Millisecond)
		for i := range 3 {
			require.Greater(t, c.stats(i).Hits.Near, uint64(100), "near copies must have been read")
		}
	})
}
