package rdb

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"math"
	"slices"
	"strconv"
)

// input reads the format's numbers and strings. It works in its source's own buffer,
// and so takes nothing from the source that follows the snapshot.
type input struct {
	source  *bufio.Reader // nil if the window is all there is
	window  []byte
	at      int    // in the window
	before  int64  // bytes before the window
	sum     uint64 // of those
	longest uint64 // string that may be read; a longer one is ErrTooLarge
}

const cutShort damage = "the data ends early, so it was cut short or a length in it is false"

func (in *input) offset() int64 { return in.before + int64(in.at) }

// settle gives the part of the window that has been read back to the source.
func (in *input) settle() {
	in.sum, in.before = checksum(in.sum, in.window[:in.at]), in.offset()
	_, _ = in.source.Discard(in.at) // they are in its buffer
	in.window, in.at = nil, 0
}

// some takes from 1 to n bytes, which are good until the next read.
func (in *input) some(n uint64) []byte {
	if in.at == len(in.window) {
		require(in.source != nil, cutShort)
		in.settle()
		if _, err := in.source.Peek(1); err != nil {
			require(!errors.Is(err, io.EOF), cutShort)
			panic(failure{err})
		}
		in.window, _ = in.source.Peek(in.source.Buffered())
	}
	p := in.window[in.at:]
	p = p[:min(n, uint64(len(p)))]
	in.at += len(p)
	return p
}

func (in *input) byte() byte { return in.some(1)[0] }

func (in *input) skip(n uint64) {
	for n > 0 {
		n -= uint64(len(in.some(n)))
	}
}

// raw takes n bytes. Its buffer is never much over twice what has arrived.
func (in *input) raw(n uint64) string {
	if n == 0 {
		return ""
	}
	first := in.some(n)
	if uint64(len(first)) == n {
		return string(first)
	}
	b := slices.Clone(first)
	for left := n - uint64(len(b)); left > 0; {
		p := in.some(left)
		if len(p) > cap(b)-len(b) {
			b = slices.Grow(b, int(min(left, uint64(len(b)+len(p)))))
		}
		b, left = append(b, p...), left-uint64(len(p))
	}
	return view(b)
}

// little and big take a number of some bytes, in each order.
func (in *input) little(width int) (v uint64) {
	for i := range width {
		v |= uint64(in.byte()) << (8 * i)
	}
	return v
}

func (in *input) big(width int) (v uint64) {
	for range width {
		v = v<<8 | uint64(in.byte())
	}
	return v
}

func (in *input) millis() int64 { return int64(in.little(8)) }

func (in *input) length() uint64 { return in.lengthFrom(in.byte()) }

func (in *input) skipLengths(n int) {
	for range n {
		in.length()
	}
}

func (in *input) lengthFrom(b byte) uint64 {
	switch {
	case b < 0x40:
		return uint64(b)
	case b < 0x80:
		return uint64(b&63)<<8 | uint64(in.byte())
	case b == length32:
		return in.big(4)
	case b == length64:
		return in.big(8)
	}
	panic(damage("a length has no known form"))
}

// textUpTo takes a string. One that is over limit is passed over, and not ok.
func (in *input) textUpTo(limit uint64) (s string, ok bool) {
	var stored, size uint64
	b := in.byte()
	switch b {
	case stringInt8, stringInt16, stringInt32:
		var buf [8]byte
		width := 1 << (b - stringInt8)
		binary.LittleEndian.PutUint64(buf[:], in.little(width))
		return decimal(signed(view(buf[:width]))), true
	case stringLZF:
		stored, size = in.length(), in.length()
		require(size/maxMatch <= stored && stored/2 <= size, "a compressed string has another length than it says")
	default:
		stored = in.lengthFrom(b)
		size = stored
	}
	if size > min(limit, in.longest) {
		if in.skip(stored); size <= limit {
			panic(failure{ErrTooLarge})
		}
		return "", false
	}
	if s = in.raw(stored); b == stringLZF {
		s = expand(s, size)
	}
	return s, true
}

func (in *input) skipText() { in.textUpTo(0) }

// text takes a string that is no key's data.
func (in *input) text() string {
	s, ok := in.textUpTo(64 << 20)
	require(ok, "a string is longer than Redis would write there")
	return s
}

// textFloat takes a score of the oldest form.
func (in *input) textFloat() float64 {
	switch n := in.byte(); n {
	case 253:
		return math.NaN()
	case 254:
		return math.Inf(1)
	case 255:
		return math.Inf(-1)
	default:
		return parseScore(in.raw(uint64(n)))
	}
}

func parseScore(s string) float64 {
	score, err := strconv.ParseFloat(s, 64)
	require(err == nil || errors.Is(err, strconv.ErrRange), "a score is not a number")
	return score
}
