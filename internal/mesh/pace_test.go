package mesh

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/clock"
)

// pingsAsVersionOne plays the first pings of a peer that does not state its FailAfter.
func (s *script) pingsAsVersionOne(id ID, its time.Duration) {
	stamp := clock.Time(time.Hour)
	for _, gap := range []time.Duration{0, time.Millisecond, its/16 + its/8, its/16 + its/4000} {
		stamp = stamp.Add(gap)
		s.pinged(id, stamp)
	}
	s.step()
	s.jump(0)
}

func TestAPeerOfVersionOneGetsLeasesOnceItsPingsShowTheSameFailAfter(t *testing.T) {
	s := newScript(2, 2)
	assert.False(t, s.mayLease(s.peers[2]))
	s.pingsAsVersionOne(2, failAfter)
	assert.True(t, s.mayLease(s.peers[2]))
	assert.Equal(t, []time.Duration{failAfter, failAfter}, []time.Duration{s.roster.pace, s.roster.longest})
}

func TestANodeKeepsWithinTheShorterFailAfterOfVersionOne(t *testing.T) {
	const its = failAfter / 5
	s := newScript(2, 2)
	s.pingsAsVersionOne(2, its)
	assert.LessOrEqual(t, s.validUntil().Sub(s.now), its*3/8)
	assert.LessOrEqual(t, s.pauseBound.Sub(s.now), its*3/5)
	assert.LessOrEqual(t, s.shared(s.peers[2]), its)
	assert.Greater(t, s.pace, its*3/4)
}

func TestANodeOutwaitsTheLongerFailAfterOfVersionOne(t *testing.T) {
	const its = 5 * failAfter
	start := func() *script {
		s := newScript(2, 2)
		s.pingsAsVersionOne(2, its)
		require.False(t, s.mayLease(s.peers[2]))
		return s
	}
	s := start()
	s.run(its - tick)
	assert.Equal(t, []ID{1, 2}, s.view(), "silent")
	s.run(2 * tick)
	assert.Equal(t, []ID{1}, s.view())

	s = start()
	s.unlinked(s.now, 2, 1, s.now)
	began := s.now
	for len(s.view()) == 2 {
		s.jump(tick)
		for _, addr := range s.due() {
			s.dialed(s.now, addr, outcome{refused: true})
		}
	}
	assert.InDelta(t, its*3/8, s.now.Sub(began), float64(2*tick), "refused, as by a firewall")
}

func TestALeaseLastsAsLongAsTheShorterFailAfterAllows(t *testing.T) {
	simulate(t, func(c *cluster) {
		short := c.start(1)
		long := c.start(2, seeds(1), func(cfg *Config) { cfg.FailAfter = 30 * failAfter })
		for range 50 {
			pass(37 * time.Millisecond)
			for holder, owner := range map[*node]*node{long: short, short: long} {
				left := holder.session(owner).HeldUntil().Load().Sub(holder.now())
				require.True(c.t, left > 0 && left < failAfter/4, "%v are left", left)
			}
		}
	})
}
