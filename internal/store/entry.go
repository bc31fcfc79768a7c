package store

import (
	"encoding/binary"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/eviction"
)

// The longest key and value that an entry can hold. Callers check lengths first.
const (
	MaxKeyLen   = 1<<16 - 1
	MaxValueLen = 1<<26 - 1
)

// Attrs is what an entry holds besides its key and value.
type Attrs struct {
	Deadline clock.Time    // fresh until then; 0: never expires
	Grace    time.Duration // kept this long past Deadline
	LoadTime time.Duration // how long the value took to load
	Absent   bool          // a remembered miss
	Tags     Tags
	Origin   string // which writes made it, if it is mirrored between regions; under 64 KiB
}

// Entry is a key with its value. Only its marks, its policy word, its decoded
// form and its deadline change once it is in a store. It may be in one place at a time.
//
// Any change to a part may move its other entries: the store makes a copy, and
// leaves the original as it was for whoever holds it. So compare entries with
// [Entry.Same], and change marks or a deadline only on one that has been looked up
// since the last such change.
//
// An Entry is the head of more bytes, so it must not be copied. It starts out
// [loose] or as a [box]. For the third layout see packed.go.
type Entry struct {
	deadline int64 // atomic: a clock.Time, and isPacked
	word     eviction.Word
	keyMarks uint32 // atomic: marks in the high half, the key's length in the low
}

// loose is the layout of an entry that is one allocation. It has no pointers, so the
// collector never scans it:
//
//	header (28 bytes) | key | value | Grace and LoadTime, if either is set
//	| the tags' length and number, the origin's length, the tags and the origin, if it has either
type loose struct {
	Entry
	version uint64
	shape   uint32  // flags and the value's length
	text    [4]byte // where the key starts
}

// The flags in loose.shape.
const (
	isAbsent = (MaxValueLen + 1) << iota
	hasTrailer
	isBoxed
	keyInBody // boxed, with a key too long for the box
	hasTags   // or an origin
	isTree    // see tree.go

	// extras is the flags of what version 1 of the wire and the disk cannot express.
	extras = hasTags | isTree
)

const (
	headerLen   = int(unsafe.Offsetof(loose{}.text))
	trailerLen  = 16
	tagsHeadLen = 8
)

// box is the layout of an entry with room for a decoded form. It fills one
// cache line and repeats a short key, so that a hit need not touch the body.
type box struct {
	loose
	_       [boxKeyLen - len(loose{}.text)]byte
	body    *body
	decoded unsafe.Pointer // atomic
}

const boxKeyLen = 20

// body heads the pointer-free part of a boxed entry. Key, value and trailer follow.
type body struct {
	charged int64 // for the decoded form; guarded by table.decodedMu
	part    Part  // set by Put
	text    [6]byte
}

const bodyHeaderLen = int(unsafe.Offsetof(body{}.text))

// NewEntry copies key and value into a new entry. A boxed entry has room for
// a decoded form of the value: see [Store.Attach].
func NewEntry(key, value string, a Attrs, boxed bool) *Entry { return a.NewEntry(key, value, boxed) }

// NewEntry is the function of that name, without a copy of a.
func (a *Attrs) NewEntry(key, value string, boxed bool) *Entry {
	if len(key) > MaxKeyLen || len(value) > MaxValueLen {
		panic("store: key or value length was not checked")
	}
	shape, n := uint32(len(value)), len(key)+len(value)
	if a.Absent {
		shape |= isAbsent
	}
	if a.Grace != 0 || a.LoadTime != 0 {
		shape |= hasTrailer
		n += trailerLen
	}
	if a.Tags != "" || a.Origin != "" {
		shape |= hasTags
		n += tagsHeadLen + len(a.Tags) + len(a.Origin)
	}

	var e *loose
	var text []byte
	if boxed {
		mem := make([]byte, max(bodyHeaderLen+n, int(unsafe.Sizeof(body{}))))
		b := &box{body: (*body)(unsafe.Pointer(unsafe.SliceData(mem)))}
		e, text = &b.loose, mem[bodyHeaderLen:]
		shape |= isBoxed
		if len(key) <= boxKeyLen {
			copy(unsafe.Slice(&e.text[0], boxKeyLen), key)
		} else {
			shape |= keyInBody
		}
	} else {
		mem := make([]byte, max(headerLen+n, int(unsafe.Sizeof(loose{}))))
		e, text = (*loose)(unsafe.Pointer(unsafe.SliceData(mem))), mem[headerLen:]
	}
	if e.deadline, e.shape = int64(a.Deadline), shape; a.Deadline < 0 {
		e.deadline = 1 // as long past, without the sign of isPacked
	}
	e.keyMarks = uint32(len(key)) // an atomic store would wait for the new memory
	text = text[copy(text, key):]
	text = text[copy(text, value):]
	if shape&hasTrailer != 0 {
		binary.LittleEndian.PutUint64(text, uint64(a.Grace))
		binary.LittleEndian.PutUint64(text[8:], uint64(a.LoadTime))
		text = text[trailerLen:]
	}
	if shape&hasTags != 0 {
		count, _, _ := a.Tags.Measure()
		binary.LittleEndian.PutUint32(text, uint32(len(a.Tags)))
		binary.LittleEndian.PutUint16(text[4:], uint16(count))
		binary.LittleEndian.PutUint16(text[6:], uint16(len(a.Origin)))
		copy(text[tagsHeadLen+len(a.Tags):], a.Origin)
		copy(text[tagsHeadLen:], a.Tags)
	}
	return &e.Entry
}

