package browsertest

import (
	"context"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/dashboard"
	"github.com/shoalcache/shoal/pubsub"
	"github.com/shoalcache/shoal/region"
	"github.com/shoalcache/shoal/shoalredis"
	"github.com/shoalcache/shoal/shoaltest"
)

func TestCutLinksDrainedMembersAndShedCallsHavePanels(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		c := newCluster(t, 4)
		users := declare(c, "users", shoal.CacheConfig{})[0]
		c.Net.Cut(c.Host(0), c.Host(1))
		c.Net.Cut(c.Host(1), c.Host(0))
		time.Sleep(10 * time.Second)
		b.open(dashboard.Handler(c.Node(2)))
		b.shows("#health", `^At risk node-0 and node-1 reach members only through relays`)
		b.shows("#relays", `node-0 node-1 node-[23] node-1 node-0 node-[23]`)
		assert.Equal(t, []string{"relays"}, b.panels())

		every(t, 100*time.Millisecond, func(context.Context) {
			c.Pause(3)
			time.Sleep(600 * time.Millisecond)
			c.Resume(3)
		})
		b.waitFor("#drained", `node-3 0$`)
		b.shows("#health", `node-3 is drained for being slow`)

		key, value := c.KeyOn(2, "k"), strings.Repeat("v", 8<<10)
		c.Net.Delay(c.Host(0), c.Host(2), 200*time.Millisecond)
		var crowd sync.WaitGroup
		for range 3000 {
			crowd.Go(func() { _ = users.Set(t.Context(), key, value) }) // some are refused
		}
		crowd.Wait()
		b.waitFor("#shed", `node-0 .* [1-9][\d,]*$`)
		b.shows("#health", `^Degraded .*Overloaded members shed about [\d,]+ calls`)
		b.inspect("network")
	})
}

func TestCollectionsSubscribersRedisClientsSettingsAndRegionsHavePanels(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		ctx := t.Context()
		regions := shoaltest.NewRegions(t, map[string]int{"eu": 3, "us": 1}, map[string]region.Mode{"users": region.Invalidate})
		c := regions.Cluster("eu")
		b.open(dashboard.Handler(c.Node(0)))
		b.shows("#verdict", "Healthy")
		assert.Equal(t, []string{"regions"}, b.panels())
		b.shows("#regions", `us 3 of 3 0 ms`)

		users := shoaltest.Cache[int](c, 0, "users", shoal.CacheConfig{MaxBytes: 1 << 20})
		shoaltest.Cache[int](c, 1, "users", shoal.CacheConfig{MaxBytes: 2 << 20})
		b.waitFor("#differences", `MaxBytes of users 1 MiB on eu-0 2 MiB on eu-1`)

		var lists *collection.Keyspace[collection.List[string]]
		var err error
		for _, i := range []int{2, 1, 0} {
			lists, err = collection.NewLists[string](c.Node(i), "jobs", shoal.CacheConfig{})
			require.NoError(t, err)
		}
		_, err = lists.At("failed").PushBack(ctx, strings.Repeat("v", 5000))
		require.NoError(t, err)
		for range 3 {
			go func() { _, _ = lists.At("pending").WaitPopFront(ctx) }()
		}
		b.waitFor("#collections", `failed list jobs 5[.\d]* KiB 0 pending empty jobs 0 B 3`)

		server, err := shoalredis.NewServer(c.Node(1), shoalredis.Config{Insecure: true})
		require.NoError(t, err)
		defer func() { assert.NoError(t, server.Close()) }()
		conns := make(chan net.Conn)
		door := pipes{conns, sync.OnceFunc(func() { close(conns) })}
		go func() { assert.NoError(t, server.Serve(door)) }()
		_, err = door.dial().Write([]byte("PING\r\n"))
		require.NoError(t, err)
		b.waitFor("#redis", `eu-1 1 `)

		bus, err := pubsub.New[int](c.Node(0), "news")
		require.NoError(t, err)
		_, err = bus.SubscribePattern(ctx, "*")
		require.NoError(t, err)
		b.waitFor("#messages", `eu-0 1 0/s 0`)
		c.Crash(2)
		b.waitFor("#messages", `eu-0 1 0/s [1-9]`)
		b.shows("#health", `Subscribers missed messages`)

		c.WaitSettled()
		regions.Cut("eu", "us")
		require.NoError(t, users.Set(ctx, "k", 1))
		b.waitFor("#regions", `us 0 of 2 [\d.]+ s`)
		b.shows("#health", `There is no link to region us`)
		b.inspect("features")
	})
}

// pipes is a listener that stays inside the bubble.
type pipes struct {
	conns chan net.Conn
	close func()
}

func (p pipes) dial() net.Conn {
	client, server := net.Pipe()
	p.conns <- server
	return client
}

func (p pipes) Accept() (net.Conn, error) {
	if conn, ok := <-p.conns; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (p pipes) Close() error { p.close(); return nil }
func (pipes) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 6379} }
