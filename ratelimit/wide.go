package ratelimit

import (
	"encoding/binary"
	"math"
	"math/big"
	"math/bits"
)

// wide is a 128-bit integer in two's complement. Products of two int64s, and
// sums of two of those, fit it.
type wide struct{ hi, lo uint64 }

func product(a, b uint64) wide {
	hi, lo := bits.Mul64(a, b)
	return wide{hi, lo}
}

func (a wide) plus(b wide) wide {
	lo, carry := bits.Add64(a.lo, b.lo, 0)
	return wide{a.hi + b.hi + carry, lo}
}

func (a wide) minus(b wide) wide {
	lo, borrow := bits.Sub64(a.lo, b.lo, 0)
	return wide{a.hi - b.hi - borrow, lo}
}

func (a wide) negative() bool { return int64(a.hi) < 0 }

// over divides, rounding down. A quotient that does not fit is the largest that does.
func (a wide) over(d uint64) uint64 {
	if a.hi >= d {
		return math.MaxUint64
	}
	q, _ := bits.Div64(a.hi, a.lo, d)
	return q
}

// overUp is over, rounding up.
func (a wide) overUp(d uint64) uint64 { return a.plus(wide{lo: d - 1}).over(d) }

func (a wide) atLeastZero() wide {
	if a.negative() {
		return wide{}
	}
	return a
}

func (a wide) atMost(b wide) wide {
	if b.minus(a).negative() {
		return b
	}
	return a
}

// scaled returns a × by ÷ over, rounded up, and no more than a product can be. a is not negative.
func (a wide) scaled(by, over uint64) wide {
	if by == over {
		return a
	}
	x := new(big.Int).SetBytes(a.append(nil))
	x.Mul(x, new(big.Int).SetUint64(by)).Add(x, new(big.Int).SetUint64(over-1)).Div(x, new(big.Int).SetUint64(over))
	if x.BitLen() > 126 {
		return product(math.MaxInt64, math.MaxInt64)
	}
	scaled, _ := cutWide(string(x.FillBytes(make([]byte, wideSize))))
	return scaled
}

const wideSize = 16

func (a wide) append(b []byte) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, a.hi), a.lo)
}

// cutWide reads the number that s starts with, or zero if s is too short.
func cutWide(s string) (_ wide, rest string) {
	if len(s) < wideSize {
		return wide{}, ""
	}
	b := []byte(s[:wideSize])
	return wide{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])}, s[wideSize:]
}
