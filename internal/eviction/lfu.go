package eviction

import "math/rand/v2"

// LFU counts as Redis does with its default settings: the higher the count, the
// less likely a hit is to raise it, so that 255 stands for about a million hits.
const (
	lfuFirstCount = 5 // gives a new key a few minutes to prove itself
	lfuLogFactor  = 10
	lfuMaxCount   = 255
)

// lfuCount returns the count, less one for each idle minute.
func lfuCount(s state, tick uint32) uint32 {
	return s.count() - min(s.count(), s.age(tick))
}

func lfuHit(s state, tick uint32) state {
	n := lfuCount(s, tick)
	if n <= lfuFirstCount || n < lfuMaxCount && rand.Uint32N((n-lfuFirstCount)*lfuLogFactor+1) == 0 {
		n++
	}
	return s.used(tick, n)
}
