package shoalredis_test

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/shoalredis"
	"github.com/shoalcache/shoal/shoaltest"
)

func TestEveryChangeInvalidatesWhatWasRead(t *testing.T) {
	trio(t, shoalredis.Config{}, func(t *testing.T, c *shoaltest.Cluster, e []*endpoint) {
		users, key := shoaltest.Cache[string](c, 2, "users", shoal.CacheConfig{}), keyOn(c, 2)
		settle()
		reader, writer := e[0].connect("hello 3", "client tracking on", "select users"), e[1].connect("select users")
		for _, change := range []func(){
			func() { writer.says("set "+key+" v", "OK") },
			func() { require.NoError(t, users.Set(t.Context(), key, "w")) },
			func() { require.NoError(t, users.Expire(t.Context(), key, 5*time.Second)) },
			func() { time.Sleep(5 * time.Second) },
			func() { writer.says("hset "+key+" f v", "1") },
			func() { require.NoError(t, users.DeletePrefix(t.Context(), "k")) },
		} {
			reader.ask("exists " + key)
			reader.hearsNothing()
			change()
			reader.hears("[invalidate [" + key + "]]")
		}
		writer.says("set "+key+" unread", "OK")
		reader.hearsNothing()

		reader.send("get "+key, "set "+key+" own", "ping")
		reader.hears("unread", "OK", "[invalidate ["+key+"]]", "PONG")
		reader.hearsNothing()
		c.Crash(2)
		reader.hears("[invalidate (nil)]")
	})
}

func TestTrackingModes(t *testing.T) {
	alone(t, shoalredis.Config{}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		writer := e.connect()
		tracker := func(options string, then ...string) *client {
			return e.connect(append([]string{"hello 3", "client tracking on " + options}, then...)...)
		}
		optIn := tracker("optin", "get a", "client caching yes", "multi", "pttl b", "exec", "get c")
		optOut := tracker("optout", "client caching no", "get a", "get b")
		broadcast, noLoop := tracker("bcast prefix b prefix x"), tracker("noloop", "get b", "set b own")
		target := e.connect()
		redirecting := tracker("redirect " + target.ask("client id"))
		target.says("subscribe __redis__:invalidate", "[subscribe...")
		broadcast.hears("[invalidate [b]]")
		optIn.hears("[invalidate [b]]")
		optOut.hears("[invalidate [b]]")
		noLoop.hearsNothing()

		redirecting.says("get b", "own")
		writer.says("mset a 1 b 2 c 3", "OK")
		target.hears("[message __redis__:invalidate [b]]")
		noLoop.hears("[invalidate [b]]")
		broadcast.hears("[invalidate [b]]")
		for _, c := range []*client{optIn, optOut, broadcast, redirecting} {
			c.hearsNothing()
		}

		require.NoError(t, target.Close())
		settle()
		writer.says("flushall", "OK")
		optIn.hears("[invalidate (nil)]")
		redirecting.hears("[tracking-redir-broken...")
	})
}

func TestTheTrackingTableCanBeLimitedInKeys(t *testing.T) {
	alone(t, shoalredis.Config{}, func(_ *testing.T, _ *shoal.Node, e *endpoint) {
		c := e.connect("hello 3", "client tracking on", "mget a b")
		e.connect("config set tracking-table-max-keys 1")
		c.hears("[invalidate...")
		c.hearsNothing()
		c.send("get c")
		c.hears("(nil)", "[invalidate...")
	})
}

func TestAFullTrackingTableInvalidatesWhatItForgets(t *testing.T) {
	alone(t, shoalredis.Config{MaxBufferBytes: 1 << 20}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		c, held := e.connect("hello 3", "client tracking on"), 0
		for i := range 300 {
			c.send("get " + strconv.Itoa(i) + strings.Repeat("k", 2000))
			for held++; c.next() != "(nil)"; {
				held--
			}
		}
		for c.send("ping"); c.next() != "PONG"; {
			held--
		}
		assert.Less(t, held, 150)
		assert.Equal(t, strconv.Itoa(held), c.figure("tracking_total_keys"))
	})
}

func TestACachingClientEndsUpWithNothingStale(t *testing.T) {
	trio(t, shoalredis.Config{}, func(t *testing.T, c *shoaltest.Cluster, e []*endpoint) {
		const keys, rounds = 8, 40
		c.Delay(1, 0, time.Millisecond)
		reader, writer, cached := e[0].connect("hello 3", "client tracking on"), e[1].connect(), map[string]string{}
		// reply applies the pushes that come before the next reply.
		reply := func() string {
			for {
				v, err := reader.Receive()
				if require.NoError(t, err); v.Type != resp.Push {
					return v.String()
				} else if v.Elems[1].Type == resp.Null {
					clear(cached)
				} else {
					delete(cached, v.Elems[1].Elems[0].Text)
				}
			}
		}
		for round := range rounds {
			if round == rounds/2 {
				go c.Shutdown(2)
			}
			var writing sync.WaitGroup
			writing.Go(func() {
				for _, key := range rand.New(rand.NewPCG(1, uint64(round))).Perm(keys) {
					writer.says(fmt.Sprint("set ", key, " ", round), "OK")
				}
			})
			for key := range keys { // one pipeline, whose early replies wait for the later ones
				reader.Send("get", strconv.Itoa(key))
			}
			reader.send()
			for key := range keys {
				value := reply()
				cached[strconv.Itoa(key)] = value
			}
			writing.Wait()
			settle()
			reader.send("ping")
			reply()
			for key, value := range cached {
				require.Equal(t, strconv.Itoa(round), value, key)
			}
		}
	})
}

func TestAChangeOnThisNodeIsAnnouncedBeforeItsWriterIsAnswered(t *testing.T) {
	alone(t, shoalredis.Config{}, func(_ *testing.T, _ *shoal.Node, e *endpoint) {
		c := e.connect("hello 3", "client tracking on bcast prefix a prefix b")
		for range 50 {
			c.send("mset b1 1 a2 1 c 1 a1 1", "multi", "incr {a}", "incr b{a}", "incr a{a}", "incr b{a}", "exec", "ping")
			c.hears("OK", "[invalidate [a1 a2]]", "[invalidate [b1]]", "OK", "QUEUED", "QUEUED", "QUEUED", "QUEUED", "[...",
				"[invalidate [a{a}]]", "[invalidate [b{a}]]", "PONG")
		}
	})
}

func TestAScriptThatReadsNothingIsNotTracked(t *testing.T) {
	trio(t, shoalredis.Config{}, func(_ *testing.T, c *shoaltest.Cluster, e []*endpoint) {
		reader, writer, key := e[0].connect("hello 3", "client tracking on"), e[1].connect(), keyOn(c, 2)
		const reads, idles = "eval return(redis.call('strlen',KEYS[1])) 1 ", "eval return(0) 1 "
		reader.says(idles+key, "0")
		writer.says("set "+key+" v", "OK")
		reader.hearsNothing()
		reader.says(reads+key, "1", idles+key, "0")
		writer.says("set "+key+" w", "OK")
		reader.hears("[invalidate [" + key + "]]")
	})
}
