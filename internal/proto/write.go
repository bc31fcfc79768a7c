package proto

import (
	"time"

	"github.com/shoalcache/shoal/internal/store"
)

// A request of OpWrite is a [WriteHeader], then mutations. The reply has a [Result]
// for each, or is empty if the owner is too busy.

// WriteHeader starts a request of OpWrite.
type WriteHeader struct {
	Cache   CacheID
	Allowed time.Duration // how long the owner may work on it
}

// Append encodes h.
func (h WriteHeader) Append(b []byte) []byte { return appendVarint(h.Cache.Append(b), h.Allowed) }

// WriteHeader reads the start of a request of OpWrite.
func (r *Reader) WriteHeader() WriteHeader { return WriteHeader{r.CacheID(), r.duration()} }

// Kind says what a [Mutation] does.
type Kind uint8

// The kinds of mutation.
const (
	Put Kind = iota
	PutIfAbsent
	Remove
	Expire
	Add         // adds Number to an integer
	Swap        // Put, if the key's version is still Expect; Number is 1 if the value is the same
	Latch       // holds the key's latch for Ticket, for Number nanoseconds at most
	Unlatch     // gives it back
	Fill        // Put, if the token Expect still holds the load lease
	AcquireLoad // asks for the load lease for the token Expect, unless a version other than Ticket is there
	RenewLoad
	AbandonLoad // ends the lease with nothing stored; Number is 1 if the source failed
	// Renew gives the version Expect at least TTL to live, or any version if Number
	// is 1. It needs wire 2.
	Renew
	kinds
)

// LeasesLoad reports whether the kind deals only in load leases.
func (k Kind) LeasesLoad() bool { return k >= AcquireLoad && k <= AbandonLoad }

// KeepsTags reports whether the kind leaves an entry its tags, unless it names others.
func (k Kind) KeepsTags() bool { return k == Expire || k == Add || k == Swap }

// Repeatable reports whether a mutation whose reply was lost may be sent again to an
// owner that keeps no [Receipt].
func (k Kind) Repeatable() bool { return k != PutIfAbsent && k != Add && k != Swap }

// NeedsID reports whether the owner must be able to tell a repeat from a new mutation.
func (k Kind) NeedsID() bool { return k == Put || k == Remove || k == Expire || !k.Repeatable() }

// Mutation is one operation on one key.
type Mutation struct {
	Kind     Kind
	KeepTTL  bool
	Absent   bool // store a remembered miss
	Released bool // the sender has given up its near copy
	Refill   bool // and wants a lease on the new value
	Retag    bool // Tags was given, if only as none. It needs wire 2

	Tags           store.Tags
	Key, Value     string
	TTL, Grace     time.Duration // a TTL of zero is none, and a negative one has run out
	LoadTime       time.Duration
	Replicas       int // how many must acknowledge it
	Number         int64
	Expect, Ticket uint64
	Delivery
}

// Plain reports whether m does not depend on what its key holds.
func (m *Mutation) Plain() bool { return m.Kind == Put && !m.KeepTTL }

// Pushable reports whether m leaves a value that may be pushed to the holders of the old one.
func (m *Mutation) Pushable() bool {
	return m.Plain() && m.TTL >= 0 && m.Small()
}

// Small reports whether m is under [SmallWrite].
func (m *Mutation) Small() bool { return len(m.Key)+len(m.Value)+len(m.Tags) < SmallWrite }

const (
	writeKeepTTL = 1 << iota
	writeAbsent
	writeResent
	writeReleased
	writeHasID
	writeHasMore // the fields that a plain Set leaves at zero
	writeRefill
	writeExtended // a second byte of flags follows, in wire 2
)

// The flags in the second byte.
const (
	writeTracked = 1 << iota
	writeRetag
)

// AppendHead encodes m up to its value, which must follow.
func (m *Mutation) AppendHead(b []byte) []byte {
	more := m.Grace != 0 || m.LoadTime != 0 || m.Number != 0 || m.Replicas != 0 || m.Expect != 0 || m.Ticket != 0
	extended := bit(m.Tracked, writeTracked) | bit(m.Retag, writeRetag)
	b = append(b, byte(m.Kind), bit(m.KeepTTL, writeKeepTTL)|bit(m.Absent, writeAbsent)|bit(m.Resent, writeResent)|
		bit(m.Released, writeReleased)|bit(m.Refill, writeRefill)|bit(m.ID != 0, writeHasID)|bit(more, writeHasMore)|bit(extended != 0, writeExtended))
	if extended != 0 {
		b = append(b, extended)
	}
	if m.Tracked {
		b = appendVarint(b, m.Age)
	}
	if m.Retag {
		b = appendText(b, string(m.Tags))
	}
	if m.ID != 0 {
		b = appendU64(b, m.ID)
	}
	if more {
		b = appendVarint(appendVarint(appendVarint(b, m.Grace), m.LoadTime), m.Number)
		b = appendUvarint(appendUvarint(appendUvarint(b, m.Replicas), m.Expect), m.Ticket)
	}
	return appendUvarint(appendText(appendVarint(b, m.TTL), m.Key), len(m.Value))
}

// Mutation reads a mutation.
func (r *Reader) Mutation() Mutation {
	kind, flags := Kind(r.u8()), r.u8()
	m := Mutation{
		Kind: kind, KeepTTL: flags&writeKeepTTL != 0, Absent: flags&writeAbsent != 0,
		Released: flags&writeReleased != 0, Refill: flags&writeRefill != 0, Delivery: Delivery{Resent: flags&writeResent != 0},
	}
	var extended uint8
	if flags&writeExtended != 0 {
		extended = r.u8()
	}
	if m.Tracked = extended&writeTracked != 0; m.Tracked {
		m.Age = max(r.duration(), 0)
	}
	if m.Retag = extended&writeRetag != 0; m.Retag {
		m.Tags = r.tags()
	}
	if flags&writeHasID != 0 {
		m.ID = r.u64()
	}
	if flags&writeHasMore != 0 {
		m.Grace, m.LoadTime, m.Number = max(r.duration(), 0), max(r.duration(), 0), r.varint()
		m.Replicas, m.Expect, m.Ticket = r.replicas(), r.uvarint(), r.uvarint()
	}
	if m.TTL, m.Key, m.Value = r.duration(), r.key(), r.value(); kind >= kinds {
		r.fail()
	}
	return m
}

// Result is the outcome of a [Mutation].
type Result struct {
	Status Status
	// Number is the sum of an Add, or the version of a value whose Refill was granted.
	// For an AcquireLoad it is how long to wait before loading, or if Refused the
	// token that holds the lease. For a Fill with tags it is 1 if its load was still
	// current, and for a Renew the time that the version Expect now has left.
	Number int64
}

// Append encodes res.
func (res Result) Append(b []byte) []byte {
	return appendVarint(append(b, byte(res.Status)), res.Number)
}

// Result reads a result.
func (r *Reader) Result() Result { return Result{r.Status(), r.varint()} }
