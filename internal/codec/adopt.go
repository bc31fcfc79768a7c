package codec

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"unsafe"
)

// The fields of an embedded struct are stored as the outer one's own, but under one
// name once it is a pointer, has a tag or marshals itself. This file reads across such
// a change, which would otherwise leave them zero without a word.

// stray is a stored field whose name the reader's struct lacks, and where its value is.
type stray struct {
	name string
	pos  int
}

// fieldSet is a set of indexes into a plan's fields. Those past its size count as members.
type fieldSet [8]uint64

func (s *fieldSet) add(i int) {
	if i/64 < len(s) {
		s[i/64] |= 1 << (i % 64)
	}
}

func (s *fieldSet) has(i int) bool { return i/64 >= len(s) || s[i/64]>>(i%64)&1 != 0 }

// adopt reads the strays that belong in fields which were not seen, and counts them.
func (d *decoder) adopt(pl *plan, p unsafe.Pointer, strays []stray, seen *fieldSet) (adopted int, err error) {
	defer func(end int) { d.pos = end }(d.pos)
	lacking := false
	for i := range pl.fields {
		f := &pl.fields[i]
		if seen.has(i) {
			continue
		}
		// One stray may share a name with a field of a named struct by chance, but not all.
		if lacking = true; !f.anonymous && len(f.inner) > 0 && !slices.ContainsFunc(f.inner, func(name string) bool {
			return !slices.ContainsFunc(strays, func(s stray) bool { return strings.TrimPrefix(s.name, f.path+".") == name })
		}) {
			return 0, inField(f.name, fmt.Errorf("found the fields of %v embedded", f.plan.typ))
		}
	}
	for _, s := range strays {
		d.pos = s.pos
		path, err := home(pl, s.name, seen, nil)
		old, aliased := strings.CutPrefix(s.name, aliasOption)
		if i, ok := pl.byName[old]; path == nil && aliased && ok && !seen.has(i) {
			path = []*field{&pl.fields[i]}
		}
		switch {
		case err != nil:
		case path != nil:
			err = d.along(path, p)
			adopted++
		case aliased && lacking:
			err = fmt.Errorf("found a field that was tagged %.64q; keep that tag", s.name)
		}
		if err != nil {
			return 0, err
		}
	}
	return adopted, nil
}

// home returns the fields that lead from pl to where the stray of that name belongs,
// or nil. outer is the plans on the way to pl.
func home(pl *plan, name string, seen *fieldSet, outer []*plan) ([]*field, error) {
	if i, ok := pl.byName[name]; ok {
		return []*field{&pl.fields[i]}, nil
	}
	for i := range pl.embedded {
		if f := &pl.embedded[i]; f.name == name || f.path == name {
			return []*field{f}, nil
		}
	}
	for i := range pl.fields {
		f := &pl.fields[i]
		if seen.has(i) {
			continue
		}
		if slices.Contains(f.former, name) {
			return []*field{f}, nil
		}
		inner, short := f.plan, strings.TrimPrefix(name, f.path+".")
		if inner.form == formPointer {
			inner = inner.elem
		}
		switch {
		case !f.anonymous || inner == pl || slices.Contains(outer, inner):
		case inner.form == formStruct:
			if path, err := home(inner, short, new(fieldSet), append(outer, pl)); path != nil || err != nil {
				return append([]*field{f}, path...), err
			}
		case slices.Contains(f.inner, short):
			return nil, inField(f.name, fmt.Errorf("found the fields of %v, which now marshals itself", inner.typ))
		}
	}
	return nil, nil
}

// along reads a value into the last of path, and makes the structs on the way to it.
func (d *decoder) along(path []*field, p unsafe.Pointer) error {
	last := path[len(path)-1]
	for _, f := range path[:len(path)-1] {
		if p = unsafe.Add(p, f.offset); f.plan.form != formPointer {
			continue
		}
		target := (*unsafe.Pointer)(p)
		if *target == nil {
			if err := d.claim(1, f.plan.elem.size); err != nil {
				return err
			}
			*target = reflect.New(f.plan.elem.typ).UnsafePointer()
		}
		p = *target
	}
	if last.label == "" && d.acceptNil() { // an embedded struct that was a nil pointer
		return nil
	}
	if err := d.value(last.plan, unsafe.Add(p, last.offset)); err != nil {
		return inField(last.name, err)
	}
	return nil
}
