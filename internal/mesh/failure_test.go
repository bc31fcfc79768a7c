package mesh

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestACrashIsSeenAtOnce(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.trio()
		x.crash()
		c.converge(atOnce, y, z)
		assert.False(c.t, y.Reaches(x.id()))
		assert.Equal(c.t, 1, y.logged("port refuses"))
		y.Close()
		c.converge(atOnce, z)
	})
}

func TestARestartWithNoSeedsIsFound(t *testing.T) {
	for down, limit := range map[time.Duration]time.Duration{0: 100 * time.Millisecond, time.Second: 100 * time.Millisecond, 5 * time.Minute: time.Second} {
		simulate(t, func(c *cluster) {
			x, y, z := c.trio()
			z.crash()
			time.Sleep(down)
			z = c.start(3)
			c.converge(limit+atOnce, x, y, z)
			c.within(failAfter, "gossip hears of it", func() bool { return len(z.gossip.Load().Known()) >= 2 })
		})
	}
}

func TestAnotherNodeAtTheAddressMeansACrash(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.trio()
		c.split([]*node{x, y}, []*node{z})
		z.crash()
		z = c.start(3)
		c.Heal()
		c.converge(atOnce, x, y, z)
		assert.Equal(c.t, 1, x.logged("another node answers"))
		assert.Zero(c.t, x.logged("same name"))
	})
}

func TestANameAndAnAddressCanEachBeReused(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.trio()
		z.crash()
		moved := c.start(4, named("n3"), seeds(1))
		heir := c.start(3, named("heir"), seeds(1))
		c.converge(tick, x, y, moved, heir)
		pass(30 * time.Second)
		c.converge(atOnce, x, y, moved, heir)
		assert.Equal(c.t, []ID{z.id()}, x.drops())
		assert.Zero(c.t, x.logged("same name"))
	})
}

func TestSilenceTakesFailAfter(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.trio()
		pass(time.Second)
		z.proc.Freeze()
		took := c.within(failAfter+2*tick, "it is dropped", func() bool { return !x.has(z) || !y.has(z) })
		assert.GreaterOrEqual(c.t, took, failAfter-tick)
		c.converge(tick, x, y)
		assert.Nil(c.t, x.session(z))
		assert.Equal(c.t, 1, x.logged("silent"))
	})
}

func TestAResetLinkIsReplacedOnceAndNobodyIsDropped(t *testing.T) {
	for _, delay := range []time.Duration{0, 3 * time.Millisecond, 40 * time.Millisecond} {
		simulate(t, func(c *cluster) {
			nodes := c.form(2)
			a, b := nodes[0], nodes[1]
			c.Delay(a.host, b.host, delay)
			c.Delay(b.host, a.host, delay/2)
			for round := range 30 {
				switch round % 3 {
				case 0:
					c.Reset(a.host, b.host)
				case 1:
					a.session(b).Close()
				case 2:
					b.session(a).Close()
				}
				c.converge(20*delay+atOnce, a, b)
				pass(tick + 10*delay)
				require.Equal(c.t, round+2, a.linkCount())
				require.Equal(c.t, round+2, b.linkCount())
			}
			assertNoDrops(c.t, a, b)
		})
	}
}

func TestAOneWayCutChangesNoViewWhileAThirdNodeReachesBoth(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.trio(quorum(2))
		c.Cut(x.host, y.host)
		pass(3 * failAfter)
		assert.True(c.t, x.Reaches(y.id()) && y.Reaches(x.id()))
		for range 5 {
			c.Reset(x.host, z.host) // the link that brings x its only word of y
			pass(failAfter)
			assert.True(c.t, x.valid() && y.valid() && z.valid())
		}
		c.Heal()
		c.converge(time.Second, x, y, z)
		assertNoDrops(c.t, x, y, z)
	})
}

func TestAMemberKnownAtSecondHandGoesWithItsLastWitness(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.trioWithNoRelay()
		c.split([]*node{x}, []*node{y})
		pass(2 * failAfter)
		z.crash()
		c.converge(atOnce, x)
		c.converge(atOnce, y)
	})
}

func TestLosingAllUDPChangesNothing(t *testing.T) {
	simulate(t, func(c *cluster) {
		x, y, z := c.trio()
		c.DropPackets(1)
		pass(15 * failAfter)
		n := c.start(4, seeds(3))
		c.converge(atOnce, x, y, z, n)
		pass(15 * failAfter)
		assertNoDrops(c.t, x, y, z, n)
		assert.Equal(c.t, 3, x.linkCount())
	})
}

func TestALongPartitionHealsWithNoSeedLeft(t *testing.T) {
	simulate(t, func(c *cluster) {
		c.SetDNS("peers", c.host(1).IP())
		nodes := []*node{c.start(1)}
		for i := 2; i <= 4; i++ {
			nodes = append(nodes, c.start(i, func(cfg *Config) { cfg.Seeds = []string{"peers:7946"} }))
		}
		c.split(nodes[:2], nodes[2:])
		c.SetDNS("peers", netip.MustParseAddr("10.9.9.9"))
		pass(5 * time.Minute)
		c.converge(atOnce, nodes[:2]...)
		c.converge(atOnce, nodes[2:]...)
		newcomer := c.start(5, seeds(4))
		c.Heal()
		c.converge(time.Second+atOnce, append(nodes, newcomer)...)
	})
}

// The checks of Events in node run throughout.
func TestRandomFaultsEndInOneCluster(t *testing.T) {
	for seed := range uint64(15) {
		simulate(t, func(c *cluster) {
			defer func() {
				if c.t.Failed() {
					c.t.Logf("seed %d", seed)
				}
			}()
			random := rand.New(rand.NewPCG(seed, 1))
			nodes := c.form(4, quorum(3))
			frozen := map[*node]bool{}
			for range 25 {
				i := random.IntN(4)
				a, b := nodes[i], nodes[(i+1+random.IntN(3))%4]
				switch random.IntN(8) {
				case 0:
					c.Cut(a.host, b.host)
				case 1:
					c.split([]*node{a}, slices.Delete(slices.Clone(nodes), i, i+1))
				case 2:
					c.Heal()
				case 3:
					c.Reset(a.host, b.host)
				case 4:
					c.Delay(a.host, b.host, time.Duration(random.IntN(50))*time.Millisecond)
				case 5:
					if frozen[a] = !frozen[a]; frozen[a] {
						a.proc.Freeze()
					} else {
						a.proc.Thaw()
					}
				case 6:
					a.Leave(c.t.Context())
					fallthrough
				case 7:
					a.crash()
					nodes[i] = c.start(i+1, seeds(1, 2, 3, 4), quorum(3))
				}
				pass(time.Duration(random.Int64N(int64(failAfter))) >> random.IntN(4))
			}
			c.Heal()
			for _, n := range nodes {
				n.proc.Thaw()
			}
			c.converge(3*failAfter, nodes...)
			pass(failAfter + tick)
			c.converge(atOnce, nodes...)
			for _, n := range nodes {
				assert.True(c.t, n.valid())
			}
		})
	}
}
