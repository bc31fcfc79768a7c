package cluster_test

import (
	"bytes"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

const (
	oldSecret = "the secret of last year, long enough"
	newSecret = "the secret of this year, long enough"
)

func secrets(list ...string) func(*shoal.Config) {
	return func(cfg *shoal.Config) { cfg.Secrets = list }
}

func secured(_ int, cfg *shoal.Config) { cfg.Secrets = []string{oldSecret} }

func TestMisconfiguredNodesLearnNothingAndChangeNothing(t *testing.T) {
	run(t, layout{nodes: 2, config: secured}, func(t *testing.T, c *cluster) {
		want, members := c.fill("key:", 200), c.Node(0).Members()
		strangers := []struct {
			tweak func(*shoal.Config)
			hint  string
			log   rig.Logbook
		}{
			{tweak: secrets(newSecret), hint: "Secrets"},
			{tweak: secrets(), hint: "Secrets"},
			{tweak: func(cfg *shoal.Config) { cfg.Cluster = "other" }, hint: "Cluster"},
		}
		for k := range strangers {
			c.Join(strangers[k].tweak, func(cfg *shoal.Config) { cfg.Logger = strangers[k].log.Warnings() })
		}
		time.Sleep(15 * time.Second)
		for k := range strangers {
			i, log := 2+k, strangers[k].log.String()
			assert.Len(t, c.Node(i).Members(), 1)
			assert.Zero(t, c.count(i, want))
			c.write(i, numbered("key:", 200, "foreign"))
			assert.Contains(t, log, strangers[k].hint)
			assert.NotContains(t, log, "the secret of")
			c.Leave(i)
		}
		assert.Equal(t, members, c.Node(0).Members())
		c.requireAll(want)
	})
}

func TestClustersWithNoSecretAreKeptApartByTheirNames(t *testing.T) {
	run(t, layout{nodes: 1}, func(t *testing.T, c *cluster) {
		want := c.fill("key:", 100)
		other := c.Join(func(cfg *shoal.Config) { cfg.Cluster = "other" })
		time.Sleep(2 * failAfter)
		assert.Len(t, c.Node(0).Members(), 1)
		assert.Zero(t, c.count(other, want))
	})
}

func TestASecretIsRotatedByThreeDeploysThatLoseNothing(t *testing.T) {
	rig.Bulky(t)
	run(t, layout{nodes: 2, config: secured}, func(t *testing.T, c *cluster) {
		want := c.fill("key:", 500)
		for _, list := range [][]string{{oldSecret, newSecret}, {newSecret, oldSecret}, {newSecret}} {
			for i := range 2 {
				c.Leave(i)
				c.restart(i, secrets(list...))
				require.Len(t, c.Node(i).Members(), 2)
			}
		}
		c.requireAll(want)
		assert.Len(t, c.Node(c.Join(secrets(oldSecret))).Members(), 1)
	})
}

func TestASecretKeepsKeysValuesAndNamesOffTheWire(t *testing.T) {
	for _, list := range [][]string{nil, {oldSecret}} {
		run(t, layout{}, func(t *testing.T, c *cluster) {
			var wire bytes.Buffer
			c.Net.Tap(func(b []byte) { wire.Write(b) })
			c.Join(secrets(list...))
			c.Join(secrets(list...))
			c.requireAll(c.write(0, numbered("private-key:", 50, "private-value")))
			time.Sleep(failAfter)
			c.Close()
			for _, text := range []string{"private-key", "private-value", "node-1", c.Addr(1)} {
				assert.Equal(t, list == nil, strings.Contains(wire.String(), text), "%q with the secrets %q", text, list)
			}
			assert.NotContains(t, wire.String(), oldSecret)
		})
	}
}

func TestJunkAndSilenceOnThePortAreDroppedAndHarmNobody(t *testing.T) {
	for name, config := range map[string]func(int, *shoal.Config){"with a secret": secured, "with none": nil} {
		t.Run(name, func(t *testing.T) {
			run(t, layout{nodes: 1, config: config}, func(t *testing.T, c *cluster) {
				want := c.fill("key:", 200)
				client := c.Net.Host("10.1.0.1").Process()
				defer client.Crash()
				udp, err := client.ListenPacket(t.Context(), ":0")
				require.NoError(t, err)
				random := rand.NewChaCha8([32]byte{})
				var conns []net.Conn
				for n := range 300 {
					conn, err := client.Dial(rig.Context(t), c.Addr(0))
					require.NoError(t, err)
					conns = append(conns, conn)
					if n < 256 { // one for each first byte; the rest say nothing
						junk := make([]byte, 1+n*4)
						_, _ = random.Read(junk) // it never fails
						junk[0] = byte(n)
						_, _ = conn.Write(junk) // the node may have hung up already
						_, err = udp.WriteTo(junk, net.UDPAddrFromAddrPort(netip.MustParseAddrPort(c.Addr(0))))
						require.NoError(t, err)
					}
				}
				c.Join()
				c.settleWithin(failAfter)
				c.requireAll(want)

				deadline := time.Now().Add(30 * time.Second)
				for _, conn := range conns {
					require.NoError(t, conn.SetReadDeadline(deadline))
					_, err := io.Copy(io.Discard, conn)
					require.NotErrorIs(t, err, os.ErrDeadlineExceeded, "the node kept a stranger's connection")
				}
				assert.Len(t, c.Node(0).Members(), 2)
			})
		})
	}
}

func TestAClusterOnRealSocketsSurvivesADeployAndACrashAndLeavesNothingBehind(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	ctx := rig.Context(t)
	var seeds []string
	start := func() (*shoal.Node, *shoal.Cache[string]) {
		node, err := shoal.New(shoal.Config{
			Addr: "127.0.0.1:0", Seeds: seeds, Secrets: []string{oldSecret}, Logger: slog.New(slog.DiscardHandler),
			FailAfter: time.Minute, // a busy test machine is not a failure
		})
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, node.Close()) })
		cache, err := shoal.NewCache[string](node, "data", shoal.CacheConfig{})
		require.NoError(t, err)
		require.NoError(t, node.Start(ctx))
		seeds = append(seeds, node.Addr())
		return node, cache
	}
	first, cache := start()
	want := numbered("key:", 1000, "first")
	require.NoError(t, cache.SetMany(ctx, want))
	second, _ := start()
	third, cache := start()
	require.NoError(t, first.Shutdown(ctx))
	require.NoError(t, third.WaitSettled(ctx))
	require.NoError(t, second.Close())

	got, err := cache.GetMany(ctx, want.keys())
	require.NoError(t, err)
	assert.Equal(t, want, items(got))
	require.NoError(t, third.Shutdown(ctx))
}