func (e *Entry) loose() *loose { return (*loose)(unsafe.Pointer(e)) }
func (e *Entry) box() *box     { return (*box)(unsafe.Pointer(e)) }
func (e *Entry) boxed() bool   { return e.has(isBoxed) }
func (e *Entry) valueLen() int { return int(e.shape() & MaxValueLen) }

// lengths returns the low half of keyMarks.
func (e *Entry) lengths() uint32 { return atomic.LoadUint32(&e.keyMarks) & 0xffff }

// has reports whether e has one of some flags, other than hasTrailer.
func (e *Entry) has(flags uint32) bool { return !e.packed() && e.loose().shape&flags != 0 }

// shape returns the flags and the value's length.
func (e *Entry) shape() uint32 {
	if e.packed() {
		return packedShape(e.lengths())
	}
	return e.loose().shape
}

func (e *Entry) keyLen() int {
	if e.packed() {
		return int(e.lengths() & maxPackedKey)
	}
	return int(e.lengths())
}

// at returns the address of byte i of key, value and what follows. The byte must
// exist: a pointer past the end would point into another object.
func (e *Entry) at(i int) *byte {
	if e.packed() {
		return (*byte)(unsafe.Add(unsafe.Pointer(e), packedHeaderLen+i))
	}
	return e.loose().at(i)
}

func (e *loose) at(i int) *byte {
	text := unsafe.Pointer(&e.text)
	if e.shape&isBoxed != 0 {
		text = unsafe.Pointer(&(*box)(unsafe.Pointer(e)).body.text)
	}
	return (*byte)(unsafe.Add(text, i))
}

// Key returns the key without copying it. The string keeps the entry alive.
func (e *Entry) Key() string {
	if e.packed() {
		return e.packedKey()
	}
	return e.loose().key()
}

func (e *loose) key() string {
	text := &e.text[0]
	if e.shape&keyInBody != 0 {
		text = &(*box)(unsafe.Pointer(e)).body.text[0]
	}
	return unsafe.String(text, e.lengths())
}

// Value returns the value without copying it. The string keeps the entry alive, and
// with a packed one the rest of its chunk.
func (e *Entry) Value() string {
	if e.packed() {
		return e.packedValue()
	}
	l := e.loose()
	if l.shape&MaxValueLen == 0 {
		return ""
	}
	return unsafe.String(l.at(int(e.lengths())), l.shape&MaxValueLen)
}

// Same reports whether e and o, which may be nil, are one entry of a part, even if
// it has been moved.
func (e *Entry) Same(o *Entry) bool {
	return e == o || e != nil && o != nil && e.Version() == o.Version() && e.packable() && o.packable() && e.Key() == o.Key() && e.Value() == o.Value()
}

// Attrs returns the entry's attributes.
func (e *Entry) Attrs() Attrs {
	a := Attrs{Deadline: e.Deadline(), Absent: e.has(isAbsent), Tags: e.Tags(), Origin: e.Origin()}
	if e.shape()&hasTrailer != 0 {
		trailer := unsafe.Slice(e.at(e.keyLen()+e.valueLen()), trailerLen)
		a.Grace = time.Duration(binary.LittleEndian.Uint64(trailer))
		a.LoadTime = time.Duration(binary.LittleEndian.Uint64(trailer[8:]))
	}
	return a
}

// Extended reports whether the entry holds more than a node of version 1 can.
func (e *Entry) Extended() bool { return e.has(extras) }

// Tags returns the entry's tags without copying them.
func (e *Entry) Tags() (tags Tags) {
	if e.has(hasTags) {
		tags, _, _ = e.tags()
	}
	return tags
}

// Origin returns that one of the entry's Attrs, without copying it.
func (e *Entry) Origin() (origin string) {
	if e.has(hasTags) {
		_, _, origin = e.tags()
	}
	return origin
}

// SetOrigin overwrites the origin with one of the same length. Call it only on a new
// entry, before it is put.
func (e *Entry) SetOrigin(origin string) {
	old := e.Origin()
	copy(unsafe.Slice(unsafe.StringData(old), len(old)), origin)
}

// tags returns the tags, their number and the origin, of an entry that hasTags.
func (e *Entry) tags() (_ Tags, count int, origin string) {
	start := e.plainLen()
	head := unsafe.Slice(e.at(start), tagsHeadLen)
	n := int(binary.LittleEndian.Uint32(head))
	both := unsafe.String(e.at(start+tagsHeadLen), n+int(binary.LittleEndian.Uint16(head[6:])))
	return Tags(both[:n]), int(binary.LittleEndian.Uint16(head[4:])), both[n:]
}

