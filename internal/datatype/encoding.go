package datatype

import (
	"encoding/binary"
	"math"
	"unsafe"

	"github.com/shoalcache/shoal/internal/kind"
)

// Tag says what comes next in a request or a reply. The numbers are part of the
// wire format, and of the disk's, where the reply to a write is kept.
type Tag uint8

// Each tag is followed by what its comment says.
const (
	TagEnd    Tag = 0 // never sent: there is nothing left to read
	TagNil    Tag = 1
	TagInt    Tag = 2 // a varint
	TagFloat  Tag = 3 // 8 bytes, little-endian
	TagString Tag = 4 // a uvarint, and that many bytes
	TagArray  Tag = 5 // 4 bytes, little-endian, and that many values
	TagID     Tag = 6 // two uvarints
	TagError  Tag = 7 // one byte, an [Error]. It is the whole reply
)

// Builder is a request under way. Its methods append an argument, as append does.
type Builder []byte

// New starts a request.
func New(op Op) Builder { return NewIn(make([]byte, 0, 64), op) }

// NewIn is New for a caller that has room for the request.
func NewIn(room []byte, op Op) Builder {
	b := append(room[:0], 0, byte(op))
	if operations[op].writes {
		b[0] = kind.FlagWrites
	}
	return b
}

// With sets [kind.FlagWaits] or [kind.FlagStrings].
func (b Builder) With(flags byte) Builder {
	b[0] |= flags
	return b
}

// Request ends the request. b must not be used again.
func (b Builder) Request() kind.Request {
	// A plain value of any size may have to be converted first.
	if b[0]&kind.FlagStrings == 0 && quick(Op(b[1]), Reader{rest: view(b[2:])}) {
		b[0] |= kind.FlagQuick
	}
	return kind.Request(view(b))
}

// Nil appends an argument that is left out.
func (b Builder) Nil() Builder { return append(b, byte(TagNil)) }

// Int64 appends a number.
func (b Builder) Int64(v int64) Builder { return binary.AppendVarint(append(b, byte(TagInt)), v) }

// Int appends a number.
func (b Builder) Int(v int) Builder { return b.Int64(int64(v)) }

// Bool appends 0 or 1.
func (b Builder) Bool(v bool) Builder {
	if v {
		return b.Int(1)
	}
	return b.Int(0)
}

// Float appends a number.
func (b Builder) Float(v float64) Builder {
	return binary.LittleEndian.AppendUint64(append(b, byte(TagFloat)), math.Float64bits(v))
}

// Text appends each of the strings.
func (b Builder) Text(strings ...string) Builder {
	for _, s := range strings {
		b = appendCounted(append(b, byte(TagString)), s)
	}
	return b
}

// ID appends the ID of a stream's entry.
func (b Builder) ID(id ID) Builder {
	return binary.AppendUvarint(binary.AppendUvarint(append(b, byte(TagID)), id.Time), id.Seq)
}

