// Package golden helps tests hold the wire and disk formats still.
package golden

import (
	"encoding/hex"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// File holds the bytes that a release wrote, by name.
type File struct {
	t     testing.TB
	lines map[string][]byte
	taken map[string]bool
}

// Read reads a file in which each line is a name, a space and bytes in hex, or a
// comment that starts with "#". The test fails if it ends with a line unused.
func Read(t testing.TB, path string) *File {
	t.Helper()
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	f := &File{t: t, lines: map[string][]byte{}, taken: map[string]bool{}}
	for line := range strings.Lines(string(text)) {
		name, digits, _ := strings.Cut(strings.TrimSpace(line), " ")
		if name == "" || name[0] == '#' {
			continue
		}
		require.NotContains(t, f.lines, name, "%s repeats a name", path)
		f.lines[name], err = hex.DecodeString(digits)
		require.NoError(t, err, "%s: %s", path, name)
	}
	t.Cleanup(func() {
		for _, name := range slices.Sorted(maps.Keys(f.lines)) {
			if !f.taken[name] && !t.Failed() {
				t.Errorf("%s: nothing checks %s", path, name)
			}
		}
	})
	return f
}

// Check fails the test unless got is the bytes of that name. It returns the
// file's bytes, for the caller to decode.
func (f *File) Check(name string, got []byte) []byte {
	f.t.Helper()
	want, ok := f.lines[name]
	require.True(f.t, ok, "no line is named %s", name)
	if f.taken[name] = true; !slices.Equal(want, got) {
		f.t.Errorf("%s has changed\nreleased: %x\nnow:      %x", name, want, got)
	}
	return want
}

// ExplicitKeys fails the test if a struct that can be reached from T has an
// exported field with no key in its msgpack tag. Renaming such a field would
// change the format.
func ExplicitKeys[T any](t testing.TB) {
	t.Helper()
	for _, field := range keyless(reflect.TypeFor[T](), map[reflect.Type]bool{}) {
		t.Errorf("%s has no explicit msgpack key", field)
	}
}

func keyless(t reflect.Type, seen map[reflect.Type]bool) (fields []string) {
	if seen[t] {
		return nil
	}
	seen[t] = true
	switch t.Kind() {
	case reflect.Map:
		return append(keyless(t.Key(), seen), keyless(t.Elem(), seen)...)
	case reflect.Pointer, reflect.Slice, reflect.Array:
		return keyless(t.Elem(), seen)
	case reflect.Struct:
		for f := range t.Fields() {
			key, _, _ := strings.Cut(f.Tag.Get("msgpack"), ",")
			if key == "-" || !f.IsExported() && !f.Anonymous {
				continue
			}
			// An embedded struct needs no key, as its fields count as t's own.
			if key == "" && (!f.Anonymous || f.Type.Kind() != reflect.Struct) {
				fields = append(fields, t.String()+"."+f.Name)
			}
			fields = append(fields, keyless(f.Type, seen)...)
		}
	}
	return fields
}
