package codec

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"time"
	"unsafe"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// class is one of msgpack's families of codes.
type class uint8

const (
	classNil class = iota
	classBool
	classUint     // an integer from 0 up, whichever code it came with
	classNegative // an integer below 0
	classFloat32
	classFloat64
	classString
	classBinary
	classExtension
	classArray
	classMap
)

func (c class) String() string {
	return [...]string{"nil", "a bool", "an integer", "an integer", "a float", "a float",
		"a string", "bytes", "a time or a marshalled value", "a list", "a map or struct"}[c]
}

func mismatch(found class, pl *plan) error {
	return fmt.Errorf("found %v in place of %v", found, pl.typ)
}

// reader takes msgpack apart. It allocates nothing but errors.
type reader struct {
	data string
	pos  int
}

func (r *reader) left() int { return len(r.data) - r.pos }

// take returns the next n bytes, which header has shown to be there.
func (r *reader) take(n uint64) string {
	s := r.data[r.pos : r.pos+int(n)]
	r.pos += int(n)
	return s
}

// accept consumes prefix if it comes next.
func (r *reader) accept(prefix string) bool {
	if !strings.HasPrefix(r.data[r.pos:], prefix) {
		return false
	}
	r.pos += len(prefix)
	return true
}

func (r *reader) acceptNil() bool { return r.accept("\xc0") }

// header reads a code and the number that goes with it: a scalar's bits, a count
// of elements or pairs, or a count of bytes (an extension's includes its type).
// A count is never more than the bytes left.
func (r *reader) header() (c class, n uint64, err error) {
	if r.pos >= len(r.data) {
		return 0, 0, errShort
	}
	code := r.data[r.pos]
	r.pos++
	width := 0
	switch {
	case code <= msgpcode.PosFixedNumHigh:
		return classUint, uint64(code), nil
	case code <= msgpcode.FixedMapHigh:
		c, n = classMap, uint64(code&msgpcode.FixedMapMask)
	case code <= msgpcode.FixedArrayHigh:
		c, n = classArray, uint64(code&msgpcode.FixedArrayMask)
	case code <= msgpcode.FixedStrHigh:
		c, n = classString, uint64(code&msgpcode.FixedStrMask)
	case code >= msgpcode.NegFixedNumLow:
		return classNegative, uint64(int8(code)), nil
	default:
		l := layouts[code-msgpcode.Nil]
		if code == msgpcode.Nil+1 {
			return 0, 0, errors.New("found a byte that is not msgpack")
		}
		c, n, width = l.class, uint64(l.add), int(l.width)
		if width > r.left() {
			return 0, 0, errShort
		}
		n += bigEndian(r.take(uint64(width)))
	}
	if c == classNegative {
		unused := 64 - 8*width
		if n = uint64(int64(n<<unused) >> unused); int64(n) >= 0 {
			c = classUint
		}
	}
	if c >= classString && n > uint64(r.left()) {
		return 0, 0, errShort
	}
	return c, n, nil
}

// layouts describes the codes from 0xc0 to 0xdf. A header's number is add plus
// the width bytes after the code.
var layouts = [32]struct {
	class      class
	width, add uint8
}{
	{classNil, 0, 0}, {}, {classBool, 0, 0}, {classBool, 0, 1},
	{classBinary, 1, 0}, {classBinary, 2, 0}, {classBinary, 4, 0},
	{classExtension, 1, 1}, {classExtension, 2, 1}, {classExtension, 4, 1},
	{classFloat32, 4, 0}, {classFloat64, 8, 0},
	{classUint, 1, 0}, {classUint, 2, 0}, {classUint, 4, 0}, {classUint, 8, 0},
	{classNegative, 1, 0}, {classNegative, 2, 0}, {classNegative, 4, 0}, {classNegative, 8, 0},
	{classExtension, 0, 2}, {classExtension, 0, 3}, {classExtension, 0, 5}, {classExtension, 0, 9}, {classExtension, 0, 17},
	{classString, 1, 0}, {classString, 2, 0}, {classString, 4, 0},
	{classArray, 2, 0}, {classArray, 4, 0}, {classMap, 2, 0}, {classMap, 4, 0},
}

