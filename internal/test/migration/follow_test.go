package migration_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"maps"
	random "math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/shoalredis"
)

// work is what an application might do. In each, a letter after a colon becomes a key
// of that type, and # a small number. A server refuses those that it does not know.
const work = `SET :s v#|SET :s # EX 1000|SET :s # NX|SET :s # KEEPTTL GET|SETNX :s #|GETSET :s #|GETDEL :s|GETEX :s PERSIST|GETEX :s EX 1000
INCRBY :s #|INCRBYFLOAT :s 0.5|APPEND :s #|SETRANGE :s # x|MSET :s # :s #|MSETNX :s # :s #|SETBIT :b # 1|BITFIELD :b INCRBY u8 # 7|BITOP XOR :b :b :b
DEL :s :l :h|UNLINK :z :e|EXPIRE :h 1000|PEXPIRE :l 1000000 NX|PERSIST :h|RENAME :s :s|RENAME :l :l|RENAMENX :h :h|COPY :z :z REPLACE
RPUSH :l # #|LPUSH :l #|LPUSHX :l #|LPOP :l|LMOVE :l :l LEFT RIGHT|RPOPLPUSH :l :l|LINSERT :l BEFORE # #|LSET :l 0 #|LREM :l 1 #|LTRIM :l 0 8
LMPOP 2 :l :l LEFT COUNT 2|SORT :l ALPHA STORE :l|HSET :h # # # #|HINCRBY :h # #|HINCRBYFLOAT :h # 0.25|HDEL :h #|HSETNX :h # #
SADD :e # # #|SPOP :e|SPOP :e 2|SREM :e #|SMOVE :e :e #|SUNIONSTORE :e :e :e|SDIFFSTORE :e :e :e|ZADD :z # # # #|ZINCRBY :z 1.5 #|ZPOPMIN :z|ZREM :z #
ZUNIONSTORE :z 2 :z :e|ZRANGESTORE :z :z 0 2|ZREMRANGEBYSCORE :z 0 #|GEOADD :z # # #|PFADD :p # #|PFMERGE :p :p :p|PFCOUNT :p
XADD :x * f #|XADD :x * f #|XADD :x MAXLEN ~ 5 LIMIT 100 * f #|XTRIM :x MAXLEN 8|XGROUP CREATE :x g 0 MKSTREAM|XREADGROUP GROUP g c# COUNT 2 STREAMS :x >
XREADGROUP GROUP g c# NOACK COUNT 1 STREAMS :x >|XGROUP DELCONSUMER :x g c#|XAUTOCLAIM :x g c0 0 0 COUNT 1|PUBLISH news #
MSETEX 2 :s # :s # EX 1000|DELEX :s IFNE #|DELIFEQ :s #|SET :s # IFEQ #|HGETDEL :h FIELDS 1 #|BITOP DIFF :b :b :b`

// churn does n random pieces of work. A third of the keys share a slot.
func churn(seed uint64, n int, extra []string, do func(args []string)) {
	r := random.New(random.NewPCG(seed, 0))
	all := append(strings.FieldsFunc(work, func(c rune) bool { return c == '|' || c == '\n' }), extra...)
	holes := regexp.MustCompile(`:[a-z]|#`)
	for range n {
		args := strings.Fields(holes.ReplaceAllStringFunc(all[r.IntN(len(all))], func(hole string) string {
			if hole == "#" {
				return fmt.Sprint(r.IntN(10))
			}
			return fmt.Sprint([]string{"", "", "{t}"}[r.IntN(3)], hole[1:], r.IntN(4))
		}))
		do(args)
	}
}

// churn does the work in rounds of twenty, of which five are a transaction.
func (c *conn) churn(seed uint64, n int, extra ...string) {
	done := 0
	churn(seed, n, extra, func(args []string) {
		if done++; done%20 == 10 {
			c.Send("MULTI")
		}
		if c.Send(args...); done%20 == 14 {
			c.Send("EXEC")
		} else if done%20 == 0 {
			require.NoError(c.t, c.Flush())
			for range 22 {
				_, err := c.Receive()
				require.NoError(c.t, err)
			}
		}
	})
}

// settle returns once the follower has said that it has applied all that came before.
func (c *conn) settle() {
	c.do("PUBLISH", "barrier", "")
	offset := atoi(c.info("master_repl_offset"))
	acknowledged := regexp.MustCompile(`port=0,state=online,offset=(\d+)`)
	require.Eventually(c.t, func() bool {
		m := acknowledged.FindStringSubmatch(c.do("INFO", "replication").Text)
		return m != nil && atoi(m[1]) >= offset
	}, patience, tick)
}

