// Package setting fills the fields of structs from the environment, flags and
// decoded documents. It finds the fields by reflection, so a new one needs no
// mention here. Their types and names say how they are read: see [parserOf].
package setting

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// Table is the settings of one or more structs, whose names are checked together.
type Table struct {
	// Elsewhere, if it is set, explains a name that is not in the table but has a
	// meaning in another, and otherwise returns "".
	Elsewhere func(name string) string

	settings []*setting
}

// setting is one field.
type setting struct {
	name   name
	path   string // as in Go
	field  reflect.Value
	secret bool // its value never appears in a message
	parser
}

// Add takes in the exported fields of the struct that dst points to, and of the
// structs within it.
func (t *Table) Add(dst any) error {
	v := reflect.ValueOf(dst)
	if v.Kind() != reflect.Pointer || v.Elem().Kind() != reflect.Struct {
		return fmt.Errorf("settings: cannot fill a %T; pass a pointer to a struct, and not nil", dst)
	}
	return t.add(v.Elem(), nil, v.Elem().Type().Name())
}

func (t *Table) add(v reflect.Value, outer name, path string) (err error) {
	for f, field := range v.Fields() {
		s := &setting{name: slices.Concat(outer, nameOf(f.Name)), path: path + "." + f.Name, field: field, parser: parserOf(f)}
		s.secret = isSecret(f)
		switch nested := s.parse == nil && field.Kind() == reflect.Struct; {
		case nested && f.Anonymous:
			err = errors.Join(err, t.add(field, outer, path))
		case !f.IsExported():
		case nested:
			err = errors.Join(err, t.add(field, s.name, s.path))
		case t.find(s.name.key()) != nil:
			err = errors.Join(err, fmt.Errorf("settings: %s has the name of another setting; rename one", s.path))
		default:
			t.settings = append(t.settings, s)
		}
	}
	return err
}

// Has reports whether a setting has the name, however it is spelt.
func (t *Table) Has(name string) bool { return t.find(fold(name)) != nil }

func (t *Table) find(key string) *setting {
	if i := slices.IndexFunc(t.settings, func(s *setting) bool { return s.name.key() == key }); i >= 0 {
		return t.settings[i]
	}
	return nil
}

// nearest returns the name most like the given one, and whether that looks like a slip for it.
func (t *Table) nearest(given string) (_ name, near bool) {
	var names []name
	var keys []string
	for _, s := range t.settings {
		if s.parse != nil {
			names, keys = append(names, s.name), append(keys, s.name.key())
		}
	}
	i, near := nearest(fold(given), keys)
	if i < 0 {
		return nil, false
	}
	return names[i], near
}

// batch gathers what one source gives, so that all of it is applied or none.
type batch struct {
	*Table
	changes []change
	errs    []error
}

type change struct {
	*setting
	label string // as the user wrote it
	value reflect.Value
}

func (b *batch) fail(label, format string, args ...any) {
	const most = 20
	if len(b.errs) < most {
		b.errs = append(b.errs, fmt.Errorf("settings: %s %s", plain(label), fmt.Sprintf(format, args...)))
	} else if len(b.errs) == most {
		b.errs = append(b.errs, errors.New("settings: there are more errors; mend these first"))
	}
}

// unknown refuses a name. It never sees the value, which may be a secret.
func (b *batch) unknown(label, given string, spell func(name) string) {
	if b.Elsewhere != nil {
		if why := b.Elsewhere(given); why != "" {
			b.fail(label, "%s", why)
			return
		}
	}
	nearest, near := b.nearest(given)
	if near {
		b.fail(label, "is not a setting; did you mean %s?", spell(nearest))
		return
	}
	var all []string
	for _, s := range b.settings {
		if s.parse != nil {
			all = append(all, spell(s.name))
		}
	}
	b.fail(label, "is not a setting; the nearest is %s, and all are %s", spell(nearest), strings.Join(all, ", "))
}

func (b *batch) set(s *setting, label string, given any) {
	value, err := s.read(given)
	earlier := slices.IndexFunc(b.changes, func(c change) bool { return c.setting == s })
	switch {
	case err != nil:
		b.fail(label, "%v", err)
	case !value.IsValid():
	case earlier < 0:
		b.changes = append(b.changes, change{s, label, value})
	case !reflect.DeepEqual(b.changes[earlier].value.Interface(), value.Interface()):
		b.fail(label, "and %s are one setting, with different values; remove one", plain(b.changes[earlier].label))
	}
}

func (b *batch) apply() error {
	if len(b.errs) > 0 {
		return errors.Join(b.errs...)
	}
	for _, c := range b.changes {
		c.field.Set(c.value)
	}
	return nil
}
