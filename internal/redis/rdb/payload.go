package rdb

import (
	"encoding/binary"
	"errors"
	"math"
	"time"

	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
)

// A payload is a type and a value, or some libraries, as in a file. It ends with the
// format's version in 2 bytes, and a checksum.
const footerLen = 2 + 8

// ErrFooter reports a payload whose version or checksum is wrong. Any other fault in
// one is a [*FormatError].
var ErrFooter = errors.New("the payload's version or checksum is wrong")

func (e *encoder) seal() string {
	e.b = binary.LittleEndian.AppendUint16(e.b, writtenVersion)
	return view(binary.LittleEndian.AppendUint64(e.b, checksum(0, e.b)))
}

// open checks the footer. The decoder builds no more than about limit bytes.
func open(payload string, limit int64) (*decoder, error) {
	end := len(payload) - footerLen
	if end < 0 {
		return nil, ErrFooter
	}
	version := int(unsigned(payload[end : end+2]))
	if version != 0 && !knownVersion(version) || unsigned(payload[end+2:]) != checksum(0, bytesOf(payload[:end+2])) {
		return nil, ErrFooter
	}
	in := input{window: bytesOf(payload[:end]), longest: uint64(limit)}
	return &decoder{input: in, valkey: version >= firstValkey, largest: limit}, nil
}

// Dump returns v as DUMP gives it, or ErrTooLarge if v has over about limit bytes.
func Dump(v Value, limit int64) (_ string, err error) {
	var e encoder
	defer e.catch(&err)
	if v.Root.Size() > limit || v.Kind == kind.Bitmap && datatype.BitmapLenOf(v.Root) > limit {
		return "", ErrTooLarge
	}
	valueType := typeOf(v)
	e.byte(valueType)
	e.value(valueType, v)
	return e.seal(), nil
}

// Restore reads what any release's DUMP gave, as a [Reader] would at the time now. It
// returns ErrTooLarge if the value has over about limit bytes.
func Restore(payload string, now time.Time, limit int64) (Value, Loss, error) {
	return restore(payload, now, limit, proto.MaxValue)
}

// RestoreLong is [Restore] with no limit, and with maxString as in a [Reader].
func RestoreLong(payload string, now time.Time, maxString uint64) (Value, Loss, error) {
	return restore(payload, now, math.MaxInt64, maxString)
}

func restore(payload string, now time.Time, limit int64, maxString uint64) (v Value, _ Loss, err error) {
	d, err := open(payload, limit)
	if err != nil {
		return Value{}, "", err
	}
	defer d.catch(&err)
	d.now = now.UnixMilli()
	valueType := d.byte()
	if valueType == opKeyMeta && !d.valkey {
		d.skipKeyMeta()
		valueType = d.byte()
	}
	v = d.value(valueType, maxString)
	return v, d.loss, nil
}

// DumpLibraries returns the code of some libraries as FUNCTION DUMP gives it.
func DumpLibraries(codes []string) string {
	var e encoder
	for _, code := range codes {
		e.byte(opFunction)
		e.text(code)
	}
	return e.seal()
}

// RestoreLibraries undoes [DumpLibraries], or returns ErrTooLarge if there are over
// about limit bytes of code.
func RestoreLibraries(payload string, limit int64) (codes []string, err error) {
	d, err := open(payload, limit)
	if err != nil {
		return nil, err
	}
	defer d.catch(&err)
	for size := int64(0); d.at < len(d.window); d.room(size) {
		require(d.byte() == opFunction, "this is not a library of functions")
		code := d.library()
		codes, size = append(codes, code), size+int64(len(code))+16
	}
	return codes, nil
}
