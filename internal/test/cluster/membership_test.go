package cluster_test

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/gossip"
	"github.com/shoalcache/shoal/internal/hook"
	"github.com/shoalcache/shoal/internal/memnet"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// settleWithin checks that the cluster settles within d on the fake clock.
func (c *cluster) settleWithin(d time.Duration) {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), d)
	defer cancel()
	require.NoError(c.t, c.WaitSettled(ctx))
}

func (c *cluster) place(n int) {
	for range n {
		c.Place(nil)
	}
}

func TestANameAndAnAddressCanBeReusedAtOnceWithNoGhost(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		want := c.fill("key:", 1000)
		c.Crash(0)
		moved := c.Join(func(cfg *shoal.Config) { cfg.Name = "node-0" })
		c.restart(0, func(cfg *shoal.Config) { cfg.Name = "stranger" })
		c.settleWithin(2 * failAfter)
		for _, n := range c.Nodes() {
			var got []string
			for _, m := range n.Members() {
				got = append(got, m.Name+" "+m.Addr)
			}
			assert.Equal(t, []string{"node-0 " + c.Addr(moved), "node-1 " + c.Addr(1), "node-2 " + c.Addr(2), "stranger " + c.Addr(0)}, got)
		}
		c.requireAll(want)
	})
}

func TestAWildcardAddrAdvertisesAnAddressThatPeersCanDial(t *testing.T) {
	for name, ips := range map[string][2]string{
		"only loopback":    {"127.0.0.1", "127.0.0.1"},
		"only IPv6":        {"2001:db8::1", "2001:db8::2"},
		"no private range": {"203.0.113.1", "203.0.113.2"},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, layout{}, func(t *testing.T, c *cluster) {
				host := c.Net.Host(ips[0])
				var seeds []string
				for i, wildcard := range []string{":7946", "[::]:0"} {
					if ips[i] != ips[0] {
						host = c.Net.Host(ips[i])
					}
					require.NoError(t, c.Start(rig.Context(t), c.Place(host), func(cfg *shoal.Config) { cfg.Addr, cfg.Seeds = wildcard, seeds }))
					addr := netip.MustParseAddrPort(c.Node(i).Addr())
					assert.Equal(t, ips[i], addr.Addr().String())
					assert.NotZero(t, addr.Port())
					seeds = []string{addr.String()}
				}
				c.requireAll(c.fill("key:", 100))
			})
		})
	}
}

func TestStartAsksForAdvertiseWhenNoAddressCanBeChosen(t *testing.T) {
	run(t, layout{}, func(t *testing.T, c *cluster) {
		node, err := shoal.New(shoal.Config{Addr: ":7946", Insecure: true})
		require.NoError(t, err)
		process := c.Net.Host().Process()
		err = node.Start(hook.With(t.Context(), hook.Env{Network: addressless{process}}))
		assert.ErrorContains(t, err, "set Config.Advertise")
		assert.Zero(t, process.Sockets())
		assert.NoError(t, node.Close())
	})
}

// addressless is a host whose only address is of no use to others.
type addressless struct{ *memnet.Process }

func (addressless) Addrs() ([]netip.Addr, error) {
	return []netip.Addr{netip.MustParseAddr("fe80::1")}, nil
}

func TestLosingAllUDPMovesNothingAndIsLoggedOnce(t *testing.T) {
	var logs [3]rig.Logbook
	config := func(i int, cfg *shoal.Config) { cfg.Logger = logs[i].Warnings() }
	run(t, layout{nodes: 3, config: config}, func(t *testing.T, c *cluster) {
		members, placed := c.Node(0).Members(), c.Node(0).Stats().Slots
		c.Net.DropPackets(1)
		tr := c.startTraffic(200 * time.Millisecond)
		for range 12 * 8 {
			time.Sleep(failAfter / 8)
			for _, n := range c.Nodes() {
				require.Equal(t, members, n.Members())
			}
		}
		tr.stopUnharmed(50 * time.Millisecond)
		assert.Equal(t, placed, c.Node(0).Stats().Slots)
		for i := range logs {
			assert.Contains(t, logs[i].String(), "UDP")
			assert.Equal(t, 1, strings.Count(logs[i].String(), "\n"), logs[i].String())
		}
	})
}

// The newcomer's claims reach one old owner late, so for a while that node
// sends calls to a former owner, or to nobody.
func TestCallsEndInTimeWhileNewsOfAMoveIsDelayed(t *testing.T) {
	run(t, layout{nodes: 2}, func(t *testing.T, c *cluster) {
		want := c.fill("key:", 40)
		keys := want.keys()
		c.Net.Delay(c.Host(0), c.Host(1), 300*time.Millisecond)
		newcomer := c.Join()
		c.Net.Delay(c.Host(newcomer), c.Host(0), 400*time.Millisecond)
		c.Net.Delay(c.Host(newcomer), c.Host(1), 100*time.Millisecond)

		disagreed, end := false, time.Now().Add(3*failAfter)
		require.NoError(t, together(1+3*len(keys), func(k int) error {
			if k == 3*len(keys) {
				for ; time.Now().Before(end); time.Sleep(20 * time.Millisecond) {
					for _, key := range keys {
						disagreed = disagreed || c.Node(0).Locate(key).Owner != c.Node(newcomer).Locate(key).Owner
					}
				}
				return nil
			}
			cache, key := c.data(k%3), keys[k/3]
			load := func(context.Context) (string, error) { return "", fmt.Errorf("%s was a miss", key) }
			calls := []func() error{
				func() error { _, err := cache.Get(t.Context(), key); return err },
				func() error { return cache.Set(t.Context(), key, want[key]) },
				func() error { _, err := cache.GetOrLoad(t.Context(), key, load); return err },
			}
			for n := k / 3; time.Now().Before(end); n++ {
				start := time.Now()
				if err := calls[n%3](); err != nil {
					return err
				}
				assert.Less(t, time.Since(start), timeout)
				time.Sleep(200 * time.Millisecond)
			}
			return nil
		}))
		assert.True(t, disagreed, "the nodes never disagreed on an owner")
		c.heal()
		c.Settle()
		c.requireAll(want)
	})
}

