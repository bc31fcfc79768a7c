package cluster_test

import (
	"crypto/fips140"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/port"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// opensGossip reports whether a write is the label that begins a gossip stream.
func opensGossip(b []byte) bool { return len(b) == 18 && b[0] == port.GossipByte }

func TestASecondRecordForAMemberIsSeldomTried(t *testing.T) {
	run(t, layout{}, func(t *testing.T, c *cluster) {
		first, second := netip.MustParseAddr("10.1.0.1"), netip.MustParseAddr("10.2.0.1")
		c.Net.SetDNS("peers", first, second)
		byName := func(cfg *shoal.Config) { cfg.Addr, cfg.Seeds = ":7946", []string{"peers"} }
		twice := c.Place(c.Net.Host(first.String(), second.String()))
		require.NoError(t, c.Start(rig.Context(t), twice, byName))
		other := c.Join(byName)
		time.Sleep(2 * time.Minute)
		var streams atomic.Int32
		c.Net.Tap(func(b []byte) {
			if opensGossip(b) {
				streams.Add(1)
			}
		})
		time.Sleep(2 * time.Minute)
		assert.LessOrEqual(t, streams.Load(), int32(12), "each node exchanges state twice a minute anyway")

		// The record is worth trying again once the member has gone.
		c.Net.SetDNS("peers", second)
		c.Leave(twice)
		c.restart(twice, func(cfg *shoal.Config) { cfg.Addr, cfg.Seeds = second.String()+":7946", nil })
		assert.Less(t, rig.Until(t, "they meet", func() bool { return len(c.Node(other).Members()) == 2 }), 6*time.Second)
	})
}

func TestNodesMeetWhenOnlyFIPSAlgorithmsAreAllowed(t *testing.T) {
	if !fips140.Enforced() {
		child := exec.CommandContext(rig.Context(t), os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), "GODEBUG=fips140=only")
		out, err := child.CombinedOutput()
		require.NoError(t, err, "%s", out)
		return
	}
	for _, list := range [][]string{nil, {"short"}, {oldSecret}} {
		run(t, layout{}, func(t *testing.T, c *cluster) {
			c.Join(secrets(list...))
			require.Len(t, c.Node(c.Join(secrets(list...))).Members(), 2)
			c.requireAll(c.fill("key:", 20))
		})
	}
}

func TestAStrangerIsAnsweredAlikeWhateverTheSecret(t *testing.T) {
	answers := func(secret string) (all []string) {
		run(t, layout{}, func(t *testing.T, c *cluster) {
			var label atomic.Value
			c.Net.Tap(func(b []byte) {
				if opensGossip(b) {
					label.Store(string(b))
				}
			})
			c.Join(secrets(secret))
			c.Join(secrets(secret))
			client := c.Net.Host("10.1.0.1").Process()
			defer client.Crash()
			for _, junk := range []string{"hello there", "\x0a\x00\x00\x00\x00", "\x0a\xff\xff\xff\xff", "\x0a\x00\x00\x00\x28\x01" + strings.Repeat("x", 39)} {
				conn, err := client.Dial(rig.Context(t), c.Addr(0))
				require.NoError(t, err)
				require.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
				_, err = io.WriteString(conn, label.Load().(string)+junk)
				require.NoError(t, err)
				answer, _ := io.ReadAll(conn) // it may end in a reset
				all = append(all, string(answer))
			}
		})
		return all
	}
	require.Equal(t, answers(oldSecret), answers(newSecret))
}

func TestShortSecretsDrawOneWarning(t *testing.T) {
	run(t, layout{}, func(t *testing.T, c *cluster) {
		var log rig.Logbook
		logged := func(cfg *shoal.Config) { cfg.Logger = log.Warnings() }
		c.Join(secrets(oldSecret), logged)
		assert.Empty(t, log.Take())
		c.Join(secrets(oldSecret, "hunter2"+strings.Repeat(" ", 40), "hunter3"), logged)
		assert.Equal(t, 1, strings.Count(log.String(), "\n"))
		assert.Contains(t, log.String(), "32 random bytes")
		assert.NotContains(t, log.String(), "hunter")
	})
}

func TestANodeAdvertisesItsOwnRecordRatherThanAStaleOneBesideIt(t *testing.T) {
	run(t, layout{}, func(t *testing.T, c *cluster) {
		i := c.Place(nil)
		c.Net.SetDNS("me", netip.MustParseAddr("10.9.9.9"), c.Host(i).IP())
		require.NoError(t, c.Start(rig.Context(t), i, func(cfg *shoal.Config) { cfg.Addr, cfg.Advertise = ":7946", "me" }))
		assert.Equal(t, c.Addr(i), c.Node(i).Addr())
	})
}

func TestNodesThatAdvertiseStaleRecordsLinkOnceTheRecordsAreRight(t *testing.T) {
	run(t, layout{}, func(_ *testing.T, c *cluster) {
		names := []string{"a", "b", "c"}
		for i, name := range names {
			c.Net.SetDNS(name, netip.AddrFrom4([4]byte{10, 9, 9, byte(1 + i)}))
		}
		for _, name := range names {
			c.Join(func(cfg *shoal.Config) { cfg.Advertise, cfg.Seeds = name, names })
		}
		for i, name := range names {
			c.Net.SetDNS(name, c.Host(i).IP())
		}
		c.Settle()
		want := c.fill("key:", 100)
		time.Sleep(time.Minute)
		c.requireAll(want)

		c.Net.Reset(c.Host(0), c.Host(1))
		time.Sleep(failAfter)
		c.Settle()
		c.requireAll(c.fill("later:", 100))
	})
}
