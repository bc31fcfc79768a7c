package codec

import (
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"time"
)

// form is the way in which a type is stored.
type form uint8

const (
	formBool form = iota
	formInt
	formUint
	formFloat
	formString
	formBytes
	formByteArray
	formTime
	formPointer
	formSlice
	formArray
	formMap
	formStruct
	formDynamic // an empty interface
	formMethods // by the type's own marshalling methods
)

// plan says how to store one type. Plans of recursive types refer to each other
// in cycles. A plan does not change once compile has returned.
type plan struct {
	typ  reflect.Type
	form form
	size uintptr

	elem    *plan          // of a pointer, slice, array or map
	key     *plan          // of a map
	fields  []field        // of a struct
	byName  map[string]int // indexes fields, aliases included
	methods *methods
	// embedded is the structs whose fields count as this one's own. With them,
	// adopts says that a name which byName lacks may yet belong here: see adopt.go.
	embedded []field
	adopts   bool
}

const orCodec = ", or set CacheConfig.Codec"

// compiler holds the plans made so far, finished or not.
type compiler struct{ plans map[reflect.Type]*plan }

func compile(t reflect.Type) (*plan, error) {
	c := compiler{plans: map[reflect.Type]*plan{}}
	return c.plan(t)
}

func (c *compiler) plan(t reflect.Type) (*plan, error) {
	if pl, ok := c.plans[t]; ok {
		return pl, nil
	}
	pl := &plan{typ: t, size: t.Size()}
	c.plans[t] = pl
	if m := msgpackMethodsOf(t); m != nil {
		pl.form, pl.methods = formMethods, m
		return pl, nil
	}

	// Below structs, a type's standard marshalling methods are passed over: the
	// underlying value is exact, which a text form need not be.
	var err error
	switch t.Kind() {
	case reflect.Bool:
		pl.form = formBool
	case reflect.Int, reflect.Int8, reflect.Int16, reflect.Int32, reflect.Int64:
		pl.form = formInt
	case reflect.Uint, reflect.Uint8, reflect.Uint16, reflect.Uint32, reflect.Uint64, reflect.Uintptr:
		pl.form = formUint
	case reflect.Float32, reflect.Float64:
		pl.form = formFloat
	case reflect.String:
		pl.form = formString
	case reflect.Pointer:
		pl.form = formPointer
		pl.elem, err = c.plan(t.Elem())
	case reflect.Slice:
		err = c.sequence(pl, formSlice, formBytes)
	case reflect.Array:
		err = c.sequence(pl, formArray, formByteArray)
	case reflect.Map:
		pl.form = formMap
		if pl.key, err = c.plan(t.Key()); err == nil {
			pl.elem, err = c.plan(t.Elem())
		}
	case reflect.Struct:
		err = c.structure(pl)
	case reflect.Interface:
		pl.form = formDynamic
		if t.NumMethod() > 0 {
			err = fmt.Errorf("the type behind the interface %v cannot be restored; "+
				"use a concrete type (for an error, its text), tag the field `msgpack:\"-\"`"+orCodec, t)
		}
	case reflect.Complex64, reflect.Complex128:
		err = fmt.Errorf("msgpack has no %v; use two floats"+orCodec, t)
	default:
		err = fmt.Errorf("a %v means nothing in another process; leave it out, tag the field `msgpack:\"-\"`"+orCodec, t)
	}
	return pl, err
}

func (c *compiler) sequence(pl *plan, general, ofBytes form) (err error) {
	if pl.typ.Elem().Kind() == reflect.Uint8 {
		pl.form = ofBytes
		return nil
	}
	pl.form = general
	pl.elem, err = c.plan(pl.typ.Elem())
	return err
}

// structure stores a struct by its fields if that loses nothing, else by its
// marshalling methods if it has any, else by the fields that are exported.
func (c *compiler) structure(pl *plan) error {
	t := pl.typ
	if isTime(t) {
		pl.form = formTime
		return nil
	}
	m := standardMethodsOf(t)
	if m == nil {
		if found, _ := candidates(t, "", 0); len(found) == 0 && t.Size() > 0 && isRegistered(t) {
			pl.form, pl.methods = formMethods, libraryMethods()
			return nil
		}
		return c.fields(pl)
	}
	if embedded, ok := embedsMethod(t, m.marshaler); ok {
		// The method is probably the embedded field's, and blind to the others.
		if hidesState(t) {
			return fmt.Errorf("%v embeds %v beside unexported fields, so its marshalling methods may not cover it; "+
				"give the embedded field a name"+orCodec, t, embedded)
		}
		return c.fields(pl)
	}
	if !hidesState(t) {
		before := maps.Clone(c.plans)
		if c.fields(pl) == nil {
			return nil
		}
		c.plans = before // the failed attempt left unfinished plans
	}
	pl.form, pl.methods = formMethods, m
	return nil
}

// isTime reports whether t is time.Time or a type defined as it.
func isTime(t reflect.Type) bool {
	return t.Kind() == reflect.Struct && t.ConvertibleTo(reflect.TypeFor[time.Time]())
}

// isFlat reports whether a copy of a t shares nothing mutable with the original.
func isFlat(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Map, reflect.Interface, reflect.Chan, reflect.Func, reflect.UnsafePointer:
		return false
	case reflect.Array:
		return isFlat(t.Elem())
	case reflect.Struct:
		if isTime(t) || t == reflect.TypeFor[netip.Addr]() {
			return true
		}
		for f := range t.Fields() {
			if !isFlat(f.Type) {
				return false
			}
		}
	}
	return true
}
