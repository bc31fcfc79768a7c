package engine

import (
	"hash/maphash"
	"sync/atomic"
)

// demand scores the keys that this node reads from others, to lease those whose
// copies get read before they are revoked. It is a table of 24-bit tags with
// 8-bit scores; a collision or a lost update merely resets a score.
type demand struct {
	cells []atomic.Uint32
	// fared is the score of the cache's leases as a whole. While it is positive, a
	// key may be leased on its first read instead of its second.
	fared atomic.Int32
}

// score says how well a key's leases pay. Zero is a key of which nothing is known.
type score int8

const (
	failedScore score = -6 // where a key goes when its leases do not pay
	leaseScore  score = 2  // earns a lease
	trustScore  score = 16 // where a key starts, so that a few early writes do not fail it
	topScore    score = 40 // only a value with manyReads leads higher
	hotScore    score = 50 // its copy is given up as late as can be
	maxScore    score = 80
)

// worth returns the points for a value that was read so many times before it was
// revoked. Sending and revoking it cost about as much as one and a half reads.
func worth(reads int) score { return [...]score{-3, -2, 2, 4, 6}[min(reads, 4)] }

// rating is one key's place in the table.
type rating struct {
	*demand
	cell *atomic.Uint32
	tag  uint32
}

func (c *Cache) rating(key string) rating {
	d := c.demand.Load()
	if d == nil {
		cells := min(max(c.settings.Load().MaxBytes/512, 256), 1<<18)
		c.demand.CompareAndSwap(nil, &demand{cells: make([]atomic.Uint32, cells)})
		d = c.demand.Load()
	}
	h := maphash.String(c.e.seed, key)
	return rating{d, &d.cells[(h>>32)*uint64(len(d.cells))>>32], uint32(h) &^ 0xff}
}

func (c *Cache) hot(key string) bool {
	return c.demand.Load() != nil && c.rating(key).score() >= hotScore
}

func (r rating) score() score {
	if word := r.cell.Load(); word&^0xff == r.tag {
		return score(word)
	}
	return 0
}

func (r rating) set(s score) score {
	r.cell.Store(r.tag | uint32(uint8(s)))
	return s
}

// readRemotely counts a read that goes to the owner. roomy says that the budget
// can afford copies of keys that may not be read again.
func (r rating) readRemotely(roomy bool) score {
	switch s := r.score(); {
	case s == 1, s == 0 && roomy && r.fared.Load() > 0:
		return r.set(trustScore)
	case s == -1:
		return r.set(leaseScore)
	case s < topScore:
		return r.set(s + 1)
	default:
		return s
	}
}

// revoked counts the end of a copy that answered so many reads.
func (r rating) revoked(reads int) score {
	points, s := worth(reads), r.score()
	if fared := r.fared.Load(); points > 0 && fared < int32(maxScore) || points < 0 && fared > -int32(maxScore) {
		r.fared.Store(fared + int32(points))
	}
	if s == 0 { // another key has had its cell
		s = trustScore
	}
	limit := max(s, topScore)
	if reads == manyReads {
		limit = maxScore
	}
	switch s = min(s+points, limit); {
	case s >= leaseScore:
		return r.set(s)
	case r.fared.Load() < 0: // the others do no better, so it is tried again less often
		return r.set(4 * failedScore)
	default:
		return r.set(failedScore)
	}
}
