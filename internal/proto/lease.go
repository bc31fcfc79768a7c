package proto

import "github.com/shoalcache/shoal/internal/clock"

// Revoke is the body of OpRevoke. The reply is a [Refill], or empty.
//
// The body of OpRevokeRanges is a cache's id, or zero for every cache, then ranges.
type Revoke struct {
	Key      Key
	WillPush bool // a new value is on its way, and can be pushed
}

// Append encodes v.
func (v Revoke) Append(b []byte) []byte {
	if b = v.Key.Append(b); v.WillPush {
		b = append(b, 1)
	}
	return b
}

// Revoke reads a revocation.
func (r *Reader) Revoke() Revoke { return Revoke{r.Key(), r.More()} }

// Refill is a holder's request for the value that replaces a copy which it has
// given up: a read that the owner answers after the write. The holder keeps no
// state for it, since the push brings back what a reader would have remembered.
type Refill struct {
	Invalidations uint64     // the holder's count when it asked
	Asked         clock.Time // on the holder's clock
}

// Append encodes q.
func (q Refill) Append(b []byte) []byte {
	return appendUvarint(appendUvarint(b, q.Invalidations), uint64(q.Asked))
}

// Refill reads a refill request.
func (r *Reader) Refill() Refill { return Refill{r.uvarint(), clock.Time(r.uvarint())} }

// Push is the body of OpPush: the answer to a [Refill], under a new lease.
type Push struct {
	Key    Key
	Refill Refill
	Item   Item
}

// AppendHead encodes p up to its item's value, which must follow.
func (p *Push) AppendHead(b []byte) []byte {
	return p.Item.AppendHead(p.Refill.Append(p.Key.Append(b)))
}

// Push reads a push.
func (r *Reader) Push() Push { return Push{r.Key(), r.Refill(), r.Item()} }

// LoadEnded is the body of OpLoadEnded: a load lease is over.
type LoadEnded struct {
	Key    Key
	Token  uint64
	Absent bool // the load found no such record
	// Private says that the result was for its own caller, so waiters load for
	// themselves. It is a byte at the end, which version 1 does not read.
	Private bool
}

// Append encodes e.
func (e LoadEnded) Append(b []byte) []byte {
	if b = append(appendU64(e.Key.Append(b), e.Token), bit(e.Absent, 1)); e.Private {
		b = append(b, 1)
	}
	return b
}

// LoadEnded reads the end of a load lease.
func (r *Reader) LoadEnded() LoadEnded {
	return LoadEnded{r.Key(), r.u64(), r.u8() != 0, r.More() && r.u8() != 0}
}