func bigEndian(s string) (n uint64) {
	for i := range len(s) {
		n = n<<8 | uint64(s[i])
	}
	return n
}

// expect reads a header of the given class for pl, and returns its count.
func (r *reader) expect(want class, pl *plan) (int, error) {
	c, n, err := r.header()
	if err == nil && c != want {
		return 0, mismatch(c, pl)
	}
	return int(n), err
}

// payload reads a string, a binary or an extension, without copying it.
func (r *reader) payload(want class, pl *plan) (string, error) {
	n, err := r.expect(want, pl)
	return r.take(uint64(n)), err
}

// skip steps over one value, however deep, in constant space.
func (r *reader) skip() error {
	for pending := uint64(1); pending > 0; pending-- {
		c, n, err := r.header()
		if err != nil {
			return err
		}
		switch c {
		case classString, classBinary, classExtension:
			r.take(n)
		case classArray:
			pending += n
		case classMap:
			pending += 2 * n
		}
	}
	return nil
}

// finish checks, unless err is set already, that the value read was all the data.
func (r *reader) finish(err error) error {
	switch {
	case err != nil:
		return err
	case r.left() > 0:
		return errLeftover
	case len(r.data) == 1 && msgpcode.IsFixedNum(r.data[0]):
		return errBareByte // see widen
	}
	return nil
}

// scalar reads a bool or a number into p. A number that was stored as another
// type is accepted if pl's holds it exactly, but a float is never an integer.
func (r *reader) scalar(pl *plan, p unsafe.Pointer) error {
	c, n, err := r.header()
	if err != nil {
		return err
	}
	integer := c == classUint || c == classNegative
	unused := 64 - 8*pl.size
	fits := true
	switch {
	case pl.form == formInt && integer:
		fits = int64(n<<unused)>>unused == int64(n) && (int64(n) < 0) == (c == classNegative)
	case pl.form == formUint && integer:
		fits = c == classUint && n<<unused>>unused == n
	case pl.form == formBool && c == classBool:
	case pl.form == formFloat && (integer || c == classFloat32 || c == classFloat64):
		n, fits = floatBits(c, n, pl.size)
	default:
		return mismatch(c, pl)
	}
	if !fits {
		return fmt.Errorf("found a number that does not fit %v", pl.typ)
	}
	switch pl.size {
	case 1:
		*(*uint8)(p) = uint8(n)
	case 2:
		*(*uint16)(p) = uint16(n)
	case 4:
		*(*uint32)(p) = uint32(n)
	default:
		*(*uint64)(p) = n
	}
	return nil
}

// floatBits converts a header's number to the bits of a float of size bytes.
func floatBits(c class, n uint64, size uintptr) (bits uint64, exact bool) {
	if c == classFloat32 && size == 4 || c == classFloat64 && size == 8 {
		return n, true
	}
	var f float64
	switch c {
	case classUint:
		f = float64(n)
		exact = f < 1<<64 && uint64(f) == n
	case classNegative:
		f = float64(int64(n))
		exact = int64(f) == int64(n)
	case classFloat32:
		f, exact = float64(math.Float32frombits(uint32(n))), true
	default:
		f, exact = math.Float64frombits(n), true
	}
	if size == 8 {
		return math.Float64bits(f), exact
	}
	return uint64(math.Float32bits(float32(f))), exact && (float64(float32(f)) == f || math.IsNaN(f))
}

// parseTime reads a timestamp from an extension's type and payload.
func parseTime(ext string) (time.Time, error) {
	var sec, nsec uint64
	valid := ext[0] == extTime
	switch body := ext[1:]; len(body) {
	case 4:
		sec = bigEndian(body)
	case 8:
		both := bigEndian(body)
		sec, nsec = both&(1<<34-1), both>>34
	case 12:
		sec, nsec = bigEndian(body[4:]), bigEndian(body[:4])
	default:
		valid = false
	}
	if !valid || nsec >= uint64(time.Second) {
		return time.Time{}, errors.New("found a marshalled value that is not a time")
	}
	return time.Unix(int64(sec), int64(nsec)).UTC(), nil
}
