package oracle_test

import (
	"fmt"
	"net"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A story is commands whose replies must be Redis's to the byte. A word that starts with a
// colon is a key. A command after "wait" blocks a client of its own, and "done" takes the
// reply of the client that has waited longest.
var stories = map[string]string{
	"waiters are served in turn":         "wait BLPOP :a :b 0; wait BRPOP :b 0; wait BLMPOP 0 1 :b LEFT COUNT 5; RPUSH :b 1 2 3 4; done; done; done; EXISTS :b",
	"a move wakes the next waiter":       "wait BLMOVE :a :b LEFT RIGHT 0; wait BRPOPLPUSH :b :c 0; wait BLPOP :c 0; RPUSH :a x; done; done; done; EXISTS :a :b :c",
	"a pop outwaits another type":        "wait BLPOP :a 0; SET :a x; DEL :a; SADD :a x; RPUSH :b y; RENAME :b :a; done",
	"a pop passes over another type":     "wait BZPOPMIN :a :b 0; wait BZMPOP 0 2 :a :b MAX COUNT 2; RPUSH :a x; ZADD :b 1 x 2 y 3 z; done; done; LLEN :a",
	"a move outwaits another type":       "wait BLMOVE :a :b LEFT LEFT 0; SET :a x; DEL :a; RPUSH :a y; done; LRANGE :b 0 -1",
	"a move to another type fails":       "SET :b x; wait BRPOPLPUSH :a :b 0; wait BRPOPLPUSH :a :c 0; RPUSH :a y; done; done; LRANGE :c 0 -1",
	"a wait sees a whole transaction":    "wait BLPOP :a 0; MULTI; RPUSH :a x; DEL :a; EXEC; MULTI; RPUSH :a y; LPUSH :a z; EXEC; done",
	"a store wakes a waiter":             "wait BLPOP :a 0; wait BZPOPMAX :z 0; SADD :s 2 1; SORT :s STORE :a; ZUNIONSTORE :z 1 :s; done; done",
	"every reader gets an entry":         "XADD :a 1 f v; wait XREAD BLOCK 0 STREAMS :a :b $ $; wait XREAD BLOCK 0 STREAMS :a 1; XADD :a 2 f w; done; done",
	"a reader outwaits its stream":       "XADD :a 5 f v; wait XREAD BLOCK 0 STREAMS :a $; SET :a x; DEL :a; XADD :a 1 f w; XADD :a 6 f x; done",
	"one of a group gets an entry":       "XGROUP CREATE :a g $ MKSTREAM; wait XREADGROUP GROUP g c BLOCK 0 STREAMS :a >; wait XREADGROUP GROUP g d BLOCK 0 STREAMS :a >; XADD :a 1 f v; done; XADD :a 2 f w; done; XPENDING :a g",
	"a group's stream is deleted":        "XGROUP CREATE :a g $ MKSTREAM; wait XREADGROUP GROUP g c BLOCK 0 STREAMS :a >; wait XREADGROUP GROUP g d BLOCK 0 STREAMS :a >; DEL :a; done; done",
	"a group's stream is overwritten":    "XGROUP CREATE :a g $ MKSTREAM; wait XREADGROUP GROUP g c BLOCK 0 STREAMS :a >; SET :a x; done",
	"a group's stream is flushed":        "XGROUP CREATE :a g $ MKSTREAM; wait XREADGROUP GROUP g c BLOCK 0 STREAMS :a >; FLUSHALL; done",
	"a group is destroyed":               "XGROUP CREATE :a g $ MKSTREAM; wait XREADGROUP GROUP g c BLOCK 0 STREAMS :a >; XGROUP DESTROY :a g; done",
	"integers come in order":             "SADD :a 10 9 -1 100 -20; SADD :b 9 10 2; SMEMBERS :a; SSCAN :a 0 COUNT 1; SINTER :a :b; SUNION :a :b; SDIFF :a :b; SORT :a BY nosort; SPOP :a 9",
	"a small sorted set is one page":     "ZADD :a 3 a 1.1 b 1e18 c; ZSCAN :a 0 COUNT 1; ZSCAN :a 7 MATCH b",
	"zero loses its sign once stored":    "ZADD :a -0 x; ZSCORE :a x; ZINCRBY :a -0 y; ZSCORE :a y; ZUNION 1 :a WEIGHTS -1 WITHSCORES; ZRANGEBYSCORE :a (-0 0; ZCOUNT :a -0 -0",
	"a sketch is a string":               "PFADD :a x y z; GET :a; STRLEN :a; TYPE :a; COPY :a :b; APPEND :b hello; PFCOUNT :b; SETRANGE :a 0 0123; PFCOUNT :a; PFADD :a w; PFMERGE :c :a",
	"a bitmap is a string":               "SETBIT :a 2 1; SETBIT :a 3 1; INCR :a; SETBIT :a 6 1; INCRBYFLOAT :a 0.5; SETBIT :a 80 1; APPEND :a x; MGET :a elsewhere; GETEX :a; LCS :a :a",
	"sorting reaches other slots":        "RPUSH :a 1 2 3; MSET w1 3 w2 1; HSET h3 f x; SORT :a BY w* GET # GET h*->f; SORT :a BY w* DESC GET w* STORE :b; LRANGE :b 0 -1",
	"a long stream is trimmed by 100":    strings.Repeat("XADD :a 1-* f v; ", 350) + "XTRIM :a MAXLEN ~ 0 LIMIT 150; XTRIM :a MINID ~ 1-210; XADD :a MAXLEN ~ 60 2 f v; XLEN :a",
	"a rough trim ends a begun hundred":  strings.Repeat("XADD :a 1-* f v; ", 350) + "XTRIM :a MAXLEN 305; XTRIM :a MAXLEN ~ 260; XTRIM :a MAXLEN ~ 194; XTRIM :a MAXLEN ~ 150",
	"a write keeps the time to live":     "RPUSH :a x; SET :s 1; SADD :d x; EXPIREAT :a 4102444800; EXPIREAT :s 4102444800; EXPIREAT :d 4102444800; LMOVE :a :a LEFT LEFT; SETBIT :s 0 1; SUNIONSTORE :d :d; EXPIRETIME :a; EXPIRETIME :s; EXPIRETIME :d",
	"a watched collection changes":       "HSET :a f v; WATCH :a; HDEL :a g; MULTI; HLEN :a; EXEC; WATCH :a; HSET :a g w; MULTI; HLEN :a; EXEC",
	"a script neither blocks nor varies": `SADD :a b c a; EVAL return(redis.call('sort',KEYS[1],'by','no')) 1 :a; EVAL return(redis.pcall('xread','block',0,'streams',KEYS[1],'$')) 1 :b; EVAL return(redis.call('blmpop',0,1,KEYS[1],'left')) 1 :b`,
}

// tell plays a story, and returns each step with its reply. settle returns once so many clients are blocked.
func tell(story, tag, protocol string, connect func() *client, settle func(blocked int)) (told []string) {
	greeted := func() *client {
		c := connect()
		c.do("HELLO", protocol)
		return c
	}
	var waiting []*client
	main := greeted()
	main.do("FLUSHALL")
	for step := range strings.SplitSeq(story, "; ") {
		switch args := strings.Fields(strings.ReplaceAll(step, " :", " "+tag)); args[0] {
		case "wait":
			waiting = append(waiting, greeted())
			waiting[len(waiting)-1].send(args[1:]...)
			settle(len(waiting))
		case "done":
			told, waiting = append(told, fmt.Sprint(step, " ", waiting[0].read())), waiting[1:]
		default:
			told = append(told, fmt.Sprint(step, " ", main.do(args...)))
			settle(-1)
		}
	}
	return told
}

// pipes is a listener in memory.
type pipes struct {
	conns  chan net.Conn
	closed chan struct{}
}

func (p pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-p.conns:
		return conn, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p pipes) Close() error {
	select {
	case <-p.closed:
	default:
		close(p.closed)
	}
	return nil
}

func (p pipes) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 6379} }

