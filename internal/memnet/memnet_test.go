package memnet_test

import (
	"context"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal/internal/memnet"
	"github.com/shoalcache/shoal/internal/network"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const serverAddr = "10.0.0.2:1"

// pair is a client on host a, connected to a server on host b.
type pair struct {
	*memnet.Net
	a, b           *memnet.Host
	pa, pb         *memnet.Process
	listener       net.Listener
	client, server net.Conn
}

func newPair(t *testing.T) *pair {
	p := &pair{Net: memnet.New(1)}
	p.a, p.b = p.Host("10.0.0.1"), p.Host("10.0.0.2")
	p.pa, p.pb = p.a.Process(), p.b.Process()
	t.Cleanup(p.pa.Crash)
	t.Cleanup(p.pb.Crash)
	var err error
	p.listener, err = p.pb.Listen(t.Context(), ":1")
	require.NoError(t, err)
	p.client, err = p.pa.Dial(t.Context(), serverAddr)
	require.NoError(t, err)
	p.server, err = p.listener.Accept()
	require.NoError(t, err)
	return p
}

func bubble(t *testing.T, test func(*testing.T, *pair)) {
	synctest.Test(t, func(t *testing.T) { test(t, newPair(t)) })
}

func send(t *testing.T, c net.Conn, s string) {
	t.Helper()
	_, err := io.WriteString(c, s)
	require.NoError(t, err)
}

// receive reads once, and gives up after a minute.
func receive(c net.Conn) (string, error) {
	if err := c.SetReadDeadline(time.Now().Add(time.Minute)); err != nil {
		return "", err
	}
	buf := make([]byte, 64)
	n, err := c.Read(buf)
	return string(buf[:n]), err
}

func expect(t *testing.T, c net.Conn, want string, wantErr error) {
	t.Helper()
	got, err := receive(c)
	require.ErrorIs(t, err, wantErr)
	require.Equal(t, want, got)
}

func dial(p *memnet.Process, addr string) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	_, err := p.Dial(ctx, addr)
	return err
}

func echo(t *testing.T, p *pair, data []byte) {
	go func() {
		_, _ = io.Copy(p.server, p.server)
		_ = p.server.Close()
	}()
	go func() { _, _ = p.client.Write(data) }()
	got := make([]byte, len(data))
	_, err := io.ReadFull(p.client, got)
	require.NoError(t, err)
	require.True(t, string(data) == string(got), "the stream was altered")
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func TestStreamsWorkOnTheRealClock(t *testing.T) {
	p := newPair(t)
	p.Delay(p.a, p.b, time.Millisecond)
	echo(t, p, noise(4*memnet.BufferSize))
}

func TestStreamsStayIntactUnderChangingFaults(t *testing.T) {
	for seed := range uint64(8) {
		bubble(t, func(t *testing.T, p *pair) {
			go func() {
				r := rand.New(rand.NewPCG(seed, 0))
				for range 50 {
					from, to := p.a, p.b
					if r.IntN(2) == 0 {
						from, to = to, from
					}
					[]func(){
						func() { p.Cut(from, to) },
						func() { p.Mend(from, to) },
						func() { p.Delay(from, to, time.Duration(r.IntN(30))*time.Millisecond) },
						func() { p.Throttle(from, to, r.IntN(3)<<20) },
						p.pb.Freeze, p.pb.Thaw, p.Heal,
					}[r.IntN(7)]()
					time.Sleep(20 * time.Millisecond)
				}
				p.Heal()
				p.pb.Thaw()
			}()
			p.Throttle(p.a, p.b, 1<<20)
			echo(t, p, noise(1<<20))
			time.Sleep(time.Minute)
		})
	}
}

func TestWriterBlocksOnAFullBufferUntilItsDeadline(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		require.NoError(t, p.client.SetWriteDeadline(time.Now().Add(time.Second)))
		n, err := p.client.Write(make([]byte, 2*memnet.BufferSize))
		assert.Equal(t, memnet.BufferSize, n)
		assert.ErrorIs(t, err, os.ErrDeadlineExceeded)
	})
}

