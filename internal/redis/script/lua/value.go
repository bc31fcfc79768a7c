// Package lua is a sandbox for Lua 5.1 as Redis has it, on gopher-lua's compiler and
// virtual machine.
//
// gopher-lua has no hook on allocation, so nothing that allocates without bound is left
// to it. Tables and the libraries are this package's own, and charge their [Machine]
// before they grow. The compiler is given a tree in which constructors, closures and
// concatenations are calls of such code.
package lua

import (
	"errors"
	"math"
	"strconv"
	"strings"

	glua "github.com/yuin/gopher-lua"
)

type (
	// Value is one of the types below, a [Table] or a coroutine.
	Value = glua.LValue
	// String holds any bytes.
	String = glua.LString
	// Number is a float64.
	Number = glua.LNumber
	// Bool is true or false.
	Bool = glua.LBool
	// Function is written in Lua or in Go.
	Function = glua.LFunction
)

// Nil returns Lua's nil, which is not Go's.
func Nil() Value { return glua.LNil }

// IsNil reports whether v is Lua's nil.
func IsNil(v Value) bool { return v == glua.LNil }

func truthy(v Value) bool { return glua.LVAsBool(v) }

func typeName(v Value) string { return v.Type().String() }

// opaque makes a Value of what scripts can at most pass around.
type opaque struct{}

func (opaque) String() string        { return "userdata: (nil)" }
func (opaque) Type() glua.LValueType { return glua.LTUserData }

// ToString returns a string, or the text of a number.
func ToString(v Value) (string, bool) {
	switch v := v.(type) {
	case String:
		return string(v), true
	case Number:
		return FormatNumber(float64(v), 14), true
	}
	return "", false
}

// ToNumber returns a number, or the one that a string spells.
func ToNumber(v Value) (float64, bool) {
	switch v := v.(type) {
	case Number:
		return float64(v), true
	case String:
		s := strings.Trim(CString(string(v)), spaces)
		f, n := scanNumber(s)
		return f, n > 0 && n == len(s)
	}
	return 0, false
}

const spaces = " \t\n\v\f\r"

// CString returns as much of s as C would see.
func CString(s string) string {
	s, _, _ = strings.Cut(s, "\x00")
	return s
}

// FormatNumber is C's "%.*g".
func FormatNumber(f float64, digits int) string {
	switch {
	case digits >= 14 && f != 0 && math.Abs(f) < 1e14 && f == math.Trunc(f):
		return strconv.FormatInt(int64(f), 10)
	case finite(f):
		return strconv.FormatFloat(f, 'g', digits, 64)
	}
	word := "inf"
	if math.IsNaN(f) {
		word = "nan"
	}
	if math.Signbit(f) {
		return "-" + word
	}
	return word
}

func finite(f float64) bool { return math.Abs(f) <= math.MaxFloat64 }

// Truncate converts as amd64 does, on every platform.
func Truncate(f float64) int64 {
	if math.Abs(f) < 1<<63 {
		return int64(f)
	}
	return math.MinInt64
}

// truncateUnsigned is C's conversion to an unsigned long on amd64.
func truncateUnsigned(f float64) uint64 {
	if f >= 1<<63 {
		return uint64(Truncate(f-(1<<63))) ^ 1<<63
	}
	return uint64(Truncate(f))
}

// digit returns the value of a digit in base 36, or 36.
func digit(c byte) int {
	switch {
	case '0' <= c && c <= '9':
		return int(c - '0')
	case 'a' <= c|0x20 && c|0x20 <= 'z':
		return int(c|0x20-'a') + 10
	}
	return 36
}

func hasWord(s, word string) bool {
	return len(s) >= len(word) && strings.EqualFold(s[:len(word)], word)
}

// scanNumber is C's strtod: it returns the number that s starts with, and its length.
func scanNumber(s string) (f float64, n int) {
	sign := func(i int) int {
		if i < len(s) && (s[i] == '+' || s[i] == '-') {
			i++
		}
		return i
	}
	digits := func(i, base int) int {
		for i < len(s) && digit(s[i]) < base {
			i++
		}
		return i
	}
	start, base, mark, suffix := sign(0), 10, byte('e'), ""
	switch rest := s[start:]; {
	case rest == "":
		return 0, 0
	case hasWord(rest, "infinity"):
		f, n = math.Inf(1), start+8
	case hasWord(rest, "inf"):
		f, n = math.Inf(1), start+3
	case hasWord(rest, "nan"):
		f, n = math.NaN(), start+3
	default:
		first := start
		if hasWord(rest, "0x") {
			first, base, mark, suffix = start+2, 16, 'p', "p0"
		}
		if n = digits(first, base); n < len(s) && s[n] == '.' {
			n = digits(n+1, base)
		}
		if n < len(s) && s[n]|0x20 == mark {
			if from := sign(n + 1); digits(from, 10) > from {
				n, suffix = digits(from, 10), ""
			}
		}
		var err error
		if f, err = strconv.ParseFloat(s[start:n]+suffix, 64); errors.Is(err, strconv.ErrSyntax) {
			return 0, 0
		}
	}
	if s[0] == '-' {
		f = math.Copysign(f, -1)
	}
	return f, n
}
