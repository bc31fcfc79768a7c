package lua

import (
	"fmt"
	"iter"
	"math"
	"strings"
)

func structLibrary() Fields {
	return Library(map[string]Func{"pack": packStruct, "unpack": unpackStruct, "size": sizeStruct}, nil)
}

// item is one option of a struct's format, with sizes as on a 64-bit little-endian machine.
type item struct {
	option    byte
	size      int // zero for "s" and "c0"
	align     int
	bigEndian bool
}

func (it item) padding(offset int) int {
	if it.size == 0 || it.option == 'c' {
		return 0
	}
	unit := min(it.size, it.align)
	return (unit - offset&(unit-1)) & (unit - 1)
}

// items yields the options of the first argument that stand for data.
func items(a Args) iter.Seq[item] {
	return func(yield func(item) bool) {
		rest, it := CString(a.string(1)), item{align: 1}
		count := func(fallback int) int {
			if rest == "" || digit(rest[0]) > 9 {
				return fallback
			}
			n := int64(0)
			for ; rest != "" && digit(rest[0]) < 10; rest = rest[1:] {
				if n = n*10 + int64(digit(rest[0])); n > math.MaxInt32 {
					a.Fail("integral size overflow")
				}
			}
			return int(n)
		}
		for rest != "" {
			a.Tick()
			switch it.option, rest = rest[0], rest[1:]; it.option {
			case ' ':
				continue
			case '<', '>':
				it.bigEndian = it.option == '>'
				continue
			case '!':
				if it.align = count(8); it.align == 0 || it.align&(it.align-1) != 0 {
					a.Fail("alignment %d is not a power of 2", it.align)
				}
				continue
			case 'i', 'I':
				if it.size = count(4); it.size > 32 {
					a.Fail("integral size %d is larger than limit of 32", it.size)
				}
			case 'c':
				it.size = count(1)
			default:
				i := strings.IndexByte("sxbBhHflLTd", it.option)
				a.check(i >= 0, 1, fmt.Sprintf("invalid format option '%c'", it.option))
				it.size = [...]int{0, 1, 1, 1, 2, 2, 4, 8, 8, 8, 8}[i]
			}
			if !yield(it) {
				return
			}
		}
	}
}

func packStruct(a Args) Value {
	w, arg := buffer{m: a.Machine}, 1
	a.Values = append(a.Values, Nil()) // as the errors of the original have it
	for it := range items(a) {
		w.integer(0, it.padding(len(w.b)), false)
		if it.option != 'x' {
			arg++
		}
		switch it.option {
		case 'x':
			w.byte(0)
		case 's':
			w.add(a.string(arg))
			w.byte(0)
		case 'c':
			s := a.string(arg)
			if a.check(len(s) >= it.size, arg+1, "string too short"); it.size > 0 {
				s = s[:it.size]
			}
			w.add(s)
		case 'f':
			w.integer(uint64(math.Float32bits(float32(a.number(arg)))), 4, it.bigEndian)
		case 'd':
			w.integer(math.Float64bits(a.number(arg)), 8, it.bigEndian)
		default:
			w.integer(truncateUnsigned(a.number(arg)), it.size, it.bigEndian)
		}
	}
	return w.done()
}

func unpackStruct(a Args) Value {
	a.string(1)
	data, at := a.string(2), optional(a, 3, Args.offset, 1)-1
	a.check(at != -1, 3, "offset must be 1 or greater")
	var values []Value
	take := func(n int) string {
		a.check(at >= 0 && n >= 0 && n <= len(data)-at, 2, "data string too short")
		at += n
		return data[at-n : at]
	}
	for it := range items(a) {
		take(it.padding(at))
		switch field := take(it.size); it.option {
		case 'x':
		case 's':
			n := strings.IndexByte(data[at:], 0)
			if n < 0 {
				a.Fail("unfinished string in data")
			}
			values = append(values, a.NewString(take(n + 1)[:n]))
		case 'c':
			if last := len(values) - 1; it.size == 0 {
				n, ok := ToNumber(Args{Values: values}.At(max(last+1, 1)))
				if !ok {
					a.Fail("format 'c0' needs a previous size")
				}
				field, values = take(int(min(max(Truncate(n), -1), math.MaxInt32))), values[:last]
			}
			values = append(values, a.NewString(field))
		case 'f':
			values = append(values, Number(math.Float32frombits(uint32(integerOf(field, it.bigEndian, false)))))
		case 'd':
			values = append(values, Number(math.Float64frombits(integerOf(field, it.bigEndian, false))))
		case 'b', 'h', 'i', 'l':
			values = append(values, Number(int64(integerOf(field, it.bigEndian, true))))
		default:
			values = append(values, Number(integerOf(field, it.bigEndian, false)))
		}
		if !a.fits(int64(len(values))) {
			a.Fail("stack overflow (too many results)")
		}
	}
	return a.results(append(values, Number(at+1))...)
}

func sizeStruct(a Args) Value {
	size := int64(0)
	for it := range items(a) {
		a.check(it.option != 's', 1, "option 's' has no fixed size")
		a.check(it.option != 'c' || it.size > 0, 1, "option 'c0' has no fixed size")
		size += int64(it.padding(int(size&0xff))) + int64(it.size)
	}
	return Number(size)
}
