package testcluster_test

import (
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/testcluster"
)

func TestNodesShareAHostButNotAFate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := testcluster.New(testcluster.Options{NodesPerHost: 2})
		defer c.Close()
		require.NoError(t, c.Grow(t.Context(), 3))
		var addrs []string
		for _, n := range c.Nodes() {
			addrs = append(addrs, n.Addr())
		}
		assert.Equal(t, []string{"10.0.0.1:7946", "10.0.0.1:7947", "10.0.0.2:7946"}, addrs)

		c.Crash(0)
		require.NoError(t, c.WaitSettled(t.Context()))
		assert.Equal(t, []int{1, 2}, c.Live())
	})
}

func TestStartReportsWhyItFailed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := testcluster.New(testcluster.Options{})
		defer c.Close()
		i := c.Place(c.Net.Host("fd00::1"))
		assert.ErrorContains(t, c.Start(t.Context(), i, func(cfg *shoal.Config) { cfg.Addr = "10.9.9.9:1" }), "Config.Addr")
		assert.Empty(t, c.Live())

		require.NoError(t, c.Start(t.Context(), i))
		assert.Equal(t, "[fd00::1]:7946", c.Node(i).Addr())
		assert.ErrorContains(t, c.Start(t.Context(), i), "running")

		c.Close()
		assert.ErrorIs(t, c.Start(t.Context(), i), testcluster.ErrCrashed)
	})
}