func TestAFollowerEndsUpWithWhatRedisHas(t *testing.T) {
	eachRelease(t, func(t *testing.T, program string) {
		r, s := startRedis(t, program, ""), startShoal(t, shoalredis.Config{})
		link := startProxy(t, r.addr)
		r.churn(0, 500)
		follower := s.start("import", "--follow", "redis://"+link.addr, "--db", "1=one")
		r.churn(1, 500)
		follower.await(t, "following")
		for seed := range uint64(6) {
			r.churn(2+seed, 1000, "MOVE :s 1", "COPY :h :h DB 1", "SELECT 0", "SELECT 0", "SELECT 0", "SELECT 1")
			switch seed {
			case 1:
				link.cut(false)
				r.churn(100, 100)
				follower.await(t, "resumed")
			case 2:
				r.do("FLUSHDB")
			case 3:
				r.do("SWAPDB", 0, 1)
				follower.await(t, "following")
			case 4:
				r.do("EVAL", "redis.call('set', 'from', redis.call('time')[2]) redis.call('lpush', 'script', 1)", 0)
			}
			r.settle()
			s.requireSame(r.contents(0, false), s.contents(0, false))
			s.requireSame(r.contents(1, false), s.contents("one", false))
		}
		if r.knows("function") {
			r.do("FUNCTION", "LOAD", fmt.Sprintf(library, "first"))
			r.do("FUNCTION", "LOAD", fmt.Sprintf(library, "second"))
			r.do("FUNCTION", "DELETE", "first")
			r.settle()
			assert.EqualValues(t, 42, s.do("FCALL", "second", 0).Int)
			assert.Len(t, s.do("FUNCTION", "LIST").Elems, 1)
		}
		follower.await(t, "lag 0 bytes, 0s, in sync")
		r.run("FLUSHALL\nSET last write")
		follower.finish()
		assert.Equal(t, []string{"last"}, s.do("KEYS", "*").Strings())
		assert.Empty(t, s.contents("one", false))
	})
}

func TestOrdinaryCommandsAreSentOnAndCopyNoKey(t *testing.T) {
	eachRelease(t, func(t *testing.T, program string) {
		r, s := startRedis(t, program, ""), startShoal(t, shoalredis.Config{})
		follower := s.start("import", "--follow", r.addr)
		follower.await(t, "following")
		r.run(`SET s 1 EX 1000
			INCR s
			EXPIRE s 2000
			MSET a 1 b 2
			DEL a b
			RPUSH {q}in a b
			BLMOVE {q}in {q}out LEFT RIGHT 1
			XADD x MAXLEN ~ 5 LIMIT 10 1-1 f v
			XADD x MINID 1 2-1 f v
			XADD x 3-1 f v
			XGROUP CREATE x g 0
			XREADGROUP GROUP g c STREAMS x >
			XCLAIM x g d 0 1-1
			XACK x g 2-1
			XTRIM x MAXLEN ~ 0`)
		assert.Contains(t, follower.finish(), "copied 0 keys")
		s.requireSame(r.contents(0, false), s.contents(0, false))
	})
}

func TestAReaderNeverSeesAPartOfATransactionInOneSlot(t *testing.T) {
	t.Parallel()
	r, s := startRedis(t, redis7, ""), startShoal(t, shoalredis.Config{})
	r.run("MSET {a}in 0 {a}out 0")
	link := startProxy(t, r.addr)
	follower := s.start("import", "--follow", link.addr)
	follower.await(t, "following")
	const transfers, each = 10, 700 // each is longer than one read of the stream
	link.gate.Lock()
	for range transfers {
		r.Send("MULTI")
		for _, key := range []string{"{a}in", "elsewhere", "{a}out"} {
			for range each {
				r.Send("INCR", key)
			}
		}
		r.Send("EXEC")
		require.NoError(t, r.Flush())
		for range 3*each + 2 {
			must(r.Receive())
		}
	}
	link.gate.Unlock()
	for began, seen := time.Now(), 0; seen < transfers*each; {
		both := s.do("MGET", "{a}in", "{a}out").Strings()
		seen = atoi(both[0])
		require.Equal(t, both[0], both[1])
		require.Less(t, time.Since(began), patience)
	}
	assert.Contains(t, follower.finish(), "copied 0 keys")
	s.requireSame(r.contents(0, true), s.contents(0, true))
}

