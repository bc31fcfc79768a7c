package codec

import (
	"math/bits"
	"reflect"
	"time"
	"unsafe"
)

// Footprint estimates, on the safe side, the heap bytes that *v and all that it
// refers to take. v must come from Decode and not be changing.
func (c *Codec[V]) Footprint(v *V) int64 {
	s := scale{total: allocated(int64(unsafe.Sizeof(*v)))}
	s.weigh(reflect.ValueOf(v).Elem(), false)
	for len(s.pending) > 0 {
		next := s.pending[len(s.pending)-1]
		s.pending = s.pending[:len(s.pending)-1]
		s.follow(next.ref, next.private)
	}
	if s.chunked {
		s.total += chunkSize
	}
	return s.total
}

// allocated returns at least what the allocator takes for n bytes.
func allocated(n int64) int64 {
	const page = 8192
	switch {
	case n <= 256:
		return (n + 15) &^ 15
	case n <= 4*page-8:
		return n + n/5 + 16
	}
	return (n + page - 1) &^ (page - 1)
}

// scale adds up a value's memory. It keeps a list instead of recursing through
// references, because a custom codec may produce long chains and cycles.
type scale struct {
	total   int64
	chunked bool // a string may hold on to one of the decoder's chunks
	pending []reference
	seen    map[identity]struct{}
}

type reference struct {
	ref reflect.Value
	// private means reached through an unexported pointer or interface, which
	// may lead to state that the whole process shares and changes.
	private bool
}

type identity struct {
	at  unsafe.Pointer
	typ reflect.Type
}

// weigh counts what v refers to, but not v itself.
func (s *scale) weigh(v reflect.Value, private bool) {
	switch v.Kind() {
	case reflect.String:
		size := allocated(int64(v.Len()))
		if size > 0 && size <= chunkSize {
			size = max(size, int64(v.Len())*4/3+1)
			s.chunked = true
		}
		s.total += size
	case reflect.Struct:
		s.weighStruct(v, private)
	case reflect.Array:
		s.weighElements(v, private)
	case reflect.Pointer, reflect.Slice, reflect.Map, reflect.Interface:
		if !v.IsNil() {
			s.pending = append(s.pending, reference{v, private})
		}
	}
}

func (s *scale) weighStruct(v reflect.Value, private bool) {
	for i := range v.NumField() {
		f := v.Field(i)
		if k := f.Kind(); k != reflect.Pointer && k != reflect.Interface || f.IsNil() {
			s.weigh(f, private)
		} else if about := v.Type().Field(i); about.IsExported() || about.Anonymous {
			s.weigh(f, private)
		} else if !isProtobufState(v.Type()) {
			s.weigh(f, true)
		}
	}
}

// isProtobufState reports whether t is the part of a generated message that
// points into the process's registry of types.
func isProtobufState(t reflect.Type) bool {
	return t.PkgPath() == "google.golang.org/protobuf/internal/impl"
}

func (s *scale) weighElements(v reflect.Value, private bool) {
	if v.Type().Elem().Kind() <= reflect.Complex128 {
		return // bools and numbers
	}
	for i := range v.Len() {
		s.weigh(v.Index(i), private)
	}
}

// follow counts the target of a reference that is not nil.
func (s *scale) follow(v reflect.Value, private bool) {
	t := v.Type()
	if t.Kind() == reflect.Interface {
		s.total += allocated(int64(v.Elem().Type().Size()))
		s.weigh(v.Elem(), private)
		return
	}
	id := identity{v.UnsafePointer(), t}
	if _, seen := s.seen[id]; seen {
		return
	}
	if s.seen == nil {
		s.seen = map[identity]struct{}{}
	}
	s.seen[id] = struct{}{}

	switch t.Kind() {
	case reflect.Pointer:
		s.total += allocated(int64(t.Elem().Size()))
		if t != reflect.TypeFor[*time.Location]() { // shared, and filled in lazily
			s.weigh(v.Elem(), private)
		}
	case reflect.Slice:
		s.total += allocated(int64(v.Cap()) * int64(t.Elem().Size()))
		s.weighElements(v, private)
	default:
		s.followMap(v, private)
	}
}

func (s *scale) followMap(m reflect.Value, private bool) {
	const (
		header    = 128 // the map and its first table
		group     = 8   // slots
		unvisited = 128 // a guess at what an entry refers to
	)
	n := int64(m.Len())
	pair := int64(m.Type().Key().Size() + m.Type().Elem().Size())
	slots := int64(group)
	if n > group {
		// Tables double at seven eighths full; large ones do so one at a time.
		slots = 1 << bits.Len64(uint64(n+n/3))
	}
	s.total += header + allocated(slots*((pair+7)&^7+9))
	if private {
		// Ranging over a map that someone else writes to would end the process.
		s.total += n * unvisited
		return
	}
	for key, elem := range m.Seq2() {
		s.weigh(key, private)
		s.weigh(elem, private)
	}
}
