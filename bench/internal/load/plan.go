package load

import (
	"math/rand/v2"
	"slices"
)

const (
	minDraws  = 1 << 20
	mixLength = 1000
)

// Plan is a sequence of calls, drawn before the clock starts.
//
// Keys and writes are two rings whose lengths share no factor, so that over time
// every draw is written as often as any other.
type Plan struct {
	keys   []uint32
	writes [mixLength]bool
}

// NewPlan draws calls on n keys: uniformly if skew is 0, else by Zipf's law. The
// same keys are hot whatever the seed. writes is the share of calls that write.
func NewPlan(n int, skew, writes float64, seed uint64) *Plan {
	rng := rand.New(rand.NewPCG(seed, 0))
	draw := func() int { return rng.IntN(n) }
	if skew > 0 {
		// Shuffled, so that hot keys are not neighbours in memory.
		byRank := rand.New(rand.NewPCG(0, 1)).Perm(n)
		zipf := NewZipf(n, skew)
		draw = func() int { return byRank[zipf.Draw(rng)] }
	}
	p := &Plan{keys: make([]uint32, max(n, minDraws))}
	for i := range p.keys {
		p.keys[i] = uint32(draw())
	}
	p.trim()
	for _, i := range rng.Perm(mixLength)[:int(writes*mixLength+0.5)] {
		p.writes[i] = true
	}
	return p
}

// Keep drops the calls on keys that fail the test, and reports whether any remain.
func (p *Plan) Keep(test func(key int) bool) bool {
	p.keys = slices.DeleteFunc(p.keys, func(k uint32) bool { return !test(int(k)) })
	p.trim()
	return len(p.keys) > 0
}

func (p *Plan) trim() {
	for n := len(p.keys); n > 0 && (n%2 == 0 || n%5 == 0); n-- {
		p.keys = p.keys[:n-1]
	}
}

// Cursor is one caller's place in a plan.
type Cursor struct {
	plan       *Plan
	key, write int
}

// Cursor returns a place in the plan that depends only on seed and caller.
func (p *Plan) Cursor(seed uint64, caller int) Cursor {
	rng := rand.New(rand.NewPCG(seed, uint64(caller)))
	return Cursor{plan: p, key: rng.IntN(len(p.keys)), write: rng.IntN(mixLength)}
}

// Next returns the next call.
func (c *Cursor) Next() (key int, write bool) {
	if c.key++; c.key == len(c.plan.keys) {
		c.key = 0
	}
	if c.write++; c.write == mixLength {
		c.write = 0
	}
	return int(c.plan.keys[c.key]), c.plan.writes[c.write]
}
