package setting

import (
	"errors"
	"flag"
	"fmt"
	"reflect"
	"strings"
)

// Flags defines a flag for each setting that can be text, or none if it fails.
func (t *Table) Flags(fs *flag.FlagSet, prefix string) error {
	if fs == nil {
		return errors.New("settings: the flag set is nil; pass flag.CommandLine, or one of your own")
	} else if strings.Contains(prefix, "=") {
		return fmt.Errorf("settings: the prefix %s cannot start a flag; leave out the =", plain(prefix))
	}
	prefix = strings.Trim(strings.ReplaceAll(strings.ToLower(trim(prefix)), "_", "-"), "-")
	if prefix != "" && !strings.HasSuffix(prefix, ".") {
		prefix += "-"
	}
	for _, s := range t.settings {
		if name := prefix + s.name.kebab(); s.parse != nil && fs.Lookup(name) != nil {
			return fmt.Errorf("settings: the flag -%s is already defined; use another prefix", plain(name))
		}
	}
	for _, s := range t.settings {
		if s.parse != nil {
			fs.Var(&flagValue{setting: s}, prefix+s.name.kebab(), s.path+": "+s.form)
		}
	}
	return nil
}

// MeantFlag returns the flag for which an unknown name looks like a slip, or "".
func MeantFlag(fs *flag.FlagSet, given string) string {
	var names, folded []string
	fs.VisitAll(func(f *flag.Flag) { names, folded = append(names, f.Name), append(folded, fold(f.Name)) })
	if i, near := nearest(fold(given), folded); near {
		return names[i]
	}
	return ""
}

type flagValue struct {
	*setting // nil in the zero value, which package flag makes
	given    bool
}

func (f *flagValue) IsBoolFlag() bool { return f.field.Kind() == reflect.Bool }

func (f *flagValue) String() string {
	switch {
	case f.setting == nil || f.secret || f.field.IsZero():
		return ""
	case f.field.Kind() == reflect.Slice:
		var items []string
		for _, item := range f.field.Seq2() {
			items = append(items, fmt.Sprint(item))
		}
		return strings.Join(items, ",")
	}
	return fmt.Sprint(f.field)
}

// Set cannot fail for a secret that is text or a list, which matters since package
// flag repeats a value that is refused. A list's flag adds to it when it is repeated.
func (f *flagValue) Set(text string) error {
	value, err := f.read(text)
	if err != nil {
		return fmt.Errorf("it %w", err)
	} else if !value.IsValid() {
		return nil
	}
	if f.given && value.Kind() == reflect.Slice {
		value = reflect.AppendSlice(f.field, value)
	}
	f.field.Set(value)
	f.given = true
	return nil
}
