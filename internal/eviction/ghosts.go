package eviction

import "math/rand/v2"

const (
	ghostsPerEntry = 2.5
	bucketSize     = 8
	pageSize       = 128 // buckets
	// shadowShare is the size of each shadow, as a share of the entries.
	shadowShare = 0.03
)

// ghost is an evicted key: its fingerprint, which is never zero, and the tick at
// which a single use would have earned the score that it had.
type ghost struct{ print, tick uint16 }

type (
	bucket [bucketSize]ghost
	page   [pageSize]bucket
)

// side is where a key was evicted from.
type side int

const (
	fromWindow side = iota
	fromMain
)

// ghosts remembers evicted keys, so that one that returns resumes its score. A
// full bucket forgets a ghost at random, not the oldest: a few then survive a
// loop of any length, which is enough to notice it.
type ghosts struct {
	entries int // how many entries it is sized for; 0 until the first eviction
	buckets int
	pages   []*page // made on first use, so that no step allocates much
	// A shadow holds the fingerprints of the last few keys evicted from one
	// side: those that it would still hold if it were a little larger.
	shadows [2][]uint16
}

func newGhosts(entries int) ghosts {
	g := ghosts{entries: entries, buckets: int(float64(entries)*ghostsPerEntry)/bucketSize + 1}
	g.pages = make([]*page, (g.buckets+pageSize-1)/pageSize)
	for i := range g.shadows {
		g.shadows[i] = make([]uint16, max(int(float64(entries)*shadowShare), 8))
	}
	return g
}

func printOf(ref Ref) uint16 { return max(uint16(ref>>16), 1) }

// pick maps ref evenly onto [0, n).
func pick(ref Ref, n int) int { return int(uint64(ref) >> 32 * uint64(n) >> 32) }

func (g *ghosts) add(ref Ref, from side, tick uint16) {
	g.shadows[from][pick(ref, len(g.shadows[from]))] = printOf(ref)
	i := pick(ref, g.buckets)
	if g.pages[i/pageSize] == nil {
		g.pages[i/pageSize] = new(page)
	}
	b := &g.pages[i/pageSize][i%pageSize]
	for j := range b {
		if b[j].print == 0 || b[j].print == printOf(ref) {
			b[j] = ghost{printOf(ref), tick}
			return
		}
	}
	b[rand.IntN(bucketSize)] = ghost{printOf(ref), tick}
}

// take removes ref's ghost and returns its tick.
func (g *ghosts) take(ref Ref) (tick uint16, ok bool) {
	i := pick(ref, g.buckets)
	if g.entries == 0 || g.pages[i/pageSize] == nil {
		return 0, false
	}
	b := &g.pages[i/pageSize][i%pageSize]
	for j := range b {
		if b[j].print == printOf(ref) {
			b[j].print = 0
			return b[j].tick, true
		}
	}
	return 0, false
}

// takeShadow removes ref from a shadow, and reports whether it was there.
func (g *ghosts) takeShadow(ref Ref, from side) bool {
	shadow := g.shadows[from]
	i := pick(ref, len(shadow))
	if len(shadow) == 0 || shadow[i] != printOf(ref) {
		return false
	}
	shadow[i] = 0
	return true
}
