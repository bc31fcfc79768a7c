package codec

import (
	"encoding/base64"
	"fmt"
	"math"
	"math/big"
	"net/netip"
	"reflect"
	"strconv"
	"time"
	"unicode/utf8"
)

// JSON shows stored msgpack to a person who lacks its type. It reports false for other
// bytes. A struct's fields keep their order, and a time is as in RFC 3339.
func JSON(stored string) ([]byte, bool) {
	p := printer{reader: reader{data: stored}}
	ok := p.value(0) && p.finish(nil) == nil
	return p.out, ok
}

// AppendJSONText appends a string, or {"base64": …} for bytes that are not UTF-8.
func AppendJSONText(b []byte, s string) []byte {
	if utf8.ValidString(s) {
		return appendQuoted(b, s)
	}
	return append(base64.StdEncoding.AppendEncode(append(b, `{"base64":"`...), []byte(s)), `"}`...)
}

// AppendJSONName is AppendJSONText for the name of a field, which must be a string.
func AppendJSONName(b []byte, s string) []byte {
	if !utf8.ValidString(s) {
		s = "base64:" + base64.StdEncoding.EncodeToString([]byte(s))
	}
	return appendQuoted(b, s)
}

// AppendJSONFloat appends a number, or a string for one that JSON lacks.
func AppendJSONFloat(b []byte, f float64, bits int) []byte {
	switch size := math.Abs(f); {
	case math.IsInf(f, 0) || math.IsNaN(f):
		return appendQuoted(b, fmt.Sprint(f))
	case size != 0 && size < 1e-6 || size >= 1e21:
		return strconv.AppendFloat(b, f, 'e', -1, bits)
	}
	return strconv.AppendFloat(b, f, 'f', -1, bits)
}

func appendQuoted(b []byte, s string) []byte {
	b = append(b, '"')
	for _, r := range s {
		switch {
		case r == '"' || r == '\\':
			b = append(b, '\\', byte(r))
		case r == '\n':
			b = append(b, `\n`...)
		case r < ' ' || r >= 0x7f && r < 0xa0: // a terminal would obey them
			b = fmt.Appendf(b, `\u%04x`, r)
		default:
			b = utf8.AppendRune(b, r)
		}
	}
	return append(b, '"')
}

type printer struct {
	reader
	out    []byte
	inName bool
}

func (p *printer) value(depth int) (ok bool) {
	if start := p.pos; p.accept(markType) && p.left() > 0 {
		if i := int(p.data[p.pos]); i < len(dynamicTypes.plans) && printsItself(dynamicTypes.plans[i].typ) {
			d := newDecoder(p.data)
			d.pos = start
			v, err := d.dynamic()
			p.pos, p.out = d.pos, AppendJSONText(p.out, fmt.Sprint(v))
			return err == nil
		}
		p.take(1)
	}
	for p.accept(markPointer) || p.accept(markSealed) {
		continue
	}
	c, n, err := p.header()
	if err != nil || depth > 5000 {
		return false
	}
	switch c {
	case classNil:
		p.out = append(p.out, "null"...)
	case classBool:
		p.out = strconv.AppendBool(p.out, n == 1)
	case classUint:
		p.out = strconv.AppendUint(p.out, n, 10)
	case classNegative:
		p.out = strconv.AppendInt(p.out, int64(n), 10)
	case classFloat32:
		p.out = AppendJSONFloat(p.out, float64(math.Float32frombits(uint32(n))), 32)
	case classFloat64:
		p.out = AppendJSONFloat(p.out, math.Float64frombits(n), 64)
	case classString, classBinary:
		p.out = AppendJSONText(p.out, p.take(n))
	case classExtension:
		ext := p.take(n)
		if t, err := parseTime(ext); err == nil {
			p.out = appendQuoted(p.out, t.Format(time.RFC3339Nano))
		} else {
			p.out = AppendJSONText(p.out, ext[1:])
		}
	default:
		return p.container(c, n, depth)
	}
	return true
}

func printsItself(t reflect.Type) bool {
	return t == reflect.TypeFor[time.Duration]() || t == reflect.TypeFor[netip.Addr]() || t == reflect.TypeFor[*big.Int]()
}

func (p *printer) container(c class, n uint64, depth int) (ok bool) {
	brackets := "[]"
	if c == classMap {
		brackets = "{}"
	}
	p.out = append(p.out, brackets[0])
	for i := range n {
		if i > 0 {
			p.out = append(p.out, ',')
		}
		if c == classMap && !p.name(depth) || !p.value(depth+1) {
			return false
		}
	}
	p.out = append(p.out, brackets[1])
	return true
}

// name prints a map's key, which JSON allows to be only a string.
func (p *printer) name(depth int) (ok bool) {
	start, nested := len(p.out), p.inName
	p.inName = true
	if ok, p.inName = p.value(depth+1), nested; ok && p.out[start] != '"' {
		if nested { // each further level would double the quotes' escapes
			return false
		}
		p.out = appendQuoted(p.out[:start], string(p.out[start:]))
	}
	p.out = append(p.out, ':')
	return ok
}