func TestCloseFollowsTheDataAndFailsTheWriter(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		p.Delay(p.a, p.b, time.Second)
		send(t, p.client, "last")
		require.NoError(t, p.client.Close())
		_, err := p.server.Write(make([]byte, 2*memnet.BufferSize))
		assert.ErrorIs(t, err, syscall.EPIPE)
		expect(t, p.server, "last", nil)
		expect(t, p.server, "", io.EOF)
		expect(t, p.client, "", net.ErrClosed)
		assert.Zero(t, p.pa.Sockets())
	})
}

func TestCutHoldsOneDirectionUntilHealed(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		p.Cut(p.a, p.b)
		send(t, p.client, "held")
		send(t, p.server, "passes")
		expect(t, p.client, "passes", nil)
		expect(t, p.server, "", os.ErrDeadlineExceeded)
		assert.ErrorIs(t, dial(p.pa, serverAddr), context.DeadlineExceeded)
		assert.ErrorIs(t, dial(p.pb, "10.0.0.1:1"), context.DeadlineExceeded)

		time.AfterFunc(time.Second, p.Heal)
		assert.NoError(t, dial(p.pa, serverAddr))
		expect(t, p.server, "held", nil)
	})
}

func TestDelayAndThrottleTakeTheirTime(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		transfer := func(size int) time.Duration {
			start := time.Now()
			go func() { _, _ = p.client.Write(make([]byte, size)) }()
			_, err := io.CopyN(io.Discard, p.server, int64(size))
			require.NoError(t, err)
			return time.Since(start)
		}
		p.Delay(p.a, p.b, time.Second)
		assert.Equal(t, time.Second, transfer(1))
		p.Throttle(p.a, p.b, 10_000)
		assert.Equal(t, 6*time.Second, transfer(50_000))
		time.AfterFunc(2*time.Second, p.Heal)
		assert.Equal(t, 2*time.Second, transfer(1_000_000))
	})
}

func TestResetBreaksBothEnds(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		send(t, p.client, "lost")
		p.Reset(p.b, p.a)
		for _, c := range []net.Conn{p.client, p.server} {
			expect(t, c, "", syscall.ECONNRESET)
			_, err := c.Write([]byte{1})
			assert.ErrorIs(t, err, syscall.ECONNRESET)
		}
		assert.NoError(t, dial(p.pa, serverAddr))
	})
}

func TestCrashLetsNothingOutAndFreesThePort(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		neighbour := p.b.Process()
		_, err := neighbour.Listen(t.Context(), ":2")
		require.NoError(t, err)

		send(t, p.server, "buffered")
		p.pb.Crash()
		expect(t, p.client, "", syscall.ECONNRESET)
		assert.True(t, network.Refused(dial(p.pa, serverAddr)))
		assert.ErrorIs(t, dial(p.pb, "10.0.0.2:2"), net.ErrClosed)
		assert.NoError(t, dial(p.pa, "10.0.0.2:2"))

		_, err = neighbour.Listen(t.Context(), ":1")
		assert.NoError(t, err)
	})
}

func TestFrozenProcessBlocksWhileItsHostBuffers(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		p.pb.Freeze()
		require.NoError(t, dial(p.pa, serverAddr))
		send(t, p.client, "hello")
		done := make(chan error, 4)
		go func() { _, err := p.listener.Accept(); done <- err }()
		go func() { _, err := p.server.Read(make([]byte, 1)); done <- err }()
		go func() { _, err := p.server.Write([]byte("x")); done <- err }()
		go func() { p.pb.Hold(nil); done <- nil }()
		expect(t, p.client, "", os.ErrDeadlineExceeded)
		assert.Empty(t, done)

		p.pb.Thaw()
		for range cap(done) {
			assert.NoError(t, <-done)
		}
		expect(t, p.client, "x", nil)

		p.pb.Freeze()
		require.NoError(t, p.server.Close())
		expect(t, p.client, "", os.ErrDeadlineExceeded)
		p.pb.Thaw()
		expect(t, p.client, "", io.EOF)
	})
}

