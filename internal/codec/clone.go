package codec

import (
	"reflect"
	"unsafe"
)

// Clone returns a copy of v that shares nothing mutable with it, for a value that
// has no encoding to be decoded from. It reports false if v holds a channel, or
// refers to something through an unexported field: only its type knows how to copy that.
func Clone[V any](v V) (V, bool) {
	c := cloner{seen: map[address]reflect.Value{}}
	ok := c.detach(reflect.ValueOf(&v).Elem(), 0)
	return v, ok
}

// cloner keeps the copies made so far, so that cycles end.
type cloner struct{ seen map[address]reflect.Value }

type address struct {
	typ    reflect.Type
	to     unsafe.Pointer
	length int
}

// detach replaces whatever the addressable v refers to by copies.
func (c *cloner) detach(v reflect.Value, depth int) bool {
	t := v.Type()
	if isFlat(t) || v.IsZero() || t.Kind() == reflect.Func {
		return true
	}
	if depth++; depth > maxDepth || !v.CanSet() && t.Kind() != reflect.Struct {
		return false
	}
	switch t.Kind() {
	case reflect.Struct:
		for i := range t.NumField() {
			if !c.detach(v.Field(i), depth) {
				return false
			}
		}
		return true
	case reflect.Array:
		return c.detachElements(v, depth)
	case reflect.Interface:
		held := addressable(v.Elem())
		ok := c.detach(held, depth)
		v.Set(held)
		return ok
	case reflect.Pointer, reflect.Slice, reflect.Map:
		return c.follow(v, depth)
	}
	return false
}

func (c *cloner) follow(v reflect.Value, depth int) bool {
	t, old := v.Type(), addressable(v)
	ref := address{typ: t, to: v.UnsafePointer()}
	if t.Kind() == reflect.Slice {
		ref.length = v.Len()
	}
	if made, ok := c.seen[ref]; ok {
		v.Set(made)
		return true
	}
	var made reflect.Value
	switch t.Kind() {
	case reflect.Pointer:
		made = addressable(old.Elem()).Addr()
	case reflect.Slice:
		made = reflect.AppendSlice(reflect.MakeSlice(t, 0, old.Len()), old)
	default:
		made = reflect.MakeMapWithSize(t, old.Len())
	}
	c.seen[ref] = made
	switch v.Set(made); t.Kind() {
	case reflect.Pointer:
		return c.detach(made.Elem(), depth)
	case reflect.Slice:
		return c.detachElements(made, depth)
	}
	for key, elem := range old.Seq2() { // a key keeps its identity, or it could not be looked up
		if elem = addressable(elem); !c.detach(elem, depth) {
			return false
		}
		made.SetMapIndex(key, elem)
	}
	return true
}

func (c *cloner) detachElements(v reflect.Value, depth int) bool {
	if isFlat(v.Type().Elem()) {
		return true
	}
	for i := range v.Len() {
		if !c.detach(v.Index(i), depth) {
			return false
		}
	}
	return true
}

func addressable(v reflect.Value) reflect.Value {
	return reflect.NewAt(v.Type(), addressOfCopy(v)).Elem()
}
