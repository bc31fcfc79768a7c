package mesh

import (
	"context"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/wire"
)

func TestOpenIsSilentUntilJoin(t *testing.T) {
	simulate(t, func(c *cluster) {
		a := c.start(1)
		b := c.open(2, seeds(1))
		pass(failAfter)
		assert.True(c.t, a.sees(a) && b.sees(b))
		assert.False(c.t, b.valid())
		assert.Equal(c.t, addr(2), b.Self().Addr)
		assert.Equal(c.t, "10.0.0.2", b.Self().Host)
	})
}

func TestOpenNamesTheBadField(t *testing.T) {
	for field, cfg := range map[string]Config{
		"Config.FailAfter": {},
		"Config.Name":      {FailAfter: failAfter, Self: Member{Name: strings.Repeat("x", 2000)}},
		"Config.Seeds":     {FailAfter: failAfter, Seeds: []string{"peers:port"}},
	} {
		_, err := Open(t.Context(), cfg, nil)
		assert.ErrorContains(t, err, field)
	}
}

func TestJoinReturnsConfirmedWithEveryMember(t *testing.T) {
	simulate(t, func(c *cluster) {
		nodes := c.form(4)
		c.Delay(nodes[3].host, c.host(5), 40*time.Millisecond)
		n := c.start(5, seeds(2))
		for i, o := range nodes {
			require.NotNil(c.t, n.session(o))
			assert.NotZero(c.t, n.session(o).Confirmed())
			assert.True(c.t, o.has(n))
			assert.Equal(c.t, o.Self(), n.View()[i], "oldest first")
		}
		assert.True(c.t, n.valid())
	})
}

func TestJoinWaitsOnlyFailAfterForAMemberOutOfReach(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.start(1), c.start(2, seeds(1)), c.startPlain(3, seeds(1))
		c.Cut(z.host, c.host(4))
		began := time.Now()
		n := c.start(4, seeds(1))
		assert.Equal(c.t, failAfter, time.Since(began))
		pass(3 * failAfter)
		assert.True(c.t, n.sees(x, y, z, n) && z.sees(x, y, z, n))
		assertNoDrops(c.t, x, y, z, n)
	})
}

func TestJoinIsNotHeldUpByTheDeparted(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.trio()
		y.crash()
		z.Leave(c.t.Context())
		z.Close()
		began := time.Now()
		n := c.start(4, seeds(1))
		assert.Less(c.t, time.Since(began), atOnce)
		c.converge(atOnce, x, n)
	})
}

func TestNodesStartedTogetherLinkOnceForEachPair(t *testing.T) {
	for seed := range uint64(12) {
		simulate(t, func(c *cluster) {
			random := rand.New(rand.NewPCG(seed, 0))
			var nodes []*node
			for i := 1; i <= 5; i++ {
				nodes = append(nodes, c.open(i, seeds(1, 2), withID(ID(random.Uint64()|1))))
			}
			var joins sync.WaitGroup
			for _, n := range nodes {
				for _, o := range nodes {
					c.Delay(n.host, o.host, time.Duration(random.Int64N(int64(seed*5+1)))*time.Millisecond)
				}
			}
			for _, n := range nodes {
				after := time.Duration(random.IntN(3)) * time.Millisecond
				joins.Go(func() {
					time.Sleep(after)
					assert.NoError(c.t, n.Join(c.t.Context()))
				})
			}
			joins.Wait()
			c.converge(failAfter, nodes...)
			pass(failAfter)
			for _, n := range nodes {
				assert.Equal(c.t, len(nodes)-1, n.linkCount(), "seed %d", seed)
				assert.Zero(c.t, n.logged("level=WARN")+n.logged("level=ERROR"), "seed %d", seed)
			}
			assertNoDrops(c.t, nodes...)
		})
	}
}

func TestASeedThatStartsLateIsFound(t *testing.T) {
	simulate(t, func(c *cluster) {
		c.host(1)
		y, z := c.start(2, seeds(1)), c.start(3, seeds(1))
		assert.True(c.t, y.sees(y) && y.valid())
		pass(10 * time.Second)
		c.converge(5*time.Second, c.start(1), y, z)
	})
}

func TestSeniorityFollowsBornEvenWhenClocksDisagree(t *testing.T) {
	simulate(t, func(c *cluster) {
		a := c.start(1, func(cfg *Config) { cfg.Self.Born = 0 })
		b := c.start(2, seeds(1), func(cfg *Config) {
			cfg.Self.Born = 0
			cfg.Env.Wall = func() time.Time { return time.Now().Add(-time.Hour) }
		})
		pass(3 * failAfter)
		assert.Equal(c.t, []Member{b.Self(), a.Self()}, a.View())
		assert.Equal(c.t, a.View(), b.View())
	})
}

func TestTwoLiveMembersWithOneNameWorkAndAreLoggedOnce(t *testing.T) {
	simulate(t, func(c *cluster) {
		x := c.start(1)
		y, z := c.start(2, seeds(1), named("twin")), c.start(3, seeds(1), named("twin"))
		pass(10 * time.Second)
		c.converge(atOnce, x, y, z)
		for _, n := range []*node{x, y, z} {
			assert.Equal(c.t, 1, n.logged("same name"))
		}
	})
}

