package lua

import (
	"math"

	glua "github.com/yuin/gopher-lua"
)

// Func is a function for scripts. It returns its one result, or else Go's nil once it
// has pushed any number of them.
type Func func(Args) Value

// Args is a call of a [Func]. Its methods count from 1, and raise Lua's errors.
type Args struct {
	*Machine
	Values []Value
}

// NewFunction returns a value that any machine can call.
func NewFunction(f Func) *Function {
	return &Function{IsG: true, GFunction: func(state *glua.LState) int {
		t := state.Context().(*thread) //nolint:errcheck // no other state gets the function
		top := t.top
		if result := f(Args{t.m, t.array[(*t.frame).LocalBase:top:top]}); result != nil {
			state.Push(result)
			return 1
		}
		return t.top - top
	}}
}

// Library makes fields of functions and other values.
func Library(funcs map[string]Func, others Fields) Fields {
	fields := Fields{}
	for name, f := range funcs {
		fields[name] = NewFunction(f)
	}
	for name, v := range others {
		fields[name] = v
	}
	return fields
}

// results is for a Func to return.
func (a Args) results(values ...Value) Value {
	a.Push(values...)
	return nil
}

// fits reports whether the function may return n values.
func (a Args) fits(n int64) bool { return n+int64(len(a.Values)) <= maxResults }

// At returns an argument, or nil.
func (a Args) At(i int) Value {
	if i > len(a.Values) {
		return Nil()
	}
	return a.Values[i-1]
}

func (a Args) check(ok bool, i int, problem string) {
	if ok {
		return
	}
	_, at := siteOf(a.blamed())
	callee := at.operand(len(at.operands) - 1)
	if !at.call || callee.kind == "" {
		callee = variable{name: "?"}
	}
	if callee.kind == "method" {
		if i--; i == 0 {
			a.Fail("calling '%s' on bad self (%s)", callee.name, problem)
		}
	}
	a.Fail("bad argument #%d to '%s' (%s)", i, callee.name, problem)
}

func (a Args) expect(ok bool, i int, want string) {
	if !ok {
		got := "no value"
		if i <= len(a.Values) {
			got = typeName(a.At(i))
		}
		a.check(false, i, want+" expected, got "+got)
	}
}

func (a Args) any(i int) Value {
	a.check(i <= len(a.Values), i, "value expected")
	return a.At(i)
}

func (a Args) table(i int) *Table {
	t, ok := a.At(i).(*Table)
	a.expect(ok, i, "table")
	return t
}

func (a Args) function(i int) *Function {
	fn, ok := a.At(i).(*Function)
	a.expect(ok, i, "function")
	return fn
}

func (a Args) string(i int) string {
	s, ok := ToString(a.At(i))
	a.expect(ok, i, "string")
	return s
}

func (a Args) number(i int) float64 {
	f, ok := ToNumber(a.At(i))
	a.expect(ok, i, "number")
	return f
}

// int wraps around, as a C int does.
func (a Args) int(i int) int { return int(int32(Truncate(a.number(i)))) }

// offset is for a place in a string, and does not wrap.
func (a Args) offset(i int) int {
	return int(min(max(Truncate(a.number(i)), -math.MaxInt32), math.MaxInt32-1))
}

// optional reads an argument, or returns fallback for nil.
func optional[T any](a Args, i int, read func(Args, int) T, fallback T) T {
	if IsNil(a.At(i)) {
		return fallback
	}
	return read(a, i)
}
