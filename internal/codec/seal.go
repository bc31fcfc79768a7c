package codec

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"net/url"
	"reflect"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// A type's msgpack methods may write what guard cannot vouch for: several values,
// none, or the bare payload of an extension. Such output is sealed with a checksum
// of it and of the type's name, so that only the type which wrote it gets it unguarded.

// sealedZero stands for a zero value that its type's methods cannot restore.
const sealedZero = markSealed + "\xc0"

func checksum(typeName string, output []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE([]byte(typeName)), crc32.IEEETable, output)
}

func seal(typeName string, output []byte) []byte {
	b := appendSize(append(make([]byte, 0, len(output)+16), markSealed...), msgpcode.Bin8, crc32.Size+len(output))
	return append(binary.BigEndian.AppendUint32(b, checksum(typeName, output)), output...)
}

// unseal returns a copy of the output that follows a markSealed.
func unseal(r *reader, typeName string) ([]byte, error) {
	c, n, err := r.header()
	if err != nil || c != classBinary || n < crc32.Size {
		return nil, errors.New("found a marshalled value that is damaged")
	}
	sum, rest := bigEndian(r.take(crc32.Size)), reader{data: r.take(n - crc32.Size)}
	output := []byte(rest.data)
	if uint32(sum) == checksum(typeName, output) {
		return output, nil
	}
	// The type may only have been renamed.
	var safe []byte
	for rest.left() > 0 && err == nil {
		safe, err = guard(&rest, safe, 0)
	}
	if err != nil || string(safe) != rest.data {
		return nil, errors.New("found a value that another type marshalled")
	}
	return safe, nil
}

// urlParts is a URL that its text would change, as when its path is not escaped.
type urlParts struct {
	Text  [8]string `msgpack:"Text"`
	Flags [2]bool   `msgpack:"Flags"`
	User  []string  `msgpack:"User"` // the name, and the password if one is set
}

func textOf(u *url.URL) [8]*string {
	return [...]*string{&u.Scheme, &u.Opaque, &u.Host, &u.Path, &u.RawPath, &u.RawQuery, &u.Fragment, &u.RawFragment}
}

func sealURL(u *url.URL) ([]byte, error) {
	parts := urlParts{Flags: [2]bool{u.OmitHost, u.ForceQuery}}
	for i, text := range textOf(u) {
		parts.Text[i] = *text
	}
	if password, set := u.User.Password(); set {
		parts.User = []string{u.User.Username(), password}
	} else if u.User != nil {
		parts.User = []string{u.User.Username()}
	}
	output, err := Marshal(&parts)
	return seal("URL", output), err
}

func unsealURL(output []byte, u *url.URL) error {
	var parts urlParts
	pl, err := compile(reflect.TypeOf(parts))
	if err == nil {
		d := newDecoder(string(output))
		err = d.whole(pl, reflect.ValueOf(&parts).UnsafePointer())
	}
	for i, text := range textOf(u) {
		*text = parts.Text[i]
	}
	switch u.OmitHost, u.ForceQuery = parts.Flags[0], parts.Flags[1]; len(parts.User) {
	case 1:
		u.User = url.User(parts.User[0])
	case 2:
		u.User = url.UserPassword(parts.User[0], parts.User[1])
	}
	return err
}

// In place of an index into dynamicTypes, these say that an interface holds a type
// that was given to msgpack.RegisterExt, or a pointer to one. Its extension follows, sealed.
const (
	registeredValue   = 0xfe
	registeredPointer = 0xff
)

// marshalRegistered encodes the content of an interface, if the library can restore it.
func marshalRegistered(v reflect.Value) (data []byte, ok bool) {
	index, p := byte(registeredPointer), v
	if v.Kind() != reflect.Pointer {
		index, p = registeredValue, addressable(v).Addr()
	}
	// The library follows cycles for ever, so it gets only a type that marshals itself.
	if _, ok := p.Interface().(msgpack.MarshalerUnmarshaler); !ok || p.IsNil() {
		return nil, false
	}
	output, err := callMarshal(libraryMethods(), p)
	if err != nil {
		return nil, false
	}
	data = append([]byte{index}, seal("", output)...)
	back, err := unmarshalRegistered(&reader{data: string(data)})
	return data, err == nil && alikeCopies(v, reflect.ValueOf(back), 0)
}

func unmarshalRegistered(r *reader) (v any, err error) {
	defer catch(&err)
	index := r.take(1)[0]
	r.accept(markSealed)
	output, err := unseal(r, "")
	if err != nil {
		return nil, err
	}
	if !isOneValue(output) || !msgpcode.IsExt(output[0]) {
		return nil, errors.New("found a type inside an interface that is not an extension")
	}
	if err = msgpack.Unmarshal(output, &v); err == nil && index == registeredValue {
		v = reflect.Indirect(reflect.ValueOf(v)).Interface()
	}
	return v, err
}
