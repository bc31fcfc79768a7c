package codec

import (
	"reflect"
	"slices"
	"strings"
)

// Unexported lists, as Type.field, the fields that are left out only because they
// are not exported.
func (c *Codec[V]) Unexported() []string {
	var names []string
	seen := map[*plan]bool{nil: true}
	var visit func(*plan)
	visit = func(pl *plan) {
		if seen[pl] {
			return
		}
		seen[pl] = true
		visit(pl.key)
		visit(pl.elem)
		if pl.form != formStruct {
			return
		}
		names = appendUnexported(names, pl.typ)
		for _, f := range pl.fields {
			visit(f.plan)
		}
	}
	visit(c.plan)
	slices.Sort(names)
	return slices.Compact(names)
}

func appendUnexported(names []string, t reflect.Type) []string {
	for f := range t.Fields() {
		tag, _, _ := strings.Cut(f.Tag.Get("msgpack"), ",")
		switch {
		case tag == "-" || f.Name == "_" || f.Type.Size() == 0 || isLock(f.Type):
		case f.Anonymous && isPlainStruct(f.Type):
			names = appendUnexported(names, f.Type)
		case !f.Anonymous && !f.IsExported():
			names = append(names, t.String()+"."+f.Name)
		}
	}
	return names
}
