package proto

import (
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/tree"
)

// This file is what the engine knows of regions. The encodings of what crosses between
// them are in packages mirror and outbox, which only a program with a bridge links.

// Requests of a bridge, in wire 2.
const (
	// OpImport takes changes from another region to their owner.
	OpImport Op = iota + 80
	// OpRegionGreeting and OpRegionBatch travel between regions.
	OpRegionGreeting
	OpRegionBatch
)

// Mode says what a cache shares with other regions. The zero value is nothing.
type Mode uint8

// The modes.
const (
	Invalidate Mode = iota + 1
	Mirror
)

// BlankOrigin keeps room in a mirrored entry for the stamp that it gets under the range's lock.
const BlankOrigin = "\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"

// Intent is how a caller came to change a key.
type Intent uint8

// The intents.
const (
	Written   Intent = iota // stored or deleted whole
	Loaded                  // by a loader
	Retimed                 // only its deadline changes
	Counted                 // by an Add
	Spelled                 // by a Redis client's increment of an integer in decimal
	Collected               // by a request on a collection
)

// Proposal is a caller's change to a key of a bridged cache, before it is committed.
type Proposal struct {
	Key      Key
	Old, New *store.Entry // either may be nil, and Old may have expired
	// Patches lead from Old's tree to New's. They are nil if New's was made afresh.
	Patches []tree.Patch
	Number  int64 // that an Add or an increment adds
	Intent  Intent
	Mode    Mode
	Boxed   bool // the cache's entries have room for a decoded form
	Plain   bool // the range has a copy that can hold no stamp
}

// Outcome is what a bridge makes of a [Proposal], or of a change from another region.
type Outcome struct {
	Entry   *store.Entry // nil removes the key
	Patch   tree.Patch   // leads to Entry's tree from the proposal's, or else from the stored one
	Memo    string       // for the log: see [Change]
	Keep    bool         // the key stays as it is
	Retimed bool         // only its deadline changes
}

// MaxMemo bounds the memo of one change.
const MaxMemo = 8 << 20

// NoteMemo returns the form that a memo has in a note, where no change gives it a key.
// With no memo it stands for a write of that key.
func NoteMemo(key Key, memo string) string { return View(append(key.Append(nil), memo...)) }

// AppendText encodes s after its length.
func AppendText(b []byte, s string) []byte { return appendText(b, s) }

// Text reads what AppendText wrote.
func (r *Reader) Text() string { return r.text(len(r.rest)) }

// Byte reads a byte.
func (r *Reader) Byte() byte { return r.u8() }

// Uvarint reads an unsigned number.
func (r *Reader) Uvarint() uint64 { return r.uvarint() }

// Varint reads a signed number.
func (r *Reader) Varint() int64 { return r.varint() }

// Tags reads an entry's tags, which were written as a text.
func (r *Reader) Tags() store.Tags { return r.tags() }

// Fail makes the reader bad.
func (r *Reader) Fail() { r.fail() }

// ReaderOf returns a reader of a message that is held in a string.
func ReaderOf(message string) *Reader { return readerOf(message) }