func appendCounted(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

// view and bytesOf share memory with their argument, which must not change after.
func view(b []byte) string    { return unsafe.String(unsafe.SliceData(b), len(b)) }
func bytesOf(s string) []byte { return unsafe.Slice(unsafe.StringData(s), len(s)) }

// Reader takes values from a reply, or from a request's arguments. Once it has
// been asked for what is not there, it gives zero values, and Err says so.
type Reader struct {
	rest string
	err  Error
}

// Read starts on a reply. Err tells at once whether the operation failed.
func Read(reply string) Reader {
	if len(reply) == 2 && Tag(reply[0]) == TagError && reply[1] != 0 {
		return Reader{err: Error(reply[1])}
	}
	return Reader{rest: reply}
}

// Found reports whether a reply is other than those for which a request would have waited:
// nil, and an empty array.
func Found(reply string) bool {
	r := Read(reply)
	return !r.Nil() && (r.Peek() != TagArray || r.Array() > 0)
}

// Err returns the operation's [Error], or ErrMalformed, or nil.
func (r *Reader) Err() error {
	if r.err == 0 {
		return nil
	}
	return r.err
}

// Failure is Err as a number, which is zero for none.
func (r *Reader) Failure() Error { return r.err }

// Peek returns the tag of the next value.
func (r *Reader) Peek() Tag {
	if r.rest == "" {
		return TagEnd
	}
	return Tag(r.rest[0])
}

// More reports whether anything is left.
func (r *Reader) More() bool { return r.rest != "" }

func (r *Reader) spoil() {
	if r.rest = ""; r.err == 0 {
		r.err = ErrMalformed
	}
}

func (r *Reader) expect(t Tag) {
	if r.Peek() == t {
		r.rest = r.rest[1:]
	} else {
		r.spoil()
	}
}

func (r *Reader) take(n uint64) (s string) {
	if n > uint64(len(r.rest)) {
		r.spoil()
		return ""
	}
	s, r.rest = r.rest[:n], r.rest[n:]
	return s
}

func (r *Reader) uvarint() uint64 {
	v, width := binary.Uvarint(bytesOf(r.rest))
	if width <= 0 {
		r.spoil()
		return 0
	}
	r.rest = r.rest[width:]
	return v
}

func (r *Reader) fixed(n uint64) uint64 {
	var b [8]byte
	copy(b[:], r.take(n))
	return binary.LittleEndian.Uint64(b[:])
}

// Nil takes the next value if it is nil, and reports whether it was.
func (r *Reader) Nil() bool {
	if r.Peek() != TagNil {
		return false
	}
	r.rest = r.rest[1:]
	return true
}

// Int64 takes a number.
func (r *Reader) Int64() int64 {
	r.expect(TagInt)
	v := r.uvarint()
	return int64(v>>1) ^ -int64(v&1)
}

// Int takes an index or a count. One that no collection could reach is cut down to
// another such, so that sums do not overflow.
func (r *Reader) Int() int {
	const limit = min(math.MaxInt/2, 1<<40)
	return int(min(max(r.Int64(), -limit), limit))
}

// Bool takes a number, and reports whether it is other than 0.
func (r *Reader) Bool() bool { return r.Int64() != 0 }

// Float takes a number.
func (r *Reader) Float() float64 {
	r.expect(TagFloat)
	return math.Float64frombits(r.fixed(8))
}

// Text takes a string, which shares the reply's memory.
func (r *Reader) Text() string {
	r.expect(TagString)
	return r.take(r.uvarint())
}

// Array takes the start of an array, and returns the number of its values.
func (r *Reader) Array() int {
	r.expect(TagArray)
	n := r.fixed(4)
	if n > uint64(len(r.rest)) {
		r.spoil()
		return 0
	}
	return int(n)
}

// ID takes the ID of a stream's entry.
func (r *Reader) ID() ID {
	r.expect(TagID)
	return ID{r.uvarint(), r.uvarint()}
}

// Skip passes over n values.
func (r *Reader) Skip(n int) {
	for ; n > 0 && r.More(); n-- {
		switch r.Peek() {
		case TagNil:
			r.Nil()
		case TagInt:
			r.Int64()
		case TagFloat:
			r.Float()
		case TagID:
			r.ID()
		case TagArray:
			n += r.Array()
		default:
			r.Text()
		}
	}
}

// writer builds a reply. It fails the call as the reply passes its limit.
type writer struct {
	b      Builder
	values int // in the innermost open array
}

func (w *writer) add(b Builder) {
	require(len(b) <= kind.MaxReply, ErrReplyTooLarge)
	w.b = b
	w.values++
}

func (w *writer) nil()            { w.add(w.b.Nil()) }
func (w *writer) int(v int)       { w.add(w.b.Int(v)) }
func (w *writer) int64(v int64)   { w.add(w.b.Int64(v)) }
func (w *writer) bool(v bool)     { w.add(w.b.Bool(v)) }
func (w *writer) float(v float64) { w.add(w.b.Float(v)) }
func (w *writer) id(id ID)        { w.add(w.b.ID(id)) }

func (w *writer) text(s string) {
	w.reserve(len(s) + 6)
	w.add(w.b.Text(s))
}

// reserve doubles the buffer when it grows, where append would add a quarter.
func (w *writer) reserve(n int) {
	if n += len(w.b); n > cap(w.b) {
		require(n <= kind.MaxReply, ErrReplyTooLarge)
		w.b = append(make(Builder, 0, min(max(n+16, 2*cap(w.b)), kind.MaxReply)), w.b...)
	}
}

// array makes an array of the values that fill writes.
func (w *writer) array(fill func()) {
	w.reserve(240)
	w.add(append(w.b, byte(TagArray), 0, 0, 0, 0))
	at, outer := len(w.b)-4, w.values
	w.values = 0
	fill()
	binary.LittleEndian.PutUint32(w.b[at:], uint32(w.values))
	w.values = outer
}
