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

// The store moves small entries about as a slot with many of them is written.

func TestSlotIsCopiedWholeWhileWritesMoveItsEntries(t *testing.T) {
	rig.Bulky(t)
	run(t, layout{nodes: 1}, func(t *testing.T, c *cluster) {
		want := c.write(0, numbered("{a}kept", 6000, strings.Repeat("x", 200)))
		c.Join()
		c.Net.Throttle(c.Host(0), c.Host(1), 4*mib)
		for round := 0; len(c.Node(0).Locate("{a}").Replicas) == 0; round++ {
			require.Less(t, round, 200, "the slot is never copied")
			c.write(0, numbered("{a}other", 1500, "v"))
			require.NoError(t, c.data(0).DeletePrefix(t.Context(), "{a}other"))
			time.Sleep(20 * time.Millisecond)
		}
		c.Settle()
		c.Crash(0)
		c.heal()
		c.requireAll(want)
	})
}

func TestLeasedKeyIsReplacedWhileWritesMoveItsEntry(t *testing.T) {
	run(t, layout{nodes: 2}, func(t *testing.T, c *cluster) {
		ctx, tag := t.Context(), "{"+c.KeyOn(0, "tag:")+"}"
		key := tag + "hot"
		require.NoError(t, c.data(0).Set(ctx, key, "old"))
		c.heat(1, key)
		c.write(0, numbered(tag+"before", 600, "v"))

		c.Net.Delay(c.Host(1), c.Host(0), 50*time.Millisecond)
		var wg sync.WaitGroup
		wg.Go(func() { assert.NoError(t, c.data(0).Set(ctx, key, "new")) })
		rig.Until(t, "the lease is being revoked", func() bool { return c.cacheStats(0).Revocations > 0 })
		c.write(0, numbered(tag+"during", 600, "v"), shoal.WithTTL(time.Hour))
		wg.Wait()
		c.requireAll(items{key: "new"})
		require.EqualValues(t, 1, c.cacheStats(0).Revocations)
	})
}
