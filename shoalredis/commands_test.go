package shoalredis_test

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/shoalredis"
	"github.com/shoalcache/shoal/shoaltest"
)

func TestATransactionMixesDataAndConnectionCommands(t *testing.T) {
	trio(t, shoalredis.Config{}, func(t *testing.T, cluster *shoaltest.Cluster, e []*endpoint) {
		visits, key := shoaltest.Cache[int64](cluster, 0, "visits", shoal.CacheConfig{}), keyOn(cluster, 2)
		settle()
		c := e[0].connect("multi", "set "+key+" text", "ping", "incr "+key, "select visits", "client setname me", "incrby "+key+" 7", "select 9")
		c.says("exec", "[OK PONG ERR value is not an integer or out of range OK OK 7 ERR DB index is out of range]", "get "+key, "7", "client getname", "me")
		n, err := visits.Get(t.Context(), key)
		require.NoError(t, err)
		assert.EqualValues(t, 7, n)

		c.says("watch "+key, "OK")
		require.NoError(t, visits.Set(t.Context(), key, 8))
		c.says("multi", "OK", "del "+key, "QUEUED", "exec", "(nil)", "multi", "OK", "get "+key, "QUEUED", "exec", "[8]",
			"multi", "OK", "del "+key, "QUEUED", "reset", "RESET", "get "+key, "text",
			"multi", "OK", "get a", "QUEUED", "get b", "QUEUED", "exec", "CROSSSLOT...")
	})
}

// slotOwners returns the host that CLUSTER SLOTS gives for each slot.
func slotOwners(c *client) (hosts []string) {
	v, err := c.Do("cluster", "slots")
	require.NoError(c.t, err)
	for _, run := range v.Elems {
		require.EqualValues(c.t, len(hosts), run.Elems[0].Int)
		for int64(len(hosts)) <= run.Elems[1].Int {
			hosts = append(hosts, run.Elems[2].Elems[0].Text)
		}
	}
	require.Len(c.t, hosts, 16384)
	return hosts
}

func TestEndpointsAgreeOnTheSlotsAndCoverMembersWithNone(t *testing.T) {
	trio(t, shoalredis.Config{Redirect: true}, func(t *testing.T, cluster *shoaltest.Cluster, e []*endpoint) {
		c, key := e[0].connect(), keyOn(cluster, 2)
		owner := cluster.Node(2).Name()
		assert.Equal(t, owner, slotOwners(c)[shoal.Slot(key)])
		moved := fmt.Sprintf("MOVED %d %s:6379", shoal.Slot(key), owner)
		c.says("set "+key+" v", moved, "ssubscribe "+key, moved, "mget a b", "CROSSSLOT...", "multi", "OK", "get "+key, moved, "exec", "EXECABORT...")
		e[2].connect().says("set "+key+" v", "OK", "dbsize", "1",
			fmt.Sprint("cluster countkeysinslot ", shoal.Slot(key)), "1", fmt.Sprint("cluster getkeysinslot ", shoal.Slot(key), " 5"), "["+key+"]",
			fmt.Sprint("cluster countkeysinslot ", shoal.Slot(key)^1), "0")
		c.says("dbsize", "0")
		assert.Contains(t, c.ask("cluster info"), "cluster_state:ok")

		require.NoError(t, e[2].Close())
		settle()
		c.says("get "+key, "v")
		assert.NotContains(t, slotOwners(c), owner)
		assert.Equal(t, slotOwners(c), slotOwners(e[1].connect()))

		joiner := cluster.Node(cluster.Add())
		late := open(t, joiner, shoalredis.Config{Advertise: joiner.Name() + ":6379"}).connect()
		cluster.WaitSettled()
		settle()
		assert.Equal(t, slotOwners(c), slotOwners(late))
		assert.Equal(t, 3, strings.Count(late.ask("cluster nodes"), "\n"))
	})
}

func TestAWildcardListenerIsKnownByItsNodesAddress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := shoaltest.New(t, 3)
		e := open(t, cluster.Node(0), shoalredis.Config{})
		open(t, cluster.Node(1), shoalredis.Config{}) // on another host's loopback
		wide := open(t, cluster.Node(2), shoalredis.Config{Insecure: true})
		go wide.Serve(listen("0.0.0.0", 7000)) //nolint:errcheck // Close ends it
		settle()
		host, _, _ := strings.Cut(cluster.Node(2).Addr(), ":")
		nodes := e.connect().ask("cluster nodes")
		assert.Contains(t, nodes, " "+host+":7000@")
		assert.Equal(t, 2, strings.Count(nodes, "\n"), nodes)
	})
}

