package stampede

import (
	"iter"
	"time"
)

// LeaseTerm is how long a load lease lasts unless its holder renews it, and so
// the longest that the death of a loading process holds up other callers.
const LeaseTerm = 2500 * time.Millisecond

const (
	firstBackoff = 20 * time.Millisecond
	maxBackoff   = time.Second
)

// Leases gives one caller at a time the right to load a key. A holder names
// itself with a token that is not zero. Times are readings of any one
// monotonic clock.
//
// The zero value is empty. It is not safe for concurrent use.
type Leases[K comparable] struct {
	held map[K]lease
}

type lease struct {
	token    uint64        // zero between a failed load and the next
	until    time.Duration // when the lease lapses, or when the last load failed
	failures uint8         // in a row
}

// Len returns the number of keys that have a lease or a recent failure.
func (l *Leases[K]) Len() int { return len(l.held) }

// Acquire grants the lease to token unless another holds it, and returns the
// holder. After repeated failures the winner must wait before it loads.
func (l *Leases[K]) Acquire(key K, token uint64, now time.Duration) (holder uint64, wait time.Duration) {
	held := l.held[key]
	if held.token != 0 && held.token != token && now < held.until {
		return held.token, 0
	}
	if held.token == 0 && held.failures > 1 {
		backoff := min(firstBackoff<<(held.failures-2), maxBackoff)
		wait = max(held.until+backoff-now, 0)
	}
	if l.held == nil {
		l.held = map[K]lease{}
	}
	l.held[key] = lease{token: token, until: now + LeaseTerm, failures: held.failures}
	return token, wait
}

// Holds reports whether token may store its result: nobody has taken the lease
// over, and the key has not been written since it was granted.
func (l *Leases[K]) Holds(key K, token uint64) bool {
	return token != 0 && l.held[key].token == token
}

// Renew extends the lease if token holds it.
func (l *Leases[K]) Renew(key K, token uint64, now time.Duration) {
	if l.Holds(key, token) {
		l.Acquire(key, token, now)
	}
}

// Fail ends the key's lease after a load that failed, and slows the next.
func (l *Leases[K]) Fail(key K, now time.Duration) {
	const enough = 16
	if held, ok := l.held[key]; ok {
		l.held[key] = lease{until: now, failures: min(held.failures+1, enough)}
	}
}

// End removes the key's lease, and returns its holder or zero.
func (l *Leases[K]) End(key K) (holder uint64) {
	holder = l.held[key].token
	delete(l.held, key)
	return holder
}

// Sweep forgets the leases that lapsed, and the failures that happened, more
// than a term ago.
func (l *Leases[K]) Sweep(now time.Duration) {
	for key, held := range l.held {
		if now > held.until+LeaseTerm {
			delete(l.held, key)
		}
	}
	if len(l.held) == 0 {
		l.held = nil
	}
}

// All yields each leased key with its holder. End may be called meanwhile.
func (l *Leases[K]) All() iter.Seq2[K, uint64] {
	return func(yield func(K, uint64) bool) {
		for key, held := range l.held {
			if held.token != 0 && !yield(key, held.token) {
				return
			}
		}
	}
}
