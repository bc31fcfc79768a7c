package shoalredis_test

import (
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/shoalredis"
	"github.com/shoalcache/shoal/shoaltest"
)

// call is ask for arguments that have spaces. Any goroutine may use it.
func (c *client) call(args ...string) string {
	c.Send(args...)
	assert.NoError(c.t, c.Flush())
	v, err := c.Receive()
	assert.NoError(c.t, err)
	return v.String()
}

func (c *client) eval(code string, keys ...string) string {
	return c.call(append([]string{"eval", code, strconv.Itoa(len(keys))}, keys...)...)
}

func library(result string) string {
	return "#!lua name=lib\nredis.register_function('f', function(keys) return " + result + " end)"
}

// inRealTime is for scripts that never end, during which fake time would stand still.
func inRealTime(t *testing.T, cfg shoalredis.Config) *endpoint {
	n := loneNode(t)
	require.NoError(t, n.Start(t.Context()))
	return open(t, n, cfg)
}

func TestScriptsHaveRedissLibraries(t *testing.T) {
	alone(t, shoalredis.Config{}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		c := e.connect()
		for code, want := range map[string]string{
			`cjson.encode(cjson.decode('{"a": [1, null, "\\u00e9"]}'))`:    `{"a":[1,null,"é"]}`,
			`{cmsgpack.pack({1, 'a'}), cmsgpack.unpack('\146\1\161a')}`:    "[\x92\x01\xa1a [1 a]]",
			`bit.tohex(bit.bxor(bit.lshift(1, 31), 255))`:                  "800000ff",
			`{struct.pack('>Hs', 0x4142, 'c'), struct.unpack('<H', 'AB')}`: "[ABc\x00 16961 3]",
			`redis.sha1hex('')`: "da39a3ee5e6b4b0d3255bfef95601890afd80709",
		} {
			assert.Equal(t, want, c.eval("return "+code))
			c.call("function", "load", "replace", library(code))
			assert.Equal(t, want, c.ask("fcall f 0"))
		}
	})
}

func TestAScriptHasNoFilesAndNoOSAndLeavesNothingToTheNext(t *testing.T) {
	alone(t, shoalredis.Config{}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		c := e.connect()
		assert.Equal(t, "_G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error gcinfo getmetatable ipairs load loadstring math next "+
			"pairs pcall rawequal rawget rawset redis select setmetatable string struct table tonumber tostring type unpack xpcall",
			c.eval(`local all = {} for name in pairs(_G) do all[#all+1] = name end table.sort(all) return table.concat(all, ' ')`))
		for name := range strings.FieldsSeq("os io require dofile loadfile package debug getfenv") {
			assert.Contains(t, c.eval("return loadstring('return "+name+"')()"), "nonexistent global variable '"+name+"'")
		}
		for _, code := range []string{"x = 1", "string.rep = nil", "rawset(redis, 'call', 1)", "getmetatable('').__index = nil", "table.insert(math, 1)"} {
			assert.Contains(t, c.eval(code), "Attempt to modify a readonly table")
		}
		c.eval("cjson.encode_number_precision(1) redis.setresp(3)")
		assert.Equal(t, "[1.25 1]", c.eval("return {cjson.encode(1.25), redis.call('get', 'none') == false}"))
	})
}

func TestAScriptIsAtomicOverKeysOfItsSlotThatItDoesNotName(t *testing.T) {
	// It moves one from a to b, and returns their sum.
	const move = `local a, b = redis.call('get', '{t}a') or 0, redis.call('hget', '{t}b', 'n') or 0
		redis.call('set', '{t}a', a - 1) redis.call('hset', '{t}b', 'n', b + 1) return a + b`
	for name, ownerHasEndpoint := range map[string]bool{"on the owner": true, "by proxy": false} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				const rounds = 20
				cluster := shoaltest.New(t, 3)
				var clients []*client
				for _, n := range cluster.Nodes() {
					if ownerHasEndpoint || n.Locate("t").Owner != n.Name() {
						e := open(t, n, shoalredis.Config{})
						clients = append(clients, e.connect(), e.connect())
					}
				}
				settle()
				var all sync.WaitGroup
				for i, c := range clients {
					all.Go(func() {
						for range rounds {
							assert.Equal(t, "0", c.eval(move, []string{fmt.Sprint("{t}", i)}[:i%2]...))
						}
					})
				}
				all.Wait()
				c, moves := clients[0], strconv.Itoa(rounds*len(clients))
				c.says("get {t}a", "-"+moves, "hget {t}b n", moves)
				assert.Contains(t, c.eval("return redis.call('set', 'elsewhere', 1)", "t"), "CROSSSLOT")
				c.says("exists elsewhere", "0")
			})
		})
	}
}

