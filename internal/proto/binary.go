package proto

import (
	"encoding/binary"
	"time"
	"unsafe"

	"github.com/shoalcache/shoal/internal/slot"
)

// Reader takes fields off the front of a message. After the first field that is
// short or out of range it is bad, and every field reads as zero.
//
// Strings point into the message. Whoever keeps one beyond the life of the
// message's buffer must clone it.
type Reader struct {
	rest []byte
	bad  bool
}

// NewReader returns a reader of message.
func NewReader(message []byte) Reader { return Reader{rest: message} }

// More reports whether anything is left to read.
func (r *Reader) More() bool { return len(r.rest) > 0 }

// Bad reports whether a field was short or out of range.
func (r *Reader) Bad() bool { return r.bad }

// Rest returns what is left to read.
func (r *Reader) Rest() []byte { return r.rest }

// Status reads a status.
func (r *Reader) Status() Status { return Status(r.u8()) }

// Range reads the id of a range.
func (r *Reader) Range() slot.Range { return slot.Range(r.upTo(slot.Ranges - 1)) }

func (r *Reader) fail() { r.rest, r.bad = nil, true }

func (r *Reader) u8() uint8 {
	if len(r.rest) == 0 {
		r.fail()
		return 0
	}
	v := r.rest[0]
	r.rest = r.rest[1:]
	return v
}

func (r *Reader) u64() uint64 {
	if len(r.rest) < 8 {
		r.fail()
		return 0
	}
	v := binary.LittleEndian.Uint64(r.rest)
	r.rest = r.rest[8:]
	return v
}

func (r *Reader) uvarint() uint64 {
	v, n := binary.Uvarint(r.rest)
	if n <= 0 {
		r.fail()
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

func (r *Reader) varint() int64 {
	v := r.uvarint()
	return int64(v>>1) ^ -int64(v&1)
}

func (r *Reader) duration() time.Duration { return time.Duration(r.varint()) }

// upTo reads a number that may not exceed limit.
func (r *Reader) upTo(limit int) int {
	v := r.uvarint()
	if v > uint64(limit) {
		r.fail()
		return 0
	}
	return int(v)
}

func (r *Reader) text(limit int) string {
	n := r.upTo(limit)
	if n > len(r.rest) {
		r.fail()
		return ""
	}
	s := View(r.rest[:n])
	r.rest = r.rest[n:]
	return s
}

func (r *Reader) key() string   { return r.text(MaxKey) }
func (r *Reader) value() string { return r.text(MaxValue) }

// View returns b as a string without copying it. b must not change while the
// string is in use.
func View(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// AppendRange encodes the id of a range.
func AppendRange(b []byte, id slot.Range) []byte { return appendUvarint(b, id) }

func appendU64(b []byte, v uint64) []byte { return binary.LittleEndian.AppendUint64(b, v) }

func appendUvarint[T ~int | ~uint16 | ~uint64](b []byte, v T) []byte {
	return binary.AppendUvarint(b, uint64(v))
}

func appendVarint[T ~int64](b []byte, v T) []byte { return binary.AppendVarint(b, int64(v)) }

func appendText(b []byte, s string) []byte { return append(appendUvarint(b, len(s)), s...) }

// bit returns flag if set is true, and else zero.
func bit(set bool, flag uint8) uint8 {
	if set {
		return flag
	}
	return 0
}
