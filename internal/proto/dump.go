package proto

import (
	"time"

	"github.com/shoalcache/shoal/internal/slot"
)

// Requests on behalf of a backup and a restore, in wire 2. Each carries a block of
// records, which package archive encodes.
const (
	OpDump Op = 92
	OpLoad Op = 93
)

// Place is how far a dump has got within a range.
type Place struct {
	// From is the lowest key that is still to come, so it holds on any owner.
	From string
	// Walk names what the owner has kept for the next step, or is zero. It works once.
	Walk uint64
}

func (p Place) append(b []byte) []byte { return appendU64(appendText(b, p.From), p.Walk) }

func (r *Reader) place() Place { return Place{r.text(MaxKey + 1), r.u64()} }

// DumpRequest is the body of OpDump.
type DumpRequest struct {
	Cache  CacheID
	Ranges []slot.Range
	Place       // in the first
	Only   bool // the key From, and no later one
}

// Append encodes q.
func (q DumpRequest) Append(b []byte) []byte {
	b = append(q.append(q.Cache.Append(b)), bit(q.Only, 1))
	for _, id := range q.Ranges {
		b = AppendRange(b, id)
	}
	return b
}

// DumpRequest reads one, up to the end of the message.
func (r *Reader) DumpRequest() DumpRequest {
	q := DumpRequest{Cache: r.CacheID(), Place: r.place(), Only: r.u8() != 0}
	for r.More() && len(q.Ranges) < slot.Ranges {
		q.Ranges = append(q.Ranges, r.Range())
	}
	if r.More() || len(q.Ranges) == 0 {
		r.fail()
	}
	return q
}

// DumpReply has the entries of the first ranges that were asked for.
type DumpReply struct {
	Done  int // ranges
	Place     // in the next
	Block []byte
}

// Append encodes a.
func (a DumpReply) Append(b []byte) []byte {
	return append(a.append(appendUvarint(b, a.Done)), a.Block...)
}

// DumpReply reads one, up to the end of the message.
func (r *Reader) DumpReply() DumpReply {
	return DumpReply{Done: r.upTo(slot.Ranges), Place: r.place(), Block: r.Rest()}
}

// LoadHeader comes before the block in OpLoad. The reply has a Status for each record.
type LoadHeader struct {
	Stream  uint64
	Allowed time.Duration
}

// Append encodes h.
func (h LoadHeader) Append(b []byte) []byte { return appendVarint(appendU64(b, h.Stream), h.Allowed) }

// LoadHeader reads one.
func (r *Reader) LoadHeader() LoadHeader { return LoadHeader{r.u64(), r.duration()} }
