package oracle_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
)

// usages has the forms of every command on data, by family. Brackets make a part optional,
// and bars choose among parts. Three dots repeat what comes before, and a word in lower case
// stands for a value. The first word is the command.
var usages = map[string]string{
	"string": `
		SET string text [NX | XX] [GET] [EX ttl | PX pttl | EXAT at | PXAT pat | KEEPTTL]
		SET string number
		SETNX string text
		SETEX string ttl text
		PSETEX string pttl text
		GETSET string text
		GET string
		GETDEL string
		GETEX string [EX ttl | PX pttl | EXAT at | PXAT pat | PERSIST]
		MGET string ...
		MSET ( string text ) ...
		MSETNX ( string text ) ...
		APPEND string text
		STRLEN string
		GETRANGE string index index
		SUBSTR string index index
		SETRANGE string count text
		LCS string string [LEN] [IDX] [MINMATCHLEN count] [WITHMATCHLEN]
		INCR string
		DECR string
		INCRBY string integer
		DECRBY string integer
		INCRBYFLOAT string number`,
	"key": `
		DEL key ...
		UNLINK key ...
		EXISTS key ...
		TOUCH key ...
		TYPE key
		RENAME key key
		RENAMENX key key
		COPY key key [DB 0] [REPLACE]
		EXPIRE key ttl [NX | XX | GT | LT]
		PEXPIRE key pttl [NX | XX | GT | LT]
		EXPIREAT key at [NX | XX | GT | LT]
		PEXPIREAT key pat [NX | XX | GT | LT]
		PERSIST key
		TTL key
		PTTL key
		EXPIRETIME key
		PEXPIRETIME key
		KEYS pattern
		SCAN 0 [MATCH pattern] [COUNT positive] [TYPE ( STRING | HASH | ZSET | NOTHING )]
		RANDOMKEY
		DBSIZE
		OBJECT ( ENCODING | REFCOUNT ) key
		MEMORY USAGE key [SAMPLES count]
		DUMP key`,
	"hash": `
		HSET hash ( element ( text | number ) ) ...
		HMSET hash ( element text ) ...
		HSETNX hash element text
		HGET hash element
		HMGET hash element ...
		HDEL hash element ...
		HLEN hash
		HEXISTS hash element
		HSTRLEN hash element
		HGETALL hash
		HKEYS hash
		HVALS hash
		HINCRBY hash element integer
		HINCRBYFLOAT hash element number
		HRANDFIELD hash [index [WITHVALUES]]
		HSCAN hash 0 [MATCH pattern] [COUNT positive]`,
	"list": `
		LPUSH list element ...
		RPUSH list element ...
		RPUSH list element element element ...
		LPUSHX list element ...
		RPUSHX list element ...
		LPOP list [count]
		RPOP list [count]
		BLPOP list ... 0.001
		BRPOP list ... 0.001
		LMPOP ( 1 list | 2 list list ) ( LEFT | RIGHT ) [COUNT positive]
		BLMPOP 0.001 ( 1 list | 2 list list ) ( LEFT | RIGHT ) [COUNT positive]
		LMOVE list list ( LEFT | RIGHT ) ( LEFT | RIGHT )
		BLMOVE list list ( LEFT | RIGHT ) ( LEFT | RIGHT ) 0.001
		RPOPLPUSH list list
		BRPOPLPUSH list list 0.001
		LLEN list
		LRANGE list index index
		LTRIM list index index
		LINDEX list index
		LSET list index element
		LINSERT list ( BEFORE | AFTER ) element element
		LREM list index element
		LPOS list element [RANK index] [COUNT count] [MAXLEN count]`,
	"set": `
		SADD set element ...
		SADD set integer integer ...
		SREM set element ...
		SCARD set
		SISMEMBER set element
		SMISMEMBER set element ...
		SMEMBERS set
		SUNION set ...
		SINTER set ...
		SDIFF set ...
		SUNIONSTORE set set ...
		SINTERSTORE set set ...
		SDIFFSTORE set set ...
		SINTERCARD ( 1 set | 2 set set ) [LIMIT count]
		SMOVE set set element
		SPOP set [count]
		SRANDMEMBER set [index]
		SSCAN set 0 [MATCH pattern] [COUNT positive]`,
	"sorted set": `
		ZADD zset ( score element ) ...
		ZADD zset [NX | XX] [GT | LT] [CH] [INCR] ( score element ) ...
		ZADD lex ( 0 element ) ...
		SADD set element ...
		ZINCRBY zset score element
		ZREM zset element ...
		ZCARD zset
		ZSCORE zset element
		ZMSCORE zset element ...
		ZRANK zset element
		ZREVRANK zset element
		ZCOUNT zset edge edge
		ZLEXCOUNT lex name name
		ZREMRANGEBYRANK zset index index
		ZREMRANGEBYSCORE zset edge edge
		ZREMRANGEBYLEX lex name name
		ZRANGE ( zset index index | zset edge edge BYSCORE | lex name name BYLEX ) [REV] [LIMIT index index] [WITHSCORES]
		ZRANGESTORE zset ( zset index index | zset edge edge BYSCORE | lex name name BYLEX ) [REV] [LIMIT index index]
		ZREVRANGE zset index index [WITHSCORES]
		ZRANGEBYSCORE zset edge edge [WITHSCORES] [LIMIT index index]
		ZREVRANGEBYSCORE zset edge edge [WITHSCORES] [LIMIT index index]
		ZRANGEBYLEX lex name name [LIMIT index index]
		ZREVRANGEBYLEX lex name name [LIMIT index index]
		ZUNION 2 zset ( zset | set ) [WEIGHTS score score] [AGGREGATE ( SUM | MIN | MAX )] [WITHSCORES]
		ZINTER 2 zset ( zset | set ) [WEIGHTS score score] [AGGREGATE ( SUM | MIN | MAX )] [WITHSCORES]
		ZDIFF ( 1 zset | 2 set zset | 3 zset set zset ) [WITHSCORES]
		ZINTERCARD 2 zset ( zset | set ) [LIMIT count]
		ZUNIONSTORE zset 3 zset set zset [WEIGHTS score score score] [AGGREGATE ( SUM | MIN | MAX )]
		ZINTERSTORE zset 2 zset ( zset | set ) [WEIGHTS score score] [AGGREGATE ( SUM | MIN | MAX )]
		ZDIFFSTORE zset 2 zset ( zset | set )
		ZPOPMIN zset [count]
		ZPOPMAX zset [count]
		BZPOPMIN zset ... 0.001
		BZPOPMAX zset ... 0.001
		ZMPOP ( 1 zset | 2 zset zset ) ( MIN | MAX ) [COUNT positive]
		BZMPOP 0.001 ( 1 zset | 2 zset zset ) ( MIN | MAX ) [COUNT positive]
		ZRANDMEMBER zset [index [WITHSCORES]]
		ZSCAN zset 0 [MATCH pattern] [COUNT positive]`,
	"geo": `
		GEOADD geo ( longitude latitude element ) ...
		GEOADD geo [NX | XX] [CH] ( longitude latitude element ) ...
		GEOPOS geo [element ...]
		GEOHASH geo [element ...]
		GEODIST geo element element [unit]
		GEORADIUS geo longitude latitude distance unit [WITHDIST | WITHHASH | WITHCOORD] ... [COUNT positive [ANY]] [ASC | DESC]
		GEORADIUS geo longitude latitude distance unit [COUNT positive] ( STORE | STOREDIST ) geo
		GEORADIUS_RO geo longitude latitude distance unit [WITHDIST] [COUNT positive [ANY]] [ASC | DESC]
		GEORADIUSBYMEMBER geo element distance unit [WITHCOORD] [COUNT positive [ANY]] [ASC | DESC] [STORE geo]
		GEORADIUSBYMEMBER_RO geo element distance unit [WITHHASH] [ASC | DESC]
		GEOSEARCH geo ( FROMMEMBER element | FROMLONLAT longitude latitude ) ( BYRADIUS distance | BYBOX distance distance ) unit [ASC | DESC] [COUNT positive [ANY]] [WITHDIST]
		GEOSEARCHSTORE geo geo ( FROMMEMBER element | FROMLONLAT longitude latitude ) ( BYRADIUS distance | BYBOX distance distance ) unit [DESC] [COUNT positive] [STOREDIST]`,
	"bitmap": `
		SETBIT string offset ( 0 | 1 )
		GETBIT string offset
		BITCOUNT string [index index [BIT | BYTE]]
		BITPOS string ( 0 | 1 ) [index [index [BIT | BYTE]]]
		BITOP ( ( AND | OR | XOR ) string string ... | NOT string string )
		BITFIELD string [GET width offset | SET width offset integer | INCRBY width #3 integer | OVERFLOW ( WRAP | SAT | FAIL )] ...
		BITFIELD_RO string [GET width ( offset | #2 )] ...`,
	"hyperloglog": `
		PFADD sketch [element ...]
		PFCOUNT sketch ...
		PFMERGE sketch ...`,
	"stream": `
		XADD stream next ( element text ) ...
		XADD stream next element text
		XADD stream [NOMKSTREAM] [( MAXLEN [= | ~] count | MINID [=] id ) [LIMIT count]] ( next | id | 7-* | * ) element text
		XTRIM stream ( MAXLEN [= | ~] count | MINID [=] id ) [LIMIT count]
		XLEN stream
		XRANGE stream ( - | bound ) ( + | bound ) [COUNT count]
		XREVRANGE stream ( + | bound ) ( - | bound ) [COUNT count]
		XDEL stream id ...
		XSETID stream ( id | next ) [ENTRIESADDED count] [MAXDELETEDID id]
		XREAD [COUNT count] [BLOCK 1] STREAMS ( stream ( id | $ ) | stream stream id ( id | $ ) )
		XGROUP CREATE stream group ( 0 | id | $ ) [MKSTREAM] [ENTRIESREAD count]
		XGROUP CREATE stream group 0 MKSTREAM
		XGROUP SETID stream group ( 0 | id | $ ) [ENTRIESREAD count]
		XGROUP ( DESTROY stream group | CREATECONSUMER stream group consumer | DELCONSUMER stream group consumer | HELP )
		XREADGROUP GROUP group consumer [COUNT count] STREAMS stream >
		XREADGROUP GROUP group consumer [COUNT count] [BLOCK 1] [NOACK] STREAMS ( stream ( > | 0 | id ) | stream stream > ( > | id ) )
		XACK stream group id ...
		XPENDING stream group [[IDLE idle] ( - | bound ) ( + | bound ) count [consumer]]
		XCLAIM stream group consumer idle id ... [IDLE 5000000 | TIME 1000] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID id]
		XAUTOCLAIM stream group consumer idle ( 0 | bound ) [COUNT positive] [JUSTID]
		XINFO STREAM stream [FULL [COUNT count]]
		XINFO ( GROUPS stream | CONSUMERS stream group | HELP )`,
	"sort": `
		RPUSH list ( integer | 1 | 2 ) ...
		SADD set ( integer | 1 | 2 ) ...
		ZADD zset score ( integer | 1 | 2 )
		SET string number
		HSET hash f number
		SORT ( list | set | zset ) [BY lookup] [LIMIT index index] [GET ( lookup | # )] ... [ASC | DESC] [ALPHA] [STORE list]
		SORT_RO ( list | set | zset ) [BY lookup] [LIMIT index index] [GET ( lookup | # )] [DESC] [ALPHA]`,
}