// plainLen returns the length of key, value and trailer.
func (e *Entry) plainLen() int {
	n := e.keyLen() + e.valueLen()
	if e.shape()&hasTrailer != 0 {
		n += trailerLen
	}
	return n
}

// Deadline returns when the entry stops being fresh, or 0 if it never does.
func (e *Entry) Deadline() clock.Time { return clock.Time(atomic.LoadInt64(&e.deadline) &^ isPacked) }

// LoadTime returns that one of the entry's Attrs, which a hit cannot afford to gather.
func (e *Entry) LoadTime() time.Duration {
	if e.shape()&hasTrailer == 0 {
		return 0
	}
	return time.Duration(binary.LittleEndian.Uint64(unsafe.Slice(e.at(e.keyLen()+e.valueLen()), trailerLen)[8:]))
}

// Prolong puts the entry's deadline off, if it has an earlier one. Expiry keeps only
// lower bounds, so it need not be told. The caller holds the range's lock.
func (e *Entry) Prolong(deadline clock.Time) {
	if was := e.Deadline(); was != 0 && was < deadline {
		atomic.AddInt64(&e.deadline, int64(deadline-was))
	}
}

// Fresh reports whether the entry holds a value and its deadline is still ahead.
func (e *Entry) Fresh(now clock.Time) bool {
	deadline := e.Deadline()
	return (now < deadline || deadline == 0) && !e.has(isAbsent)
}

// Servable is Fresh, but false for a collection.
func (e *Entry) Servable(now clock.Time) bool {
	d := atomic.LoadInt64(&e.deadline)
	return uint64(d&^isPacked-1) >= uint64(now) && (d < 0 || e.loose().shape&(isAbsent|isTree) == 0) // no deadline wraps round
}

// Gone reports whether the entry's deadline and grace have both run out.
func (e *Entry) Gone(now clock.Time) bool {
	end := e.end()
	return now >= end && end != clock.Never
}

// end returns when the entry is gone.
func (e *Entry) end() clock.Time {
	deadline := e.Deadline()
	switch {
	case deadline == 0:
		return clock.Never
	case e.shape()&hasTrailer == 0:
		return deadline
	}
	return deadline.Add(max(e.Attrs().Grace, 0))
}

// Size returns the bytes that the entry takes from the budget: its allocations
// as the runtime rounds them, and its share of the indexes and the policy. A
// decoded form is charged apart. Packing does not change it: what that saves pays
// for the dead space in chunks.
func (e *Entry) Size() int64 {
	if !e.packed() && e.loose().shape <= MaxValueLen {
		return entryOverhead + allocSize(headerLen+int(e.lengths()+e.loose().shape))
	}
	n, overhead := e.plainLen(), int64(entryOverhead)
	if e.has(hasTags) {
		tags, count, origin := e.tags()
		n, overhead = n+tagsHeadLen+len(tags)+len(origin), overhead+postingSize*int64(count)
	}
	if e.boxed() {
		return overhead + allocSize(int(unsafe.Sizeof(box{}))) + allocSize(bodyHeaderLen+n) + e.Root().Size()
	}
	return overhead + allocSize(headerLen+n)
}

// sameSize is a quick test that e takes the room that old does. It may miss.
func (e *Entry) sameSize(old *Entry) bool {
	return e.shape() == old.shape() && e.keyLen() == old.keyLen() && !e.Extended()
}

// Version returns what SetVersion set.
func (e *Entry) Version() uint64 {
	if e.packed() {
		return e.packedVersion()
	}
	return e.loose().version
}

// SetVersion sets the version. Call it only on a new entry, before it is put.
func (e *Entry) SetVersion(v uint64) {
	if e.packed() {
		panic("store: the entry is not new")
	}
	e.loose().version = v
}

// Marks returns what SetMarks set. A replacing entry does not inherit marks.
func (e *Entry) Marks() uint16 { return uint16(atomic.LoadUint32(&e.keyMarks) >> 16) }

// SetMarks stores 16 bits for the caller, who holds the range's lock.
func (e *Entry) SetMarks(m uint16) { atomic.StoreUint32(&e.keyMarks, uint32(m)<<16|e.lengths()) }

// SwapMarks changes the marks if they are still old. It needs no lock.
func (e *Entry) SwapMarks(old, m uint16) {
	n := e.lengths()
	atomic.CompareAndSwapUint32(&e.keyMarks, uint32(old)<<16|n, uint32(m)<<16|n)
}

// Decoded returns the form that [Store.Attach] kept, or nil. The store may drop
// it again to make room.
func (e *Entry) Decoded() unsafe.Pointer {
	if e.packed() || e.loose().shape&(isBoxed|isTree) != isBoxed {
		return nil
	}
	return atomic.LoadPointer(&e.box().decoded)
}
