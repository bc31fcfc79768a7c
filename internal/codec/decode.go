package codec

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"time"
	"unsafe"
)

const (
	// Strings of up to shortString bytes share chunks, which saves most of a
	// struct's allocations. One that is kept holds on to a chunk, no more.
	shortString = 64
	chunkSize   = 128

	// trustedBytes is the most that is allocated on the word of a header, before
	// an element has shown that the type is right.
	trustedBytes = 16 << 10
)

// decoder fills zeroed memory by a plan. Nothing that it makes refers to data.
type decoder struct {
	reader
	depth     int
	allowance uint64 // the memory that may still be claimed
	chunk     []byte // its free capacity takes short strings
	anyFields bool   // accept a struct with no known field
}

func newDecoder(data string) decoder {
	return decoder{reader: reader{data: data}, allowance: allowance(len(data))}
}

// whole reads one value that must take up all the data.
func (d *decoder) whole(pl *plan, p unsafe.Pointer) error { return d.finish(d.value(pl, p)) }

// claim accounts for n items of the given size before they are allocated.
func (d *decoder) claim(n int, size uintptr) error {
	need := uint64(n) * uint64(size)
	if need > d.allowance {
		return errInflate
	}
	d.allowance -= need
	return nil
}

func (d *decoder) value(pl *plan, p unsafe.Pointer) (err error) {
	switch pl.form {
	case formBool, formInt, formUint, formFloat:
		return d.scalar(pl, p)
	case formString:
		s, err := d.payload(classString, pl)
		*(*string)(p) = d.clone(s)
		return err
	case formBytes:
		if d.acceptNil() {
			return nil
		}
		s, err := d.payload(classBinary, pl)
		*(*[]byte)(p) = []byte(s)
		return err
	case formByteArray:
		s, err := d.payload(classBinary, pl)
		if err == nil && len(s) != int(pl.size) {
			return fmt.Errorf("found %d bytes in place of %v", len(s), pl.typ)
		}
		copy(unsafe.Slice((*byte)(p), pl.size), s)
		return err
	case formTime:
		s, err := d.payload(classExtension, pl)
		if err == nil {
			*(*time.Time)(p), err = parseTime(s)
		}
		return err
	case formMethods:
		return unmarshal(&d.reader, pl, p)
	}

	if d.depth++; d.depth > maxDepth {
		return errTooDeep
	}
	switch {
	case pl.form == formStruct:
		err = d.structure(pl, p)
	case pl.form == formArray:
		err = d.array(pl, p)
	case d.acceptNil():
	case pl.form == formPointer:
		err = d.pointer(pl.elem, (*unsafe.Pointer)(p))
	case pl.form == formSlice:
		err = d.slice(pl, p)
	case pl.form == formMap:
		err = d.mapping(pl, p)
	default:
		*(*any)(p), err = d.dynamic()
	}
	d.depth--
	return err
}

func (d *decoder) clone(s string) string {
	if free := cap(d.chunk) - len(d.chunk); len(s) > free {
		if len(s) > shortString || free > chunkSize/4 {
			return strings.Clone(s)
		}
		d.chunk = make([]byte, 0, min(chunkSize, len(s)+d.left()))
	} else if s == "" {
		return ""
	}
	at := len(d.chunk)
	d.chunk = append(d.chunk, s...)
	return unsafe.String(&d.chunk[at], len(s))
}

