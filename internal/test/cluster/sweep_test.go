package cluster_test

import (
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func TestTimeoutBoundsEachStepOfEmptyingACache(t *testing.T) {
	rig.Bulky(t)
	const short = 500 * time.Millisecond
	l := layout{nodes: 2, config: func(_ int, cfg *shoal.Config) { cfg.Timeout = short }}
	run(t, l, func(t *testing.T, c *cluster) {
		for batch := range 30 {
			c.write(0, numbered(strings.Repeat("k", batch+1)+":", 10_000, ""))
		}
		c.Settle()
		for i := range 2 {
			c.Net.Delay(c.Host(i), c.Host(1-i), 25*time.Millisecond)
		}
		began := time.Now()
		require.NoError(t, c.data(0).DeletePrefix(t.Context(), ""))
		assert.Greater(t, time.Since(began), short, "the test shows nothing")
		for i := range 2 {
			assert.Zero(t, c.cacheStats(i).Entries)
		}
	})
}

func TestWriteThatWaitsForRoomHoldsUpNoOtherCallOnItsLink(t *testing.T) {
	run(t, layout{nodes: 2, cache: shoal.CacheConfig{MaxEntries: 4}}, func(t *testing.T, c *cluster) {
		ctx, tag := t.Context(), "{"+c.KeyOn(0, "key")+"}"
		other := rig.Cache[string](c.Cluster, "other", shoal.CacheConfig{DisableNear: true})
		require.NoError(t, other(0).Set(ctx, tag, "v"))
		defer rig.HoldRoom(c.Node(0), "data", 4)()

		var writer sync.WaitGroup
		writer.Go(func() { _ = c.data(1).Set(ctx, tag, "v") })
		defer writer.Wait()
		<-time.After(10 * time.Millisecond)
		began := time.Now()
		_, err := other(1).Get(ctx, tag)
		require.NoError(t, err)
		assert.Less(t, time.Since(began), 10*latency)
	})
}
