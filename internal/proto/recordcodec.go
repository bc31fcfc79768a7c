package proto

import (
	"math"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// The flags in the byte of a record's kind.
const (
	recordHasID      = 1 << 7
	recordHasReceipt = 1 << 6 // in wire 2, and never on disk
	// recordExtended marks what needs version 2. To version 1 it makes an unknown kind.
	recordExtended = 1 << 5
)

// DiskVersionOf returns the oldest disk format that has the record which starts with a byte.
func DiskVersionOf(first byte) byte {
	if first&recordExtended != 0 {
		return 2
	}
	return 1
}

const (
	changePut = 1 << iota
	changeDeadline
	changeTimes // grace and load time
	changeAbsent
	changeTags   // in an extended record
	changeDelta  // likewise: the value is a [store.Delta]
	changeOrigin // likewise
	changeMemo   // likewise, and on a removal too
)

// RecordCodec encodes and decodes records. A deadline is written as itself plus
// a shift, which makes it the time left on the wire, and the wall clock on disk.
type RecordCodec struct {
	notes  *codec.Codec[Note]
	layout func(CacheID) (boxed, known bool)
	// BeforeEntry, if it is set, is told of each value that is about to be copied into an entry.
	BeforeEntry func(key Key, size int)
	wire        int // the version of the link that it encodes for, or zero for the disk
}

// NewRecordCodec returns a codec that asks layout whether it knows a cache, and
// whether that cache's entries have room for a decoded form.
func NewRecordCodec(layout func(CacheID) (boxed, known bool)) (RecordCodec, error) {
	notes, err := codec.For[Note](nil)
	return RecordCodec{notes: notes, layout: layout}, err
}

// ForWire returns a codec that encodes for a link, and leaves out what its version lacks.
func (c RecordCodec) ForWire(version int) RecordCodec {
	c.wire = version
	return c
}

// extends reports whether extended entries can be encoded. A node of version 1 is
// made no copy of a range that has one. Should it be sent one anyway, it gets a removal.
func (c RecordCodec) extends() bool { return c.wire == 0 || c.wire >= Wire2 }

// Append encodes rec.
func (c RecordCodec) Append(b []byte, rec *Record, shift int64) []byte {
	b, tail := c.AppendHead(b, rec, shift)
	return append(b, tail...)
}

// AppendHead is Append, but leaves out the last value and returns it instead.
func (c RecordCodec) AppendHead(b []byte, rec *Record, shift int64) (_ []byte, tail string) {
	receipt := (rec.Tracked || rec.Receipts != nil) && c.wire >= Wire2
	extended := c.extends() && rec.extended()
	b = append(b, byte(rec.Kind)|bit(rec.ID != 0, recordHasID)|bit(receipt, recordHasReceipt)|bit(extended, recordExtended))
	b = appendUvarint(AppendRange(b, rec.Range), rec.Offset)
	if rec.ID != 0 {
		b = appendU64(b, rec.ID)
	}
	if receipt && rec.Kind == RecordBegin {
		b = rec.Receipts.append(b)
	} else if receipt {
		b = rec.Receipt.append(b)
	}
	if rec.Kind.hasNote() {
		text, err := c.notes.Marshal(rec.Note)
		if err != nil || len(text) > MaxValue { // only a list of changes can be so long
			text, _ = c.notes.Marshal(new(rec.Note.abridged()))
		}
		return appendUvarint(b, len(text)), View(text)
	}
	if rec.First.Key.Cache == 0 {
		return append(b, 0), ""
	}
	b, tail = c.appendChange(appendUvarint(b, 1+len(rec.Rest)), &rec.First, shift)
	for i := range rec.Rest {
		b, tail = c.appendChange(append(b, tail...), &rec.Rest[i], shift)
	}
	return b, tail
}

func (c RecordCodec) appendChange(b []byte, ch *Change, shift int64) (_ []byte, value string) {
	b = append(ch.Key.Append(b), 0)
	flags := len(b) - 1
	if ch.Memo != "" && c.extends() {
		b[flags] = changeMemo
		b = appendText(b, ch.Memo)
	}
	if ch.Entry == nil || ch.Entry.Extended() && !c.extends() {
		return b, ""
	}
	a := ch.Entry.Attrs()
	times := a.Grace != 0 || a.LoadTime != 0
	b[flags] |= changePut | bit(a.Deadline != 0, changeDeadline) | bit(times, changeTimes) | bit(a.Absent, changeAbsent) |
		bit(a.Tags != "", changeTags) | bit(ch.Entry.IsTree(), changeDelta) | bit(a.Origin != "", changeOrigin)
	if a.Deadline != 0 {
		b = appendVarint(b, saturatingAdd(int64(a.Deadline), shift))
	}
	if times {
		b = appendVarint(appendVarint(b, a.Grace), a.LoadTime)
	}
	if a.Tags != "" {
		b = appendText(b, string(a.Tags))
	}
	if a.Origin != "" {
		b = appendText(b, a.Origin)
	}
	value = ch.Entry.Value()
	return appendUvarint(b, len(value)), value
}

// Read decodes the next record into rec, making entries of its values. The keys
// of removals point into the reader's buffer.
func (c RecordCodec) Read(in *Reader, rec *Record, shift int64) error {
	kind := in.u8()
	*rec = Record{Kind: RecordKind(kind &^ (recordHasID | recordHasReceipt | recordExtended)), Range: in.Range(), Offset: replicate.Offset(in.uvarint())}
	if kind&recordHasID != 0 {
		rec.ID = in.u64()
	}
	if receipt := kind&recordHasReceipt != 0; receipt && rec.Kind == RecordBegin {
		rec.Receipts = in.receipts()
	} else if receipt {
		rec.Tracked, rec.Receipt = true, in.receipt()
	}
	if rec.Kind.hasNote() {
		n, err := c.notes.Decode(in.value())
		if rec.Note = &n; err != nil {
			in.fail()
		}
	} else {
		for i, n := 0, in.upTo(len(in.rest)); i < n && !in.bad; i++ {
			if ch := c.readChange(in, shift); i == 0 {
				rec.First = ch
			} else {
				rec.Rest = append(rec.Rest, ch)
			}
		}
	}
	if in.bad || !rec.wellFormed() || rec.extended() != (kind&recordExtended != 0) {
		return ErrMalformed
	}
	return nil
}

func (c RecordCodec) readChange(in *Reader, shift int64) Change {
	ch, flags := Change{Key: in.Key()}, in.u8()
	boxed, known := c.layout(ch.Key.Cache)
	if !known {
		in.fail()
	}
	if flags&changeMemo != 0 {
		ch.Memo = strings.Clone(in.value())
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
	if flags&changeTags != 0 {
		a.Tags = in.tags()
	}
	if flags&changeOrigin != 0 {
		a.Origin = in.text(math.MaxUint16)
	}
	if flags&changeDelta != 0 {
		encoded := in.text(store.MaxValueLen)
		if _, ok := store.ParseDelta(encoded); !ok {
			in.fail()
			return ch
		}
		ch.Entry = store.NewDelta(ch.Key.Name, encoded, a)
		ch.Key.Name = ch.Entry.Key()
	} else if value := in.value(); !in.bad {
		if c.BeforeEntry != nil {
			c.BeforeEntry(ch.Key, len(value))
		}
		ch.Entry = store.NewEntry(ch.Key.Name, value, a, boxed)
		ch.Key.Name = ch.Entry.Key()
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