func TestNodesLongApartMergeThroughSeedRecordsThatHaveChanged(t *testing.T) {
	config := func(_ int, cfg *shoal.Config) { cfg.Seeds = []string{"peers.test"} }
	run(t, layout{config: config}, func(t *testing.T, c *cluster) {
		c.place(4)
		c.Net.SetDNS("peers.test", c.Host(0).IP())
		c.restart(0)
		c.restart(1)
		want := c.fill("key:", 500)
		c.Partition([]int{0, 2}, []int{1, 3})
		time.Sleep(3 * time.Minute)

		// Each side moves to an address that the other has never seen.
		for old := range 2 {
			c.Net.SetDNS("peers.test", c.Host(old).IP())
			c.restart(old + 2)
			c.settleAmong(old, old+2)
			c.Leave(old)
		}
		dead := netip.MustParseAddr("10.9.9.9")
		c.Net.SetDNS("peers.test", dead, dead.Next(), c.Host(0).IP(), c.Host(3).IP())
		c.heal()
		c.settleWithin(20 * time.Second)
		assert.Len(t, c.Node(2).Members(), 2)
		c.requireAll(want)
	})
}

func TestNodesThatStartTogetherEndAsOneCluster(t *testing.T) {
	for name, seeds := range map[string]func(c *cluster, i int, cfg *shoal.Config){
		"all know all":        func(*cluster, int, *shoal.Config) {},
		"each knows the next": func(c *cluster, i int, cfg *shoal.Config) { cfg.Seeds = []string{c.Addr((i + 1) % 4)} },
		"all discover the last": func(c *cluster, _ int, cfg *shoal.Config) {
			cfg.Seeds, cfg.Discovery = nil, gossip.Static(c.Addr(3))
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, layout{}, func(t *testing.T, c *cluster) {
				c.place(4)
				require.NoError(t, together(4, func(i int) error {
					return c.Start(rig.Context(t), i, func(cfg *shoal.Config) { seeds(c, i, cfg) })
				}))
				c.settleWithin(5 * time.Second)
				c.requireAll(c.fill("key:", 200))
			})
		})
	}
}

func TestNodesThatStartBeforeTheirSeedMergeOnceItAppears(t *testing.T) {
	run(t, layout{}, func(t *testing.T, c *cluster) {
		c.place(3)
		seed := func(cfg *shoal.Config) { cfg.Seeds = []string{c.Addr(0)} }
		c.restart(2, seed)
		want := c.write(2, numbered("key:", 500, "first"))
		c.restart(1, seed)
		time.Sleep(5 * time.Second)
		require.Len(t, c.Node(1).Members(), 1)
		c.restart(0, seed)
		c.settleWithin(5 * time.Second)
		c.requireAll(want)
	})
}

func TestStartReturnsOnlyOnceTheNodeHasJoined(t *testing.T) {
	run(t, layout{nodes: 2}, func(t *testing.T, c *cluster) {
		want := c.fill("key:", 500)
		i := c.Join(func(cfg *shoal.Config) { cfg.Seeds = []string{c.Addr(1)} })
		assert.Len(t, c.Node(i).Members(), 3)
		assert.Equal(t, len(want), c.count(i, want))
	})
}

func TestWallClocksThatDifferAndJumpChangeNothing(t *testing.T) {
	run(t, layout{}, func(t *testing.T, c *cluster) {
		c.place(3)
		for i, skew := range []time.Duration{0, -7 * time.Minute, 4 * time.Minute} {
			c.SetSkew(i, skew)
			c.restart(i)
		}
		c.Settle()
		const ttl, slack = 7 * time.Second, 50 * time.Millisecond
		deadline := time.Now().Add(ttl)
		mortal := c.write(1, numbered("mortal:", 200, "first"), shoal.WithTTL(ttl))
		members := c.Node(0).Members()
		tr := c.startTraffic(50 * time.Millisecond)
		for step, skew := range []time.Duration{time.Hour, -time.Hour} {
			c.SetSkew(2, skew)
			time.Sleep(failAfter * 3 / 2)
			for _, i := range []int{2, 1, 0} {
				c.requireAll(c.write(i, numbered("key:", 50, fmt.Sprint(step, i))))
				assert.Equal(t, members, c.Node(i).Members())
				assert.Zero(t, c.Node(i).Stats().Slots.Failovers)
			}
		}
		tr.stopUnharmed(50 * time.Millisecond)
		c.Crash(1) // which brings the replicas' deadlines to light
		time.Sleep(time.Until(deadline) - slack)
		c.requireAll(mortal)
		time.Sleep(2 * slack)
		c.requireNone(mortal)
	})
}