func TestStoriesEndAsInRedis(t *testing.T) {
	t.Parallel()
	addr := startRedis(t).conn.RemoteAddr()
	observer := dial(t, addr)
	const tag = "{story}"
	want := map[string][]string{}
	for name, story := range stories {
		for _, protocol := range []string{"2", "3"} {
			want[name+protocol] = tell(story, tag, protocol, func() *client { return dial(t, addr) }, func(blocked int) {
				for began := time.Now(); blocked >= 0 && !strings.Contains(observer.do("INFO", "clients").text, "blocked_clients:"+strconv.Itoa(blocked)+"\r"); {
					require.Less(t, time.Since(began), time.Minute, name)
				}
			})
		}
	}
	for _, y := range layouts {
		t.Run(y.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				l := pipes{make(chan net.Conn), make(chan struct{})}
				elsewhere := "{" + y.start(t, l).KeyOn(y.nodes-1, "t") + "}"
				connect := func() *client {
					near, far := net.Pipe()
					l.conns <- far
					return newClient(t, near)
				}
				for name, story := range stories {
					if y.endpoints < y.nodes && strings.Count(story, "wait ") > 1 {
						continue // an owner with no endpoint keeps no line, so its waiters ask again and again
					}
					for _, protocol := range []string{"2", "3"} {
						got := tell(story, elsewhere, protocol, connect, func(int) {
							time.Sleep(either(strings.Contains(story, "wait"), 100*time.Millisecond, 0))
						})
						assert.Equal(t, strings.Join(want[name+protocol], "\n"), strings.ReplaceAll(strings.Join(got, "\n"), elsewhere, tag), name)
					}
				}
			})
		})
	}
}

func TestHugeSamplesAreRefused(t *testing.T) {
	t.Parallel()
	addr, _ := layouts[0].listen(t)
	c := dial(t, addr)
	for _, name := range []string{"SADD s m", "HSET h f v", "ZADD z 1 m"} {
		require.False(t, c.do(strings.Fields(name)...).failed())
	}
	for _, count := range []string{"-9223372036854775807", "-4000000000", "-6000000"} {
		for _, sample := range []string{"SRANDMEMBER s", "HRANDFIELD h", "ZRANDMEMBER z"} {
			assert.Contains(t, c.do(append(strings.Fields(sample), count)...).text, "ERR value is out of range", sample)
			assert.Len(t, c.do(append(strings.Fields(sample), count[1:])...).elems, 1, sample)
		}
	}
}
