package codec

import (
	"math"
	"net/url"
	"reflect"
)

// alike reports whether b, which a type's own methods restored, stands for the
// same value as a. A type's Equal or Cmp method decides, if it has one. Nil and
// empty are alike, and locks are ignored. Both values are addressable.
func alike(a, b reflect.Value, depth int) bool {
	if depth > maxDepth {
		return false
	}
	// Methods cannot be called on what was reached through an unexported field.
	t := a.Type()
	pa, pb := reflect.NewAt(t, a.Addr().UnsafePointer()), reflect.NewAt(t, b.Addr().UnsafePointer())
	a, b = pa.Elem(), pb.Elem()
	if saysEqual(pa, pb) {
		return true
	}
	if u, ok := pa.Interface().(*url.URL); ok && depth > 0 { // its holder can only have stored its text
		return u.String() == pb.Interface().(*url.URL).String()
	}
	depth++
	switch t.Kind() {
	case reflect.Struct:
		for i := range t.NumField() {
			if !isLock(a.Field(i).Type()) && !alike(a.Field(i), b.Field(i), depth) {
				return false
			}
		}
		return true
	case reflect.Slice, reflect.Array:
		if a.Len() != b.Len() {
			return false
		}
		if t.Elem().Kind() == reflect.Uint8 {
			return string(a.Bytes()) == string(b.Bytes())
		}
		for i := range a.Len() {
			if !alike(a.Index(i), b.Index(i), depth) {
				return false
			}
		}
		return true
	case reflect.Map:
		for key, elem := range a.Seq2() {
			if !alikeCopies(elem, b.MapIndex(key), depth) {
				return false
			}
		}
		return a.Len() == b.Len()
	case reflect.Pointer:
		return a.UnsafePointer() == b.UnsafePointer() || !a.IsNil() && !b.IsNil() && alike(a.Elem(), b.Elem(), depth)
	case reflect.Interface:
		return a.IsNil() && b.IsNil() || alikeCopies(a.Elem(), b.Elem(), depth)
	case reflect.Func, reflect.Chan:
		return a.IsNil() == b.IsNil()
	case reflect.Float32, reflect.Float64:
		return a.Float() == b.Float() || math.IsNaN(a.Float()) && math.IsNaN(b.Float())
	}
	return a.Equal(b)
}

// alikeCopies is alike for values that may be missing or not addressable.
func alikeCopies(a, b reflect.Value, depth int) bool {
	if !a.IsValid() || !b.IsValid() || a.Type() != b.Type() {
		return false
	}
	t := a.Type()
	return alike(reflect.NewAt(t, addressOfCopy(a)).Elem(), reflect.NewAt(t, addressOfCopy(b)).Elem(), depth)
}

// saysEqual asks the Equal or Cmp method of the values that pa and pb point to.
// The names are constants, so that the linker can still drop unused methods.
func saysEqual(pa, pb reflect.Value) bool {
	if pa.NumMethod() == 0 {
		return false
	}
	ask := func(method reflect.Value, equal any) bool {
		if !method.IsValid() || method.Type().NumIn() != 1 || method.Type().NumOut() != 1 {
			return false
		}
		for _, arg := range [...]reflect.Value{pb, pb.Elem()} {
			if method.Type().In(0) == arg.Type() {
				return method.Call([]reflect.Value{arg})[0].Equal(reflect.ValueOf(equal))
			}
		}
		return false
	}
	return ask(pa.MethodByName("Equal"), true) || ask(pa.MethodByName("Cmp"), 0)
}
