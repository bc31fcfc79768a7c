package mesh

import (
	"context"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAHealthyNodeIsAlwaysValid(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, _ := c.trio(quorum(3))
		for range 100 {
			pass(37 * time.Millisecond)
			require.True(c.t, x.valid() && x.HasQuorum())
			require.LessOrEqual(c.t, x.ValidUntil().Sub(x.now()), failAfter*3/8)
			require.LessOrEqual(c.t, x.now().Sub(x.session(y).Confirmed()), tick)
		}
	})
}

func TestConfirmedIsWhenThePingWasSent(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, _ := c.trio()
		const delay = 300 * time.Millisecond
		c.Delay(y.host, x.host, delay)
		pass(failAfter)
		for range 20 {
			pass(17 * time.Millisecond)
			require.GreaterOrEqual(c.t, x.now().Sub(x.session(y).Confirmed()), delay)
		}
	})
}

func TestHandlerCatchesUpBeforeAPongCounts(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.trio()
		z.proc.Freeze()
		pass(3 * tick)
		confirmed := x.session(y).Confirmed()
		x.mu.Lock()
		defer x.mu.Unlock()
		require.Equal(c.t, tick, confirmed.Sub(x.behind))
	})
}

func TestAPausedNodeIsInvalidUntilEveryMemberHasAnswered(t *testing.T) {
	for _, pause := range []time.Duration{failAfter * 3 / 4, 5 * failAfter} {
		simulate(t, func(c *cluster) {
			x, y, z := c.trio()
			z.proc.Freeze()
			pass(failAfter * 6 / 10)
			assert.False(c.t, z.valid())
			assert.True(c.t, x.has(z) && y.has(z))
			pass(pause - failAfter*6/10)

			c.Cut(z.host, y.host)
			z.proc.Thaw()
			assert.False(c.t, z.valid())
			assert.ErrorIs(c.t, z.await(failAfter/8), os.ErrDeadlineExceeded)
			assert.NotZero(c.t, z.session(x).Confirmed())
			c.Heal()
			require.NoError(c.t, z.await(2*tick))
			c.converge(atOnce, x, y, z)
			assertNoDrops(c.t, z)
		})
	}
}

func TestAWakingNodeGivesSilentMembersTheirFullTime(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.trio()
		z.proc.Freeze()
		c.split([]*node{x, y}, []*node{z})
		pass(time.Minute)
		z.proc.Thaw()
		began := time.Now()
		require.NoError(c.t, z.await(failAfter+tick))
		assert.GreaterOrEqual(c.t, time.Since(began), failAfter)
		assert.True(c.t, z.sees(z))
	})
}

func TestAWakingNodeDoesNotBringBackTheDead(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.trio()
		z.proc.Freeze()
		c.split([]*node{x, z}, []*node{y})
		pass(2 * failAfter)
		z.proc.Thaw()
		pass(2 * failAfter)
		assert.True(c.t, x.sees(x, z))
		assert.ElementsMatch(c.t, []ID{y.id(), z.id()}, x.drops())
	})
}

func TestAMinorityStopsBeforeTheMajorityDropsIt(t *testing.T) {
	simulate(t, func(c *cluster) {
		nodes := c.form(5, quorum(3))
		few, many := nodes[:2], nodes[2:]
		pass(time.Second)
		c.split(few, many)
		pass(failAfter * 3 / 8)
		for _, n := range few {
			assert.False(c.t, n.valid() || n.HasQuorum())
		}
		began := time.Now()
		assert.ErrorIs(c.t, few[0].await(time.Minute), ErrNoQuorum)
		assert.InDelta(c.t, failAfter/4, time.Since(began), float64(tick))
		began = time.Now()
		assert.ErrorIs(c.t, few[0].await(time.Minute), ErrNoQuorum)
		assert.Zero(c.t, time.Since(began))
		for _, n := range many {
			assert.True(c.t, n.valid() && n.sees(nodes...))
		}

		c.converge(failAfter, many...)
		c.Heal()
		c.converge(time.Second, nodes...)
		assert.NoError(c.t, few[0].await(0))
	})
}

func TestQuorumEndsWithTheLink(t *testing.T) {
	simulate(t, func(c *cluster) {
		nodes := c.form(2, quorum(2))
		a, b := nodes[0], nodes[1]
		c.Delay(a.host, b.host, 10*time.Millisecond)
		c.Reset(a.host, b.host)
		pass(0)
		assert.False(c.t, a.valid() || b.valid())
		assert.NoError(c.t, a.await(time.Second), "a reset is waited out")
	})
}

func TestAwaitEndsWithAQuorumItsContextOrClose(t *testing.T) {
	simulate(t, func(c *cluster) {
		a := c.start(1, quorum(2))
		ctx, cancel := context.WithCancel(c.t.Context())
		cancel()
		assert.ErrorIs(c.t, a.Await(ctx, a.now().Add(time.Second)), context.Canceled)

		b := c.open(2, seeds(1))
		time.AfterFunc(tick/2, func() { assert.NoError(c.t, b.Join(c.t.Context())) })
		assert.NoError(c.t, a.await(tick))

		pass(tick)
		b.crash()
		pass(0)
		time.AfterFunc(tick, a.Close)
		assert.ErrorIs(c.t, a.await(time.Minute), ErrClosed)
	})
}
