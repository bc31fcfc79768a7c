package lua

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// maxEncoded bounds the nesting of JSON and MessagePack, whatever a script sets, as they
// are read and written by recursion.
const maxEncoded = 4000

// jsonSettings are cjson's. A switch is an index of "off", "on" and "null".
type jsonSettings struct {
	encodeDepth, decodeDepth, precision    int
	sparseConvert, sparseRatio, sparseSafe int
	encodeInvalid, decodeInvalid, keep     int
}

func defaultJSONSettings() jsonSettings {
	return jsonSettings{encodeDepth: 1000, decodeDepth: 1000, precision: 14, sparseRatio: 2, sparseSafe: 10, decodeInvalid: 1, keep: 1}
}

// jsonLibrary returns cjson, with its own settings or else those of the run.
func jsonLibrary(own *jsonSettings) Fields {
	funcs := map[string]Func{"new": func(a Args) Value {
		a.Charge(2 << 10)
		return a.tableOf(jsonLibrary(new(defaultJSONSettings())))
	}}
	define := func(name string, most int, f func(Args, *jsonSettings) Value) {
		funcs[name] = func(a Args) Value {
			if most == 0 {
				a.check(len(a.Values) == 1, 1, "expected 1 argument")
			} else {
				a.check(len(a.Values) <= most, most+1, "found too many arguments")
			}
			if own != nil {
				return f(a, own)
			}
			return f(a, &a.json)
		}
	}
	define("encode", 0, func(a Args, s *jsonSettings) Value {
		e := jsonEncoder{buffer{m: a.Machine}, s}
		e.value(a.At(1), 0)
		return e.done()
	})
	define("decode", 0, decodeJSON)
	define("encode_max_depth", 1, func(a Args, s *jsonSettings) Value { return a.amount(1, &s.encodeDepth, 1, math.MaxInt32) })
	define("decode_max_depth", 1, func(a Args, s *jsonSettings) Value { return a.amount(1, &s.decodeDepth, 1, math.MaxInt32) })
	define("encode_number_precision", 1, func(a Args, s *jsonSettings) Value { return a.amount(1, &s.precision, 1, 14) })
	define("encode_keep_buffer", 1, func(a Args, s *jsonSettings) Value { return a.choice(&s.keep, "off", "on") })
	define("encode_invalid_numbers", 1, func(a Args, s *jsonSettings) Value { return a.choice(&s.encodeInvalid, "off", "on", "null") })
	define("decode_invalid_numbers", 1, func(a Args, s *jsonSettings) Value { return a.choice(&s.decodeInvalid, "off", "on") })
	define("encode_sparse_array", 3, func(a Args, s *jsonSettings) Value {
		return a.results(a.choice(&s.sparseConvert, "off", "on"), a.amount(2, &s.sparseRatio, 0, math.MaxInt32), a.amount(3, &s.sparseSafe, 0, math.MaxInt32))
	})
	return Library(funcs, Fields{"null": opaque{}, "_NAME": String("cjson"), "_VERSION": String("2.1.0")})
}

// amount changes a setting if the argument is there, and returns it.
func (a Args) amount(i int, setting *int, least, most int) Value {
	n := optional(a, i, Args.int, *setting)
	a.check(least <= n && n <= most, 1, fmt.Sprintf("expected integer between %d and %d", least, most))
	*setting = n
	return Number(n)
}

// choice is amount for a switch.
func (a Args) choice(setting *int, options ...string) Value {
	name := options[*setting]
	if on, ok := a.At(1).(Bool); ok {
		name = map[Bool]string{false: "off", true: "on"}[on]
	} else {
		name = optional(a, 1, Args.string, name)
	}
	a.check(slices.Contains(options, name), 1, fmt.Sprintf("invalid option '%.80s'", name))
	if *setting = slices.Index(options, name); *setting > 1 {
		return String(options[*setting])
	}
	return Bool(*setting == 1)
}

type jsonEncoder struct {
	buffer
	*jsonSettings
}

func (e *jsonEncoder) refuse(v Value, why string) {
	e.m.Fail("Cannot serialise %s: %s", typeName(v), why)
}

func (e *jsonEncoder) value(v Value, depth int) {
	e.m.Tick()
	switch x := v.(type) {
	case String:
		e.string(string(x))
	case Number:
		e.number(x)
	case Bool:
		e.add(x.String())
	case *Table:
		if depth++; depth > min(e.encodeDepth, maxEncoded) {
			e.m.Fail("Cannot serialise, excessive nesting (%d)", depth)
		} else if n := e.length(x); n > 0 {
			e.array(x, n, depth)
		} else {
			e.object(x, depth)
		}
	default:
		if !IsNil(v) && v != (opaque{}) {
			e.refuse(v, "type not supported")
		}
		e.add("null")
	}
}

