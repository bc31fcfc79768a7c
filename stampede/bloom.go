package stampede

import (
	"fmt"
	"hash/maphash"
	"math"
	"math/bits"
	"sync/atomic"
)

// maxBloomBytes is the size of the largest filter: about 900 million keys at 1%.
const maxBloomBytes = 1 << 30

// Bloom is a Bloom filter: a compact set of keys that may claim a key it was not
// given, but never denies one that it was. With MayContain as a cache's MayExist,
// lookups of records that do not exist stop short of the loader.
//
// A filter lives in one process. Add each new record's key on every node, or a
// node that has not heard of it will report it as not found. Keys cannot be
// removed.
//
// Its methods are safe for concurrent use, take no lock and allocate nothing.
// Make one with NewBloom; the zero Bloom claims every key.
type Bloom struct {
	words  []atomic.Uint64
	probes int
	// seed is random, so nobody can prepare keys that pass every filter.
	seed maphash.Seed
}

// NewBloom returns an empty filter that, once it holds count keys, claims about
// the share errorRate of all other keys. More keys raise that share. At 0.01 it
// takes 1.2 bytes a key, and each further factor of ten adds 0.6.
func NewBloom(count int, errorRate float64) (*Bloom, error) {
	if count < 1 {
		return nil, fmt.Errorf("stampede: count is %d; give the number of keys that the filter will hold, at least 1", count)
	}
	if math.IsNaN(errorRate) || errorRate <= 0 || errorRate >= 1 {
		return nil, fmt.Errorf("stampede: errorRate is %v; give a share above 0 and below 1, such as 0.01", errorRate)
	}
	// With k probes, n keys and m bits, the error rate is (1 - exp(-kn/m))^k.
	// The extra word covers the luck of a small filter.
	probes := max(1, math.Round(-math.Log2(errorRate)))
	size := -probes * float64(count) / math.Log1p(-math.Pow(errorRate, 1/probes))
	words := math.Ceil(size/64) + 1
	if words*8 > maxBloomBytes {
		return nil, fmt.Errorf("stampede: %d keys at an errorRate of %v need a filter of over 1 GiB; lower count or raise errorRate", count, errorRate)
	}
	return &Bloom{words: make([]atomic.Uint64, int(words)), probes: int(probes), seed: maphash.MakeSeed()}, nil
}

// Add puts key in the set.
func (b *Bloom) Add(key string) {
	if b.probes == 0 {
		return
	}
	hash := maphash.String(b.seed, key)
	for i := range b.probes {
		// Loading first keeps the cache line shared when the bit is set already.
		if word, bit := b.probe(hash, i); word.Load()&bit == 0 {
			word.Or(bit)
		}
	}
}

// MayContain reports false only if key has never been added.
func (b *Bloom) MayContain(key string) bool {
	if b.probes == 0 {
		return true
	}
	hash := maphash.String(b.seed, key)
	for i := range b.probes {
		if word, bit := b.probe(hash, i); word.Load()&bit == 0 {
			return false
		}
	}
	return true
}

// probe returns a key's ith bit. Each is mixed afresh: probes at a fixed stride
// overlap too often in a small filter for it to reach a low error rate.
func (b *Bloom) probe(hash uint64, i int) (word *atomic.Uint64, bit uint64) {
	const golden = 0x9e3779b97f4a7c15
	x := hash + uint64(i)*golden
	hi, lo := bits.Mul64(x, x^golden)
	x = hi ^ lo
	index, _ := bits.Mul64(x, uint64(len(b.words)))
	return &b.words[index], 1 << (x % 64)
}