func formsOf(family string) []string {
	return strings.Split(strings.TrimSpace(strings.ReplaceAll(usages[family], "\t", "")), "\n")
}

// hostile is what a mutation may put in the place of an argument.
var hostile = append(strings.Fields(`0 1 -1 2 -0 +1 01 1.0 1.5 -1.5 .5 5. 1e3 1E-2 0x10 0x1p2 1_0 1p2 inf -inf +inf Infinity nan -nan 1e400 -1e400 1e-400 1e5000
	2147483648 4294967295 4294967296 9223372036854775807 -9223372036854775807 -9223372036854775808 9223372036854775808
	18446744073709551615 18446744073709551616 4611686018427387904 ( [ (1 (inf [a (a - + * ~ = $ > # #1 #-1 0-0 0-1 1- -1-1 1--1 1-+1 1-1-1 1-* 0-* (0-0 (- (+
	18446744073709551615-18446744073709551615 (18446744073709551615-18446744073709551615 u0 i64 u64 i65 I8 abc é`), "", " ", " 1", "1 ", "a\r\nb")

// author writes random commands.
type author struct {
	*rand.Rand
	tag      string // of all its keys
	universe int    // how many different elements there are
	clock    int    // the time of the last ID that next gave
}

func (a *author) among(words ...string) string { return words[a.IntN(len(words))] }