func (e *jsonEncoder) number(n Number) {
	switch f := float64(n); {
	case finite(f) || e.encodeInvalid == 1 && !math.IsNaN(f):
		e.add(FormatNumber(f, e.precision))
	case e.encodeInvalid == 0:
		e.refuse(n, "must not be NaN or Inf")
	case e.encodeInvalid == 1:
		e.add("nan")
	default:
		e.add("null")
	}
}

// The characters that have a short escape, and its letter for each.
const jsonSpecials, jsonEscapes = "\"\\/\b\f\n\r\t", `"\/bfnrt`

func (e *jsonEncoder) string(s string) {
	e.grow(int64(len(s)) + 2)
	e.byte('"')
	for i := range len(s) {
		if c := s[i]; c >= ' ' && c != '"' && c != '\\' && c != '/' && c != 0x7f {
			e.byte(c)
		} else if n := strings.IndexByte(jsonSpecials, c); n >= 0 {
			e.byte('\\')
			e.byte(jsonEscapes[n])
		} else {
			const hex = "0123456789abcdef"
			e.add(`\u00`)
			e.byte(hex[c>>4])
			e.byte(hex[c&15])
		}
	}
	e.byte('"')
}

// length returns the length of t as an array, or zero if it is to be an object.
func (e *jsonEncoder) length(t *Table) int {
	most, items := 0.0, 0.0
	for key := range t.All() {
		n, _ := key.(Number)
		if f := float64(n); f < 1 || f != math.Floor(f) {
			return 0
		}
		most, items = max(most, float64(n)), items+1
	}
	if most > math.MaxInt32 { // cjson's int would overflow
		return 0
	} else if e.sparseRatio > 0 && most > items*float64(e.sparseRatio) && most > float64(e.sparseSafe) {
		if e.sparseConvert == 0 {
			e.refuse(t, "excessively sparse array")
		}
		return 0
	}
	return int(most)
}

func (e *jsonEncoder) array(t *Table, n, depth int) {
	mark := byte('[')
	for i := range n {
		e.byte(mark)
		e.value(t.Item(i+1), depth)
		mark = ','
	}
	e.byte(']')
}

func (e *jsonEncoder) object(t *Table, depth int) {
	e.byte('{')
	comma := ""
	for key, value := range t.All() {
		e.add(comma)
		switch k := key.(type) {
		case String:
			e.string(string(k))
		case Number:
			e.byte('"')
			e.number(k)
			e.byte('"')
		default:
			e.refuse(key, "table key must be a number or string")
		}
		e.byte(':')
		e.value(value, depth)
		comma = ","
	}
	e.byte('}')
}

// jsonToken is a token's name in errors, or the fault that was found in its place.
type jsonToken string

const (
	objectBegin jsonToken = "T_OBJ_BEGIN"
	objectEnd   jsonToken = "T_OBJ_END"
	arrayBegin  jsonToken = "T_ARR_BEGIN"
	arrayEnd    jsonToken = "T_ARR_END"
	colon       jsonToken = "T_COLON"
	comma       jsonToken = "T_COMMA"
	stringToken jsonToken = "T_STRING"
	endOfText   jsonToken = "T_END"
)

type jsonDecoder struct {
	*jsonSettings
	m    *Machine
	text string
	at   int // of what is not yet read

	token  jsonToken
	start  int   // of the token
	scalar Value // if the token is one
}

func decodeJSON(a Args, s *jsonSettings) Value {
	d := jsonDecoder{jsonSettings: s, m: a.Machine, text: a.string(1)}
	if len(d.text) >= 2 && (d.text[0] == 0 || d.text[1] == 0) {
		a.Fail("JSON parser does not support UTF-16 or UTF-32")
	}
	d.text = CString(d.text)
	d.next()
	v := d.value(0)
	d.require(d.next() == endOfText, "the end")
	return v
}

func (d *jsonDecoder) require(ok bool, expected string) {
	if !ok {
		d.m.Fail("Expected %s but found %s at character %d", expected, d.token, d.start+1)
	}
}

