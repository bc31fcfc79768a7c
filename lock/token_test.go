package lock_test

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/test/rig"
)

// grows returns a function that takes the lock on a node, and checks its token.
func (c *cluster) grows() func(i int) {
	var last uint64
	return func(i int) {
		c.t.Helper()
		lease := c.take(i, time.Hour)
		require.Greater(c.t, lease.Token(), last)
		require.Less(c.t, lease.Token(), uint64(math.MaxInt64), "a token must fit a database's integer")
		require.NoError(c.t, lease.Release(c.t.Context()))
		last = lease.Token()
	}
}

func TestTokensGrowAfterEveryNodeHasStopped(t *testing.T) {
	run(t, 0, func(t *testing.T, c *cluster) {
		take := c.grows()
		for range 2 {
			take(2)
			c.Leave(0)
			take(2)
			c.Crash(1)
			take(2)
			c.Crash(2)
			pass(time.Millisecond)
			for i := range 3 {
				require.NoError(t, c.Restart(rig.Context(t), i))
			}
			c.Settle()
		}
		take(2)
	})
}

func TestTokensGrowOnOwnersWhoseClocksAreBehind(t *testing.T) {
	run(t, 0, func(_ *testing.T, c *cluster) {
		take := c.grows()
		c.SetSkew(0, 24*time.Hour)
		pass(time.Second)
		take(2)
		c.Crash(0) // the replica knows the token from the log
		take(2)
		last := c.Join()
		c.Leave(1)
		c.Leave(2) // and this node from a snapshot
		take(last)
	})
}
