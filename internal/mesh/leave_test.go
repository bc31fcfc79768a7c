package mesh

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/wire"
)

func TestAGoodbyeTakesEffectAtOnceAndCallsInFlightFinish(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.trio()
		to, from := x.session(z), z.session(x)
		var calls sync.WaitGroup
		for _, s := range []*Session{from, to} {
			calls.Go(func() {
				_, err := s.Call(c.t.Context(), 0, opSlow, nil, "")
				assert.NoError(c.t, err)
			})
			pass(slowReply / 4)
		}
		began := time.Now()
		calls.Go(func() { z.Leave(c.t.Context()) })
		pass(0)
		assert.True(c.t, x.sees(x, y) && y.sees(x, y) && to.Left())
		assert.ErrorIs(c.t, z.await(time.Second), ErrClosed)
		_, err := to.Call(c.t.Context(), 0, opSlow, nil, "")
		assert.ErrorIs(c.t, err, wire.ErrNotSent)
		calls.Wait()
		assert.LessOrEqual(c.t, time.Since(began), slowReply)

		pass(5 * failAfter)
		assert.True(c.t, x.sees(x, y))
		assert.Equal(c.t, 2, z.linkCount())
		assert.Equal(c.t, 1, x.logged("a member left"))
		assert.Zero(c.t, x.logged("level=WARN"))
	})
}

func TestAGoodbyeOutweighsReports(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.trio()
		c.Cut(z.host, y.host)
		z.Leave(c.t.Context())
		c.Reset(x.host, y.host) // y reports afresh
		pass(atOnce)
		assert.True(c.t, y.has(z))
		assert.False(c.t, x.has(z))
	})
}

func TestAPeerWithNoLinkHearsTheGoodbyeWhenItDials(t *testing.T) {
	simulate(t, func(c *cluster) {
		nodes := c.form(2)
		a, b := nodes[0], nodes[1]
		c.Cut(a.host, b.host)
		c.Reset(a.host, b.host)
		pass(0)
		b.Leave(c.t.Context())
		c.Heal()
		c.converge(atOnce, a)
		assert.Equal(c.t, 1, a.logged("a member left"))
	})
}

func TestEveryoneCanLeaveAtOnce(t *testing.T) {
	simulate(t, func(c *cluster) {
		nodes := c.form(6)
		began := time.Now()
		var leaves sync.WaitGroup
		for _, n := range nodes {
			leaves.Go(func() {
				n.Leave(c.t.Context())
				n.Close()
			})
		}
		leaves.Wait()
		assert.Less(c.t, time.Since(began), 100*time.Millisecond)
	})
}

func TestLeaveIsBoundedWhenPeersAreSilent(t *testing.T) {
	for timeout, limit := range map[time.Duration]time.Duration{tick: tick, time.Hour: failAfter/2 + gossipLeave} {
		simulate(t, func(c *cluster) {
			x, y, z := c.trio()
			x.proc.Freeze()
			y.proc.Freeze()
			ctx, cancel := context.WithTimeout(c.t.Context(), timeout)
			defer cancel()
			began := time.Now()
			z.Leave(ctx)
			z.Close()
			assert.LessOrEqual(c.t, time.Since(began), limit)
		})
	}
}

func TestARollingReplacementDropsOnlyThoseWhoLeave(t *testing.T) {
	simulate(t, func(c *cluster) {
		nodes := c.form(3)
		for host := 4; host < 16; host++ {
			nodes = append(nodes, c.start(host, seeds(host-3)))
			nodes[0].Leave(c.t.Context())
			nodes[0].Close()
			nodes = nodes[1:]
			c.converge(atOnce, nodes...)
			for _, n := range nodes {
				require.Zero(c.t, n.logged("level=WARN"))
				for _, o := range nodes {
					require.NotContains(c.t, n.drops(), o.id())
				}
			}
		}
	})
}
