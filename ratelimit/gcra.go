package ratelimit

import (
	"encoding/binary"
	"math"
	"math/bits"
	"time"
)

// This is the generic cell rate algorithm. A key's debt is the time until its
// bucket is full again. It is counted in units of 1/rate of a nanosecond, so that
// a call costs exactly per and nothing is ever rounded.

// shape is a checked limit. Each field is positive, and fits an int64.
type shape struct{ rate, per, burst uint64 }

func (s shape) encode() string {
	return string(binary.AppendUvarint(binary.AppendUvarint(binary.AppendUvarint(nil, s.rate), s.per), s.burst))
}

func decodeShape(encoded string) (shape, bool) {
	var fields [3]uint64
	rest := []byte(encoded)
	for i := range fields {
		v, n := binary.Uvarint(rest)
		if n <= 0 || v == 0 || v > math.MaxInt64 {
			return shape{}, false
		}
		fields[i], rest = v, rest[n:]
	}
	return shape{fields[0], fields[1], fields[2]}, true
}

// verdict is the tokens that remain, or else minus the time to wait for one.
type verdict int64

func (v verdict) result() Result {
	if v < 0 {
		return Result{RetryAfter: time.Duration(-v)}
	}
	return Result{Allowed: true, Remaining: int(v)}
}

// longestTTL keeps deadlines well within what every clock can hold.
const longestTTL = 100 * 365 * 24 * time.Hour

// bucket is a key's entry, or zero if it has none. The debt is the entry's time
// to live, which runs down by itself, follows the key to a new owner, and owes
// nothing to wall clocks.
type bucket struct {
	ttl time.Duration
	// rest is the signed part of the debt that ttl cannot express: a fraction of
	// a nanosecond, or what lies beyond longestTTL. It is usually zero, and empty.
	rest string
}

// take spends a token of b's if it has one, and returns what b becomes.
func (s shape) take(b bucket) (v verdict, next bucket, changed bool) {
	debt := product(uint64(b.ttl), s.rate).plus(decodeWide(b.rest))
	if debt.negative() {
		debt = wide{}
	}
	// Only a debt run up under another limit can be worse than an empty bucket.
	empty := product(s.burst, s.per)
	if changed = empty.minus(debt).negative(); changed {
		debt = empty
	}
	after := debt.plus(wide{lo: s.per})
	if spare := empty.minus(after); spare.negative() {
		v = -verdict(after.minus(empty).overUp(s.rate))
	} else {
		v, debt, changed = verdict(spare.over(s.per)), after, true
	}
	if !changed {
		return v, b, false
	}
	ttl := min(debt.overUp(s.rate), uint64(longestTTL))
	return v, bucket{ttl: time.Duration(ttl), rest: debt.minus(product(ttl, s.rate)).encode()}, true
}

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

func (a wide) encode() string {
	if a == (wide{}) {
		return ""
	}
	var b [16]byte
	binary.BigEndian.PutUint64(b[:], a.hi)
	binary.BigEndian.PutUint64(b[8:], a.lo)
	return string(b[:])
}

func decodeWide(s string) wide {
	if len(s) != 16 {
		return wide{}
	}
	b := []byte(s)
	return wide{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])}
}
