package cluster_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func TestNodesThatAdvertiseEachOthersAddressLinkOnceTheRecordsAreRight(t *testing.T) {
	run(t, layout{}, func(t *testing.T, c *cluster) {
		names := []string{"a", "b"}
		c.Place(nil)
		c.Place(nil)
		for i, name := range names {
			c.Net.SetDNS(name, c.Host(1-i).IP())
		}
		for i, name := range names {
			c.restart(i, func(cfg *shoal.Config) { cfg.Advertise, cfg.Seeds = name, names })
		}
		for i, name := range names {
			c.Net.SetDNS(name, c.Host(i).IP())
		}
		rig.Until(t, "each is listed where it is", func() bool {
			m := c.Node(0).Members()
			return len(m) == 2 && m[0].Addr == c.Addr(0) && m[1].Addr == c.Addr(1)
		})
		c.Settle()
		assert.Equal(t, c.Addr(1), c.Node(1).Addr())
		c.requireAll(c.fill("key:", 100))
	})
}

func TestARefusalAtAStaleAddressIsNoFailure(t *testing.T) {
	var log rig.Logbook
	run(t, layout{nodes: 2, config: func(_ int, cfg *shoal.Config) { cfg.Logger = log.Warnings() }}, func(t *testing.T, c *cluster) {
		c.Net.SetDNS("me", c.Net.Host("10.9.9.9").IP()) // a host on which nothing listens
		i := c.Join(func(cfg *shoal.Config) { cfg.Advertise = "me" })
		want := c.fill("key:", 100)
		for range 3 {
			c.Net.Reset(c.Host(0), c.Host(i))
			time.Sleep(failAfter)
		}
		c.requireAll(want)
		assert.NotContains(t, log.String(), "gave up")

		// Once the record is right, a refusal there is as quick a sign of a crash as any.
		c.Net.SetDNS("me", c.Host(i).IP())
		rig.Until(t, "it is listed where it is", func() bool { return c.Node(0).Members()[i].Addr == c.Addr(i) })
		c.Settle()
		c.Crash(i)
		require.Less(t, rig.Until(t, "it is dropped", func() bool { return len(c.Node(0).Members()) == 2 }), failAfter/8)
	})
}