var kindsOfKey = []string{"string", "hash", "list", "set", "zset", "lex", "geo", "stream"}

// key is now and then one of another kind.
func (a *author) key(kind string) string {
	if kind == "key" || a.IntN(25) == 0 {
		kind = a.among(kindsOfKey...)
	}
	return a.tag + kind + a.among("1", "1", "1", "2", "2", "3")
}

func (a *author) element(n int) string {
	switch {
	case n == 0:
		return ""
	case n == 3:
		return "zero\x00\xff"
	case n%41 == 0:
		return strings.Repeat("long", 20) + strconv.Itoa(n)
	case n%3 == 2:
		return strconv.Itoa(n / 2)
	}
	return "e" + strconv.Itoa(n)
}

func (a *author) id() string {
	return strconv.Itoa(max(a.clock+1-a.IntN(8), 0)) + a.among("", "-0", "-0", "-1")
}

func (a *author) number(word string) (string, bool) {
	const year2100 = 4102444800
	between := func(low, high int) (string, bool) { return strconv.Itoa(low + a.IntN(high-low+1)), true }
	switch word {
	case "count":
		return between(0, 6)
	case "positive":
		return between(1, 6)
	case "index":
		return between(-8, 8)
	case "offset":
		return between(0, 1<<a.IntN(13))
	case "ttl":
		return between(1e4, 1e9)
	case "pttl":
		return between(1e7, 2e9)
	case "at":
		return a.among("1", fmt.Sprint(year2100+a.Int64N(3)), fmt.Sprint(year2100+a.Int64N(1e6))), true
	case "pat":
		return a.among("1", fmt.Sprint(year2100*1000+a.Int64N(3)), fmt.Sprint(year2100*1000+a.Int64N(1e9))), true
	case "integer":
		return a.among(fmt.Sprint(a.IntN(21)-10), fmt.Sprint(a.IntN(300)), fmt.Sprint(int64(a.Uint64())>>a.IntN(64))), true
	case "number":
		return a.among(fmt.Sprint(a.IntN(21)-10), fmt.Sprintf("%.3f", a.NormFloat64()*100), fmt.Sprintf("%.2e", a.NormFloat64()*1e18)), true
	case "score":
		return a.among(fmt.Sprint(a.IntN(7)-3), fmt.Sprint(a.IntN(7)-3), fmt.Sprint(a.NormFloat64()), fmt.Sprint(a.NormFloat64()*1e18), a.among("inf", "-inf", "0")), true
	case "longitude":
		return a.among(fmt.Sprint(13+a.Float64()), fmt.Sprint(13+a.Float64()), fmt.Sprint(a.Float64()*360-180)), true
	case "latitude":
		return a.among(fmt.Sprint(38+a.Float64()), fmt.Sprint(38+a.Float64()), fmt.Sprint(a.Float64()*120-60)), true
	case "distance":
		return between(0, 1<<a.IntN(12))
	}
	return "", false
}

