package membership_test

import (
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/membership"
	"github.com/shoalcache/shoal/internal/network"
	"github.com/shoalcache/shoal/internal/port"
)

func TestNodesMeetOverRealSockets(t *testing.T) {
	var seeds []string
	for id := range uint64(2) {
		p, err := port.Open(t.Context(), network.Host{}, "127.0.0.1:0", "")
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, p.Close()) })
		s, err := membership.Start(t.Context(), membership.Config{
			ID: id + 1, Seeds: seeds, FailAfter: time.Minute, Port: p, Logger: slog.New(slog.DiscardHandler),
		})
		require.NoError(t, err)
		t.Cleanup(s.Close)
		assert.Len(t, s.Known(), len(seeds))
		seeds = append(seeds, p.Addr().String())
	}
}

func TestRestartAtTheSameAddressLeavesNoGhost(t *testing.T) {
	bubble(t, func(_ *testing.T, w *world) {
		a, b, c := w.start(1, ""), w.start(2, "10.0.0.1"), w.start(3, "10.0.0.1")
		w.agree(5*time.Second, a, b, c)
		c.proc.Crash()
		c.Close()
		w.agree(10*time.Second, a, b, w.start(3, "10.0.0.1", func(cfg *membership.Config) { cfg.ID = 1<<64 - 1 }))
	})
}

func TestLeaveIsHeardAtOnceAndIsBounded(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		a, b, c := w.start(1, ""), w.start(2, "10.0.0.1"), w.start(3, "10.0.0.1")
		w.agree(5*time.Second, a, b, c)
		assert.Less(t, took(func() { c.Leave(time.Second) }), time.Millisecond)
		w.agree(0, a, b)
		time.Sleep(2 * time.Minute)
		w.agree(0, a, b)

		w.Cut(w.host(2), w.host(1))
		assert.Equal(t, time.Second, took(func() { b.Leave(time.Second) }))
		b.Close()
		b.Leave(0)
		b.Join(a.port.Addr())
	})
}

// The bubble's clock stops when the test returns, so a goroutine that still
// waits for a timer fails it.
func TestCloseLeavesNothingWaitingOnSilentPeers(t *testing.T) {
	for i := range 24 {
		bubble(t, func(t *testing.T, w *world) {
			var secrets []string
			if i%2 == 0 {
				secrets = []string{"a", "b"}
			}
			a, b := w.start(1, "", keys(secrets...)), w.start(2, "10.0.0.1,10.0.0.99", keys(secrets...))
			time.Sleep(time.Duration(i) * time.Second)
			if i%3 == 0 {
				b.proc.Freeze()
			} else {
				w.Cut(w.host(1), w.host(2))
			}
			time.Sleep(time.Duration(i) * 150 * time.Millisecond)
			assert.Zero(t, took(a.Close))
			assert.Zero(t, took(b.Close))
		})
	}
}

func TestBlockedUDPKeepsMembersAndIsNamedOnce(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		nodes := []*node{w.start(1, ""), w.start(2, "10.0.0.1"), w.start(3, "10.0.0.1,10.0.0.2")}
		w.agree(5*time.Second, nodes...)
		w.DropPackets(1)
		for range 360 {
			time.Sleep(time.Second)
			w.agree(0, nodes...)
		}
		for _, n := range nodes {
			require.Len(t, n.log(), 1)
			assert.Contains(t, n.log()[0], "not over UDP")
		}
	})
}

func TestStrangersLearnNothingAndAreToldWhatToCheck(t *testing.T) {
	for name, c := range map[string]struct {
		seed, stranger func(*membership.Config)
		want           string
	}{
		"wrong secret":    {keys("a"), keys("b"), "Config.Secrets"},
		"no secret":       {keys("a"), keys(), "Config.Secrets"},
		"needless secret": {keys(), keys("a"), "Config.Secrets"},
		"other cluster":   {keys(), func(cfg *membership.Config) { cfg.Cluster = "other" }, "Config.Cluster"},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T, w *world) {
				seed, stranger := w.start(1, "", c.seed), w.start(2, "10.0.0.1", c.stranger)
				time.Sleep(time.Minute)
				assert.Empty(t, seed.reported())
				assert.Empty(t, stranger.reported())
				assert.Empty(t, seed.log())
				require.Len(t, stranger.log(), 1)
				assert.Contains(t, stranger.log()[0], c.want)
				assert.Contains(t, stranger.log()[0], "10.0.0.1:7946")
			})
		})
	}
}

