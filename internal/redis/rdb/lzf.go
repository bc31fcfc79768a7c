package rdb

import "math"

// LZF is a series of these:
//
//	000nnnnn                    n+1 bytes as they are
//	nnnddddd dddddddd           a copy of n+2 bytes from d+1 back, for n from 1 to 6
//	111ddddd nnnnnnnn dddddddd  a copy of n+9
const (
	maxLiteral  = 32
	maxMatch    = 264
	maxDistance = 1 << 13
)

// lzfSteps yields each step of in: bytes to add, or a length and a distance to copy.
func lzfSteps(in string, step func(literal string, length, distance int)) {
	for in != "" {
		control := int(in[0])
		if control < maxLiteral {
			require(len(in) >= control+2, "a compressed string is cut short")
			step(in[1:control+2], 0, 0)
			in = in[control+2:]
			continue
		}
		length, width := control>>5+2, 2
		if length == 9 {
			width++
		}
		require(len(in) >= width, "a compressed string is cut short")
		if width == 3 {
			length += int(in[1])
		}
		step("", length, control&31<<8+int(in[width-1])+1)
		in = in[width:]
	}
}

// expand measures in before it believes size.
func expand(in string, size uint64) string {
	var n uint64
	lzfSteps(in, func(literal string, length, distance int) {
		require(uint64(distance) <= n, "a compressed string refers to bytes before its start")
		n += uint64(len(literal) + length)
	})
	require(n == size && n <= math.MaxInt32, "a compressed string has another length than it says")
	out := make([]byte, 0, n)
	lzfSteps(in, func(literal string, length, distance int) {
		out = append(out, literal...)
		for from := len(out) - distance; length > 0; {
			run := min(length, len(out)-from) // a copy may overlap itself
			out, length = append(out, out[from:from+run]...), length-run
		}
	})
	return view(out)
}

// compressor remembers where it last saw each three bytes. It checks every such
// place, so it need not forget between strings.
type compressor [1 << 12]uint32

func (c *compressor) append(out []byte, in string) []byte {
	done := 0
	literals := func(end int) {
		for done < end {
			n := min(end-done, maxLiteral)
			out, done = append(append(out, byte(n-1)), in[done:done+n]...), done+n
		}
	}
	for at := 0; at+3 <= len(in); {
		seen := &c[(uint32(in[at])<<16|uint32(in[at+1])<<8|uint32(in[at+2]))*0x9e3779b1>>20]
		from, length := int(*seen), 0
		if *seen = uint32(at); from < at && at-from <= maxDistance {
			for length < maxMatch && at+length < len(in) && in[from+length] == in[at+length] {
				length++
			}
		}
		if length < 3 {
			at++
			continue
		}
		literals(at)
		distance := at - from - 1
		if out = append(out, byte(min(length-2, 7)<<5|distance>>8)); length >= 9 {
			out = append(out, byte(length-9))
		}
		out, at = append(out, byte(distance)), at+length
		done = at
	}
	literals(len(in))
	return out
}
