package cluster_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func TestWritesThatWaitedSurviveACrashWhileTheirSlotIsCopiedAfresh(t *testing.T) {
	rig.Bulky(t)
	run(t, layout{nodes: 2, cache: shoal.CacheConfig{MaxBytes: 16 * mib}}, func(t *testing.T, c *cluster) {
		tag, padding := "{"+c.KeyOn(0, "tag:")+"}", strings.Repeat("x", mib)
		want := c.write(0, numbered(tag, 2000, padding[:1000]), shoal.WaitReplicas(1))
		before := c.Node(0).Stats().Replication.FullSyncs

		c.Net.Throttle(c.Host(0), c.Host(1), mib)
		for n := range 24 {
			c.write(0, items{tag + "flood": fmt.Sprint(n, padding)})
		}
		rig.Until(t, "the slot is sent afresh", func() bool { return c.Node(0).Stats().Replication.FullSyncs > before })
		time.Sleep(500 * time.Millisecond) // a part of the snapshot arrives
		require.Empty(t, c.Node(0).Locate(tag).Replicas, "the snapshot is not whole yet")

		c.Crash(0)
		c.heal()
		c.requireAll(want)
	})
}
