package regions_test

import (
	"bufio"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/region"
	"github.com/shoalcache/shoal/shoalredis"
)

// redis opens an endpoint in a region, and returns a function that runs commands there.
func (w *world) redis(name string) func(commands ...string) {
	t, process := w.t, w.Cluster(name).Process(0)
	server, err := shoalredis.NewServer(w.in(name).node, shoalredis.Config{Insecure: true})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, server.Close()) })
	l, err := process.Listen(t.Context(), ":6379")
	require.NoError(t, err)
	go func() { _ = server.Serve(l) }() // it ends with Close
	conn, err := process.Dial(t.Context(), "127.0.0.1:6379")
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	replies := bufio.NewReader(conn)
	return func(commands ...string) {
		for _, command := range append(commands, "PING") {
			_, err := io.WriteString(conn, command+"\r\n")
			require.NoError(t, err)
		}
		for line := ""; line != "+PONG\r\n"; {
			line, err = replies.ReadString('\n')
			require.NoError(t, err)
			require.NotEqual(t, "-", line[:1], line)
		}
		time.Sleep(time.Microsecond)
	}
}

func TestRedisIncrementsAddUpAndItsAddsBeatRemoves(t *testing.T) {
	run(t, plan{mode: region.Mirror, nodes: map[string]int{eu: 2, us: 1}}, func(_ *testing.T, w *world) {
		a, b, some := w.redis(eu), w.redis(us), keys("n", 8) // of which some have an owner with no endpoint
		a("SELECT values", "SET based 100")
		w.in(eu).add("s", "x", "y")
		w.catchUp()
		w.outage(eu, us)
		for _, key := range some {
			a("INCRBY "+key+" 50", "MULTI", "INCR "+key, "INCR "+key, "EXPIRE "+key+" 600", "EXEC")
			b("SELECT values", "DECRBY "+key+" 2")
		}
		a("INCR based", "INCR reset")
		b("INCR based", "MULTI", "SET reset 10", "INCR reset", "EXEC")
		w.in(eu).incr("n", 1)
		b("SELECT counters", "INCRBY n 2", "SELECT sets", "MULTI", "SADD s x", "EXEC")
		w.in(eu).remove("s", "x")
		w.heal()
		for _, key := range some {
			w.agree(key, "50")
		}
		w.agree("based", "102")
		w.agree("reset", "11")
		w.agreeOnCount("n", 3)
		w.agreeOnMembers("s", "x", "y")
	})
}
