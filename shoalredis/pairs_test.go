package shoalredis_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/shoalredis"
	"github.com/shoalcache/shoal/shoaltest"
)

// everyWay calls test with each way of having a command run. The key stands for each K in it.
func everyWay(t *testing.T, c *client, key string, test func(way string, run func(line string) string)) {
	do := func(args ...string) string {
		v, err := c.Do(args...)
		require.NoError(t, err, args)
		return v.String()
	}
	words := func(line string) []string { return strings.Fields(strings.ReplaceAll(line, "K", key)) }
	test("alone", func(line string) string { return do(words(line)...) })
	test("in a transaction", func(line string) string {
		do("multi")
		do(words(line)...)
		reply := do("exec")
		return reply[1 : len(reply)-1]
	})
	test("in a script", func(line string) string {
		return do(append([]string{"eval", "return redis.call(unpack(ARGV))", "1", key}, words(line)...)...)
	})
}

func databases(c *shoaltest.Cluster, name string, cfg shoal.CacheConfig) (all [3]*shoal.Cache[string]) {
	for i := range all {
		all[i] = shoaltest.Cache[string](c, i, name, cfg)
	}
	c.WaitSettled()
	return all
}

func TestEveryWayOfWritingEndsNearCopiesAndReachesWatchers(t *testing.T) {
	trio(t, shoalredis.Config{}, func(t *testing.T, c *shoaltest.Cluster, e []*endpoint) {
		db, key, ctx := databases(c, "db", shoal.CacheConfig{}), "{"+keyOn(c, 0)+"}", t.Context()
		events, err := db[2].Watch(ctx, key+"a")
		require.NoError(t, err)
		c.Delay(0, 1, 5*time.Millisecond) // so that a revocation that was not waited for comes too late
		nearHits := func() (n uint64) {
			for _, s := range c.Node(1).Stats().Caches {
				n += s.Hits.Near
			}
			return n
		}
		for _, from := range e {
			everyWay(t, from.connect("select db"), key, func(way string, run func(string) string) {
				for _, tc := range [][2]string{
					{"set Ka 2", "2"}, {"incr Ka", "2"}, {"append Ka 2", "12"}, {"setbit Ka 6 1", "a collection"}, {"mset Kb 2 Ka 2", "2"},
					{"rename Kb Ka", "b"}, {"copy Kb Ka replace", "b"}, {"bitop or Ka Kb", "a collection"}, {"sunionstore Ka Kset", "a collection"},
					{"del Ka", ""}, {"getdel Ka", ""}, {"rename Ka Kb", ""}, {"expire Ka -1", ""}, {"sinterstore Ka Knone", ""},
				} {
					what := fmt.Sprint(tc[0], ", ", way)
					run("mset Ka 1 Kb b")
					run("sadd Kset x")
					for before, tries := nearHits(), 0; nearHits() < before+20; tries++ {
						require.Less(t, tries, 20, "no near copy before %s", what)
						for range 20 {
							_, err := db[1].Get(ctx, key+"a")
							require.NoError(t, err)
						}
					}
					require.Equal(t, shoal.EventSet, (<-events).Kind, what)
					run(tc[0])
					got, err := db[1].Get(ctx, key+"a")
					if errors.Is(err, shoal.ErrWrongType) {
						got = "a collection"
					} else if !errors.Is(err, shoal.ErrNotFound) {
						require.NoError(t, err, what)
					}
					assert.Equal(t, tc[1], got, what)
					require.Equal(t, tc[1] == "", (<-events).Kind == shoal.EventDelete, what)
				}
			})
		}
	})
}

func TestCommandsTakeAStaleValueAndARememberedMissForMissing(t *testing.T) {
	trio(t, shoalredis.Config{}, func(t *testing.T, c *shoaltest.Cluster, e []*endpoint) {
		db := databases(c, "db", shoal.CacheConfig{TTL: time.Second, StaleFor: time.Hour, NegativeTTL: time.Hour})
		key, client := keyOn(c, 0), e[1].connect("select db")
		for _, outcome := range []error{nil, shoal.ErrNotFound} {
			everyWay(t, client, key, func(way string, run func(string) string) {
				for _, tc := range [][2]string{
					{"get K", "(nil)"}, {"exists K", "0"}, {"type K", "none"}, {"ttl K", "-2"}, {"strlen K", "0"}, {"del K", "0"},
					{"persist K", "0"}, {"setnx K 1", "1"}, {"incr K", "1"}, {"append K x", "1"}, {"rpush K x", "1"}, {"llen K", "0"},
				} {
					require.NoError(t, db[0].Delete(t.Context(), key))
					_, err := db[0].GetOrLoad(t.Context(), key, func(context.Context) (string, error) { return "7", outcome })
					require.ErrorIs(t, err, outcome)
					time.Sleep(1100 * time.Millisecond)
					if tc[0] == "get K" {
						assert.Equal(t, "[]", client.ask("keys *"))
					}
					assert.Equal(t, tc[1], run(tc[0]), "%s, %s, after a load that gave %v", tc[0], way, outcome)
				}
			})
		}
	})
}

func TestEveryWayOfWritingWinsOverALoad(t *testing.T) {
	trio(t, shoalredis.Config{}, func(t *testing.T, c *shoaltest.Cluster, e []*endpoint) {
		db, key := databases(c, "db", shoal.CacheConfig{}), keyOn(c, 0)
		everyWay(t, e[1].connect("select db"), key, func(way string, run func(string) string) {
			for _, tc := range [][2]string{{"set K 1", "string"}, {"rpush K 1", "list"}, {"del K", "none"}, {"unlink K", "none"}, {"del K {K}b", "none"}} {
				require.NoError(t, db[0].Delete(t.Context(), key))
				_, err := db[2].GetOrLoad(t.Context(), key, func(context.Context) (string, error) {
					run(tc[0])
					return "outdated", nil
				})
				require.NoError(t, err)
				settle()
				got, _ := db[0].Get(t.Context(), key)
				assert.NotEqual(t, "outdated", got, "%s, %s", tc[0], way)
				assert.Equal(t, tc[1], run("type K"), "%s, %s", tc[0], way)
			}
		})
	})
}

func TestEveryWayOfFillingAListWakesAWaitingPop(t *testing.T) {
	trio(t, shoalredis.Config{}, func(t *testing.T, c *shoaltest.Cluster, e []*endpoint) {
		lists, err := collection.NewLists[string](c.Node(2), "db", shoal.CacheConfig{})
		require.NoError(t, err)
		c.WaitSettled()
		key := "{" + keyOn(c, 0) + "}"
		everyWay(t, e[1].connect("select db"), key, func(way string, run func(string) string) {
			for _, line := range []string{"rpush Ka 1", "lmove Kb Ka left left", "rename Kb Ka", "copy Kb Ka", "sort Kb store Ka"} {
				run("del Kb")
				run("rpush Kb 1")
				ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
				popped := make(chan string)
				go func() {
					v, err := lists.At(key + "a").WaitPopFront(ctx)
					assert.NoError(t, errors.Join(err, ctx.Err()), "%s, %s", line, way)
					popped <- v
				}()
				settle()
				run(line)
				assert.Equal(t, "1", <-popped)
				cancel()
			}
		})
	})
}
