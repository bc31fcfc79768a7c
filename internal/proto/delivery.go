package proto

import (
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// Delivery lets an owner tell a write that is sent again from a new one.
type Delivery struct {
	ID     uint64 // the same in each attempt, or zero
	Resent bool   // an earlier attempt may have been applied
	// Tracked says that every such attempt went to an owner that keeps a [Receipt].
	// It needs wire 2.
	Tracked bool
	Age     time.Duration // since the first such attempt, if Tracked
	Since   clock.Time    // when that was, on the caller; it is not encoded
}

// Receipt is what a write came to, kept so that a repeat gets the same answer.
type Receipt struct {
	Number  int64
	Text    string // a function's result
	Omitted bool   // there was no room for Text
}

func (rc *Receipt) append(b []byte) []byte {
	return appendText(appendVarint(append(b, bit(rc.Omitted, 1)), rc.Number), rc.Text)
}

func (r *Reader) receipt() Receipt {
	return Receipt{Omitted: r.u8()&1 != 0, Number: r.varint(), Text: strings.Clone(r.value())}
}

// Receipts is the receipts of one copy, at the start of its snapshot.
type Receipts struct {
	ByID []IDReceipt
	// Forgot is the age of the newest receipt that was forgotten, or zero if none was.
	Forgot time.Duration
}

// IDReceipt is a receipt with the id of its write.
type IDReceipt struct {
	ID uint64
	Receipt
}

func (rs *Receipts) append(b []byte) []byte {
	b = appendUvarint(appendVarint(b, rs.Forgot), len(rs.ByID))
	for i := range rs.ByID {
		b = rs.ByID[i].append(appendU64(b, rs.ByID[i].ID))
	}
	return b
}

func (r *Reader) receipts() *Receipts {
	rs := &Receipts{Forgot: r.duration()}
	for n := r.upTo(len(r.rest)); len(rs.ByID) < n && !r.bad; {
		rs.ByID = append(rs.ByID, IDReceipt{r.u64(), r.receipt()})
	}
	return rs
}
