package codec

import (
	"encoding/binary"
	"math"
	"time"
	"unsafe"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// Extension types. They are part of the stored format.
const (
	extTime   = 0xff // msgpack's timestamp
	extBinary = 1    // the output of MarshalBinary
	extGob    = 2    // the output of GobEncode
	extText   = 3    // the output of MarshalText
)

// A marked value is an array of two: a one-byte extension, then the value.
const (
	// markType and a byte that indexes dynamicTypes go before a value in an
	// interface whose Go type msgpack cannot tell.
	markType = "\x92\xd4\x04"
	// markPointer goes before a nil that a pointer points to, which would
	// otherwise read as a nil pointer.
	markPointer = "\x92\xd4\x05\x00"
	// markSealed goes before what a type's own methods cannot store as one plain
	// value: see seal.go. Its extension is empty, which guard refuses, so a release
	// that does not know the mark never hands it to a method.
	markSealed = "\x92\xc7\x00\x06"
)

func appendUint(b []byte, n uint64) []byte {
	switch {
	case n <= math.MaxInt8:
		return append(b, byte(n))
	case n <= math.MaxUint8:
		return append(b, msgpcode.Uint8, byte(n))
	case n <= math.MaxUint16:
		return binary.BigEndian.AppendUint16(append(b, msgpcode.Uint16), uint16(n))
	case n <= math.MaxUint32:
		return binary.BigEndian.AppendUint32(append(b, msgpcode.Uint32), uint32(n))
	}
	return binary.BigEndian.AppendUint64(append(b, msgpcode.Uint64), n)
}

func appendInt(b []byte, n int64) []byte {
	switch {
	case n >= 0:
		return appendUint(b, uint64(n))
	case n >= -32:
		return append(b, byte(n))
	case n >= math.MinInt8:
		return append(b, msgpcode.Int8, byte(n))
	case n >= math.MinInt16:
		return binary.BigEndian.AppendUint16(append(b, msgpcode.Int16), uint16(n))
	case n >= math.MinInt32:
		return binary.BigEndian.AppendUint32(append(b, msgpcode.Int32), uint32(n))
	}
	return binary.BigEndian.AppendUint64(append(b, msgpcode.Int64), uint64(n))
}

// widen rewrites b[start:] in two bytes if it is a one-byte integer. Strings are
// stored as they are, so otherwise the text "7" would read as the number 55.
func widen(b []byte, start int) []byte {
	if len(b) == start+1 && msgpcode.IsFixedNum(b[start]) {
		return append(b[:start], msgpcode.Int8, b[start])
	}
	return b
}

// appendScalar appends the bool or number at p.
func appendScalar(b []byte, pl *plan, p unsafe.Pointer) []byte {
	var bits uint64
	switch pl.size {
	case 1:
		bits = uint64(*(*uint8)(p))
	case 2:
		bits = uint64(*(*uint16)(p))
	case 4:
		bits = uint64(*(*uint32)(p))
	default:
		bits = *(*uint64)(p)
	}
	switch {
	case pl.form == formInt:
		unused := 64 - 8*pl.size
		return appendInt(b, int64(bits<<unused)>>unused)
	case pl.form == formUint:
		return appendUint(b, bits)
	case pl.form == formBool:
		return append(b, msgpcode.False+byte(bits))
	case pl.size == 4:
		return binary.BigEndian.AppendUint32(append(b, msgpcode.Float), uint32(bits))
	}
	return binary.BigEndian.AppendUint64(append(b, msgpcode.Double), bits)
}

// appendLength appends n in 16 bits after code16, or in 32 after the next code.
func appendLength(b []byte, code16 byte, n int) []byte {
	if n <= math.MaxUint16 {
		return binary.BigEndian.AppendUint16(append(b, code16), uint16(n))
	}
	return binary.BigEndian.AppendUint32(append(b, code16+1), uint32(n))
}

// appendSize appends the length of a string, binary or extension, whose codes
// for 8, 16 and 32 bits follow each other.
func appendSize(b []byte, code8 byte, n int) []byte {
	if n <= math.MaxUint8 {
		return append(b, code8, byte(n))
	}
	return appendLength(b, code8+1, n)
}

func appendArrayHeader(b []byte, n int) []byte {
	if n < 16 {
		return append(b, msgpcode.FixedArrayLow|byte(n))
	}
	return appendLength(b, msgpcode.Array16, n)
}

func appendMapHeader(b []byte, n int) []byte {
	if n < 16 {
		return append(b, msgpcode.FixedMapLow|byte(n))
	}
	return appendLength(b, msgpcode.Map16, n)
}

func appendString(b []byte, s string) []byte {
	if len(s) < 32 {
		return append(append(b, msgpcode.FixedStrLow|byte(len(s))), s...)
	}
	return append(appendSize(b, msgpcode.Str8, len(s)), s...)
}

func appendExtension(b []byte, ext byte, payload []byte) []byte {
	return append(append(appendSize(b, msgpcode.Ext8, len(payload)), ext), payload...)
}

func appendTime(b []byte, t time.Time) []byte {
	sec, nsec := uint64(t.Unix()), uint64(t.Nanosecond())
	switch {
	case sec>>34 != 0:
		return appendLongTime(b, t)
	case nsec == 0 && sec>>32 == 0:
		return binary.BigEndian.AppendUint32(append(b, msgpcode.FixExt4, extTime), uint32(sec))
	}
	return binary.BigEndian.AppendUint64(append(b, msgpcode.FixExt8, extTime), nsec<<34|sec)
}

func appendLongTime(b []byte, t time.Time) []byte {
	b = binary.BigEndian.AppendUint32(append(b, msgpcode.Ext8, 12, extTime), uint32(t.Nanosecond()))
	return binary.BigEndian.AppendUint64(b, uint64(t.Unix()))
}
