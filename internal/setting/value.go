package setting

import (
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/shoalcache/shoal"
)

// parser reads one kind of value.
type parser struct {
	// form says what to write. It has the kind's name in back quotes, for package flag.
	form string
	// parse sets to from text that is trimmed and not empty. Its error is the remedy.
	// It is nil for a field that only code can set.
	parse func(text string, to reflect.Value) error
}

// parserOf goes by a field's type. An integer whose name ends in Bytes is a size,
// and one called Quorum may be "majority".
func parserOf(f reflect.StructField) parser {
	zero := reflect.Zero(f.Type)
	switch kind := f.Type.Kind(); {
	case reflect.PointerTo(f.Type).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()):
		return textParser(f.Type)
	case f.Type == reflect.TypeFor[time.Duration]():
		return parser{"a `duration`, as in 10m", parseDuration}
	case (zero.CanInt() || zero.CanUint()) && strings.HasSuffix(f.Name, "Bytes"):
		return parser{"a `size`, as in 512MB or 1.5GiB", parseSize}
	case zero.CanInt() && f.Name == "Quorum":
		return parser{"a `number`, or majority", parseQuorum}
	case zero.CanInt() || zero.CanUint():
		return parser{"a whole `number`", parseInteger}
	case zero.CanFloat():
		return parser{"a `number`, as in 0.5", parseFloat}
	case kind == reflect.Bool:
		return parser{"true or false", parseBool}
	case kind == reflect.String:
		return parser{"`text`", func(text string, to reflect.Value) error { to.SetString(text); return nil }}
	case kind == reflect.Slice && f.Type.Elem().Kind() == reflect.String:
		return parser{"a `list`, with commas", listParser(isSecret(f))}
	}
	return parser{}
}

func isSecret(f reflect.StructField) bool {
	return slices.ContainsFunc([]string{"Secret", "Password", "Token"}, func(word string) bool { return strings.Contains(f.Name, word) })
}

// read converts text, or what a decoder made of it. The result is not valid if
// nothing was given. An error goes on from the setting's name.
func (s *setting) read(given any) (reflect.Value, error) {
	if s.parse == nil {
		return reflect.Value{}, fmt.Errorf("cannot be given as text; set %s in code", s.path)
	}
	to, v := reflect.New(s.field.Type()).Elem(), reflect.ValueOf(given)
	switch {
	case given == nil:
		return reflect.Value{}, nil
	case v.Type() == to.Type() && v.Type().PkgPath() != "": // as when code makes the map
		return v, nil
	case to.Kind() == reflect.Slice && v.Kind() == reflect.Slice:
		return to, s.readItems(v, to)
	}
	text, err := s.textOf(v, to)
	switch {
	case err != nil:
		return to, err
	case text == "" && (to.Kind() == reflect.String || to.Kind() == reflect.Slice):
		return to, nil
	case text == "":
		return reflect.Value{}, nil
	}
	if err := s.parse(text, to); err != nil && s.secret {
		return to, fmt.Errorf("is not valid; use %s", s.example())
	} else if err != nil {
		return to, fmt.Errorf("is %.*q; %w", longestShown, text, err)
	}
	return to, nil
}

func (s *setting) example() string { return strings.ReplaceAll(s.form, "`", "") }

// textOf undoes a decoder's guess at a value's type, where that has lost nothing.
func (s *setting) textOf(v, to reflect.Value) (text string, _ error) {
	number, verbatim := v.Type() == reflect.TypeFor[json.Number](), to.Kind() == reflect.String || to.Kind() == reflect.Slice
	switch {
	case v.Kind() == reflect.String && !number:
		return trim(v.String()), nil
	case v.Kind() == reflect.Slice:
		return "", fmt.Errorf("is a list; use %s", s.example())
	case v.Kind() == reflect.Map:
		return "", fmt.Errorf("is a section; use %s", s.example())
	case v.Type() == reflect.TypeFor[time.Duration]():
		return v.Interface().(time.Duration).String(), nil
	case s.secret:
	case number:
		return v.String(), nil
	case v.CanInt():
		return strconv.FormatInt(v.Int(), 10), nil
	case v.CanUint():
		return strconv.FormatUint(v.Uint(), 10), nil
	case v.CanFloat() && (!verbatim || v.Float() == math.Trunc(v.Float()) && math.Abs(v.Float()) < 1<<53):
		return strconv.FormatFloat(v.Float(), 'f', -1, v.Type().Bits()), nil
	case v.Kind() == reflect.Bool && !verbatim:
		if v.Bool() {
			return "true", nil
		} else if to.Type() == reflect.TypeFor[shoal.Fsync]() {
			return "no", nil // which YAML 1.1 reads as false
		}
		return "false", nil
	}
	if verbatim {
		return "", fmt.Errorf("was read as a %s, and not as text; put it in quotes", v.Type())
	}
	return "", fmt.Errorf("is a %s; use %s", v.Type(), s.example())
}

