package proto

import "math"

// OpParked is a notice of [Parked]. A node of version 1 ignores it.
const OpParked Op = 60

// Parked tells a node how many of its requests in one lane wait on their owner for
// a latch, a lease or a replica, so that it need not hold others back for them.
type Parked struct {
	Lane         uint8
	Calls, Bytes int
}

// Append encodes p.
func (p Parked) Append(b []byte) []byte {
	return appendUvarint(appendUvarint(append(b, p.Lane), p.Calls), p.Bytes)
}

// Size returns the bytes by which m's weight is reckoned.
func (m *Mutation) Size() int { return len(m.Key) + len(m.Value) }

// Parked reads a notice of OpParked.
func (r *Reader) Parked() Parked { return Parked{r.u8(), r.upTo(math.MaxInt32), r.upTo(math.MaxInt32)} }
