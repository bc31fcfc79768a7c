package eviction

import (
	"math"

	"github.com/shoalcache/shoal/evict"
)

// Adaptive puts every new key in a window. When a key leaves the window of a
// full cache, either it or the lowest-scoring key of the rest, called main, is
// evicted. The newcomer competes on its past alone, without the use that brought
// it in. A key from a scan has no past, and one from a loop has an older past
// than any resident of the same loop, so neither displaces anything.
//
// The window's share of the cache follows the misses: it grows when a key just
// evicted from it returns, and shrinks when one just evicted from main does. A
// large window means that recent use predicts best, so the half-life shortens.
const (
	firstShare = 0.05
	minShare   = 0.01
	maxShare   = 0.8

	// The places that the window gains and loses for a miss in a shadow.
	growStep, shrinkStep = 2, 2.5
	// idleShrink is the part of its share that a large window loses for each
	// turnover of the cache, so that it does not stay large with no misses to say so.
	idleShrink = 1.0 / 16

	// The half-life in turnovers is longestHalfLife / (1 + shareWeight*share):
	// from about 6 down to a third.
	longestHalfLife = 8
	shareWeight     = 30

	// forgotten is the idle time, in turnovers, after which a key in main gives
	// way even to a newcomer with no past.
	forgotten = 32

	// Between these multiples of its share the window gives up keys only to a
	// contest. Were there one threshold, every overlap of two writers would let
	// a key into main for free.
	lowWater, highWater = 0.875, 1.125

	// windowSteps bounds the places popped for one victim.
	windowSteps = 32
)

// adaptive is the state of the Adaptive policy, guarded by Chooser.mu.
type adaptive struct {
	window window
	ghosts ghosts
	share  float64
}

func (c *Chooser) halfLife() float32 { return math.Float32frombits(c.halfLifeBits.Load()) }

func (c *Chooser) setShare(share float64) {
	c.adaptive.share = min(max(share, minShare), maxShare)
	// Whole ticks, so that what hits read seldom changes.
	ticks := float32(math.Round(adaptiveTicks * longestHalfLife / (1 + shareWeight*c.adaptive.share)))
	if ticks != c.halfLife() {
		c.halfLifeBits.Store(math.Float32bits(ticks))
	}
}

// adaptiveWorth turns a score into a rank.
func adaptiveWorth(score float32) int64 { return int64(max(score, -1<<30) * 1024) }

// Admit gives a new key its place in the window, and its past if it has a ghost.
func (c *Chooser) Admit(ref Ref, w *Word, size int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	a := &c.adaptive
	if then, ok := a.ghosts.take(ref); ok {
		age := int16(uint16(c.tick.Load()) - then)
		past := codeOf(-float32(age) / c.halfLife())
		for s := w.load(); !w.swap(s, c.inEra(s.used(s.stamp(), past))); {
			s = w.load()
		}
	}
	if a.ghosts.entries > 0 {
		var places float64
		switch {
		case a.ghosts.takeShadow(ref, fromWindow):
			places = growStep
		case a.ghosts.takeShadow(ref, fromMain):
			places = -shrinkStep
		case a.share > firstShare:
			places = -idleShrink * a.share
		}
		c.setShare(a.share + places/float64(a.ghosts.entries))
	}
	a.window.push(place{ref, size})
	c.trim(4)
}

func (c *Chooser) adaptiveVictim() (Ref, bool) {
	n, bytes := c.entries.Size()
	a := &c.adaptive
	low := a.share * lowWater
	var newcomer candidate
	var ok bool
	for range windowSteps {
		if ok || a.window.len < 2 || float64(a.window.len) <= low*float64(n) && float64(a.window.bytes) <= low*float64(bytes) {
			break
		}
		newcomer, ok = c.leaveWindow()
	}

	// A newcomer with no past nearly always loses, so sampling for it is a waste.
	tick := c.tick.Load()
	if !ok || newcomer.state.count()&pastMask != 0 || c.pool.n == 0 || c.pool.tick != tick {
		c.refill()
	}
	resident, found := c.best()
	if !ok && !found {
		c.refill()
		resident, found = c.best()
	}
	if found && (!ok || c.displaces(newcomer.state, resident.state)) {
		c.pool.pop()
		return c.bury(resident, fromMain, n), true
	}
	for i := 0; !ok && i < windowSteps && a.window.len > 0; i++ {
		newcomer, ok = c.leaveWindow()
	}
	if !ok {
		return 0, false
	}
	return c.bury(newcomer, fromWindow, n), true
}

func (c *Chooser) displaces(newcomer, resident state) bool {
	tick, halfLife := c.tick.Load(), c.halfLife()
	claim := max(pastOf(newcomer, tick, halfLife), -forgotten*adaptiveTicks/halfLife)
	return claim > scoreOf(resident, tick, halfLife)
}

// leaveWindow moves the window's oldest key to main, and returns it if it is
// still there and may be evicted.
func (c *Chooser) leaveWindow() (candidate, bool) {
	p := c.adaptive.window.pop()
	s, evictable := c.entries.Find(p.ref)
	if s.Word == nil {
		return candidate{}, false
	}
	was := s.Word.clear(inWindow)
	if was&retired != 0 {
		// The replacement has inherited the flag, and is not yet visible.
		c.adaptive.window.push(p)
		return candidate{}, false
	}
	return candidate{ref: p.ref, state: was &^ inWindow}, evictable && was&inWindow != 0
}

// bury makes a ghost of a victim, one of n entries.
func (c *Chooser) bury(victim candidate, from side, n int) Ref {
	g := &c.adaptive.ghosts
	if g.entries == 0 || n-g.entries > g.entries/2 {
		*g = newGhosts(max(n, 1))
	}
	tick, halfLife := c.tick.Load(), c.halfLife()
	ticks := max(scoreOf(victim.state, tick, halfLife)*halfLife, math.MinInt16/2)
	g.add(victim.ref, from, uint16(tick)+uint16(int16(ticks)))
	return victim.ref
}

// Untidy reports whether the policy holds memory for many more entries than
// there are. It takes no lock.
func (c *Chooser) Untidy() bool {
	floor := c.floor.Load()
	if floor <= 0 {
		return false
	}
	n, _ := c.entries.Size()
	return int64(n) < floor
}

// Tidy gives back such memory, in at most limit steps.
func (c *Chooser) Tidy(limit int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.trim(limit)
}

// trim fits the window and the ghosts to the number of entries.
func (c *Chooser) trim(limit int) {
	const slack = 256 // entries; so few take too little memory to matter
	a := &c.adaptive
	if c.Policy() != evict.Adaptive {
		for ; limit > 0 && a.window.len > 0; limit-- {
			c.leaveWindow()
		}
		a.ghosts = ghosts{}
		c.floor.Store(math.MaxInt64 * int64(min(a.window.len, 1)))
		return
	}

	n, _ := c.entries.Size()
	high := a.share * highWater
	for ; limit > 0 && float64(a.window.len-1) > high*float64(n); limit-- {
		c.leaveWindow()
	}
	if n < (a.ghosts.entries-slack)/3*2 {
		a.ghosts = ghosts{}
	}
	// In steps of slack, so that the floor is seldom written.
	floor := int64(max((a.ghosts.entries-slack)/3*2, int(float64(a.window.len-slack)/high))) / slack * slack
	if floor != c.floor.Load() {
		c.floor.Store(floor)
	}
}
