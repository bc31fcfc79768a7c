package migration_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/redis/resp"
)

// contents returns all that a database or a cache holds, as ordinary commands tell it.
// Times that a replica works out for itself are left out unless exact is set.
func (c *conn) contents(db any, exact bool) map[string][]string {
	c.do("SELECT", db)
	defer c.do("SELECT", 0)
	all := map[string][]string{}
	for _, key := range c.do("KEYS", "*").Strings() {
		life := fmt.Sprint(c.do("PTTL", key).Int > 0)
		if exact {
			life = c.do("PEXPIRETIME", key).String()
		}
		kind := c.do("TYPE", key).Text
		all[key] = append([]string{kind, life}, c.elements(kind, key, exact)...)
	}
	return all
}

func (c *conn) elements(kind, key string, exact bool) (list []string) {
	switch kind {
	case "string":
		text := c.do("GET", key).Text
		if strings.HasPrefix(text, "HYLL") && !exact { // it has many forms
			text = c.do("PFCOUNT", key).String()
		}
		return []string{text}
	case "list":
		return c.do("LRANGE", key, 0, -1).Strings()
	case "set":
		list = c.do("SMEMBERS", key).Strings()
	case "hash":
		for pair := range slices.Chunk(c.do("HGETALL", key).Strings(), 2) {
			list = append(list, fmt.Sprintf("%q", pair))
		}
	case "zset":
		for pair := range slices.Chunk(c.do("ZRANGE", key, 0, -1, "WITHSCORES").Strings(), 2) {
			score, err := strconv.ParseFloat(pair[1], 64)
			require.NoError(c.t, err)
			list = append(list, fmt.Sprint(pair[0], " ", score))
		}
	case "stream":
		return c.stream(key, exact)
	default:
		require.Fail(c.t, "a key of no known type", "%s is a %s", key, kind)
	}
	slices.Sort(list)
	return list
}

func (c *conn) stream(key string, exact bool) []string {
	list := c.do("XRANGE", key, "-", "+").Strings()
	names := []string{"length", "last-generated-id", "groups", "name", "last-delivered-id", "consumers", "pel-count"}
	if exact {
		names = append(names, "max-deleted-entry-id", "entries-added", "entries-read", "lag", "seen-time", "pending")
	}
	var pick func(resp.Value)
	pick = func(v resp.Value) {
		for pair := range slices.Chunk(v.Elems, 2) {
			if name := pair[0].Text; name == "groups" || name == "consumers" {
				for _, inner := range pair[1].Elems {
					// Redis does not tell its replicas of a consumer that has claimed nothing.
					if exact || name == "groups" || len(inner.Elems[len(inner.Elems)-1].Elems) > 0 {
						pick(inner)
					}
				}
			} else if slices.Contains(names, name) {
				list = append(list, name+" "+pair[1].String())
			}
		}
	}
	pick(c.do("XINFO", "STREAM", key, "FULL", "COUNT", 0))
	for _, group := range c.do("XINFO", "GROUPS", key).Elems {
		for _, p := range c.do("XPENDING", key, group.Elems[1].Text, "-", "+", 1<<20).Elems {
			list = append(list, fmt.Sprint(p.Elems[0], p.Elems[1], p.Elems[3]))
		}
	}
	return list
}

func (c *conn) requireSame(want, got map[string][]string) {
	c.t.Helper()
	for key := range want {
		require.Equal(c.t, want[key], got[key], "the key %q", key)
	}
	for key := range got {
		require.Contains(c.t, want, key)
	}
}

// fill writes keys of every type, of sizes that make a server use each of its encodings.
func (c *conn) fill() {
	random := rand.New(rand.NewPCG(1, 1))
	number := func(i int) string { return fmt.Sprint((int64(i) - 40) << (i % 56)) }
	word := func(i int) string { return fmt.Sprintf("%x\x00\xff\r\n%d", random.Uint32(), i) }
	long := func(i int) string {
		// The length that follows an element of a listpack changes its width near these.
		return fmt.Sprint(strings.Repeat("z", []int{60, 120, 250, 4090, 16370}[i/10%5]+i%10), i%10)
	}
	small := func(i int) string { return fmt.Sprint(i * 100) }
	for name, element := range map[string]func(int) string{"number": number, "word": word, "long": long, "small": small} {
		for _, n := range []int{1, 50, 700} {
			if name == "long" && n > 50 {
				continue
			}
			key := fmt.Sprint(name, n)
			list, set, hash, sorted := []any{"RPUSH", "list:" + key}, []any{"SADD", "set:" + key}, []any{"HSET", "hash:" + key}, []any{"ZADD", "zset:" + key}
			for i := range n {
				e, score := element(i), []any{i, -0.1 * float64(i), "inf", "-inf", 1e300, int64(1) << 60}[i%6]
				list, set, hash, sorted = append(list, e), append(set, e), append(hash, e, element(n-i)), append(sorted, score, e)
				if n == 50 {
					c.do("SET", fmt.Sprint("string:", name, i), e)
				}
				if i < 250 && len(e) != 16378 { // releases disagree on the form of that length
					c.do("XADD", "stream:"+key, fmt.Sprintf("%d-%d", 1+i/3*100_000, 200-i%3*-7-i/3), []string{"f", "g"}[i%7/6], e, "n", i)
				}
			}
			for _, command := range [][]any{list, set, hash, sorted, append([]any{"PFADD", "hll:" + key}, list[2:]...)} {
				c.do(command...)
			}
		}
	}
	c.do("SET", "", "")
	c.do("SET", "\xff\x00 {", "007")
	c.run(`
		SETBIT bits 1000000 1
		GEOADD places 13.36 38.11 Palermo
		PEXPIREAT bits 4102444800123
		PEXPIREAT hash:word700 4102444800456
		XGROUP CREATE stream:word700 readers 0
		XGROUP CREATE stream:word700 late $
		XGROUP CREATECONSUMER stream:word700 late idle
		XREADGROUP GROUP readers ann COUNT 5 STREAMS stream:word700 >
		XREADGROUP GROUP readers bob COUNT 120 STREAMS stream:word700 >
		XREADGROUP GROUP readers ann COUNT 2 STREAMS stream:word700 0
		XACK stream:word700 readers 1-207
		XDEL stream:word700 1-214 100001-199
		XTRIM stream:number700 MAXLEN 120
		XTRIM stream:small1 MAXLEN 0
		XGROUP CREATE stream:empty readers $ MKSTREAM
		XGROUP CREATE stream:word50 readers 1-200`)
}

const library = "#!lua name=%s\nredis.register_function('%[1]s', function() return 42 end)"
