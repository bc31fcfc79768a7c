package lease

import "sync/atomic"

// Admission scores the keys of one cache that this node reads from others, to
// lease those whose copies get read before they are revoked. It is a table of
// 24-bit tags with 8-bit scores. It needs no lock: a collision or a lost update
// merely resets a score.
type Admission struct {
	cells []atomic.Uint32
	// overall is the score of the cache's leases as a whole. While it is positive,
	// a key may be leased on its first read instead of its second.
	overall atomic.Int32
}

// NewAdmission returns a table for a cache with the given budget.
func NewAdmission(maxBytes int64) *Admission {
	return &Admission{cells: make([]atomic.Uint32, min(max(maxBytes/512, 256), 1<<18))}
}

// Score says how well a key's leases pay. Zero is a key of which nothing is known.
type Score int8

const (
	failedScore Score = -6 // where a key goes when its leases do not pay
	leaseScore  Score = 2
	trustScore  Score = 16 // where a key starts, so that a few early writes do not fail it
	topScore    Score = 40 // only a value with ManyReads leads higher
	hotScore    Score = 50
	maxScore    Score = 80
)

// EarnsLease reports whether the key is worth a near copy.
func (s Score) EarnsLease() bool { return s >= leaseScore }

// Popular reports whether callers are likely to miss the key's copy all at once.
func (s Score) Popular() bool { return s >= topScore }

// Hot reports whether the key's copy should be given up as late as can be.
func (s Score) Hot() bool { return s >= hotScore }

func (a *Admission) cell(key Hash) *atomic.Uint32 {
	return &a.cells[uint64(key>>32)*uint64(len(a.cells))>>32]
}

func tagOf(key Hash) uint32 { return uint32(key) &^ 0xff }

// Score returns key's score.
func (a *Admission) Score(key Hash) Score {
	if word := a.cell(key).Load(); word&^0xff == tagOf(key) {
		return Score(word)
	}
	return 0
}

func (a *Admission) set(key Hash, s Score) Score {
	a.cell(key).Store(tagOf(key) | uint32(uint8(s)))
	return s
}

// ReadRemotely counts a read that goes to the owner. roomy says that the budget
// can afford copies of keys that may not be read again.
func (a *Admission) ReadRemotely(key Hash, roomy bool) Score {
	switch s := a.Score(key); {
	case s == 1, s == 0 && roomy && a.overall.Load() > 0:
		return a.set(key, trustScore)
	case s == -1:
		return a.set(key, leaseScore)
	case s < topScore:
		return a.set(key, s+1)
	default:
		return s
	}
}

// NoRoom counts a copy that did not fit.
func (a *Admission) NoRoom(key Hash) { a.set(key, failedScore) }

// Revoked counts the end of a copy that answered so many reads.
func (a *Admission) Revoked(key Hash, reads int) Score {
	// Sending and revoking a value cost about as much as one and a half reads.
	points, s := [...]Score{-3, -2, 2, 4, 6}[min(reads, 4)], a.Score(key)
	if overall := a.overall.Load(); points > 0 && overall < int32(maxScore) || points < 0 && overall > -int32(maxScore) {
		a.overall.Store(overall + int32(points))
	}
	if s == 0 { // another key has had its cell
		s = trustScore
	}
	limit := max(s, topScore)
	if reads == ManyReads {
		limit = maxScore
	}
	switch s = min(s+points, limit); {
	case s >= leaseScore:
		return a.set(key, s)
	case a.overall.Load() < 0: // the others do no better, so it is tried again less often
		return a.set(key, 4*failedScore)
	default:
		return a.set(key, failedScore)
	}
}
