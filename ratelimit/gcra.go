package ratelimit

import (
	"encoding/binary"
	"math"
	"time"
)

// This is the generic cell rate algorithm. A key's debt is the time until its
// bucket is full again. It is counted in units of 1/rate of a nanosecond, so that
// a token costs exactly per and nothing is ever rounded.

// shape is a checked limit. Each field is positive, and fits an int64.
type shape struct{ rate, per, burst uint64 }

func (s shape) append(b []byte) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(binary.AppendUvarint(b, s.rate), s.per), s.burst)
}

func (s shape) encode() string {
	var b [3 * binary.MaxVarintLen64]byte
	return string(s.append(b[:0]))
}

// cutShape reads the shape that encoded starts with.
func cutShape(encoded string) (_ shape, rest string, ok bool) {
	var fields [3]uint64
	for i := range fields {
		v, n := binary.Uvarint([]byte(encoded[:min(len(encoded), binary.MaxVarintLen64)]))
		if n <= 0 || v == 0 || v > math.MaxInt64 {
			return shape{}, "", false
		}
		fields[i], encoded = v, encoded[n:]
	}
	return shape{fields[0], fields[1], fields[2]}, encoded, true
}

// empty returns the debt of an empty bucket.
func (s shape) empty() wide { return product(s.burst, s.per) }

// longestTTL keeps deadlines well within what every clock can hold.
const longestTTL = 100 * 365 * 24 * time.Hour

// bucket is a key's entry, or zero if it has none. The debt is the entry's time
// to live, which runs down by itself, follows the key to a new owner, and owes
// nothing to wall clocks.
type bucket struct {
	ttl time.Duration
	// under is the limit by which the debt is counted, or zero if that is not known.
	under shape
	// rest is the signed part of the debt that ttl cannot express: a fraction of
	// a nanosecond, or what lies beyond longestTTL.
	rest wide
	// excess is debt beyond an empty bucket's, run up under a limit with a larger
	// burst. Only such a limit is held to it.
	excess wide
}

// A bucket's value is its limit, then its rest and its excess as far as they are
// not zero. In version 1 it was just the rest, or nothing. That version takes a
// value of any other length for a rest of zero, and so shares the buckets.

func (b bucket) value() string {
	var buf [3*binary.MaxVarintLen64 + 2*wideSize]byte
	v := b.under.append(buf[:0])
	if b.excess != (wide{}) {
		v = b.excess.append(b.rest.append(v))
	} else if b.rest != (wide{}) || len(v) == wideSize {
		v = b.rest.append(v)
	}
	return string(v)
}

func bucketOf(value string, ttl time.Duration) bucket {
	b := bucket{ttl: ttl}
	if len(value) != wideSize {
		b.under, value, _ = cutShape(value)
	}
	b.rest, value = cutWide(value)
	b.excess, _ = cutWide(value)
	return b
}

// take spends n of b's tokens if it has that many, and returns what b becomes.
// n is at most burst.
func (s shape) take(b bucket, n uint64) (r Result, next bucket, changed bool) {
	if b.under == (shape{}) {
		b.under = s
	}
	owed := product(uint64(b.ttl), b.under.rate).plus(b.rest).atLeastZero()
	debt, excess := owed.atMost(b.under.empty()), b.excess.atLeastZero()
	// Even a refusal has the bucket refill by this limit from now on, so that its wait is true.
	if changed = debt != owed || b.under != s; b.under != s {
		spent := debt.plus(excess).atLeastZero().scaled(s.per, b.under.per)
		debt = spent.atMost(s.empty())
		excess = spent.minus(debt)
	}
	cost, spare := product(n, s.per), s.empty().minus(debt)
	if short := cost.minus(spare); short.atLeastZero() != (wide{}) {
		r.RetryAfter = time.Duration(min(short.overUp(s.rate), math.MaxInt64))
	} else {
		r.Allowed, changed = true, n > 0
		debt, spare, excess = debt.plus(cost), spare.minus(cost), excess.minus(cost).atLeastZero()
	}
	if r.Remaining = int(min(spare.over(s.per), math.MaxInt)); !changed {
		return r, b, false
	}
	ttl := min(debt.overUp(s.rate), uint64(longestTTL))
	return r, bucket{ttl: time.Duration(ttl), under: s, rest: debt.minus(product(ttl, s.rate)), excess: excess}, true
}