func TestAKeyThatRedisRenewedInTimeOutlivesTheLag(t *testing.T) {
	t.Parallel()
	r, s := startRedis(t, redis7, ""), startShoal(t, shoalredis.Config{})
	link := startProxy(t, r.addr)
	follower := s.start("import", "--follow", link.addr)
	follower.await(t, "following")
	r.run("MULTI\nHSET session user ann\nSET kept 1 PX 1500\nPEXPIRE session 1500\nEXEC")
	r.settle()
	link.gate.Lock()
	r.run("MULTI\nHSET session page 2\nEXPIRE session 1000\nPERSIST kept\nEXEC")
	require.Eventually(t, func() bool { return s.do("EXISTS", "session", "kept").Int == 0 }, patience, tick)
	link.gate.Unlock()
	follower.finish()
	s.requireSame(r.contents(0, true), s.contents(0, true))
}

func TestAFollowerStartsAgainIfItsSnapshotBreaksOrTheBacklogRunsOut(t *testing.T) {
	for _, diskless := range []string{"yes", "no"} {
		t.Run("diskless "+diskless, func(t *testing.T) {
			t.Parallel()
			r := startRedis(t, redis7, "", "--repl-backlog-size", "16kb", "--repl-diskless-sync", diskless, "--rdbcompression", "no")
			s, link := startShoal(t, shoalredis.Config{}), startProxy(t, r.addr)
			r.run("SETRANGE large 500000 x\nSET gone soon")
			link.limit = 200_000
			follower := s.start("import", "--follow", link.addr)
			follower.await(t, "broke off")
			follower.await(t, "following")
			link.cut(true)
			follower.await(t, "lag unknown")
			r.do("DEL", "gone")
			for range 20 {
				r.do("APPEND", "large", strings.Repeat("y", 20_000))
			}
			link.cut(false)
			follower.await(t, "following")
			follower.finish()
			s.requireSame(r.contents(0, true), s.contents(0, true))
		})
	}
}

func TestACommandWhoseReplyIsLostIsAppliedOnce(t *testing.T) {
	t.Parallel()
	r, s := startRedis(t, redis7, ""), startShoal(t, shoalredis.Config{})
	way := startProxy(t, s.addr)
	follower := dial(t, way.addr, resp.Options{}).start("import", "--follow", r.addr)
	follower.await(t, "following")
	r.do("INCR", "n")
	r.settle()
	way.gate.Lock()
	r.do("INCR", "n")
	require.Eventually(t, func() bool { return s.do("GET", "n").Text == "2" }, patience, tick)
	r.do("RPUSH", "later", "a")
	way.cut(false)
	way.gate.Unlock()
	follower.finish()
	s.requireSame(r.contents(0, true), s.contents(0, true))
}

func TestAFollowerThatIsStoppedWhileBehindFails(t *testing.T) {
	t.Parallel()
	r, s := startRedis(t, redis7, ""), startShoal(t, shoalredis.Config{})
	way := startProxy(t, s.addr)
	follower := dial(t, way.addr, resp.Options{}).start("import", "--follow", r.addr)
	follower.await(t, "in sync")
	way.gate.Lock()
	defer way.gate.Unlock()
	r.do("SET", "a", 1)
	require.Eventually(t, func() bool { return regexp.MustCompile(`lag [1-9]\d* bytes`).MatchString(follower.String()) }, patience, tick)
	require.NoError(t, follower.cmd.Process.Signal(os.Interrupt))
	assert.Contains(t, follower.exits(1), "before catching up")
}

func TestScriptsFromOldReleasesAreRunOrNamed(t *testing.T) {
	eachRelease(t, func(t *testing.T, program string) {
		r, s := startRedis(t, program, ""), startShoal(t, shoalredis.Config{})
		if r.knows("function") {
			t.Skip("it sends only the effects of scripts")
		}
		r.run("DEBUG lua-always-replicate-commands 0")
		follower := s.start("import", "--follow", r.addr)
		follower.await(t, "following")
		sha := r.do("SCRIPT", "LOAD", "for _, key in ipairs(KEYS) do redis.call('incr', key) end").Text
		r.do("EVALSHA", sha, 1, "a")
		r.do("EVALSHA", sha, 2, "a", "{a}2")
		r.settle()
		s.requireSame(r.contents(0, false), s.contents(0, false))
		r.do("EVALSHA", sha, 2, "a", "b")
		assert.Contains(t, follower.exits(1), "a script that could not be run")
	})
}

