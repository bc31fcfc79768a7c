package codec

import (
	"errors"
	"reflect"
	"sync"
	"unsafe"
)

// Messages encodes control messages, and remembers the plan of each type. Its zero
// value is ready, and it is safe for concurrent use.
type Messages struct{ plans sync.Map }

// Marshal is [Messages.Marshal] for a rare message.
func Marshal(v any) ([]byte, error) { return new(Messages).Marshal(v) }

// Unmarshal is [Messages.Unmarshal] for a rare message.
func Unmarshal(data []byte, v any) error { return new(Messages).Unmarshal(data, v) }

func (m *Messages) compile(t reflect.Type) (*plan, error) {
	if pl, ok := m.plans.Load(t); ok {
		return pl.(*plan), nil
	}
	pl, err := compile(t)
	if err == nil {
		m.plans.Store(t, pl)
	}
	return pl, err
}

// Marshal encodes a control message: a plain struct, or a pointer to one.
// A field tagged omitempty is left out while it is zero, so a message that does
// not use a new field keeps its old bytes.
func (m *Messages) Marshal(v any) ([]byte, error) {
	value := reflect.Indirect(reflect.ValueOf(v))
	if !value.IsValid() {
		return nil, errors.New("shoal: cannot encode a nil message")
	}
	pl, err := m.compile(value.Type())
	if err != nil {
		return nil, cannotStore(value.Type(), err)
	}
	return encoder{omitEmpty: true}.encode(nil, pl, addressOfCopy(value))
}

// Unmarshal decodes a control message into what v points to, replacing all of
// it. The result does not alias data. As releases are mixed in a deploy, a
// message need not share any field with v.
func (m *Messages) Unmarshal(data []byte, v any) error {
	target := reflect.ValueOf(v)
	if target.Kind() != reflect.Pointer || target.IsNil() {
		return cannotRead(reflect.TypeOf(v), errors.New("the target must be a pointer that is not nil"))
	}
	t := target.Type().Elem()
	pl, err := m.compile(t)
	if err != nil {
		return cannotRead(t, err)
	}
	target.Elem().SetZero()
	d := newDecoder(unsafe.String(unsafe.SliceData(data), len(data)))
	d.anyFields = true
	if err := d.whole(pl, target.UnsafePointer()); err != nil {
		return cannotRead(t, err)
	}
	return nil
}

func addressOfCopy(v reflect.Value) unsafe.Pointer {
	held := reflect.New(v.Type())
	held.Elem().Set(v)
	return held.UnsafePointer()
}
