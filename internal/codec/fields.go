package codec

import (
	"cmp"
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

	// Another build of the struct may have stored it under one of former. If it is a
	// struct, that build may have stored its fields in its place: inner has their names.
	former, inner []string
	path          string // as in "A.B.Name"
	anonymous     bool
}

// candidate is a field whose stored name is not settled yet.
type candidate struct {
	reflect.StructField
	name     string
	alias    string // a former name, accepted when reading
	former   []string
	prefix   string // the embedded structs that lead to it, as "A.B."
	offset   uintptr
	optional bool
}

func (c *compiler) fields(pl *plan) error {
	t := pl.typ
	found, embedded := candidates(t, "", 0)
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
		inner, err := c.plan(f.Type)
		if err != nil {
			return inField(name, err)
		}
		pl.fields[i] = field{
			name: name, label: string(appendString(nil, name)), offset: f.offset, plan: inner, optional: f.optional,
			former: f.former, inner: f.innerNames(), path: f.prefix + f.Name, anonymous: f.Anonymous,
		}
		if f.prefix != "" {
			pl.fields[i].former = append(f.former, f.prefix+f.name, f.name)
		}
		pl.adopts = pl.adopts || len(pl.fields[i].former)+len(pl.fields[i].inner) > 0
	}
	for _, f := range embedded {
		inner, err := c.plan(f.Type)
		if err != nil {
			return inField(f.Name, err)
		}
		pl.embedded = append(pl.embedded, field{name: f.Name, path: f.prefix + f.Name, offset: f.offset, plan: inner})
	}
	return nil
}

// candidates returns the fields to store. Those of a plain embedded struct count
// as t's own, so moving a field into one keeps its stored name; such structs are
// returned too. An embedded pointer stays one field, since it may be nil.
func candidates(t reflect.Type, prefix string, base uintptr) (found, embedded []candidate) {
	for f := range t.Fields() {
		name, options, _ := strings.Cut(f.Tag.Get("msgpack"), ",")
		if name == "-" || isLock(f.Type) || !f.IsExported() && !f.Anonymous {
			continue
		}
		next := candidate{StructField: f, name: cmp.Or(name, f.Name), prefix: prefix, offset: base + f.Offset}
		if f.Anonymous && name == "" && isPlainStruct(f.Type) {
			fields, deeper := candidates(f.Type, prefix+f.Name+".", next.offset)
			if len(fields) > 0 {
				found, embedded = append(found, fields...), append(append(embedded, next), deeper...)
			}
			if len(fields) > 0 || !f.IsExported() || f.Type.Size() == 0 {
				continue
			}
			// It is exported but opaque. As a field of its own, it is refused.
		}
		// To the msgpack library "alias:Old" is an option, even in the name's place. It
		// stays the stored name, or the nodes of a deploy could not read each other.
		if old, ok := strings.CutPrefix(name, aliasOption); ok {
			next.former = []string{f.Name, strings.Trim(old, " '")}
		}
		for option := range strings.SplitSeq(options, ",") {
			if alias, ok := strings.CutPrefix(option, aliasOption); ok {
				next.alias = alias
			}
			if old, ok := strings.CutPrefix(strings.TrimSpace(option), aliasOption); ok {
				next.former = append(next.former, strings.Trim(old, " '"))
			}
			next.optional = next.optional || option == "omitempty"
		}
		found = append(found, next)
	}
	return found, embedded
}

const aliasOption = "alias:"

// innerNames returns the names of c's own fields, if c is a struct that another
// build may have embedded plainly.
func (c *candidate) innerNames() (names []string) {
	t := c.Type
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct || !c.Anonymous && c.Name != t.Name() {
		return nil
	}
	found, _ := candidates(t, "", 0)
	for _, f := range found {
		names = append(names, f.name)
	}
	return names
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
