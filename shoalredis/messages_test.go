package shoalredis_test

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/pubsub"
	"github.com/shoalcache/shoal/shoalredis"
	"github.com/shoalcache/shoal/shoaltest"
)

func TestMessagesReachSubscribersOnEveryNode(t *testing.T) {
	trio(t, shoalredis.Config{}, func(_ *testing.T, _ *shoaltest.Cluster, e []*endpoint) {
		two, three, c := e[0].connect("subscribe news", "psubscribe n*"), e[1].connect("hello 3", "ssubscribe news"), e[2].connect()
		settle()
		c.says("publish news a", "2", "spublish news b", "1", "pubsub channels", "[news]", "pubsub numpat", "1", "pubsub shardnumsub news", "[news 1]",
			"multi", "OK", "set k v", "QUEUED", "publish news c", "QUEUED", "exec", "[OK 2]")
		two.hears("[message news a]", "[pmessage n* news a]", "[message news c]", "[pmessage n* news c]")
		three.hears("[smessage news b]")
		three.says("get k", "v")
		two.says("get k", "ERR Can't execute 'get'...", "ping", "[pong ]", "unsubscribe", "[unsubscribe news 1]", "punsubscribe", "[punsubscribe n* 0]")
		c.says("publish news d", "0")
		two.says("get k", "v")
	})
}

func TestGoAndRedisClientsShareBuses(t *testing.T) {
	trio(t, shoalredis.Config{}, func(t *testing.T, c *shoaltest.Cluster, e []*endpoint) {
		texts, err := pubsub.New[string](c.Node(0), "redis")
		require.NoError(t, err)
		numbers, err := pubsub.New[int](c.Node(0), "scores")
		require.NoError(t, err)
		client := e[1].connect("subscribe news")
		require.NoError(t, texts.Publish(t.Context(), "news", "from Go"))
		client.hears("[message news from Go]")

		scores, err := numbers.Subscribe(t.Context(), "top")
		require.NoError(t, err)
		settle()
		client = e[2].connect("hello 3", "select scores")
		client.says("get k", "ERR the selected name is that of a bus...", "select nothing", "ERR no member...", "publish top -300", "1", "subscribe top", "[subscribe top 1]")
		assert.Equal(t, -300, (<-scores).Value)
		require.NoError(t, numbers.Publish(t.Context(), "top", 1000))
		client.hears("[message top 1000]")
	})
}

func TestSubscribersOutlastADeployButNotAGap(t *testing.T) {
	trio(t, shoalredis.Config{}, func(_ *testing.T, c *shoaltest.Cluster, e []*endpoint) {
		topic := keyOn(c, 2)
		subscriber, publisher := e[0].connect("subscribe "+topic), e[1].connect()
		go c.Shutdown(2)
		for i := range 100 {
			publisher.says("publish "+topic+" "+strconv.Itoa(i), "1")
			subscriber.hears("[message " + topic + " " + strconv.Itoa(i) + "]")
			time.Sleep(10 * time.Millisecond)
		}
		c.WaitSettled()
		c.Crash(1)
		subscriber.isDropped()
	})
}

func TestKeyspaceNotificationsComeFromEveryWriter(t *testing.T) {
	trio(t, shoalredis.Config{}, func(t *testing.T, c *shoaltest.Cluster, e []*endpoint) {
		key, admin, writer := keyOn(c, 2), e[0].connect(), e[1].connect()
		listener := e[0].connect("psubscribe __key*@0__:*")
		writer.says("set "+key+" v", "OK")
		listener.hearsNothing()

		admin.says("config set notify-keyspace-events KA", "OK", "config get notify*", "[notify-keyspace-events AK]")
		writer.says("del "+key, "1", "rpush "+key+" a", "1", "lpop "+key, "a", "set "+key+" v px 100", "OK")
		for _, event := range []string{"del", "rpush", "lpop", "del", "set", "expire", "expired"} {
			listener.hears("[pmessage __key*@0__:* __keyspace@0__:" + key + " " + event + "]")
		}

		users := shoaltest.Cache[string](c, 1, "users", shoal.CacheConfig{})
		admin.says("config set notify-keyspace-events E$", "OK")
		listener = e[0].connect("subscribe __keyevent@users__:set", "subscribe __keyevent@users__:del")
		require.NoError(t, users.Set(t.Context(), key, "Ada"))
		require.NoError(t, users.Delete(t.Context(), key))
		listener.hears("[message __keyevent@users__:set " + key + "]")
		listener.hearsNothing()
	})
}