func TestScriptsAndFunctionsReachEveryNodeAndOutliveThoseThatLoadedThem(t *testing.T) {
	trio(t, shoalredis.Config{}, func(t *testing.T, cluster *shoaltest.Cluster, e []*endpoint) {
		first := e[0].connect()
		clients, keys := []*client{first, e[1].connect(), e[2].connect()}, []string{keyOn(cluster, 0), keyOn(cluster, 1), keyOn(cluster, 2)}
		sha := first.call("script", "load", "return 7")
		first.eval("return 8")
		evaluated := first.eval("return redis.sha1hex('return 8')")
		for _, version := range []string{"1", "2"} {
			require.Equal(t, "lib", first.call("function", "load", "replace", library(version)))
			for i := range 45 { // enough for near copies
				clients[i%3].says("fcall f 1 "+keys[i/3%3], version, "evalsha "+sha+" 0", "7", "evalsha "+evaluated+" 0", "8")
			}
		}
		var later []*client
		for i := range 3 {
			later = append(later, open(t, cluster.Node(cluster.Add()), shoalredis.Config{}).connect())
			cluster.WaitSettled()
			cluster.Crash(i)
			cluster.WaitSettled()
		}
		for _, c := range later {
			c.says("fcall f 1 libraries", "2", "evalsha "+sha+" 1 "+sha, "7", "script exists "+evaluated+" none", "[1 0]")
		}
		later[0].says("flushall", "OK", "fcall f 0", "2", "script flush", "OK", "function flush", "OK")
		for _, c := range later {
			c.says("fcall f 0", "ERR Function not found", "evalsha "+sha+" 0", "NOSCRIPT...")
		}
	})
}

func TestAScriptsWriteRevokesNearCopies(t *testing.T) {
	trio(t, shoalredis.Config{}, func(t *testing.T, cluster *shoaltest.Cluster, e []*endpoint) {
		key, c := keyOn(cluster, 0), e[1].connect()
		var caches []*shoal.Cache[string]
		for _, n := range cluster.Nodes() {
			cache, err := shoal.NewCache[string](n, "redis", shoal.CacheConfig{})
			require.NoError(t, err)
			caches = append(caches, cache)
		}
		near := func() (hits uint64) {
			for _, n := range cluster.Nodes() {
				for _, cache := range n.Stats().Caches {
					if cache.Name == "redis" {
						hits += cache.Hits.Near
					}
				}
			}
			return hits
		}
		for _, want := range []string{"1", "2", "3"} {
			require.Equal(t, want, c.eval("return redis.call('incr', KEYS[1])", key))
			for i, before := 0, near(); near() < before+100; i++ {
				require.Less(t, i, 10_000, "no near copy was made")
				got, err := caches[1+i%2].Get(t.Context(), key)
				require.NoError(t, err)
				require.Equal(t, want, got)
			}
		}
	})
}

func TestAScriptsErrorKeepsItsWritesAndItsMessagesFollowThem(t *testing.T) {
	alone(t, shoalredis.Config{}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		c, subscriber, monitor := e.connect(), e.connect("subscribe news"), e.connect("monitor")
		assert.Contains(t, c.eval("redis.call('set', 'k', 1) redis.call('publish', 'news', 'set') error('late')", "k"), "late")
		subscriber.hears("[message news set]")
		c.says("get k", "1")
		assert.Equal(t, "[news 1]", c.eval("return redis.call('pubsub', 'numsub', 'news')"))
		assert.Contains(t, monitor.next(), `"eval"`)
		assert.Contains(t, monitor.next(), `[0 lua] "set" "k" "1"`)
	})
}

func TestAScriptCannotWriteForAReaderOrInAReservedCache(t *testing.T) {
	alone(t, shoalredis.Config{Password: "writer", ReadOnlyPassword: "reader"}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		writer, reader := e.connect("auth writer", "set k 1"), e.connect("auth reader")
		assert.Equal(t, "1", reader.eval("return redis.call('get', 'k')"))
		for _, code := range []string{"redis.call('del', 'k')", "redis.call('publish', 'news', 1)"} {
			assert.Contains(t, reader.eval(code), "can't run this command")
		}
		reader.says("function flush", "NOPERM...", "script flush", "NOPERM...", "get k", "1")
		assert.Contains(t, writer.eval("redis.call('select', 'shoal.redis.functions')"), "cannot be selected")
	})
}