func (d *jsonDecoder) next() jsonToken {
	d.m.Tick()
	rest := strings.TrimLeft(d.text[d.at:], " \t\r\n")
	d.start, d.scalar = len(d.text)-len(rest), nil
	d.at = d.start
	scalar := func(token jsonToken, v Value, n int) { d.token, d.scalar, d.at = token, v, d.at+n }
	if rest == "" {
		d.token = endOfText
	} else if i := strings.IndexByte("{}[]:,", rest[0]); i >= 0 {
		scalar([...]jsonToken{objectBegin, objectEnd, arrayBegin, arrayEnd, colon, comma}[i], nil, 1)
	} else if rest[0] == '"' {
		d.token = d.string()
	} else if strings.HasPrefix(rest, "true") {
		scalar("T_BOOLEAN", Bool(true), 4)
	} else if strings.HasPrefix(rest, "false") {
		scalar("T_BOOLEAN", Bool(false), 5)
	} else if strings.HasPrefix(rest, "null") {
		scalar("T_NULL", opaque{}, 4)
	} else if unusual := unusualNumber(rest); rest[0] != '-' && digit(rest[0]) > 9 && (!unusual || d.decodeInvalid == 0) {
		d.token = "invalid token"
	} else if f, n := scanNumber(rest); n == 0 || unusual && d.decodeInvalid == 0 {
		d.token = "invalid number"
	} else {
		scalar("T_NUMBER", Number(f), n)
	}
	return d.token
}

// unusualNumber reports whether s starts like a number of C's that JSON lacks.
func unusualNumber(s string) bool {
	plus := s[0] == '+'
	s = strings.TrimPrefix(s, "-")
	return plus || hasWord(s, "0x") || len(s) > 1 && s[0] == '0' && digit(s[1]) < 10 || hasWord(s, "inf") || hasWord(s, "nan")
}

func (d *jsonDecoder) string() jsonToken {
	w := buffer{m: d.m}
	fault := func(what jsonToken) jsonToken { d.start = d.at; return what }
	for d.at++; ; d.m.Tick() {
		rest := d.text[d.at:]
		n := strings.IndexAny(rest, `"\`)
		if n < 0 {
			d.at = len(d.text)
			return fault("unexpected end of string")
		}
		if d.at += n; rest[n] == '"' {
			if d.at++; w.b == nil {
				d.scalar = d.m.NewString(rest[:n])
			} else {
				w.add(rest[:n])
				d.scalar = w.done()
			}
			return stringToken
		}
		w.add(rest[:n])
		if rest = rest[n:]; strings.HasPrefix(rest, `\u`) {
			r, size := unescape(rest)
			if size == 0 {
				return fault("invalid unicode escape code")
			}
			w.grow(utf8.UTFMax)
			w.b, d.at = utf8.AppendRune(w.b, r), d.at+size
		} else if len(rest) > 1 && strings.IndexByte(jsonEscapes, rest[1]) >= 0 {
			w.byte(jsonSpecials[strings.IndexByte(jsonEscapes, rest[1])])
			d.at += 2
		} else {
			return fault("invalid escape code")
		}
	}
}

// unescape reads \uXXXX, or a pair of them. The size is zero if they are not valid.
func unescape(s string) (r rune, size int) {
	unit := func(s string) rune {
		if len(s) >= 6 && s[:2] == `\u` {
			if n, err := strconv.ParseUint(s[2:6], 16, 16); err == nil {
				return rune(n)
			}
		}
		return -1
	}
	if r = unit(s); r < 0 {
		return 0, 0
	} else if !utf16.IsSurrogate(r) {
		return r, 6
	} else if r = utf16.DecodeRune(r, unit(s[6:])); r == utf8.RuneError {
		return 0, 0
	}
	return r, 12
}

// value reads the value that starts with the last token.
func (d *jsonDecoder) value(depth int) Value {
	if d.scalar != nil {
		return d.scalar
	}
	d.require(d.token == objectBegin || d.token == arrayBegin, "value")
	if depth++; depth > min(d.decodeDepth, maxEncoded) {
		d.m.Fail("Found too many nested data structures (%d) at character %d", depth, d.at)
	}
	t, end, expected := d.m.NewTable(0, 0), arrayEnd, "comma or array end"
	if d.token == objectBegin {
		end, expected = objectEnd, "comma or object end"
	}
	if d.next() == end {
		return t
	}
	for i := 1; ; i++ {
		if key := d.scalar; end == objectEnd {
			d.require(d.token == stringToken, "object key string")
			d.require(d.next() == colon, "colon")
			d.next()
			d.m.Set(t, key, d.value(depth))
		} else {
			d.m.SetItem(t, i, d.value(depth))
		}
		if d.next() == end {
			return t
		}
		d.require(d.token == comma, expected)
		d.next()
	}
}