func (a *author) value(word string) string {
	if n, ok := a.number(word); ok {
		return n
	}
	switch word {
	case "element":
		return a.element(a.IntN(a.universe))
	case "text":
		return a.among("", "a", "ohmytext", "mynewtext", "12", "\x00\xff\xf0", strings.Repeat("ab", 30))
	case "pattern":
		return a.among("*", "e*", "*1", "e?", "*[1-2]", "*[^1]", "*s\\et*", a.tag+"s*")
	case "lookup":
		return a.among("nosort", a.tag+"string*", a.tag+"hash*->f", "*", a.tag+"*->")
	case "edge":
		return a.among("", "(") + a.value("score")
	case "name":
		return a.among("-", "+", "["+a.value("element"), "("+a.value("element"), "[e2")
	case "unit":
		return a.among("m", "km", "KM", "km", "mi", "ft")
	case "width":
		return a.among("i", "u") + strconv.Itoa(1+a.IntN(1<<a.IntN(7)))
	case "next":
		a.clock++
		return strconv.Itoa(a.clock) + a.among("", "-0", "-1", "-*")
	case "id":
		return a.id()
	case "bound":
		return a.among("", "(") + a.id()
	case "idle":
		return a.among("0", "0", "1000000")
	case "group":
		return a.among("g", "g", "g", "h")
	case "consumer":
		return a.among("alice", "bob", "")
	}
	if word == "key" || word == "sketch" || slices.Contains(kindsOfKey, word) {
		return a.key(word)
	}
	return word
}

