package codec

import (
	"fmt"
	"reflect"
	"slices"
	"time"
	"unsafe"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

const (
	// maxDepth bounds nesting, and with it the stack. It is what stops a cycle.
	maxDepth = 10000
	// inflation bounds the memory that the slices, maps and pointers of a
	// decoded value may take, for each byte of its encoding.
	inflation = 64
)

// allowance is the memory that decoding size bytes may claim.
func allowance(size int) uint64 { return 1<<20 + inflation*uint64(size) }

// encoder counts depth and memory as the decoder does, so that it never writes
// what the decoder would refuse.
type encoder struct {
	depth     int
	memory    uint64
	omitEmpty bool // leave out optional fields that are zero
}

// encode returns the encoding of the value at p, in buf's memory if it fits.
func (e encoder) encode(buf []byte, pl *plan, p unsafe.Pointer) ([]byte, error) {
	b, err := e.value(buf[:0], pl, p)
	switch {
	case err != nil:
	case len(b) > MaxValue:
		err = errTooLong
	case e.memory > allowance(len(b)):
		err = errInflate
	case len(b) == 1:
		return widenChecked(b, pl, p), nil
	default:
		return b, nil
	}
	return nil, cannotStore(pl.typ, err)
}

// widenChecked is widen for a value of one byte, which its own methods may have
// written. They need not take the wider form for the same number.
func widenChecked(b []byte, pl *plan, p unsafe.Pointer) []byte {
	for pl.form == formPointer && b[0] != msgpcode.Nil {
		pl, p = pl.elem, *(*unsafe.Pointer)(p)
	}
	wide := widen(b, 0)
	if len(wide) > 1 && pl.form == formMethods && readBack(pl, reflect.NewAt(pl.typ, p), wide) != nil {
		return seal(pl.typ.Name(), wide[1:])
	}
	return wide
}

// room fails if n more bytes would make the value too large.
func room(b []byte, n int) error {
	if n > MaxValue-len(b) {
		return errTooLong
	}
	return nil
}

func (e *encoder) value(b []byte, pl *plan, p unsafe.Pointer) ([]byte, error) {
	switch pl.form {
	case formBool, formInt, formUint, formFloat:
		b = appendScalar(b, pl, p)
		return b, room(b, 0)
	case formString:
		return encodeString(b, *(*string)(p))
	case formBytes:
		if data := *(*[]byte)(p); data != nil {
			return encodeBytes(b, data)
		}
		return append(b, msgpcode.Nil), nil
	case formByteArray:
		return encodeBytes(b, unsafe.Slice((*byte)(p), pl.size))
	case formTime:
		b = appendTime(b, *(*time.Time)(p))
		return b, room(b, 0)
	case formMethods:
		data, err := marshal(pl, p)
		if err == nil {
			err = room(b, len(data))
		}
		if err != nil {
			return b, err
		}
		return append(b, data...), nil
	}

	if e.depth++; e.depth > maxDepth {
		return b, errTooDeep
	}
	err := room(b, 0)
	if err != nil {
		return b, err
	}
	switch pl.form {
	case formStruct:
		b, err = e.structure(b, pl, p)
	case formPointer:
		b, err = e.pointer(b, pl.elem, *(*unsafe.Pointer)(p))
	case formSlice:
		b, err = e.slice(b, pl, p)
	case formArray:
		b, err = e.elements(b, pl.elem, p, pl.typ.Len())
	case formMap:
		b, err = e.mapping(b, pl, reflect.NewAt(pl.typ, p).Elem())
	default:
		b, err = e.dynamic(b, *(*any)(p))
	}
	e.depth--
	return b, err
}

func encodeString(b []byte, s string) ([]byte, error) {
	if err := room(b, len(s)); err != nil {
		return b, err
	}
	return appendString(b, s), nil
}

func encodeBytes(b, data []byte) ([]byte, error) {
	if err := room(b, len(data)); err != nil {
		return b, err
	}
	return append(appendSize(b, msgpcode.Bin8, len(data)), data...), nil
}

func (e *encoder) structure(b []byte, pl *plan, p unsafe.Pointer) (_ []byte, err error) {
	fields, count := pl.fields, len(pl.fields)
	for i := 0; e.omitEmpty && i < len(fields); i++ {
		if fields[i].optional && isZero(&fields[i], p) {
			count--
		}
	}
	b = appendMapHeader(b, count)
	for i := range fields {
		f := &fields[i]
		if count < len(fields) && f.optional && isZero(f, p) {
			continue
		}
		if b, err = e.value(append(b, f.label...), f.plan, unsafe.Add(p, f.offset)); err != nil {
			return b, inField(f.name, err)
		}
	}
	return b, nil
}

// isZero reports whether a field of the struct at p is zero.
func isZero(f *field, p unsafe.Pointer) bool {
	return reflect.NewAt(f.plan.typ, unsafe.Add(p, f.offset)).Elem().IsZero()
}

func (e *encoder) pointer(b []byte, elem *plan, target unsafe.Pointer) ([]byte, error) {
	if target == nil {
		return append(b, msgpcode.Nil), nil
	}
	e.memory += uint64(elem.size)
	at := len(b)
	b, err := e.value(b, elem, target)
	if err != nil {
		return b, err
	}
	if inner := b[at:]; inner[0] == msgpcode.Nil || len(inner) > len(markPointer) && string(inner[:len(markPointer)]) == markPointer {
		b = slices.Insert(b, at, []byte(markPointer)...)
	}
	return b, nil
}

// sliceHeader is the layout of every slice.
type sliceHeader struct {
	data     unsafe.Pointer
	len, cap int
}

func (e *encoder) slice(b []byte, pl *plan, p unsafe.Pointer) ([]byte, error) {
	s := (*sliceHeader)(p)
	if s.data == nil {
		return append(b, msgpcode.Nil), nil
	}
	e.memory += uint64(s.len) * uint64(pl.elem.size)
	return e.elements(b, pl.elem, s.data, s.len)
}

func (e *encoder) elements(b []byte, elem *plan, first unsafe.Pointer, n int) (_ []byte, err error) {
	if err = room(b, n); err != nil {
		return b, err
	}
	b = appendArrayHeader(b, n)
	for i := 0; i < n && err == nil; i++ {
		b, err = e.value(b, elem, unsafe.Add(first, uintptr(i)*elem.size))
	}
	return b, err
}

func (e *encoder) mapping(b []byte, pl *plan, m reflect.Value) (_ []byte, err error) {
	if m.IsNil() {
		return append(b, msgpcode.Nil), nil
	}
	e.memory += uint64(m.Len()) * uint64(pl.key.size+pl.elem.size)
	b = appendMapHeader(b, m.Len())
	key, elem := reflect.New(pl.key.typ), reflect.New(pl.elem.typ)
	for it := m.MapRange(); it.Next(); {
		key.Elem().SetIterKey(it)
		elem.Elem().SetIterValue(it)
		at := len(b)
		if b, err = e.value(b, pl.key, key.UnsafePointer()); err != nil {
			return b, err
		}
		if pl.key.form > formByteArray {
			if err = checkKey(pl.key, key.Elem(), string(b[at:])); err != nil {
				return b, err
			}
		}
		if b, err = e.value(b, pl.elem, elem.UnsafePointer()); err != nil {
			return b, err
		}
	}
	return b, nil
}

// checkKey refuses a map key that would not find its entry after decoding.
func checkKey(pl *plan, key reflect.Value, encoded string) error {
	back := reflect.New(pl.typ)
	d := newDecoder(encoded)
	if d.value(pl, back.UnsafePointer()) != nil || !back.Elem().Equal(key) {
		return fmt.Errorf("a map key of type %v would not come back ==; "+
			"use keys with no pointers or unexported fields, and times in UTC", pl.typ)
	}
	return nil
}