func TestPacketsAreLostAsOrdered(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		from, err := p.pa.ListenPacket(t.Context(), ":1")
		require.NoError(t, err)
		to, err := p.pb.ListenPacket(t.Context(), ":1")
		require.NoError(t, err)
		arrivals := func(sent int) (n int) {
			for range sent {
				_, err := from.WriteTo([]byte("x"), net.UDPAddrFromAddrPort(netip.MustParseAddrPort(serverAddr)))
				require.NoError(t, err)
			}
			require.NoError(t, to.SetDeadline(time.Now().Add(time.Second)))
			for ; ; n++ {
				_, addr, err := to.ReadFrom(make([]byte, 1))
				if err != nil {
					return n
				}
				require.Equal(t, "10.0.0.1:1", addr.String())
			}
		}
		assert.Equal(t, 256, arrivals(1000), "the queue is bounded")
		p.Drop(p.b, p.a, 1)
		assert.Equal(t, 200, arrivals(200))
		p.Drop(p.a, p.b, 0.25)
		assert.InDelta(t, 150, arrivals(200), 20)
		p.DropPackets(1)
		assert.Zero(t, arrivals(200))
		p.Heal()
		p.Partition([]*memnet.Host{p.a}, []*memnet.Host{p.b})
		assert.Zero(t, arrivals(200))
		p.Heal()
		p.Delay(p.a, p.b, 1500*time.Millisecond)
		assert.Zero(t, arrivals(5))
		assert.Equal(t, 5, arrivals(0))
	})
}

func TestAddressesBehaveAsOnARealNetwork(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		_, err := p.pb.Listen(t.Context(), "127.0.0.1:1")
		assert.True(t, network.InUse(err))
		_, err = p.pa.Listen(t.Context(), "10.0.0.2:5")
		assert.ErrorIs(t, err, syscall.EADDRNOTAVAIL)

		assert.NoError(t, dial(p.pb, "localhost:1"))
		assert.True(t, network.Refused(dial(p.pa, "127.0.0.1:1")), "each host has its own loopback")
		assert.ErrorIs(t, dial(p.pa, "10.9.9.9:1"), context.DeadlineExceeded)
		assert.ErrorIs(t, dial(p.Host("fd00::1").Process(), serverAddr), syscall.ENETUNREACH)

		assert.ErrorContains(t, dial(p.pa, "db:1"), "no such host")
		p.SetDNS("db", p.b.IP())
		assert.NoError(t, dial(p.pa, "db:1"))
	})
}

func BenchmarkRoundTrip(b *testing.B) {
	p := memnet.New(1).Host().Process()
	defer p.Crash()
	l, err := p.Listen(b.Context(), ":1")
	require.NoError(b, err)
	client, err := p.Dial(b.Context(), ":1")
	require.NoError(b, err)
	server, err := l.Accept()
	require.NoError(b, err)
	go func() { _, _ = io.Copy(server, server) }()
	buf := make([]byte, 100)
	b.ReportAllocs()
	for b.Loop() {
		_, _ = client.Write(buf)
		if _, err := io.ReadFull(client, buf); err != nil {
			b.Fatal(err)
		}
	}
}

func TestAFirewallResetsAndRefusesUntilItIsHealed(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		p.Reject(p.a, p.b)
		_, err := p.client.Read(make([]byte, 1))
		require.ErrorIs(t, err, syscall.ECONNRESET)
		require.NoError(t, p.server.SetReadDeadline(time.Now().Add(time.Minute)))
		_, err = p.server.Read(make([]byte, 1))
		require.ErrorIs(t, err, os.ErrDeadlineExceeded)
		_, err = p.pa.Dial(t.Context(), serverAddr)
		require.ErrorIs(t, err, syscall.ECONNREFUSED)
		p.Heal()
		_, err = p.pa.Dial(t.Context(), serverAddr)
		require.NoError(t, err)
	})
}

func TestATapSeesStreamsAndPackets(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		var seen []byte
		p.Tap(func(b []byte) { seen = append(seen, b...) })
		send(t, p.client, "stream, ")
		udp, err := p.pa.ListenPacket(t.Context(), ":0")
		require.NoError(t, err)
		_, err = udp.WriteTo([]byte("packet"), net.UDPAddrFromAddrPort(netip.MustParseAddrPort(serverAddr)))
		require.NoError(t, err)
		assert.Equal(t, "stream, packet", string(seen))
	})
}
