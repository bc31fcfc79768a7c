package codec

import (
	"fmt"
	"reflect"
	"strings"
	"sync"
)

// field is a stored field of a struct, or of a struct embedded in it.
type field struct {
	name     string
	label    string // name, encoded
	offset   uintptr
	plan     *plan
	optional bool // tagged omitempty, which only a control message heeds
}

// candidate is a field whose stored name is not settled yet.
type candidate struct {
	name     string
	alias    string // a former name, accepted when reading
	prefix   string // the embedded structs that lead to it, as "A.B."
	offset   uintptr
	typ      reflect.Type
	optional bool
}

func (c *compiler) fields(pl *plan) error {
	t := pl.typ
	found := candidates(nil, t, "", 0)
	if len(found) == 0 && t.Size() > 0 {
		return fmt.Errorf("%v has no exported field to store; export its fields, "+
			"give it MarshalBinary and UnmarshalBinary methods"+orCodec, t)
	}
	pl.form = formStruct
	pl.fields = make([]field, len(found))
	pl.byName = make(map[string]int, len(found))
	for i, f := range found {
		name := f.name
		if shadowed(found, i) {
			name = f.prefix + name
		}
		for _, n := range [...]string{name, f.alias} {
			if n == "" {
				continue
			}
			if _, taken := pl.byName[n]; taken {
				return fmt.Errorf("%v has two fields stored as %q; change one's msgpack tag", t, n)
			}
			pl.byName[n] = i
		}
		inner, err := c.plan(f.typ)
		if err != nil {
			return inField(name, err)
		}
		pl.fields[i] = field{name: name, label: string(appendString(nil, name)), offset: f.offset, plan: inner, optional: f.optional}
	}
	return nil
}

// candidates appends the fields to store. Those of a plain embedded struct count
// as t's own, so moving a field into one keeps its stored name. An embedded
// pointer stays one field, since it may be nil.
func candidates(found []candidate, t reflect.Type, prefix string, base uintptr) []candidate {
	for f := range t.Fields() {
		name, options, _ := strings.Cut(f.Tag.Get("msgpack"), ",")
		if name == "-" || isLock(f.Type) || !f.IsExported() && !f.Anonymous {
			continue
		}
		if f.Anonymous && name == "" && isPlainStruct(f.Type) {
			before := len(found)
			found = candidates(found, f.Type, prefix+f.Name+".", base+f.Offset)
			if len(found) > before || !f.IsExported() || f.Type.Size() == 0 {
				continue
			}
			// It is exported but opaque. As a field of its own, it is refused.
		}
		next := candidate{name: name, prefix: prefix, offset: base + f.Offset, typ: f.Type}
		if name == "" {
			next.name = f.Name
		}
		for option := range strings.SplitSeq(options, ",") {
			if alias, ok := strings.CutPrefix(option, "alias:"); ok {
				next.alias = alias
			}
			next.optional = next.optional || option == "omitempty"
		}
		found = append(found, next)
	}
	return found
}

// shadowed reports whether another field of the same name is embedded no deeper
// than found[i], which then needs its prefix.
func shadowed(found []candidate, i int) bool {
	f := found[i]
	if f.prefix == "" {
		return false
	}
	for j, other := range found {
		if j != i && other.name == f.name && strings.Count(other.prefix, ".") <= strings.Count(f.prefix, ".") {
			return true
		}
	}
	return false
}

func isPlainStruct(t reflect.Type) bool {
	return t.Kind() == reflect.Struct && !isTime(t) && standardMethodsOf(t) == nil && msgpackMethodsOf(t) == nil
}

func isLock(t reflect.Type) bool {
	return t == reflect.TypeFor[sync.Mutex]() || t == reflect.TypeFor[sync.RWMutex]()
}

// hidesState reports whether storing the struct t by its fields would leave out
// some of its own data, or of a plain struct that it embeds.
func hidesState(t reflect.Type) bool {
	for f := range t.Fields() {
		switch {
		case f.Type.Size() == 0 || isLock(f.Type):
		case f.Anonymous:
			if isPlainStruct(f.Type) && hidesState(f.Type) {
				return true
			}
		case !f.IsExported():
			return true
		}
	}
	return false
}
