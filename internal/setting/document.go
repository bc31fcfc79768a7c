package setting

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// FromMap applies a decoded document. The keys of a section go on from its name, as
// do those of a struct within a struct.
func (t *Table) FromMap(values map[string]any) error {
	b := batch{Table: t}
	b.section("", reflect.ValueOf(values))
	return b.apply()
}

func (b *batch) section(outer string, values reflect.Value) {
	for _, e := range entries(values) {
		label, inner := outer+e.key, reflect.ValueOf(e.value)
		key, isSection := fold(label), inner.Kind() == reflect.Map
		switch s := b.find(key); {
		case s != nil:
			b.set(s, label, e.value)
		case isSection && inner.Len() > 0 && fold(e.key) != "" &&
			slices.ContainsFunc(b.settings, func(s *setting) bool { return strings.HasPrefix(s.name.key(), key) }):
			b.section(label+".", inner)
		case isSection && slices.ContainsFunc(entries(inner), func(e entry) bool { return b.Has(e.key) }):
			b.fail(label, "is a section, and not a setting; pass its contents alone, or move them out of it")
		default:
			b.unknown(label, label, spelling(label))
		}
	}
}

type entry struct {
	key   string
	value any
}

func entries(values reflect.Value) (all []entry) {
	for key, value := range values.Seq2() {
		all = append(all, entry{fmt.Sprint(key.Interface()), value.Interface()})
	}
	slices.SortFunc(all, func(a, b entry) int { return cmp.Compare(a.key, b.key) })
	return all
}

// spelling returns the way to write a name beside the given one.
func spelling(like string) func(name) string {
	if strings.Contains(like, "-") {
		return name.kebab
	}
	return name.snake
}