func (d *decoder) structure(pl *plan, p unsafe.Pointer) error {
	n, err := d.expect(classMap, pl)
	if err != nil {
		return err
	}
	known, next := 0, 0
	var seen fieldSet
	var strays []stray
	for range n {
		// Fields nearly always come in the order of this build's struct.
		if next == len(pl.fields) || !d.accept(pl.fields[next].label) {
			name, err := d.payload(classString, pl)
			if err != nil {
				return err
			}
			i, ok := pl.byName[name]
			if !ok {
				if pl.adopts || strings.HasPrefix(name, aliasOption) {
					strays = append(strays, stray{name, d.pos})
					if err := d.claim(1, unsafe.Sizeof(stray{})); err != nil {
						return err
					}
				}
				if err := d.skip(); err != nil {
					return err
				}
				continue
			}
			next = i
		}
		f := &pl.fields[next]
		if err := d.value(f.plan, unsafe.Add(p, f.offset)); err != nil {
			return inField(f.name, err)
		}
		seen.add(next)
		known++
		next++
	}
	if strays != nil {
		adopted, err := d.adopt(pl, p, strays, &seen)
		if err != nil {
			return err
		}
		known += adopted
	}
	// With no field in common it is another type, unless it is an inner struct
	// that has gained its first field or lost its last.
	storedNone, wantsNone := n == 0, len(pl.fields) == 0
	if known > 0 || d.anyFields || storedNone && wantsNone || d.depth > 1 && (storedNone || wantsNone) {
		return nil
	}
	return fmt.Errorf("found a map or struct that has no field in common with %v", pl.typ)
}

func (d *decoder) pointer(elem *plan, p *unsafe.Pointer) error {
	d.accept(markPointer)
	if err := d.claim(1, elem.size); err != nil {
		return err
	}
	*p = reflect.New(elem.typ).UnsafePointer()
	return d.value(elem, *p)
}

func (d *decoder) array(pl *plan, p unsafe.Pointer) error {
	n, err := d.expect(classArray, pl)
	if err != nil {
		return err
	}
	if n != pl.typ.Len() {
		return fmt.Errorf("found %d elements in place of %v", n, pl.typ)
	}
	return d.elements(pl.elem, p, 0, n)
}

func (d *decoder) slice(pl *plan, p unsafe.Pointer) error {
	n, err := d.expect(classArray, pl)
	if err == nil {
		err = d.claim(n, pl.elem.size)
	}
	if err != nil {
		return err
	}
	header := (*sliceHeader)(p)
	if *header = (sliceHeader{}); n == 0 {
		header.data = unsafe.Pointer(new(struct{}))
		return nil
	}
	s := reflect.NewAt(pl.typ, p).Elem()
	if uint64(n)*uint64(pl.elem.size) > trustedBytes {
		s.Grow(1)
		header.len = 1
		if err := d.value(pl.elem, header.data); err != nil {
			return err
		}
	}
	done := header.len
	s.Grow(n - done)
	// With no spare capacity, readers who share the value cannot append over
	// each other.
	header.len, header.cap = n, n
	return d.elements(pl.elem, header.data, done, n)
}

func (d *decoder) elements(elem *plan, first unsafe.Pointer, from, to int) error {
	for i := from; i < to; i++ {
		if err := d.value(elem, unsafe.Add(first, uintptr(i)*elem.size)); err != nil {
			return err
		}
	}
	return nil
}

func (d *decoder) mapping(pl *plan, p unsafe.Pointer) error {
	pair := pl.key.size + pl.elem.size
	n, err := d.expect(classMap, pl)
	if err == nil {
		err = d.claim(n, pair)
	}
	if err != nil {
		return err
	}
	m := reflect.MakeMapWithSize(pl.typ, min(n, int(trustedBytes/(pair+1))))
	reflect.NewAt(pl.typ, p).Elem().Set(m)
	if n == 0 {
		return nil
	}
	key, elem := reflect.New(pl.key.typ), reflect.New(pl.elem.typ)
	for range n {
		if err := d.value(pl.key, key.UnsafePointer()); err != nil {
			return err
		}
		if pl.key.form > formTime && !key.Elem().Comparable() {
			return errors.New("found a list or a map as a map's key")
		}
		if err := d.value(pl.elem, elem.UnsafePointer()); err != nil {
			return err
		}
		m.SetMapIndex(key.Elem(), elem.Elem())
		key.Elem().SetZero()
		elem.Elem().SetZero()
	}
	if m.Len() != n {
		return fmt.Errorf("found keys that are not distinct as %v", pl.key.typ)
	}
	return nil
}