func TestAFollowerLogsInOverTLS(t *testing.T) {
	t.Parallel()
	public, private, _ := ed25519.GenerateKey(rand.Reader)
	template := &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotAfter: time.Now().Add(time.Hour)}
	template.Subject.CommonName = "test"
	file := filepath.Join(t.TempDir(), "both.pem")
	require.NoError(t, os.WriteFile(file, append(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, public, private))}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))})...), 0o600))
	port := freePort(t)
	r := startRedis(t, redis7, "", "--tls-port", port, "--tls-cert-file", file, "--tls-key-file", file, "--tls-ca-cert-file", file)
	r.run("SET a 1\nCONFIG SET requirepass another\nACL SETUSER mover on >se/cret ~* +psync +replconf +info +select +multi +exec +dump +pttl +pexpiretime +ping +command +cluster|nodes +readonly")
	s := startShoal(t, shoalredis.Config{Password: "ours"})
	follow := func(login string) *tool {
		return s.start("import", "--password", "ours", "--follow", "rediss://"+login+"127.0.0.1:"+port, "--follow-ca", file, "--follow-cert", file, "--follow-key", file)
	}
	assert.Contains(t, follow("").exits(1), "NOAUTH")
	assert.NotContains(t, follow(":wrong-one@").exits(1), "wrong-one")
	follower := follow("mover:se%2Fcret@")
	follower.await(t, "following")
	r.do("RENAME", "a", "b")
	follower.finish()
	s.requireSame(r.contents(0, true), s.contents(0, true))
}

func TestEveryPrimaryOfARedisClusterIsFollowedThroughAFailoverAndAMove(t *testing.T) {
	t.Parallel()
	nodes, s := make([]*redis, 3), startShoal(t, shoalredis.Config{})
	for i := range nodes {
		bus := freePort(t)
		nodes[i] = startRedis(t, redis7, "", "--cluster-enabled", "yes", "--cluster-port", bus, "--cluster-node-timeout", "3000")
		nodes[i].do("CLUSTER", "SET-CONFIG-EPOCH", i+1)
		for _, other := range nodes[:i] {
			other.do("CLUSTER", "MEET", "127.0.0.1", portOf(nodes[i].addr), bus)
		}
	}
	low, high, spare := nodes[0], nodes[1], nodes[2]
	low.do("CLUSTER", "ADDSLOTSRANGE", 0, 8191)
	high.do("CLUSTER", "ADDSLOTSRANGE", 8192, 16383)
	await := func(condition func() bool) { t.Helper(); require.Eventually(t, condition, patience, tick) }
	for _, n := range nodes {
		await(func() bool { return strings.Contains(n.do("CLUSTER", "INFO").Text, "cluster_state:ok") })
	}
	spare.do("CLUSTER", "REPLICATE", high.do("CLUSTER", "MYID"))
	await(func() bool { return spare.info("master_link_status") == "up" })
	write := func(seed uint64) {
		churn(seed, 1000, nil, func(args []string) {
			if _, err := low.Do(args...); err != nil {
				_, _ = high.Do(args...)
			}
		})
	}
	same := func() {
		t.Helper()
		low.settle()
		high.settle()
		want := low.contents(0, false)
		maps.Copy(want, high.contents(0, false))
		s.requireSame(want, s.contents(0, false))
	}
	write(1)
	follower := s.start("import", "--follow", spare.addr)
	follower.await(t, "in sync")
	write(2)
	same()
	low.do("FLUSHALL")
	same()

	await(func() bool { return spare.info("slave_repl_offset") == high.info("master_repl_offset") })
	spare.do("CLUSTER", "FAILOVER", "TAKEOVER")
	require.NoError(t, high.process.Kill())
	high = spare
	follower.await(t, high.addr+": ")
	write(3)
	same()

	high.do("SET", "{t}moved", 1)
	slot, to := high.do("CLUSTER", "KEYSLOT", "t"), low.do("CLUSTER", "MYID")
	low.do("CLUSTER", "SETSLOT", slot, "IMPORTING", high.do("CLUSTER", "MYID"))
	high.do("CLUSTER", "SETSLOT", slot, "MIGRATING", to)
	for _, key := range high.do("CLUSTER", "GETKEYSINSLOT", slot, 1000).Strings() {
		high.do("MIGRATE", "127.0.0.1", portOf(low.addr), key, 0, 60_000)
	}
	low.do("CLUSTER", "SETSLOT", slot, "NODE", to)
	high.do("CLUSTER", "SETSLOT", slot, "NODE", to)
	follower.await(t, "slots are moving")
	follower.await(t, "following")
	write(4)
	same()
	follower.finish()
}
