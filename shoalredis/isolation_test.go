package shoalredis_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/lock"
	"github.com/shoalcache/shoal/shoalredis"
	"github.com/shoalcache/shoal/shoaltest"
)

func TestOneReadersWriteLeavesTheOthersTracked(t *testing.T) {
	trio(t, shoalredis.Config{}, func(_ *testing.T, c *shoaltest.Cluster, e []*endpoint) {
		key, writer := keyOn(c, 2), e[1].connect()
		writer.says("set "+key+" old", "OK")
		first, second := e[0].connect("hello 3", "client tracking on", "get "+key), e[0].connect("hello 3", "client tracking on", "get "+key)
		first.says("setnx "+key+" unused", "0")
		first.hears("[invalidate [" + key + "]]")
		first.ask("echo " + strings.Repeat("-", 100)) // which takes the key's place in its buffer
		writer.says("set "+key+" new", "OK")
		second.hears("[invalidate [" + key + "]]")
	})
}

func TestNotificationsSayNothingOfLocks(t *testing.T) {
	alone(t, shoalredis.Config{KeyspaceEvents: "KEA"}, func(t *testing.T, n *shoal.Node, e *endpoint) {
		locks, err := lock.New(n)
		require.NoError(t, err)
		listener := e.connect("psubscribe __keyspace@shoal.lock__:*")
		held, err := locks.Acquire(t.Context(), "payroll", time.Minute)
		require.NoError(t, err)
		require.NoError(t, held.Release(t.Context()))
		listener.hearsNothing()
	})
}

func TestMGETStopsFetchingOnceItsReplyIsTooLarge(t *testing.T) {
	trio(t, shoalredis.Config{}, func(t *testing.T, c *shoaltest.Cluster, e []*endpoint) {
		const size, asked = 256 << 10, 1000
		key, client := keyOn(c, 0), e[0].connect()
		client.says("set "+key+" "+strings.Repeat("v", size), "OK")
		client.says("mget other"+strings.Repeat(" "+key, asked), "ERR the reply would be over 40 MiB...")
		var fetched int
		for _, cache := range c.Node(0).Stats().Caches {
			fetched += int(cache.Hits.Total())
		}
		assert.Less(t, fetched*size, 80<<20)

		client.says("set "+key+" v", "OK", "mget other"+strings.Repeat(" "+key, 5*asked), "[(nil)"+strings.Repeat(" v", 5*asked)+"]")
	})
}

func TestAPauseMayOutlastTheTimeToLogIn(t *testing.T) {
	alone(t, shoalredis.Config{Password: "secret"}, func(_ *testing.T, _ *shoal.Node, e *endpoint) {
		admin, prompt, idle := e.connect("auth secret"), e.connect(), e.connect()
		admin.says("client pause 70000", "OK")
		prompt.send("auth secret")
		idle.send("auth wrong")
		prompt.hears("OK")
		idle.hears("WRONGPASS...")
		idle.isDropped()
	})
}

func TestATrackingClientIsNotGivenAReplicasOldValue(t *testing.T) {
	trio(t, shoalredis.Config{Cache: shoal.CacheConfig{ReadReplicas: true}}, func(t *testing.T, c *shoaltest.Cluster, e []*endpoint) {
		key := keyOn(c, 2)
		replica := slices.IndexFunc(c.Nodes(), func(n *shoal.Node) bool { return n.Name() == n.Locate(key).Replicas[0] })
		reader, writer := e[replica].connect("hello 3", "client tracking on"), e[2].connect()
		for _, step := range []struct{ read, write, reply string }{
			{"get " + key, "set " + key + " a", "a"},
			{"mget other " + key, "set " + key + " b", "[(nil) b]"},
			{"exists " + key, "del " + key, "0"},
		} {
			writer.says("set "+key+" old", "OK")
			settle()
			reader.ask(step.read)
			writer.ask(step.write)
			reader.hears("[invalidate [" + key + "]]")
			assert.Equal(t, step.reply, reader.ask(step.read))
			writer.ask("set " + key + " old")
			reader.hears("[invalidate [" + key + "]]")
		}
	})
}
