package mesh

import (
	"bytes"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/wire"
)

// startPlain starts a node whose hello is that of version 1.
func (c *cluster) startPlain(host int, options ...option) *node {
	c.t.Helper()
	n := c.open(host, options...)
	var err error
	n.hello, err = codec.Marshal(hello{Member: n.Self()})
	require.NoError(c.t, err)
	require.NoError(c.t, n.Join(c.t.Context()))
	return n
}

// trioWithNoRelay is a trio whose z does not offer to relay.
func (c *cluster) trioWithNoRelay() (x, y, z *node) {
	c.t.Helper()
	x, y, z = c.start(1), c.start(2, seeds(1)), c.startPlain(3, seeds(1))
	c.converge(time.Second, x, y, z)
	return x, y, z
}

// relayedTrio is a trio in which z relays between x and y.
func (c *cluster) relayedTrio() (x, y, z *node) {
	c.t.Helper()
	x, y, z = c.trio()
	c.split([]*node{x}, []*node{y})
	c.within(2*failAfter, "z relays", func() bool { return x.Relayed()["n2"] == "n3" && y.Relayed()["n1"] == "n3" })
	c.converge(atOnce, x, y, z)
	return x, y, z
}

func TestANodeThatOffersNoRelayingIsSentNoTunnel(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.trioWithNoRelay()
		c.split([]*node{x}, []*node{y})
		c.within(2*failAfter, "y is known to be out of reach", x.Stranded)
		pass(failAfter)
		assert.True(c.t, x.has(y))
		for _, n := range []*node{x, y} {
			assert.Zero(c.t, n.session(z).tunnels.opened)
		}
		c.Heal()
		c.converge(time.Second, x, y, z)
		c.within(tick+atOnce, "y is in reach", func() bool { return !x.Stranded() })
	})
}

func TestResetsCrashesAndJoinsOpenNoTunnel(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.trio()
		c.Reset(x.host, y.host)
		pass(failAfter)
		z.crash()
		pass(failAfter)
		c.converge(atOnce, x, y, c.start(4, seeds(1)))
		assert.Zero(c.t, x.session(y).tunnels.opened+y.session(x).tunnels.opened)
	})
}

func TestARelaysDeathIsNoEvidenceAgainstTheFarMember(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.relayedTrio()
		z.crash()
		pass(failAfter / 2)
		c.Heal()
		c.converge(failAfter/4, x, y)
		assert.Equal(c.t, []ID{z.id()}, x.drops())
		assert.Equal(c.t, []ID{z.id()}, y.drops())
	})
}

func TestACrashBehindARelayIsSeenAtOnce(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.relayedTrio()
		y.crash()
		c.converge(atOnce, x, z)
		assert.Equal(c.t, 1, x.logged("its relay has given it up"))
	})
}

func TestACallOnARelayedLinkIsAnsweredBeforeTheLinkEnds(t *testing.T) {
	for name, end := range map[string]func(c *cluster, far, relay *node){
		"the cut heals":         func(c *cluster, _, _ *node) { c.Heal() },
		"the relay leaves":      func(c *cluster, _, relay *node) { relay.Leave(c.t.Context()); relay.Close() },
		"the far member leaves": func(c *cluster, far, _ *node) { far.Leave(c.t.Context()); far.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(c *cluster) {
				x, y, z := c.relayedTrio()
				s := x.session(y)
				call, err := s.Start(c.t.Context(), x.now().Add(failAfter), opSlow, nil, "")
				require.NoError(c.t, err)
				end(c, y, z)
				_, err = call.Wait(c.t.Context())
				require.NoError(c.t, err)
				c.within(atOnce, "the link ends", func() bool { return x.session(y) != s })
			})
		})
	}
}

func TestARelayHoldsUpTheWriterWhenTheFarEndIsSlow(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.relayedTrio()
		c.Throttle(z.host, y.host, 1<<20)
		direct, relayed := x.session(z), x.session(y)
		const size = 2 << 20
		before, _ := x.Traffic()
		for range size / wire.MaxOrdered {
			require.NoError(c.t, relayed.Notify(firstEngineOp-1, make([]byte, wire.MaxOrdered)))
		}
		pass(atOnce)
		sent, _ := x.Traffic()
		assert.Less(c.t, sent-before, uint64(4*tunnelWindow))
		_, err := relayed.Call(c.t.Context(), x.now().Add(2*failAfter), opSlow, nil, "")
		require.NoError(c.t, err)
		assert.Same(c.t, direct, x.session(z))
	})
}

func TestATunnelToAStrangerIsRefused(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, _ := c.trio()
		for _, far := range []ID{0, x.id()} {
			_, err := x.session(y).openTunnel(far, false).Read(make([]byte, 1))
			assert.ErrorIs(c.t, err, io.EOF)
		}
	})
}

func TestABadTunnelMessageClosesTheLink(t *testing.T) {
	for op, body := range map[wire.Op][]byte{
		opTunnel:     nil,
		opTunnelData: bytes.Repeat([]byte{1}, tunnelWindow+1),
		opTunnelRead: number(1),
	} {
		simulate(t, func(c *cluster) {
			x, y, _ := c.trio()
			s := x.session(y)
			s.notify(op, append(number(s.openTunnel(y.id(), false).id), body...))
			c.within(atOnce, "the link is replaced", func() bool { return x.session(y) != s })
			assert.Equal(c.t, 1, y.logged("malformed"))
		})
	}
}

func TestNoPongRenewsALeaseThatWasReleased(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, _ := c.relayedTrio()
		holder, owner := x.session(y), y.session(x)
		require.NotZero(c.t, holder.HeldUntil().Load())

		holder.parting.Store(true) // as part does, which would soon end the link
		holder.release()
		assert.Zero(c.t, holder.HeldUntil().Load())
		c.within(atOnce, "the owner has heard", owner.Released)
		pass(4 * tick)
		assert.Zero(c.t, holder.HeldUntil().Load())
		assert.False(c.t, holder.Released(), "the other direction")
	})
}