// write returns a command of the given form.
func (a *author) write(form string) []string {
	return a.choose(strings.Fields(strings.NewReplacer("[", " [ ", "]", " ] ").Replace(form)))
}

// closing returns the index of the word that ends the part which starts at i.
func closing(words []string, i int) int {
	for depth := 0; ; i++ {
		depth += map[string]int{"[": 1, "(": 1, "]": -1, ")": -1}[words[i]]
		if depth == 0 {
			return i
		}
	}
}

func (a *author) choose(words []string) (args []string) {
	bars := []int{-1}
	for i := 0; i < len(words); i = closing(words, i) + 1 {
		if words[i] == "|" {
			bars = append(bars, i)
		}
	}
	choice := a.IntN(len(bars))
	words = words[bars[choice]+1 : append(bars, len(words))[choice+1]]
	for len(words) > 0 {
		end, times := closing(words, 0), 1
		part := words[:end+1]
		if words = words[end+1:]; len(words) > 0 && words[0] == "..." {
			words, times = words[1:], 1+a.IntN(3)
		}
		for range times {
			if end == 0 {
				args = append(args, a.value(part[0]))
			} else if part[0] == "(" || a.IntN(2) == 0 {
				args = append(args, a.choose(part[1:end])...)
			}
		}
	}
	return args
}

// mutate spoils a command of the given form, but leaves its name.
func (a *author) mutate(form string, args []string) []string {
	bad := a.among(hostile...)
	if len(args) == 1 {
		return append(args, bad)
	}
	i, other := 1+a.IntN(len(args)-1), a.write(form)
	switch a.IntN(10) {
	case 0:
		return slices.Delete(args, i, i+1)
	case 1:
		return args[:i]
	case 2:
		return slices.Insert(args, i+a.IntN(2), bad)
	case 3:
		return append(args, other[max(a.IntN(len(other)), 1):]...)
	case 4:
		args[i] = a.among(other...)
	case 5:
		args[i] = strings.ToLower(args[i])
	default:
		args[i] = bad
	}
	return args
}
