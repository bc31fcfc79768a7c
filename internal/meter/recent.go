package meter

import (
	"hash/maphash"
	"math"
	"slices"
)

// Frequency returns a hot key's recent hits on the scale of an LFU counter, which starts
// at 5 and grows with their square root. It is zero for any other key.
func (c *Cache) Frequency(key string) uint8 {
	h := &c.hot
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.table == nil {
		return 0
	}
	h.fade(h.clock.Now())
	i := slices.Index(h.table.hashes[:], maphash.String(h.seed, key))
	if i < 0 || h.table.seen[i] < hotFaded {
		return 0
	}
	return frequencyOf(h.table.seen[i])
}

// FrequencyAt is Frequency for a key with so many hits a second.
func FrequencyAt(rate float64) uint8 { return frequencyOf(rate * hotLifetime.Seconds()) }

func frequencyOf(hits float64) uint8 {
	return uint8(min(5+math.Round(math.Sqrt(hits/5)), math.MaxUint8))
}