func TestClientsCanBeListedPausedMutedAndKilled(t *testing.T) {
	alone(t, shoalredis.Config{}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		admin, c := e.connect(), e.connect("client setname worker", "client setinfo lib-name mine")
		id := c.ask("client id")
		assert.Regexp(t, "^id="+id+" .* name=worker .* cmd=client\\|id .* lib-name=mine [^\n]*\n$", admin.ask("client list id "+id))

		c.says("multi", "OK", "get k", "QUEUED")
		assert.Regexp(t, ` multi=1 qbuf=20 qbuf-free=\d{4} argv-mem=0 multi-mem=\d{3} `, admin.ask("client list id "+id))
		c.says("discard", "OK")

		c.send("client reply off", "incr n", "nonsense", "client reply on", "client reply skip", "incr n", "incr n")
		c.hears("OK", "3")

		admin.says("client pause 60000 write", "OK")
		c.send("get n", "incr n")
		c.hears("3")
		c.hearsNothing()
		admin.says("client unblock "+id, "0", "client unpause", "OK")
		c.hears("4")
		began := time.Now()
		admin.says("client pause 500", "OK", "ping", "PONG")
		assert.Equal(t, 500*time.Millisecond, time.Since(began))

		admin.says("client kill type pubsub", "0", "client kill type normal", "1")
		c.isDropped()
	})
}

func TestOperatorsSeeCommandsButNoPasswords(t *testing.T) {
	alone(t, shoalredis.Config{Password: "secret"}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		monitor := e.connect("auth secret", "config set slowlog-log-slower-than 0 slowlog-max-len 2", "monitor")
		c := e.connect("auth secret", "hello 2 auth default secret")
		assert.Regexp(t, `\[hello 2 auth \(redacted\) \(redacted\)\].*\[auth \(redacted\)\]`, c.ask("slowlog get"))
		_, err := c.Do("set", "k", "a\"\r\n\xff")
		require.NoError(t, err)
		for _, want := range []string{`"auth" "(redacted)"`, `"hello" "2" "auth" "(redacted)" "(redacted)"`, `"set" "k" "a\"\r\n\xff"`} {
			_, got, _ := strings.Cut(monitor.next(), " [0 pipe] ")
			assert.Equal(t, want, got)
		}
	})
}

func TestAMonitorSeesExecAfterItsCommandsAndNotItsOwnReset(t *testing.T) {
	alone(t, shoalredis.Config{}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		monitor := e.connect("monitor")
		e.connect("multi", "get k", "exec")
		for _, want := range []string{`"multi"`, `"get" "k"`, `"exec"`} {
			assert.Contains(t, monitor.next(), want)
		}
		monitor.says("reset", "RESET")
	})
}

func TestAMaxMemoryOfZeroBringsBackTheProgramsBudget(t *testing.T) {
	alone(t, shoalredis.Config{Cache: shoal.CacheConfig{MaxBytes: 4 << 20}}, func(_ *testing.T, _ *shoal.Node, e *endpoint) {
		e.connect().says("config set maxmemory 0", "ERR CONFIG SET failed...", "config set maxmemory 2mb", "OK", "config set maxmemory 1", "OK",
			"config set maxmemory 0", "OK", "config get maxmemory", "[maxmemory 4194304]", "set k v", "OK")
	})
}

func TestLocksAndLimitsCannotBeSelected(t *testing.T) {
	alone(t, shoalredis.Config{}, func(_ *testing.T, _ *shoal.Node, e *endpoint) {
		c := e.connect()
		for _, name := range []string{"shoal.lock", "shoal.ratelimit.api"} {
			c.says("select "+name, "ERR the caches whose names start with 'shoal.'...", "set k v", "OK", "copy k k db "+name, "ERR...")
		}
	})
}

func TestFiguresFollowWhatHappens(t *testing.T) {
	alone(t, shoalredis.Config{}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		c := e.connect("get old", "config resetstat", "set k v", "get k", "get k", "get none", "config set maxmemory 2mb")
		c.says("lpush k v", "WRONGTYPE...", "config set maxmemory 1mb appendonly yes", "ERR CONFIG SET failed...", "save", "ERR this node has no directory...")
		for name, want := range map[string]string{
			"keyspace_hits": "2", "keyspace_misses": "1", "db0": "keys=1", "maxmemory": "2097152", "errorstat_WRONGTYPE": "count=1",
			"cmdstat_get": "calls=3,usec=0,usec_per_call=0.00,rejected_calls=0,failed_calls=0",
		} {
			assert.Equal(t, want, c.figure(name), name)
		}
	})
}

func TestNoCommandOrArgumentsEndAConnectionByAFault(t *testing.T) {
	alone(t, shoalredis.Config{}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		names, err := e.connect().Do("command", "list")
		require.NoError(t, err)
		for _, name := range names.Strings() {
			if strings.Contains(" quit client|pause ", " "+name+" ") {
				continue
			}
			c := e.connect("hello 3")
			for _, arg := range []string{"", "1", "-9223372036854775808"} {
				for args := strings.Split(name, "|"); len(args) < 7; args = append(args, arg) {
					c.Send("multi") // in which nothing blocks
					c.Send(args...)
					c.send("exec", "reset")
					for v, err := c.Receive(); v.Text != "RESET"; v, err = c.Receive() {
						require.NoError(t, err, args)
						require.NotContains(t, v.String(), "a fault in shoal", args)
					}
				}
			}
			require.NoError(t, c.Close())
		}
		e.connect().says("cluster meet a 1", "ERR 'cluster|meet' is not supported by shoal...", "SHUTDOWN", "ERR 'shutdown' is not supported...")
	})
}
