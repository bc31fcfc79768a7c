package browsertest

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
)

// newCluster starts n nodes, spread over three zones.
func newCluster(t *testing.T, n int, tweaks ...func(*shoal.Config)) *rig.Cluster {
	c := rig.New(t, 0, testcluster.Options{Config: func(i int, cfg *shoal.Config) {
		cfg.Cluster, cfg.Zone = "shop", "eu-west-1"+string(rune('a'+i%3))
		for _, tweak := range tweaks {
			tweak(cfg)
		}
	}})
	for range n {
		c.Join()
	}
	c.Settle()
	return c
}

// declare returns each node's view of a cache.
func declare(c *rig.Cluster, name string, cfg shoal.CacheConfig) (caches []*shoal.Cache[string]) {
	on := rig.Cache[string](c, name, cfg)
	for i := range c.Len() {
		caches = append(caches, on(i))
	}
	return caches
}

// every calls f over and over until the test ends, or stop is called.
func every(t *testing.T, pause time.Duration, f func(ctx context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	wg.Go(func() {
		// The first pause is a little longer, so that no later call falls on the instant of a poll.
		for next := pause + 333*time.Microsecond; ctx.Err() == nil; next = pause {
			f(ctx)
			time.Sleep(next)
		}
	})
	stop = func() { cancel(); wg.Wait() }
	t.Cleanup(stop)
	return stop
}

// shop gives a cluster three caches, and the nodes that are named some traffic on them.
// Calls may fail, as tests break the cluster under them.
func shop(t *testing.T, c *rig.Cluster, nodes ...int) {
	products := declare(c, "products", shoal.CacheConfig{TTL: 10 * time.Minute, MaxBytes: 1 << 20})
	prices := declare(c, "prices", shoal.CacheConfig{TTL: time.Minute, MaxBytes: 256 << 10})
	sessions := declare(c, "sessions", shoal.CacheConfig{MaxBytes: 2 << 20, MaxEntries: 5000})
	for _, i := range nodes {
		rng := rand.New(rand.NewPCG(uint64(i), 0))
		popular := rand.NewZipf(rng, 1.5, 2, 2000)
		load := func(size int) func(context.Context) (string, error) {
			took, value := time.Duration(2+rng.IntN(6))*time.Millisecond, strings.Repeat("v", size+rng.IntN(size))
			return func(context.Context) (string, error) { time.Sleep(took); return value, nil }
		}
		every(t, 500*time.Millisecond, func(ctx context.Context) {
			for range int(14 + 4*math.Sin(float64(time.Now().Unix())/20)) {
				_, _ = products[i].GetOrLoad(ctx, fmt.Sprint("product:", popular.Uint64()), load(1500))
			}
			for range 3 {
				_, _ = prices[i].GetOrLoad(ctx, fmt.Sprint("price:", popular.Uint64()), load(200))
			}
			session := fmt.Sprintf("session:%04x", rng.Uint32N(1<<16))
			_ = sessions[i].Set(ctx, session, strings.Repeat("v", 300+rng.IntN(300)))
			_, _ = sessions[i].Get(ctx, session)
		})
	}
}
