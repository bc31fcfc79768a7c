// Package slot maps keys to Redis Cluster's hash slots, and slots to the ranges
// that members own.
package slot

import "strings"

const (
	// Count is the number of slots.
	Count = 16384
	// Ranges is the number of ranges. A range is the unit of ownership.
	Ranges = 1024
	// PerRange is the number of consecutive slots in a range.
	PerRange = Count / Ranges
)

// Range identifies PerRange consecutive slots. It is below Ranges.
type Range uint16

// Of returns key's slot, equal to Redis's CLUSTER KEYSLOT.
func Of(key string) int { return int(hash(key) % Count) }

// RangeOf returns the range that holds key's slot.
func RangeOf(key string) Range { return Range(hash(key) % Count / PerRange) }

// tables[n][b] is the CRC-16/XMODEM of byte b followed by n zero bytes.
var tables = func() (t [8][256]uint16) {
	const polynomial = 0x1021
	for b := range 256 {
		crc := uint16(b) << 8
		for n := range t {
			for range 8 {
				crc = crc<<1 ^ crc>>15*polynomial
			}
			t[n][b] = crc
		}
	}
	return t
}()

// hash returns the CRC of key's hash tag, or of the whole key if it has none.
// It looks for a brace in the words that it hashes, so a key with no brace is
// read once.
func hash(key string) uint16 {
	crc, brace := checksum(key)
	if !brace {
		return crc
	}
	_, rest, _ := strings.Cut(key, "{")
	if end := strings.IndexByte(rest, '}'); end > 0 {
		crc, _ = checksum(rest[:end])
	}
	return crc
}

// checksum returns the CRC of s, and whether s contains an opening brace.
func checksum(s string) (crc uint16, brace bool) {
	const (
		ones   = 0x0101010101010101
		highs  = ones * 0x80
		braces = ones * '{'
	)
	// After XOR with braces a brace is a zero byte, and (x-ones)&^x has a
	// byte's high bit set only if x has a zero byte.
	var found uint64
	t := &tables
	for len(s) >= 8 {
		w := uint64(s[0]) | uint64(s[1])<<8 | uint64(s[2])<<16 | uint64(s[3])<<24 |
			uint64(s[4])<<32 | uint64(s[5])<<40 | uint64(s[6])<<48 | uint64(s[7])<<56
		x := w ^ braces
		found |= (x - ones) &^ x
		crc = t[5][byte(w>>16)] ^ t[4][byte(w>>24)] ^ t[3][byte(w>>32)] ^
			t[2][byte(w>>40)] ^ t[1][byte(w>>48)] ^ t[0][byte(w>>56)] ^
			t[7][byte(w)^byte(crc>>8)] ^ t[6][byte(w>>8)^byte(crc)]
		s = s[8:]
	}
	if len(s) >= 4 {
		w := uint32(s[0]) | uint32(s[1])<<8 | uint32(s[2])<<16 | uint32(s[3])<<24
		x := uint64(w) ^ braces
		found |= (x - ones) &^ x
		crc = t[1][byte(w>>16)] ^ t[0][byte(w>>24)] ^
			t[3][byte(w)^byte(crc>>8)] ^ t[2][byte(w>>8)^byte(crc)]
		s = s[4:]
	}
	if len(s) >= 2 {
		x := (uint64(s[0]) | uint64(s[1])<<8) ^ braces
		found |= (x - ones) &^ x
		crc = t[1][s[0]^byte(crc>>8)] ^ t[0][s[1]^byte(crc)]
		s = s[2:]
	}
	if len(s) > 0 {
		x := uint64(s[0]) ^ braces
		found |= (x - ones) &^ x
		crc = crc<<8 ^ t[0][s[0]^byte(crc>>8)]
	}
	return crc, found&highs != 0
}

// Tag returns the part of key that decides its slot: its hash tag, or else all of it.
func Tag(key string) string {
	_, rest, _ := strings.Cut(key, "{")
	if end := strings.IndexByte(rest, '}'); end > 0 {
		return rest[:end]
	}
	return key
}
