package store

import (
	"encoding/binary"
	"math"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"github.com/shoalcache/shoal/internal/eviction"
)

// A packed entry is a copy of a small plain one, which lies among others in a chunk:
//
//	Entry (16 bytes) | key | value | Grace and LoadTime, if either is set
//	| the version's epoch and counter, as uvarints | padding to a multiple of 8
//
// The low half of its keyMarks has the key's length, the value's, and whether it has a trailer.
const (
	isPacked = math.MinInt64 // in Entry.deadline

	packedKeyBits  = 7
	maxPackedKey   = 1<<packedKeyBits - 1
	maxPackedValue = 1<<8 - 1
	packedTrailer  = 1 << 15

	packedHeaderLen = int(unsafe.Sizeof(Entry{}))
	packedAlign     = 8
	counterBits     = 40 // of a version; any number would be correct
)

func (e *Entry) packed() bool { return atomic.LoadInt64(&e.deadline) < 0 }

// packable reports whether e is packed or could be.
func (e *Entry) packable() bool {
	return e.packed() || e.loose().shape&^hasTrailer <= maxPackedValue && e.lengths() <= maxPackedKey
}

func packedShape(lengths uint32) uint32 {
	return lengths>>packedKeyBits&maxPackedValue | lengths/packedTrailer*hasTrailer
}

func (e *Entry) packedKey() string {
	return unsafe.String((*byte)(unsafe.Add(unsafe.Pointer(e), packedHeaderLen)), e.lengths()&maxPackedKey)
}

func (e *Entry) packedValue() string {
	n := e.lengths()
	return unsafe.String((*byte)(unsafe.Add(unsafe.Pointer(e), packedHeaderLen+int(n&maxPackedKey))), n>>packedKeyBits&maxPackedValue)
}

func (e *Entry) packedVersion() uint64 {
	epoch, next := e.uvarint(e.plainLen())
	counter, _ := e.uvarint(next)
	return epoch<<counterBits | counter
}

// uvarint decodes the number at byte i, and returns where it ends.
func (e *Entry) uvarint(i int) (n uint64, end int) {
	for shift := 0; ; shift += 7 {
		b := *e.at(i)
		if n, i = n|uint64(b&0x7f)<<shift, i+1; b < 0x80 {
			return n, i
		}
	}
}

// packedLen returns the bytes that a packable entry takes in a chunk.
func (e *Entry) packedLen() int {
	width := func(n uint64) int { return (bits.Len64(n|1) + 6) / 7 }
	v := e.Version()
	n := packedHeaderLen + e.plainLen() + width(v>>counterBits) + width(v&(1<<counterBits-1))
	return (n + packedAlign - 1) &^ (packedAlign - 1)
}

// packInto moves a packable entry to mem, which is packedLen long.
func (e *Entry) packInto(mem []byte) {
	to, keyMarks := (*Entry)(unsafe.Pointer(&mem[0])), atomic.LoadUint32(&e.keyMarks)
	if text := mem[packedHeaderLen:]; e.packed() {
		copy(text, unsafe.Slice(e.at(0), len(text)))
	} else {
		l := e.loose()
		keyMarks |= l.shape&MaxValueLen<<packedKeyBits | l.shape/hasTrailer*packedTrailer
		text = text[copy(text, unsafe.Slice(l.at(0), e.plainLen())):]
		text = text[binary.PutUvarint(text, l.version>>counterBits):]
		binary.PutUvarint(text, l.version&(1<<counterBits-1))
	}
	to.deadline, to.keyMarks = int64(e.Deadline())|isPacked, keyMarks
	eviction.Move(&to.word, &e.word)
}

// unpacked returns e, which it first moves to an allocation of its own if it is packed.
func (e *Entry) unpacked() *Entry {
	if !e.packed() {
		return e
	}
	to := NewEntry(e.Key(), e.Value(), e.Attrs(), false)
	to.SetVersion(e.Version())
	to.SetMarks(e.Marks())
	eviction.Move(&to.word, &e.word)
	return to
}
