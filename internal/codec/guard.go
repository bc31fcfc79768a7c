package codec

import (
	"errors"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// maxGuardedDepth bounds the nesting of what the msgpack library is given.
const maxGuardedDepth = 1000

// guard appends r's next value to dst in a form that is safe to give to the
// msgpack library, which trusts lengths and recurses without limit. Every length
// in the result is backed by its bytes, and its depth is bounded.
func guard(r *reader, dst []byte, depth int) ([]byte, error) {
	if depth > maxGuardedDepth {
		return nil, errors.New("found msgpack that is nested too deep")
	}
	start := r.pos
	c, n, err := r.header()
	if err != nil {
		return nil, err
	}
	switch c {
	case classExtension:
		head := r.data[start:r.pos]
		return guardExtension(dst, head, r.take(n), depth)
	case classString, classBinary:
		r.take(n)
		n = 0
	case classMap:
		n *= 2
	case classArray:
	default:
		n = 0
	}
	dst = append(dst, r.data[start:r.pos]...)
	for ; n > 0 && err == nil; n-- {
		dst, err = guard(r, dst, depth+1)
	}
	return dst, err
}

// guardExtension closes a gap: when the library wants a map and finds an
// extension, it reads the payload as the map. So a payload must be a sound map,
// or not begin like one.
func guardExtension(dst []byte, head, ext string, depth int) ([]byte, error) {
	// An empty payload would make the library read the next value instead.
	if len(ext) == 1 {
		return nil, errors.New("found an empty msgpack extension")
	}
	if ext[0] == extTime {
		// The long form begins with a byte under 0x3c, which is an integer.
		t, err := parseTime(ext)
		return appendLongTime(dst, t), err
	}
	if first := ext[1]; first == msgpcode.Nil && len(ext) > 2 || msgpcode.IsFixedMap(first) ||
		first == msgpcode.Map16 || first == msgpcode.Map32 {
		inner := reader{data: ext[1:]}
		body, err := guard(&inner, nil, depth+1)
		if err != nil || inner.left() > 0 {
			return nil, errors.New("found a msgpack extension that would be misread as a map")
		}
		return appendExtension(dst, ext[0], body), nil
	}
	return append(append(dst, head...), ext...), nil
}