func TestSecretsInRotationAgree(t *testing.T) {
	bubble(t, func(_ *testing.T, w *world) {
		w.agree(0, w.start(1, "", keys("a", "b")), w.start(2, "10.0.0.1", keys("b", "a")))
	})
}

// overhear returns the bytes that open every stream and packet of the cluster.
func overhear(w *world) []byte {
	l, err := w.host(200).Process().Listen(w.t.Context(), ":7946")
	require.NoError(w.t, err)
	w.start(201, "10.0.0.200").Close()
	conn, err := l.Accept()
	require.NoError(w.t, err)
	header := make([]byte, 18)
	_, err = conn.Read(header)
	require.NoError(w.t, err)
	return header
}

func TestJunkAndSilenceAreBoundedAndStarveNoPeer(t *testing.T) {
	bubble(t, func(t *testing.T, w *world) {
		header := overhear(w)
		a, junk := w.start(1, ""), w.host(9).Process()
		defer junk.Crash()
		udp, err := junk.ListenPacket(t.Context(), ":0")
		require.NoError(t, err)
		random := rand.NewChaCha8([32]byte{})
		for i := range 600 {
			noise := make([]byte, i%200)
			_, _ = random.Read(noise)
			msg := [][]byte{header[:1], header, append(header[:18:18], noise...), append(header[:1:1], noise...)}[i%4]
			conn, err := junk.Dial(t.Context(), "10.0.0.1:7946")
			require.NoError(t, err)
			_, _ = conn.Write(msg)
			_, _ = udp.WriteTo(msg, net.UDPAddrFromAddrPort(a.port.Addr()))
		}
		time.Sleep(time.Second)
		assert.LessOrEqual(t, a.proc.Sockets(), 2+32)
		w.agree(0, a, w.start(2, "10.0.0.1"))

		conn, err := junk.Dial(t.Context(), "10.0.0.1:7946")
		require.NoError(t, err)
		const encrypted = 10
		huge := append(append(header, encrypted, 1, 0, 0, 0), make([]byte, 4<<20)...) // claims 16 MiB
		n, err := conn.Write(huge)
		assert.Error(t, err)
		assert.Less(t, n, 2<<20)

		time.Sleep(failAfter + time.Second)
		synctest.Wait()
		assert.Equal(t, 2, a.proc.Sockets())
		assert.Empty(t, a.log())
	})
}

func FuzzStrayBytes(f *testing.F) {
	f.Add([]byte{}, true)
	f.Add([]byte{10, 0, 0, 0, 0}, true)
	f.Add([]byte("\x06\x81\xa5Nodes\xce\x00\x10\x00\x00"), true)
	f.Add([]byte{244, 255, 1}, false)
	f.Fuzz(func(t *testing.T, data []byte, labelled bool) {
		bubble(t, func(t *testing.T, w *world) {
			if labelled {
				data = append(overhear(w), data...)
			}
			a, junk := w.start(1, ""), w.host(9).Process()
			defer junk.Crash()
			udp, err := junk.ListenPacket(t.Context(), ":0")
			require.NoError(t, err)
			_, _ = udp.WriteTo(data, net.UDPAddrFromAddrPort(a.port.Addr()))
			conn, err := junk.Dial(t.Context(), "10.0.0.1:7946")
			require.NoError(t, err)
			_, _ = conn.Write(data)
			time.Sleep(10 * time.Second)
			assert.Equal(t, map[uint64]netip.AddrPort{}, a.Known())
			assert.Equal(t, 2, a.proc.Sockets())
		})
	})
}
