package proto

import "time"

// A request of OpRead is a cache's id, then a [Read] for each key. The reply has
// a status for each, or for as many as fit, and after each OK an [Item].

// ReadMode says what a read needs.
type ReadMode uint8

// The flags of a ReadMode.
const (
	ReadToLoad    ReadMode = 1 << iota // also a value past its TTL, and time left over for a loader
	ReadNoValue                        // only the item's other fields
	ReadLease                          // a lease, for a near copy
	ReadOwner                          // the owner's answer, and no near copy
	ReadUncounted                      // the caller counts the read, once it has decoded the value; an owner ignores this
)

// Read asks for one key.
type Read struct {
	Mode ReadMode
	Key  string
}

// Append encodes q.
func (q Read) Append(b []byte) []byte { return appendText(append(b, byte(q.Mode)), q.Key) }

// Read reads a request for one key.
func (r *Reader) Read() Read { return Read{ReadMode(r.u8()), r.key()} }

// Item is what a key holds.
type Item struct {
	Value    string
	Version  uint64        // zero if nothing is there
	Left     time.Duration // zero: never expires; negative: past its TTL, within StaleFor
	LoadTime time.Duration
	Absent   bool // a remembered miss
	Tree     bool // a collection, which has no Value; it needs wire 2
	Leased   bool // the receiver may keep it as a near copy
}

// Hit reports whether the item is a value that has not expired.
func (it *Item) Hit() bool { return it.Version != 0 && it.Left >= 0 && !it.Absent }

const (
	itemAbsent = 1 << iota
	itemLeased
	itemTree
)

// AppendHead encodes it up to its value, which must follow.
func (it *Item) AppendHead(b []byte) []byte {
	b = append(b, bit(it.Absent, itemAbsent)|bit(it.Leased, itemLeased)|bit(it.Tree, itemTree))
	b = appendVarint(appendVarint(appendUvarint(b, it.Version), it.Left), it.LoadTime)
	return appendUvarint(b, len(it.Value))
}

// Item reads an item.
func (r *Reader) Item() Item {
	flags := r.u8()
	return Item{
		Absent: flags&itemAbsent != 0, Leased: flags&itemLeased != 0, Tree: flags&itemTree != 0,
		Version: r.uvarint(), Left: r.duration(), LoadTime: r.duration(), Value: r.value(),
	}
}
