package lease

import "math/bits"

// Hash stands for a key in a [Holder] and an [Admission]. A collision costs a
// near copy at worst.
type Hash uint64

// HashOf hashes key. Unlike hash/maphash it gives the same result for the same
// seed in every process, which lets a simulation replay.
func HashOf(seed uint64, key string) Hash {
	fold := func(x uint64) uint64 {
		hi, lo := bits.Mul64(x, 0x9e3779b97f4a7c15)
		return hi ^ lo
	}
	h := seed + uint64(len(key))
	for ; len(key) >= 8; key = key[8:] {
		h = fold(h ^ (uint64(key[0]) | uint64(key[1])<<8 | uint64(key[2])<<16 | uint64(key[3])<<24 |
			uint64(key[4])<<32 | uint64(key[5])<<40 | uint64(key[6])<<48 | uint64(key[7])<<56))
	}
	var tail uint64
	for i := range len(key) {
		tail = tail<<8 | uint64(key[i])
	}
	return Hash(fold(fold(h ^ tail)))
}