func TestStrangersAtAMembersAddressStayOut(t *testing.T) {
	secret := func(cfg *Config) { cfg.Secrets = []string{"a long secret that the cluster shares"} }
	for name, stranger := range map[string]option{
		"wrong secret":  func(cfg *Config) { cfg.Secrets = []string{"a long secret of somebody else's"} },
		"no secret":     func(*Config) {},
		"wrong cluster": func(cfg *Config) { secret(cfg); cfg.Cluster = "other" },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(c *cluster) {
				nodes := c.form(2, secret)
				a := nodes[0]
				nodes[1].crash()
				pass(atOnce)
				s := c.start(2, seeds(1), stranger)
				pass(failAfter)
				assert.True(c.t, a.sees(a) && s.sees(s))
				assert.Zero(c.t, s.linkCount())
				assert.Equal(c.t, 1, a.logged("cannot link"))
			})
		})
	}
}

func TestJunkAndIdlersCannotKeepAPeerOut(t *testing.T) {
	simulate(t, func(c *cluster) {
		a := c.start(1)
		idle := a.proc.Sockets()
		stranger := c.host(9).Process()
		var conns []net.Conn
		for i := range 3 * maxHandshakes {
			conn, err := stranger.Dial(c.t.Context(), addr(1))
			require.NoError(c.t, err)
			conns = append(conns, conn)
			opening := []byte{wire.Magic}
			if i%8 == 0 {
				opening = []byte("GET / HTTP/1.1\r\n\r\n")
			}
			_, _ = conn.Write(opening)
		}
		pass(100 * time.Millisecond)
		assert.LessOrEqual(c.t, a.proc.Sockets(), idle+maxHandshakes)
		c.converge(atOnce, a, c.start(2, seeds(1)))
		pass(failAfter)
		assert.Equal(c.t, idle+1, a.proc.Sockets())
		assert.Zero(c.t, a.logged("level=WARN"))
		for _, conn := range conns {
			_ = conn.Close()
		}
	})
}

func TestAMalformedHelloIsRefused(t *testing.T) {
	simulate(t, func(c *cluster) {
		a := c.start(1)
		conn, err := c.host(2).Process().Dial(c.t.Context(), addr(1))
		require.NoError(c.t, err)
		_, _, err = wire.Dial(c.t.Context(), conn, a.security, clock.New(), []byte("junk"))
		require.ErrorIs(c.t, err, wire.ErrRefused)
		pass(0)
		assert.True(c.t, a.sees(a))
		assert.Equal(c.t, 1, a.logged("malformed"))
	})
}

func TestAMalformedMessageCostsOnlyItsLink(t *testing.T) {
	for op, body := range map[wire.Op][]byte{opPing: {1}, opPong: number(1 << 62), opReport: {0xc1}} {
		simulate(t, func(c *cluster) {
			nodes := c.form(2)
			require.NoError(c.t, nodes[0].session(nodes[1]).Notify(op, body))
			c.converge(tick, nodes...)
			assert.Equal(c.t, 2, nodes[1].linkCount())
			assert.Equal(c.t, 1, nodes[1].logged("malformed"))
			assertNoDrops(c.t, nodes...)
		})
	}
}

func TestJoinEndsWithItsContextOrWithClose(t *testing.T) {
	simulate(t, func(c *cluster) {
		ctx, cancel := context.WithTimeout(c.t.Context(), tick)
		defer cancel()
		assert.ErrorIs(c.t, c.open(1, seeds(9)).Join(ctx), context.DeadlineExceeded)

		n := c.open(2, seeds(9))
		time.AfterFunc(tick, n.Close)
		began := time.Now()
		assert.ErrorIs(c.t, n.Join(c.t.Context()), ErrClosed)
		assert.Equal(c.t, tick, time.Since(began))
		assert.ErrorIs(c.t, n.Join(c.t.Context()), ErrClosed)
	})
}

func TestCloseIsSafeAtEveryStageOfJoinAndLeave(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.trio()
		c.Delay(x.host, c.host(4), time.Millisecond)
		for step := range 24 {
			n := c.open(4, seeds(1))
			var calls sync.WaitGroup
			calls.Go(func() {
				if err := n.Join(c.t.Context()); err != nil {
					assert.ErrorIs(c.t, err, ErrClosed)
				}
				n.Leave(c.t.Context())
			})
			time.Sleep(time.Duration(step) * time.Millisecond / 2)
			calls.Go(n.Close)
			n.Close()
			calls.Wait()
			assert.ErrorIs(c.t, n.await(time.Second), ErrClosed)
			c.converge(tick, x, y, z)
		}
	})
}

func TestNodesLinkAndSeeACrashOverRealSockets(t *testing.T) {
	start := func(seeds ...string) *node {
		n := &node{t: t, open: map[ID]*Session{}, greeted: map[*Session]bool{}}
		var err error
		n.Mesh, err = Open(t.Context(), Config{Addr: "127.0.0.1:0", Seeds: seeds, FailAfter: time.Hour, Clock: clock.New()}, n)
		require.NoError(t, err)
		t.Cleanup(n.Close)
		require.NoError(t, n.Join(t.Context()))
		return n
	}
	x := start()
	y, z := start(x.Self().Addr), start(x.Self().Addr)
	require.True(t, z.sees(x, y, z))
	y.Close()
	z.Leave(t.Context())
	require.Eventually(t, func() bool { return x.sees(x) }, time.Minute, time.Millisecond)
	sent, received := x.Traffic()
	assert.Positive(t, min(sent, received))
}
