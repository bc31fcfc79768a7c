package codec

import (
	"bytes"
	"encoding"
	"fmt"
	"net/url"
	"reflect"
	"unsafe"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// methods is a pair of methods by which a type stores itself. The functions
// take a pointer to the value.
type methods struct {
	marshaler, unmarshaler reflect.Type
	// ext is the extension that wraps the output, or 0 if that is msgpack itself.
	ext       byte
	marshal   func(v any) ([]byte, error)
	unmarshal func(v any, data []byte) error
}

func pair[M, U any](ext byte, marshal func(M) ([]byte, error), unmarshal func(U, []byte) error) *methods {
	return &methods{
		marshaler: reflect.TypeFor[M](), unmarshaler: reflect.TypeFor[U](), ext: ext,
		marshal:   func(v any) ([]byte, error) { return marshal(v.(M)) },
		unmarshal: func(v any, data []byte) error { return unmarshal(v.(U), data) },
	}
}

// These two match encoding/gob's interfaces, without linking that package.
type (
	gobEncoder interface{ GobEncode() ([]byte, error) }
	gobDecoder interface{ GobDecode([]byte) error }
)

// standardMethods is in order of preference: big.Float's text, for one, loses
// its precision.
var standardMethods = []*methods{
	pair(extBinary, encoding.BinaryMarshaler.MarshalBinary, encoding.BinaryUnmarshaler.UnmarshalBinary),
	pair(extGob, gobEncoder.GobEncode, gobDecoder.GobDecode),
	pair(extText, encoding.TextMarshaler.MarshalText, encoding.TextUnmarshaler.UnmarshalText),
}

var msgpackMethods = []*methods{
	pair(0, encodeMsgpack, decodeMsgpack),
	pair(0, msgpack.Marshaler.MarshalMsgpack, msgpack.Unmarshaler.UnmarshalMsgpack),
}

func encodeMsgpack(v msgpack.CustomEncoder) ([]byte, error) {
	var buf bytes.Buffer
	err := v.EncodeMsgpack(msgpack.NewEncoder(&buf))
	return buf.Bytes(), err
}

func decodeMsgpack(v msgpack.CustomDecoder, data []byte) error {
	r := bytes.NewReader(data)
	if err := v.DecodeMsgpack(msgpack.NewDecoder(r)); err != nil {
		return err
	}
	if r.Len() > 0 {
		return errLeftover
	}
	return nil
}

// libraryMethods serve a type that is registered with the msgpack library as an extension.
func libraryMethods() *methods {
	return &methods{marshal: msgpack.Marshal, unmarshal: func(v any, data []byte) error { return msgpack.Unmarshal(data, v) }}
}

// isRegistered reports whether the msgpack library stores a t as an extension.
func isRegistered(t reflect.Type) bool {
	data, err := callMarshal(libraryMethods(), reflect.New(t))
	return err == nil && len(data) > 0 && msgpcode.IsExt(data[0])
}

func firstImplemented(t reflect.Type, choices []*methods) *methods {
	if t.PkgPath() == "" && t.Kind() != reflect.Struct {
		return nil // only a defined type or a struct has methods
	}
	p := reflect.PointerTo(t)
	for _, m := range choices {
		if p.Implements(m.marshaler) && p.Implements(m.unmarshaler) {
			return m
		}
	}
	return nil
}

func standardMethodsOf(t reflect.Type) *methods { return firstImplemented(t, standardMethods) }

// msgpackMethodsOf returns t's msgpack methods, unless they may be those of an
// embedded field, which would lose the fields beside it.
func msgpackMethodsOf(t reflect.Type) *methods {
	m := firstImplemented(t, msgpackMethods)
	if m != nil && t.Kind() == reflect.Struct {
		if _, ok := embedsMethod(t, m.marshaler); ok {
			return nil
		}
	}
	return m
}

// embedsMethod returns the type of an embedded field of t that implements iface.
func embedsMethod(t, iface reflect.Type) (reflect.Type, bool) {
	for f := range t.Fields() {
		if f.Anonymous && (f.Type.Implements(iface) || reflect.PointerTo(f.Type).Implements(iface)) {
			return f.Type, true
		}
	}
	return nil, false
}

// marshal returns the value at p as one msgpack value, by its own methods. It
// reads the result back, since many such methods are made for display. A sealed
// form is used only where the plain one would not come back.
func marshal(pl *plan, p unsafe.Pointer) (_ []byte, err error) {
	defer catch(&err)
	m, v := pl.methods, reflect.NewAt(pl.typ, p)
	output, err := callMarshal(m, v)
	switch {
	case err != nil:
		err = fmt.Errorf("marshalling %v: %w", pl.typ, err)
	case len(output) > MaxValue:
		return nil, errTooLong
	case m.ext != 0:
		data := appendExtension(make([]byte, 0, len(output)+6), m.ext, output)
		if path := pl.typ.PkgPath(); path == "math/big" || path == "net/netip" {
			return data, nil // known to be exact
		}
		if err = readBack(pl, v, data); err == nil {
			return data, nil
		}
	default:
		if isOneValue(output) && readBack(pl, v, output) == nil {
			return output, nil
		}
		data := seal(pl.typ.Name(), output)
		if err = readBack(pl, v, data); err == nil {
			return data, nil
		}
		if string(output) == "\xc0" { // the library reads nil as the zero value, and asks no method
			return []byte(sealedZero), nil
		}
	}
	if u, ok := v.Interface().(*url.URL); ok {
		return sealURL(u)
	}
	if v.Elem().IsZero() || pl.typ.Kind() == reflect.Slice && v.Elem().Len() == 0 {
		return []byte(sealedZero), nil
	}
	return nil, err
}

func callMarshal(m *methods, v reflect.Value) (_ []byte, err error) {
	defer catch(&err)
	return m.marshal(v.Interface())
}

func isOneValue(data []byte) bool {
	r := reader{data: unsafe.String(unsafe.SliceData(data), len(data))}
	return r.skip() == nil && r.left() == 0
}

// readBack checks that data, which is one value, restores what v points to.
func readBack(pl *plan, v reflect.Value, data []byte) (err error) {
	defer catch(&err)
	back := reflect.New(pl.typ)
	if err := unmarshal(&reader{data: string(data)}, pl, back.UnsafePointer()); err != nil {
		return fmt.Errorf("%v cannot read what it marshals (%w); correct its methods"+orCodec, pl.typ, err)
	}
	if !alike(v.Elem(), back.Elem(), 0) {
		return fmt.Errorf("this %v changes when marshalled and unmarshalled; correct its methods, "+
			"give it an Equal method if the difference does not matter"+orCodec, pl.typ)
	}
	return nil
}

// unmarshal reads the next value into p by its own methods, which get a copy.
func unmarshal(r *reader, pl *plan, p unsafe.Pointer) (err error) {
	defer catch(&err)
	m := pl.methods
	var data []byte
	switch {
	case r.accept(sealedZero):
		return nil
	case r.accept(markSealed):
		if data, err = unseal(r, pl.typ.Name()); err != nil {
			return err
		}
		if u, ok := reflect.NewAt(pl.typ, p).Interface().(*url.URL); ok {
			return unsealURL(data, u)
		}
		if m.ext != 0 {
			return mismatch(classExtension, pl)
		}
	case m.ext == 0:
		if data, err = guard(r, nil, 0); err != nil {
			return err
		}
	default:
		s, err := r.payload(classExtension, pl)
		if err != nil {
			return err
		}
		if s[0] != m.ext {
			return mismatch(classExtension, pl)
		}
		data = []byte(s[1:])
	}
	return m.unmarshal(reflect.NewAt(pl.typ, p).Interface(), data)
}
