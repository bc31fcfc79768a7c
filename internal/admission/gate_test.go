package admission

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/clock"
)

const start = clock.Time(time.Hour)

func call(bytes int64, allowed time.Duration) Call {
	return Call{Bytes: bytes, Began: start, Deadline: start.Add(allowed)}
}

func hasTurn(w *Waiter) bool {
	select {
	case <-w.Turn:
		return true
	default:
		return false
	}
}

// fill brings n calls to the gate, and returns those that have to wait.
func fill(g *Gate, n int, c Call) (line []*Waiter) {
	for range n {
		if g.Open() {
			g.Pass(c)
		} else {
			line = append(line, g.Join(c, c.Began))
		}
	}
	return line
}

func TestBytesMakeCallersWaitInOrder(t *testing.T) {
	var g Gate
	c := call(16*Window, time.Minute)
	line := fill(&g, 3, c)
	require.Len(t, line, 2, "one call may overfill the window")
	g.Leave(c, start)
	assert.True(t, hasTurn(line[0]))
	assert.False(t, hasTurn(line[1]))
	g.Quit(line[0], start)
	assert.True(t, hasTurn(line[1]))
}

func TestOnlyACrowdAtACongestedGateIsRefused(t *testing.T) {
	var large, small Gate
	c := call(32<<20, time.Second)
	fill(&large, Crowd-1, c)
	assert.False(t, large.Refuses(c, start, large.Callers))
	fill(&large, 1, c)
	assert.True(t, large.Refuses(c, start, large.Callers))

	c = call(Weight(10), time.Second)
	fill(&small, 10*Crowd, c)
	assert.False(t, small.Refuses(c, start, small.Callers), "a burst")
	late := start.Add(maxSlow + 1)
	small.Leave(c, late)
	assert.True(t, small.Refuses(c, late, small.Callers), "its calls have become slow")
	assert.False(t, small.Refuses(call(1, time.Hour), late.Add(wariness), small.Callers), "and that is forgotten")
}

func TestAfterARefusalCallsThatWouldTimeOutAreRefusedForAWhile(t *testing.T) {
	var g Gate
	c, now := call(Window, time.Hour), start
	line := fill(&g, Crowd, c)
	hasty := func() bool { return g.Refuses(Call{Began: now, Deadline: now.Add(time.Second)}, now, g.Callers) }
	require.True(t, hasty())
	g.Leave(c, now)
	for _, w := range line[:50] {
		now = now.Add(10 * time.Millisecond)
		g.Quit(w, now)
	}
	assert.True(t, hasty())
	assert.False(t, g.Refuses(c, now, g.Callers), "it has the time to wait")
	for hasty() {
		require.Less(t, now, start.Add(maxWariness), "refusals alone do not keep it wary")
		now = now.Add(wariness / 2)
	}
	assert.Greater(t, now, start.Add(2*wariness))
}

func TestAWaiterWithNoTimeLeftIsPassedOver(t *testing.T) {
	var g Gate
	c := call(Window, time.Minute)
	served := fill(&g, 2, c)[0]
	hasty, patient := g.Join(call(Window, 900*time.Millisecond), start), g.Join(c, start)
	g.Leave(c, start)
	g.Quit(served, start.Add(800*time.Millisecond))
	assert.False(t, hasTurn(hasty))
	assert.True(t, hasTurn(patient))
}

func TestTheWindowNarrowsWhileCallsAreLongInFlight(t *testing.T) {
	var g Gate
	c := Call{Bytes: 64 << 10, Began: start, Deadline: start.Add(time.Hour)}
	line := fill(&g, 500, c)
	for range Window / c.Bytes {
		g.Leave(c, start)
	}
	now := start.Add(time.Hour / 3)
	for i, w := range line[:400] {
		if i == 32 {
			require.Less(t, g.flying, int64(Window*3/4))
		}
		require.True(t, hasTurn(w), i)
		g.Quit(w, now)
	}
	assert.EqualValues(t, Window, g.flying, "and widens again")
}

func TestParkedCallsTakeNoRoomUpToABound(t *testing.T) {
	var g Gate
	var p Parked
	c := call(Window/2, time.Minute)
	line := fill(&g, 200, c)
	for range 200 {
		if l, tell := p.Add(c.Bytes); tell {
			g.SetParked(l, start)
		}
	}
	assert.Zero(t, g.Callers())
	assert.Equal(t, int(maxParked/c.Bytes), slices.IndexFunc(line, func(w *Waiter) bool { return !hasTurn(w) }))
}

func TestParkedCallsCountOnlyAgainstThoseThatWouldJoinThem(t *testing.T) {
	var g Gate
	c := call(Weight(32<<10), time.Minute)
	g.SetParked(Load{Crowd, Crowd * c.Bytes}, start)
	require.Empty(t, fill(&g, Crowd, c))
	assert.False(t, g.Refuses(c, start, g.Callers))
	c.Confirmed = true
	assert.True(t, g.Refuses(c, start, g.Callers))
}

func TestAFewParkedCallsAreNotToldOfButTheLastToLeaveIs(t *testing.T) {
	var p Parked
	for _, step := range []struct {
		weight int64
		tell   bool
	}{{1000, false}, {-1000, false}, {1000, false}, {Window, true}, {-Window, true}, {-1000, true}} {
		_, tell := p.Add(step.weight)
		assert.Equal(t, step.tell, tell, "%+v", step)
	}
}

func TestOneLargeValueDoesNotMakeTheNextSeemLarge(t *testing.T) {
	s := Sizes(0).After(32 << 20)
	assert.Equal(t, Reads, Reads.For(s.Next()))
	assert.Equal(t, 32<<20, s.After(32<<20).Next())
	assert.Zero(t, s.After(32<<20).After(100).Next())
}

func TestAnyOrderOfEventsLeavesTheGateEmptyAndNobodyWaitingNeedlessly(t *testing.T) {
	for seed := range uint64(100) {
		r, now := rand.New(rand.NewPCG(seed, 0)), start
		var g Gate
		var ends []func()
		for step := 0; step < 500 || len(ends) > 0; step++ {
			now = now.Add(time.Duration(r.IntN(5)) * time.Millisecond)
			c := Call{Bytes: 1 << r.IntN(23), Began: now, Deadline: now.Add(time.Duration(r.IntN(300)) * time.Millisecond)}
			switch {
			case len(ends) > 0 && (step >= 500 || r.IntN(5) < 2):
				i := r.IntN(len(ends))
				ends[i]()
				ends = slices.Delete(ends, i, i+1)
			case g.Open():
				g.Pass(c)
				ends = append(ends, func() { g.Leave(c, now) })
			default:
				w := g.Join(c, now)
				ends = append(ends, func() { g.Quit(w, now) })
			}
			require.Equal(t, len(ends), g.Callers(), "seed %d", seed)
			require.False(t, g.first != nil && g.hasRoom(), "seed %d", seed)
		}
		require.True(t, g.flying == 0 && g.waiting == 0 && g.waiters == 0 && g.last == nil, "seed %d: %+v", seed, g)
	}
}
