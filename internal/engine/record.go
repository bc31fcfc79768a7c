package engine

import (
	"math"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// Replicas and the disk receive the same records. docs/disk-format.md gives
// their layout, which includes the field names of note and of the types in it.

type recordKind uint8

const (
	kindWrite recordKind = iota + 1 // changes that a caller asked for
	kindEvict                       // a removal that no caller asked for by key
	kindNote                        // an event in the range's history
	kindBegin                       // a snapshot of the range starts
	kindEntry                       // one entry of a snapshot; offset is its version
	kindEnd                         // the copy is complete
	kindDrop                        // the copy is gone; on disk only
	kindCache                       // a cache's settings; on disk only
)

func (k recordKind) hasNote() bool { return k == kindNote || k == kindBegin || k == kindCache }

// record is one step of a range's log or snapshot.
type record struct {
	kind   recordKind
	span   slot.Range
	offset replicate.Offset
	id     uint64     // of the caller's request, or zero
	at     clock.Time // when it was logged here
	first  change     // the usual single change needs no slice
	rest   []change
	note   *note
}

// change puts entry, or removes key if entry is nil.
type change struct {
	cache *Cache
	key   string
	entry *store.Entry
}

// note is the content of the rare records.
type note struct {
	Line    *lineage.Timeline      // a new line begins
	Mark    *replicate.Mark    // a copy fell out of reach
	Changed *replicate.Changes // a merge made these keys misses
	UpTo    replicate.Offset   // but for entries newer than this, if it is set
	Cut     *prefixCut         // a prefix was deleted
	Head    *head
	Cache   *Settings
}

// abridged returns n with "everything" in place of each list of changes.
func (n note) abridged() note {
	all := replicate.Changes{All: true}
	if n.Changed != nil {
		n.Changed = &all
	}
	if n.Mark != nil {
		n.Mark = &replicate.Mark{From: n.Mark.From, Changes: all}
	}
	if n.Head != nil {
		h := *n.Head
		h.Marks = make([]replicate.Mark, len(h.Marks))
		for i, m := range n.Head.Marks {
			h.Marks[i] = replicate.Mark{From: m.From, Changes: all}
		}
		n.Head = &h
	}
	return n
}

// prefixCut removes the entries with a prefix that are older than Below.
type prefixCut struct {
	Prefix replicate.Prefix
	Below  replicate.Offset
}

// head is all of a copy but its entries.
type head struct {
	At        lineage.Position
	Marks     []replicate.Mark
	Idle, Age time.Duration
}

// changes yields the record's changes.
func (rec *record) changes(yield func(*change) bool) {
	if rec.first.cache == nil || !yield(&rec.first) {
		return
	}
	for i := range rec.rest {
		if !yield(&rec.rest[i]) {
			return
		}
	}
}

// size returns roughly how much memory the record keeps alive.
func (rec *record) size() int64 {
	n := int64(128)
	for ch := range rec.changes {
		if n += int64(len(ch.key)); ch.entry != nil {
			n += int64(len(ch.entry.Value()))
		}
	}
	return n
}

const (
	recordHasID = 1 << 7 // in the kind's byte

	changePut = 1 << (iota - 1)
	changeDeadline
	changeTimes // grace and load time
	changeAbsent
)

// appendRecord encodes rec. A deadline is written as itself plus shift: the
// time left on the wire, and the wall clock on disk.
func (e *Engine) appendRecord(b []byte, rec *record, shift int64) []byte {
	b, tail := e.appendRecordHead(b, rec, shift)
	return append(b, tail...)
}

// appendRecordHead leaves out the last value, and returns it instead.
func (e *Engine) appendRecordHead(b []byte, rec *record, shift int64) (_ []byte, tail string) {
	b = append(b, byte(rec.kind)|bit(rec.id != 0, recordHasID))
	b = appendUvarint(appendUvarint(b, rec.span), rec.offset)
	if rec.id != 0 {
		b = appendU64(b, rec.id)
	}
	if rec.kind.hasNote() {
		text, err := e.notes.Append(nil, *rec.note)
		if err != nil || len(text) > maxValue { // only a list of changes can be so long
			text, _ = e.notes.Append(nil, rec.note.abridged())
		}
		return appendUvarint(b, len(text)), View(text)
	}
	if rec.first.cache == nil {
		return append(b, 0), ""
	}
	b, tail = appendChange(appendUvarint(b, 1+len(rec.rest)), &rec.first, shift)
	for i := range rec.rest {
		b, tail = appendChange(append(b, tail...), &rec.rest[i], shift)
	}
	return b, tail
}

func appendChange(b []byte, ch *change, shift int64) (_ []byte, value string) {
	b = appendText(appendU64(b, uint64(ch.cache.id)), ch.key)
	if ch.entry == nil {
		return append(b, 0), ""
	}
	a := ch.entry.Attrs()
	times := a.Grace != 0 || a.LoadTime != 0
	b = append(b, changePut|bit(a.Deadline != 0, changeDeadline)|bit(times, changeTimes)|bit(a.Absent, changeAbsent))
	if a.Deadline != 0 {
		b = appendVarint(b, saturatingAdd(int64(a.Deadline), shift))
	}
	if times {
		b = appendVarint(appendVarint(b, a.Grace), a.LoadTime)
	}
	value = ch.entry.Value()
	return appendUvarint(b, len(value)), value
}

// readRecord decodes the next record into rec, making entries of its values.
// The keys of removals point into the reader's buffer.
func (e *Engine) readRecord(in *reader, rec *record, shift int64) error {
	kind := in.u8()
	*rec = record{kind: recordKind(kind &^ recordHasID), span: in.rangeID(), offset: replicate.Offset(in.uvarint())}
	if kind&recordHasID != 0 {
		rec.id = in.u64()
	}
	if rec.kind.hasNote() {
		n, err := e.notes.Decode(in.value())
		if rec.note = &n; err != nil {
			in.fail()
		}
	} else {
		for i, n := 0, in.upTo(len(in.rest)); i < n && !in.bad; i++ {
			if ch := e.readChange(in, shift); i == 0 {
				rec.first = ch
			} else {
				rec.rest = append(rec.rest, ch)
			}
		}
	}
	if in.bad || !rec.wellFormed() {
		return errMalformed
	}
	return nil
}

func (rec *record) wellFormed() bool {
	switch rec.kind {
	case kindWrite, kindEvict, kindEntry:
		return rec.first.cache != nil
	case kindBegin:
		return rec.note.Head != nil && len(rec.note.Head.At.History.Timelines) > 0
	case kindCache:
		return rec.note.Cache != nil
	case kindNote, kindEnd, kindDrop:
		return true
	}
	return false
}

func (e *Engine) readChange(in *reader, shift int64) change {
	ch := change{cache: e.cache(cacheID(in.u64())), key: in.key()}
	flags := in.u8()
	if ch.cache == nil {
		in.fail()
	}
	if flags&changePut == 0 || in.bad {
		return ch
	}
	a := store.Attrs{Absent: flags&changeAbsent != 0}
	var deadline int64
	if flags&changeDeadline != 0 {
		deadline = saturatingAdd(in.varint(), -shift)
		a.Deadline = clock.Time(max(deadline, 1))
	}
	if flags&changeTimes != 0 {
		a.Grace, a.LoadTime = max(in.duration(), 0), max(in.duration(), 0)
		// A deadline from before this clock began has used up some of its grace.
		a.Grace = time.Duration(max(saturatingAdd(int64(a.Grace), min(deadline, 0)), 0))
	}
	if value := in.value(); !in.bad {
		ch.entry = ch.cache.newEntry(ch.key, value, a)
		ch.key = ch.entry.Key()
	}
	return ch
}

func saturatingAdd(a, b int64) int64 {
	switch sum := a + b; {
	case b > 0 && sum < a:
		return math.MaxInt64
	case b < 0 && sum > a:
		return math.MinInt64
	default:
		return sum
	}
}