func TestAScriptThatRunsTooLongEndsAndChangesNothing(t *testing.T) {
	c := inRealTime(t, shoalredis.Config{ScriptTimeout: 30 * time.Millisecond}).connect()
	for _, code := range []string{
		"while true do end",
		"while true do pcall(function() while true do end end) end",
		"coroutine.resume(coroutine.create(function() repeat until false end))",
		"local function f() return f() end f()",
		"local function f() pcall(f) pcall(f) end f()",
		"return ('a'):rep(100):find(('a*'):rep(30) .. 'b')",
		"table.insert({}, -2^31, 1)",
		"while true do redis.call('get', 'k') end",
	} {
		assert.Contains(t, c.eval("redis.call('set', 'k', 1) "+code, "k"), "time limit of 30ms", code)
		c.says("exists k", "0")
	}
	assert.Regexp(t, "timeout|time limit", c.call("function", "load", "#!lua name=lib\nwhile true do end"))
}

func TestKillEndsAScriptWhileOtherKeysAreServed(t *testing.T) {
	e := inRealTime(t, shoalredis.Config{ScriptTimeout: time.Hour})
	victim, c := e.connect(), e.connect()
	const endless = "(function() redis.call('set', 'k', 1) while true do end end)()"
	c.call("function", "load", library(endless))
	for kill, request := range map[string][]string{"script kill": {"eval", endless, "1", "k"}, "function kill": {"fcall", "f", "1", "k"}} {
		c.says(kill, "NOTBUSY...")
		victim.Send(request...)
		require.NoError(t, victim.Flush())
		for reply := ""; reply != "OK"; reply = c.ask(kill) {
			require.Equal(t, "OK", c.eval("return redis.call('set', KEYS[1], 1)", "{k}other"))
			time.Sleep(5 * time.Millisecond)
		}
		victim.hears("ERR Script killed by user...")
		c.says("exists k", "0")
	}
}

func TestAScriptThatNeedsTooMuchMemoryEndsAndChangesNothing(t *testing.T) {
	const limit, over = 2 << 20, "over 2097152 bytes of memory"
	alone(t, shoalredis.Config{ScriptMemory: limit}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		c := e.connect()
		for _, code := range []string{
			"local s = 'x' for i = 1, 28 do s = s .. s end",
			"pcall(string.rep, 'x', 2^28)",
			"local t = {} for i = 1, 5e6 do t[i] = i end",
			"local t for i = 1, 5e6 do t = {t} end",
			"local f for i = 1, 5e6 do local g = f f = function() return g end end",
			"local t = {} for i = 1, 5e3 do t[i] = coroutine.wrap(function() coroutine.yield() end) t[i]() end",
			"local s = ('x'):rep(2^14) s:gsub('.', s)",
			"local t = {('x'):rep(999)} for i = 1, 18 do t = {t, t} end cjson.encode(t)",
			"local t = {('x'):rep(9999)} for i = 1, 14 do t = {t, t} end cmsgpack.pack(t)",
			"local t = {('x'):rep(999)} for i = 1, 18 do t = {t, t} end return t",
			"cjson.decode('[' .. ('{},'):rep(5e5) .. '1]')",
			"loadstring(('a = {} '):rep(1e5))",
		} {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			assert.Contains(t, c.eval("redis.call('set', 'k', 1) "+code, "k"), over, code)
			runtime.ReadMemStats(&after)
			assert.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(16*limit), "with its garbage: %s", code)
			c.says("exists k", "0")
		}
		assert.Equal(t, "1", c.eval("for i = 1, 100 do local garbage = ('x'):rep(2^18) end return 1"))
	})
}

func TestTheDefaultsStopAHugeStringAndDeepRecursion(t *testing.T) {
	alone(t, shoalredis.Config{}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		c := e.connect()
		for code, want := range map[string]string{
			"return ('x'):rep(1e15)":                                        "over 67108864 bytes",
			"local function f() return 1 + f() end f()":                     "stack overflow",
			"local function f(...) return 1 + f(1, ...) end f()":            "stack overflow",
			"local function f() ('x'):gsub('.', f) end f()":                 "stack overflow",
			"local function f() coroutine.wrap(f)() end f()":                "stack overflow",
			"local t = {} t[1] = t return t":                                "stack limit",
			"cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e6))":      "too many nested",
			"cmsgpack.unpack(('\\145'):rep(1e6))":                           "stack overflow",
			"return ('a'):rep(1e5):find(('a?'):rep(1e5))":                   "too complex",
			"return " + strings.Repeat("{", 2e3) + strings.Repeat("}", 2e3): "too many syntax levels",
		} {
			assert.Contains(t, c.eval(code), want, "%.80s", code)
		}
	})
}
