package lua

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

func stringLibrary() Fields {
	return Library(map[string]Func{
		"byte":    stringBytesOf,
		"char":    stringOfBytes,
		"dump":    func(a Args) Value { return a.NewString("\x1bLua" + a.function(1).String()) }, // as in Redis, nothing loads it
		"find":    func(a Args) Value { return search(a, true) },
		"format":  format,
		"gfind":   eachMatch,
		"gmatch":  eachMatch,
		"gsub":    substitute,
		"len":     func(a Args) Value { return Number(len(a.string(1))) },
		"lower":   edited(func(b []byte) { swapCase(b, 'A') }),
		"match":   func(a Args) Value { return search(a, false) },
		"rep":     repeat,
		"reverse": edited(slices.Reverse[[]byte]),
		"sub": func(a Args) Value {
			return a.NewString(slice(a.string(1), a.offset(2), optional(a, 3, Args.offset, -1)))
		},
		"upper": edited(func(b []byte) { swapCase(b, 'a') }),
	}, nil)
}

// absolute resolves a place that may count from the end of s.
func absolute(s string, i int) int {
	if i < 0 {
		return max(0, i+len(s)+1)
	}
	return i
}

func slice(s string, first, last int) string {
	if first, last = max(absolute(s, first), 1), min(absolute(s, last), len(s)); first > last {
		return ""
	}
	return s[first-1 : last]
}

func stringBytesOf(a Args) Value {
	s := a.string(1)
	first := absolute(s, optional(a, 2, Args.offset, 1))
	if s = slice(s, first, optional(a, 3, Args.offset, first)); !a.fits(int64(len(s))) {
		a.Fail("stack overflow (string slice too long)")
	}
	for i := range len(s) {
		a.Push(Number(s[i]))
	}
	return nil
}

func stringOfBytes(a Args) Value {
	w := buffer{m: a.Machine}
	for i := range a.Values {
		c := a.int(i + 1)
		a.check(0 <= c && c < 256, i+1, "invalid value")
		w.byte(byte(c))
	}
	return w.done()
}

func edited(edit func([]byte)) Func {
	return func(a Args) Value {
		w := buffer{m: a.Machine}
		w.add(a.string(1))
		edit(w.b)
		return w.done()
	}
}

func swapCase(b []byte, first byte) {
	for i, c := range b {
		if c-first < 26 {
			b[i] ^= 0x20
		}
	}
}

func repeat(a Args) Value {
	s, w := a.string(1), buffer{m: a.Machine}
	size := int64(len(s)) * min(max(Truncate(min(a.number(2), 1<<32)), 0), 1<<32)
	if w.grow(size); size > 0 {
		for w.add(s); int64(len(w.b)) < size; {
			w.b = append(w.b, w.b[:min(len(w.b), int(size)-len(w.b))]...)
		}
	}
	return w.done()
}

// directive is what stands between a percent sign and its verb.
type directive struct {
	flags            string
	width, precision int // the latter is -1 if there is none
}

func format(a Args) Value {
	rest, w := a.string(1), buffer{m: a.Machine}
	for arg := 1; ; {
		a.Tick()
		text, after, found := strings.Cut(rest, "%")
		if w.add(text); !found {
			return w.done()
		} else if rest, found = strings.CutPrefix(after, "%"); found {
			w.byte('%')
			continue
		}
		arg++
		a.check(arg <= len(a.Values), arg, "no value")
		var d directive
		if rest = d.scan(a, rest); rest == "" {
			a.Fail("invalid option '%%' to 'format'")
		}
		d.write(a, arg, rest[0], &w)
		rest = rest[1:]
	}
}

func (d *directive) scan(a Args, s string) (rest string) {
	rest = strings.TrimLeft(s, "-+ #0")
	if d.flags, d.precision = s[:len(s)-len(rest)], -1; len(d.flags) > 5 {
		a.Fail("invalid format (repeated flags)")
	}
	number := func() (n int) {
		for i := 0; rest != "" && digit(rest[0]) < 10; i++ {
			if n, rest = n*10+digit(rest[0]), rest[1:]; i == 2 {
				a.Fail("invalid format (width or precision too long)")
			}
		}
		return n
	}
	if d.width = number(); strings.HasPrefix(rest, ".") {
		rest = rest[1:]
		d.precision = number()
	}
	return rest
}

func (d *directive) has(flag string) bool { return strings.Contains(d.flags, flag) }

// sign returns that of a number which is not negative.
func (d *directive) sign() string {
	if d.has("+") {
		return "+"
	} else if d.has(" ") {
		return " "
	}
	return ""
}

// sprintf is for the verbs that mean in Go what they do in C.
func (d *directive) sprintf(verb byte, v any) string {
	spec := "%" + d.flags
	if d.width > 0 {
		spec += strconv.Itoa(d.width)
	}
	if d.precision >= 0 {
		spec += "." + strconv.Itoa(d.precision)
	}
	return fmt.Sprintf(spec+string(verb), v)
}

func (d *directive) pad(s string, w *buffer) {
	if padding := strings.Repeat(" ", max(0, d.width-len(s))); d.has("-") {
		w.add(s)
		w.add(padding)
	} else {
		w.add(padding)
		w.add(s)
	}
}

func (d *directive) write(a Args, arg int, verb byte, w *buffer) {
	switch verb {
	case 'c':
		d.pad(CString(string([]byte{byte(a.int(arg))})), w)
	case 'd', 'i':
		if n := Truncate(a.number(arg)); n != 0 || d.precision != 0 {
			w.add(d.sprintf('d', n))
		} else { // with no digits, Go would drop the sign too
			d.pad(d.sign(), w)
		}
	case 'o', 'u', 'x', 'X':
		n := truncateUnsigned(a.number(arg))
		if d.flags = strings.NewReplacer("+", "", " ", "").Replace(d.flags); n == 0 {
			if verb == 'o' && d.has("#") && d.precision == 0 {
				d.precision = 1
			}
			d.flags = strings.ReplaceAll(d.flags, "#", "")
		}
		if verb == 'u' {
			verb = 'd'
		} else if verb != 'o' && d.has("#") && d.has("0") && !d.has("-") && d.precision < 0 {
			d.width -= 2 // Go leaves the prefix out of the width
		}
		w.add(d.sprintf(verb, n))
	case 'e', 'E', 'f', 'g', 'G':
		d.float(a.number(arg), verb, w)
	case 'q':
		quote(a.string(arg), w)
	case 's':
		s := a.string(arg)
		if d.precision >= 0 {
			s = s[:min(len(s), d.precision)]
		}
		if len(s) < 100 {
			s = CString(s)
		}
		d.pad(s, w)
	default:
		a.Fail("invalid option '%%%c' to 'format'", verb)
	}
}

func (d *directive) float(f float64, verb byte, w *buffer) {
	if finite(f) {
		if d.precision < 0 {
			d.precision = 6
		}
		w.add(d.sprintf(verb, f))
		return
	}
	text := FormatNumber(f, 0)
	if verb < 'a' {
		text = strings.ToUpper(text)
	}
	if text[0] != '-' {
		text = d.sign() + text
	}
	d.pad(text, w)
}

func quote(s string, w *buffer) {
	w.byte('"')
	for i := range len(s) {
		switch c := s[i]; c {
		case '"', '\\', '\n':
			w.byte('\\')
			w.byte(c)
		case '\r':
			w.add(`\r`)
		case 0:
			w.add(`\000`)
		default:
			w.byte(c)
		}
	}
	w.byte('"')
}
