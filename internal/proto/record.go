package proto

import (
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// RecordKind says what a [Record] is.
type RecordKind uint8

// The kinds of record. The last two are found on disk only.
const (
	RecordWrite RecordKind = iota + 1 // changes that a caller asked for
	RecordEvict                       // a change that no caller asked for by key: a removal, or a renewed entry
	RecordNote                        // an event in the range's history
	RecordBegin                       // a snapshot of the range starts
	RecordEntry                       // one entry of a snapshot; Offset is its version
	RecordEnd                         // the copy is complete
	RecordDrop                        // the copy is gone
	RecordCache                       // a cache's settings
)

func (k RecordKind) hasNote() bool { return k == RecordNote || k == RecordBegin || k == RecordCache }

// Record is one step of a range's log or snapshot. Replicas and the disk receive
// the same records, whose layout is in docs/disk-format.md.
type Record struct {
	Kind     RecordKind
	Tracked  bool // it has a Receipt
	Range    slot.Range
	Offset   replicate.Offset
	ID       uint64     // of the caller's mutation, or zero
	Logged   clock.Time // on this node; it is not encoded
	First    Change     // the usual single change needs no slice
	Rest     []Change
	Note     *Note
	Receipt  Receipt
	Receipts *Receipts // of a RecordBegin
}

// Change puts Entry, or removes Key if Entry is nil.
type Change struct {
	Key   Key
	Entry *store.Entry
	// Memo says what the change means for other regions, if that is not the usual.
	// Only a bridge writes or reads it.
	Memo string
}

// Fingerprint stands for the change's key among dirty keys.
func (ch *Change) Fingerprint() replicate.Fingerprint {
	return replicate.FingerprintOf(uint64(ch.Key.Cache), ch.Key.Name)
}

// Size returns the bytes of the change's key, memo, value and tags.
func (ch *Change) Size() int {
	if ch.Entry == nil {
		return len(ch.Key.Name) + len(ch.Memo)
	}
	return len(ch.Key.Name) + len(ch.Memo) + len(ch.Entry.Value()) + len(ch.Entry.Tags())
}

// Changes yields the record's changes.
func (rec *Record) Changes(yield func(*Change) bool) {
	if rec.First.Key.Cache == 0 || !yield(&rec.First) {
		return
	}
	for i := range rec.Rest {
		if !yield(&rec.Rest[i]) {
			return
		}
	}
}

// extended reports whether version 1 of the wire and the disk cannot express the record.
func (rec *Record) extended() bool {
	for ch := range rec.Changes {
		if ch.Memo != "" || ch.Entry != nil && ch.Entry.Extended() {
			return true
		}
	}
	return false
}

// CloneKeys makes the record safe to keep: the keys of removals may point into a
// message or a caller's memory.
func (rec *Record) CloneKeys() {
	for ch := range rec.Changes {
		if ch.Entry == nil {
			ch.Key = ch.Key.Clone()
		}
	}
}

// Size returns roughly how much memory the record keeps alive.
func (rec *Record) Size() int64 {
	n := int64(160 + len(rec.Receipt.Text))
	for ch := range rec.Changes {
		n += int64(ch.Size())
	}
	return n
}

func (rec *Record) wellFormed() bool {
	switch rec.Kind {
	case RecordWrite, RecordEvict, RecordEntry:
		return rec.First.Key.Cache != 0
	case RecordBegin:
		return rec.Note.Head != nil && len(rec.Note.Head.At.History.Timelines) > 0
	case RecordCache:
		return rec.Note.Cache != nil
	case RecordNote, RecordEnd, RecordDrop:
		return true
	}
	return false
}
