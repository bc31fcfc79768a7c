package clients_test

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/shoalredis"
)

// startRedis returns a way to connect to a server that only this test can reach.
func startRedis(t *testing.T) func() *resp.Client {
	needTool(t, "redis-server")
	dir, err := os.MkdirTemp("", "clients") // a test's own directory can be too long for a socket
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	socket := filepath.Join(dir, "socket")
	server := exec.CommandContext(t.Context(), "redis-server", "--port", "0", "--unixsocket", socket, "--save", "", "--dir", dir)
	require.NoError(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() })
	return func() *resp.Client {
		var conn net.Conn
		require.Eventually(t, func() bool {
			conn, err = net.Dial("unix", socket)
			return err == nil
		}, patience, 5*time.Millisecond)
		return resp.NewClient(conn, patience)
	}
}

// converse sends inline commands in one write, and returns all that comes until the connection ends.
func converse(t *testing.T, c *resp.Client, dialogue string) (replies []resp.Value) {
	defer c.Close() //nolint:errcheck // the server has closed it
	_, err := c.Conn().Write([]byte(strings.ReplaceAll(dialogue, "; ", "\r\n") + "\r\nquit\r\n"))
	require.NoError(t, err)
	for {
		v, err := c.Receive()
		if require.NotErrorIs(t, err, os.ErrDeadlineExceeded); err != nil {
			return replies
		}
		replies = append(replies, v)
	}
}

func TestConnectionsAreAnsweredAsRedisDoes(t *testing.T) {
	redis, c := startRedis(t), newCluster(t, 1, shoalredis.Config{})
	for _, dialogue := range []string{
		`ping; ping a; ping a b; echo "a\x00\n"; echo; nonsense a b; client; client nonsense; client id 1; select x y; select 99; time 1`,
		`auth a; auth default a; auth other a; auth a b c; hello 1; hello 4; hello x; hello 2 x; hello 2 auth a; hello 2 auth a b; hello 2 setname "a b"`,
		`client getname; client setname "a b"; client setname a; client getname; client setname ""; client getname; acl whoami; acl users; acl cat x`,
		`exec; discard; multi; multi; watch a; ping; unwatch; echo a; exec; multi; exec; multi; nonsense; ping; exec; multi; get; discard; multi; exec 1; ping`,
		`multi; set {a} 1; lpush {a} 1; incr {a}; blpop {a}l 0; publish c m; exec; watch {a}; del {a}; multi; ping; exec; multi; ping; reset; exec`,
		`multi; monitor; client getname; exec; multi; quit`,
		`subscribe a b a; psubscribe a*; ssubscribe s; ping; ping a; ping a b; get a; unsubscribe b c; unsubscribe; unsubscribe; punsubscribe; sunsubscribe; get a`,
		`subscribe a; reset; get a; unsubscribe a; punsubscribe; sunsubscribe; subscribe; multi; subscribe a; exec; ping`,
		`pubsub numsub; pubsub numsub x y; pubsub channels x y; pubsub channels x; pubsub numpat 1; pubsub shardnumsub x; publish x y; spublish x y`,
		`client reply off; ping; nonsense; client reply skip; ping; client reply on; client reply skip; echo a; echo b; client reply x; client reply off; reset`,
		`client tracking; client tracking x; client tracking on x; client tracking on prefix a; client tracking on redirect 99999; client tracking on redirect x`,
		`client tracking on optin optout; client tracking on bcast optin; client caching yes; client getredir; client trackinginfo; client tracking off`,
		`client tracking on optin noloop; client caching no; client caching x; client caching yes; client trackinginfo; client trackinginfo; ping; client trackinginfo`,
		`client tracking on optout; client tracking on optin; client tracking on bcast; client getredir; client caching yes; client caching no; client trackinginfo`,
		`client tracking on bcast prefix b prefix a; client tracking on bcast prefix ab; client tracking on bcast prefix c prefix cd; client trackinginfo`,
		`client tracking on bcast; client trackinginfo; client tracking on bcast; client trackinginfo; reset; client trackinginfo`,
		`client kill 1.2.3.4:5; client kill id 0; client kill id 99999; client kill type x; client kill user x; client kill a b; client kill skipme x; client kill id 9 x`,
		`client list type x; client list id x; client list a; client list id 99999; client list type master; client no-evict x; client no-evict on`,
		`client unblock 99999; client unblock x; client unblock 1 x; client unblock 1 error x; client pause x; client pause -1; client pause 0 x; client pause 0; client unpause`,
		`config get nothing; config get slowlog-max-len; config set a b; config set a; config set a b c; config set slowlog-max-len x; config set maxmemory x`,
		`config set slowlog-max-len 5 slowlog-max-len 6; config set databases 5; config set hash-max-ziplist-value 1kb; config get hash-max-listpack-value`,
		`config set notify-keyspace-events q; config set notify-keyspace-events Elg$nK; config get notify*; config set notify-keyspace-events KEA; config get notify*`,
		`config set slowlog-log-slower-than -1; slowlog reset; slowlog len; slowlog get; slowlog get -2; slowlog get x; slowlog get 1 2; info nothing`,
		`command getkeys set a b; command getkeys mset a b c d; command getkeys ping a; command getkeys x a; command getkeys get a b; command getkeys get`,
		`command getkeys zunionstore d 2 a b; command getkeys eval s 0; command getkeysandflags get a; command info x; command docs x`,
		`command list filterby pattern getr*; command list filterby x y; command list x; command list filterby module x`,
		`ping; "unbalanced; ping`, `*1; +x`, `*x`, `*1; $-5`, `*0; *-1; ping`,
	} {
		for _, version := range []string{"hello 2; ", "hello 3; "} {
			want, got := converse(t, redis(), version+dialogue), converse(t, connect(t, c.addrs[0]), version+dialogue)
			assert.Equal(t, resp.Value{Elems: want[1:]}.Strings(), resp.Value{Elems: got[1:]}.Strings(), version+dialogue)
			assert.True(t, t.Failed() || assert.ObjectsAreEqual(want[1:], got[1:]), "the types differ: %s", version+dialogue)
		}
	}
}

func TestEachOfRedisCommandsIsDescribedAlikeOrSaidToBeUnsupported(t *testing.T) {
	redis, ours := startRedis(t)(), connect(t, newCluster(t, 1, shoalredis.Config{}).addrs[0])
	names, err := redis.Do("command", "list")
	require.NoError(t, err)
	require.Greater(t, len(names.Elems), 300)
	// describe keeps what clients route by.
	describe := func(c *resp.Client, name string) (facts []string) {
		v, err := c.Do("command", "info", name)
		require.NoError(t, err)
		if all := v.Elems[0].Elems; all != nil {
			facts = append(facts, all[1].String(), all[3].String(), all[4].String(), all[5].String())
			for _, flag := range []string{"write", "readonly", "movablekeys"} {
				if strings.Contains(all[2].String(), flag) {
					facts = append(facts, flag)
				}
			}
		}
		return facts
	}
	for _, name := range names.Strings() {
		if facts := describe(ours, name); facts != nil {
			assert.Equal(t, describe(redis, name), facts, name)
		} else {
			_, err := ours.Do(strings.Split(name, "|")...)
			assert.ErrorContains(t, err, "is not supported by shoal", name)
		}
	}
}