// readItems takes a document's list, in which a secret may hold any character.
func (s *setting) readItems(items, to reflect.Value) error {
	for i := range items.Len() {
		item, text, err := reflect.ValueOf(items.Index(i).Interface()), "", error(nil)
		if items.Type().Elem().Kind() == reflect.Uint8 {
			return errors.New("was read as bytes, and not as text; put it in quotes")
		} else if item.IsValid() {
			text, err = s.textOf(item, to)
		}
		switch {
		case err != nil:
			return fmt.Errorf("has an item, number %d, that %w", i+1, err)
		case s.secret && text == "":
			return fmt.Errorf("has an item, number %d, that is empty; check what was meant to fill it", i+1)
		case s.secret:
			appendItem(to, text)
		case text != "":
			if err := s.parse(text, to); err != nil {
				return fmt.Errorf("has an item, number %d, that is %.*q; %w", i+1, longestShown, text, err)
			}
		}
	}
	return nil
}

func appendItem(list reflect.Value, item string) {
	list.Set(reflect.Append(list, reflect.ValueOf(item).Convert(list.Type().Elem())))
}

// listParser splits at commas and at the ends of lines, and at spaces unless the
// items are secrets, which may be phrases.
func listParser(secret bool) func(string, reflect.Value) error {
	return func(text string, to reflect.Value) error {
		if !secret && strings.ContainsAny(text, `;="'`) {
			return errors.New("separate the items with commas, and leave out quotes and brackets, as in a, b")
		}
		for item := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' || r == '\n' || !secret && isSpace(r) }) {
			if item = trim(item); item != "" {
				appendItem(to, item)
			}
		}
		return nil
	}
}

func parseBool(text string, to reflect.Value) error {
	words := []string{"false", "true", "no", "yes", "off", "on", "0", "1", "f", "t", "n", "y"}
	if i := slices.Index(words, strings.ToLower(text)); i >= 0 {
		to.SetBool(i%2 == 1)
		return nil
	}
	return choose(text, words[:2])
}

// choose returns the remedy for text that is none of the choices.
func choose(text string, choices []string) error {
	folded := make([]string, len(choices))
	for i, choice := range choices {
		folded[i] = fold(choice)
	}
	if i, near := nearest(fold(text), folded); near {
		return fmt.Errorf("did you mean %s? Use one of %s", choices[i], strings.Join(choices, ", "))
	}
	return fmt.Errorf("use one of %s", strings.Join(choices, ", "))
}

// textParser reads a type that can read itself. If that is a byte with a name for
// each value, the names match as those of settings do.
func textParser(t reflect.Type) parser {
	unmarshal := func(text string, to reflect.Value) error {
		return to.Addr().Interface().(encoding.TextUnmarshaler).UnmarshalText([]byte(text))
	}
	var names []string
	for v := reflect.New(t).Elem(); t.Kind() == reflect.Uint8 && len(names) <= math.MaxUint8; {
		v.SetUint(uint64(len(names)))
		text := fmt.Sprint(v.Interface())
		if unmarshal(text, v) != nil {
			break
		}
		names = append(names, text)
	}
	if len(names) == 0 {
		return parser{"`text`", unmarshal}
	}
	return parser{"a `name`: " + strings.Join(names, ", "), func(text string, to reflect.Value) error {
		i := slices.IndexFunc(names, func(name string) bool { return fold(name) == fold(text) })
		if mode, ok := fsyncInGo(text); ok && t == reflect.TypeOf(mode) {
			i = int(mode)
		}
		if i < 0 {
			return choose(text, names)
		}
		return unmarshal(names[i], to)
	}}
}

// fsyncInGo reads the name of a constant, which is not Redis's for it.
func fsyncInGo(text string) (shoal.Fsync, bool) {
	mode, ok := map[string]shoal.Fsync{
		"everysecond": shoal.FsyncEverySecond, "always": shoal.FsyncAlways, "never": shoal.FsyncNever,
	}[strings.TrimPrefix(fold(text), "fsync")]
	return mode, ok
}
