package cluster_test

import (
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
)

// The stages share one cluster, as it is slow to form.
func TestALargeClusterRestsItsLinksAndStillNoticesFaults(t *testing.T) {
	rig.Bulky(t)
	const size, failAfter = proto.Few + 8, 2 * time.Second
	synctest.Test(t, func(t *testing.T) {
		c := rig.New(t, size, testcluster.Options{Config: func(_ int, cfg *shoal.Config) { cfg.FailAfter, cfg.Seeds = failAfter, cfg.Seeds[:1] }})
		ctx, on := t.Context(), rig.Cache[string](c, "c", shoal.CacheConfig{})
		for i := range size {
			on(i)
		}
		c.Settle()
		sees := func(nodes []int, members int) func() bool {
			return func() bool {
				for _, i := range nodes {
					if len(c.Node(i).Members()) != members {
						return false
					}
				}
				return true
			}
		}
		var all []int
		for i := range size {
			all = append(all, i)
		}
		rest := func() { time.Sleep(2 * failAfter) }

		rest()
		before := c.Node(3).Stats().Network.SentBytes
		time.Sleep(failAfter)
		const ping, ticks = 22, 16
		assert.Less(t, c.Node(3).Stats().Network.SentBytes-before, uint64(5*ping*ticks), "an idle node pings few of its peers")

		key := c.KeyOn(5, "k")
		require.NoError(t, on(5).Set(ctx, key, "first"))
		for range 500 {
			_, err := on(6).Get(ctx, key)
			require.NoError(t, err)
			time.Sleep(failAfter / 100)
		}
		figures := c.Node(6).Stats().Caches[0]
		assert.Greater(t, figures.Hits.Near, uint64(480), "leases that are in use are renewed")
		for i := range 3 {
			rest()
			require.NoError(t, on(5).Set(ctx, key, strconv.Itoa(i)))
			for range 10 {
				got, err := on(6).Get(ctx, key)
				require.NoError(t, err)
				require.Equal(t, strconv.Itoa(i), got)
				time.Sleep(failAfter / 16)
			}
		}

		rest()
		c.Net.Cut(c.Host(5), c.Host(9))
		began := time.Now()
		_, err := on(9).Get(ctx, key)
		require.NoError(t, err)
		assert.Less(t, time.Since(began), 2*failAfter, "a resting link that is cut gets a relay")
		c.Net.Heal()

		rest()
		c.Pause(size - 1)
		assert.Less(t, rig.Until(t, "a silent member is given up", sees(all[:size-1], size-1)), 7*failAfter/4)
		c.Resume(size - 1)
		c.Settle()

		rest()
		c.Partition(all[:size-6], all[size-6:])
		took := rig.Until(t, "each side is alone", func() bool { return sees(all[:size-6], size-6)() && sees(all[size-6:], 6)() })
		assert.Less(t, took, 5*failAfter/2)
		c.Net.Heal()
		rig.Until(t, "the sides meet", sees(all, size))
		c.Settle()
	})
}
