package shoalredis_test

import (
	"fmt"
	"runtime"
	"slices"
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
)

func (c *client) buffered() int {
	synctest.Wait()
	n, err := strconv.Atoi(c.figure("mem_clients_normal"))
	require.NoError(c.t, err)
	return n
}

func TestClientsPastTheLimitAreTold(t *testing.T) {
	alone(t, shoalredis.Config{MaxClients: 1}, func(t *testing.T, n *shoal.Node, e *endpoint) {
		first, second := e.connect("ping"), e.connect()
		second.hears("ERR max number of clients reached")
		second.isDropped()
		figures := n.Stats().Redis
		assert.EqualValues(t, []any{1, uint64(1), uint64(1)}, []any{figures.Clients, figures.Commands, figures.Refused})
		first.says("quit", "OK")
		settle()
		e.connect().says("ping", "PONG")
	})
}

func TestRequestsAndTransactionsPastTheLimitAreRefused(t *testing.T) {
	alone(t, shoalredis.Config{MaxRequestBytes: 1 << 20}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		c, set := e.connect("multi"), "set k "+strings.Repeat("x", 400<<10)
		c.says(set, "QUEUED", set, "QUEUED", set, "ERR the queued commands are past...", set, "QUEUED", "exec", "EXECABORT...", "exists k", "0")
		assert.Zero(t, c.buffered())
		c.write("*3\r\n$3\r\nset\r\n$1\r\nk\r\n$1048577\r\n")
		c.hears("ERR Protocol error: invalid bulk length")
		c.isDropped()
	})
}

func TestAFalseLengthCostsNoMemory(t *testing.T) {
	alone(t, shoalredis.Config{}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		for range 20 {
			e.connect().write("*1000000\r\n$60000000\r\n" + strings.Repeat("x", 5000))
		}
		settle()
		runtime.ReadMemStats(&after)
		assert.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(4<<20))
		assert.Zero(t, e.connect().buffered())
	})
}

func TestLargeRequestsTakeTurnsWithinTheBudget(t *testing.T) {
	alone(t, shoalredis.Config{MaxBufferBytes: 4 << 20}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		var all sync.WaitGroup
		value := strings.Repeat("x", 900<<10)
		for range 12 {
			c := e.connect()
			all.Go(func() {
				request := fmt.Sprintf("*3\r\n$3\r\nset\r\n$1\r\nk\r\n$%d\r\n%s\r\n", len(value), value)
				for part := range slices.Chunk([]byte(request), 100<<10) {
					c.write(string(part))
					time.Sleep(time.Millisecond)
				}
				c.hears("OK")
			})
		}
		all.Wait()
		settle()
		assert.Zero(t, e.connect().buffered())
	})
}

func TestClientsThatDoNotReadAreBoundedTogether(t *testing.T) {
	const budget = 4 << 20
	alone(t, shoalredis.Config{MaxBufferBytes: budget}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		value := strings.Repeat("x", 100<<10)
		c := e.connect("set k " + value)
		for range 10 {
			e.connect().send(slices.Repeat([]string{"get k"}, 80)...)
		}
		for range 20 {
			time.Sleep(300 * time.Millisecond)
			require.LessOrEqual(t, c.buffered(), budget+1<<20)
			require.True(t, c.ask("get k") == value)
		}
		assert.NotEqual(t, "0", c.figure("evicted_clients"))
		time.Sleep(time.Minute)
		assert.Equal(t, "1", c.figure("connected_clients"))
		assert.Zero(t, c.buffered())
		c.says("mget"+strings.Repeat(" k", 30), "ERR there is no room for a reply...", "ping", "PONG")
	})
}

func TestASlowReaderIsWaitedFor(t *testing.T) {
	alone(t, shoalredis.Config{MaxBufferBytes: 1 << 20}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		value := strings.Repeat("x", 100<<10)
		c := e.connect("set k " + value)
		c.send(slices.Repeat([]string{"get k"}, 50)...)
		for range 50 {
			time.Sleep(time.Second)
			require.True(t, c.next() == value)
		}
	})
}

func TestASubscriberThatDoesNotReadIsDropped(t *testing.T) {
	alone(t, shoalredis.Config{}, func(t *testing.T, _ *shoal.Node, e *endpoint) {
		deaf, c, text := e.connect("subscribe news"), e.connect(), strings.Repeat("x", 1<<20)
		sent := 0
		for ; sent < 64; sent++ {
			v, err := c.Do("publish", "news", text)
			require.NoError(t, err)
			if settle(); v.Int == 0 {
				break
			}
		}
		assert.InDelta(t, 33, sent, 1)
		deaf.isDropped()
		assert.Zero(t, c.buffered())
	})
}
