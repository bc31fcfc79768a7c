package lua

import (
	"math"
	"strconv"
	"strings"

	glua "github.com/yuin/gopher-lua"
)

func baseLibrary() Fields {
	next, step := NewFunction(nextPair), NewFunction(nextItem)
	return Library(map[string]Func{
		"assert": func(a Args) Value {
			if !truthy(a.any(1)) {
				a.Fail("%s", CString(optional(a, 2, Args.string, "assertion failed!")))
			}
			return a.results(a.Values...)
		},
		"collectgarbage": collectGarbage,
		"error":          raise,
		"gcinfo":         func(a Args) Value { return Number(a.used >> 10) },
		"getmetatable":   getMetatable,
		"ipairs":         func(a Args) Value { return a.results(step, a.table(1), Number(0)) },
		"load":           loadPieces,
		"loadstring":     func(a Args) Value { return load(a, a.string(1), optional(a, 2, Args.string, a.string(1))) },
		"pairs":          func(a Args) Value { return a.results(next, a.table(1), Nil()) },
		"pcall":          protectedCall,
		"rawequal":       func(a Args) Value { return Bool(a.any(1) == a.any(2)) },
		"rawget":         func(a Args) Value { return a.table(1).Get(a.any(2)) },
		"rawset":         func(a Args) Value { a.Set(a.table(1), a.any(2), a.any(3)); return a.At(1) },
		"select":         selectArgs,
		"setmetatable":   setMetatable,
		"tonumber":       toNumber,
		"tostring":       func(a Args) Value { return a.Describe(a.any(1)) },
		"type":           func(a Args) Value { return String(typeName(a.any(1))) },
		"unpack":         unpack,
		"xpcall":         handledCall,
	}, Fields{"next": next, "_VERSION": String("Lua 5.1")})
}

// Describe is Lua's tostring.
func (m *Machine) Describe(v Value) Value {
	if handler := m.metatable(v).Field("__tostring"); !IsNil(handler) {
		return m.Call(handler, v)
	}
	switch x := v.(type) {
	case String:
		return v
	case Number:
		return m.NewString(FormatNumber(float64(x), 14))
	}
	return m.NewString(v.String())
}

func nextPair(a Args) Value {
	t, key, place := a.table(1), a.At(2), 0
	if i := listIndex(key); i > 0 && i <= len(t.array) {
		place = i
	} else if i := t.locate(key); i >= 0 {
		place = len(t.array) + int(i) + 1
	} else if !IsNil(key) {
		a.Throw(String("invalid key to 'next'"))
	}
	if key, value, _ := t.from(place); key != nil {
		return a.results(key, value)
	}
	return Nil()
}

func nextItem(a Args) Value {
	i := a.int(2) + 1
	if v := a.table(1).Item(i); !IsNil(v) {
		return a.results(Number(i), v)
	}
	return nil
}

func collectGarbage(a Args) Value {
	switch option := optional(a, 1, Args.string, "collect"); option {
	case "count":
		return Number(a.used) / 1024
	case "collect":
		a.collect()
	case "step":
		return Bool(true)
	case "setpause", "setstepmul":
		return Number(200)
	case "stop", "restart":
	default:
		a.check(false, 1, "invalid option '"+option[:min(len(option), 80)]+"'")
	}
	return Number(0)
}

func raise(a Args) Value {
	v, level := a.At(1), optional(a, 2, Args.int, 1)
	if isText(v) && level > 0 {
		v = a.join([]Value{String(position(a.thread.caller(level))), v})
	}
	a.Throw(v)
	return nil
}

func getMetatable(a Args) Value {
	meta := a.metatable(a.any(1))
	if shown := meta.Field("__metatable"); meta == nil || !IsNil(shown) {
		return shown
	}
	return meta
}

func setMetatable(a Args) Value {
	t := a.table(1)
	meta, ok := a.At(2).(*Table)
	a.check(ok || len(a.Values) > 1 && IsNil(a.At(2)), 2, "nil or table expected")
	if !IsNil(t.meta.Field("__metatable")) {
		a.Fail("cannot change a protected metatable")
	}
	if t.frozen {
		a.Throw(String("Attempt to modify a readonly table"))
	}
	t.meta = meta
	return t
}

func load(a Args, code, name string) Value {
	chunk, err := a.Compile(code, strings.Clone(name[:min(len(name), 256)]))
	if err != nil {
		return a.results(Nil(), a.NewString(err.Error()))
	}
	return a.Load(chunk)
}

func loadPieces(a Args) Value {
	reader, w := a.function(1), buffer{m: a.Machine}
	failure := a.protect(func() {
		for piece := a.Call(reader); !IsNil(piece) && piece != String(""); piece = a.Call(reader) {
			text, ok := ToString(piece)
			if !ok {
				a.Fail("reader function must return a string")
			}
			w.add(text)
		}
	})
	if failure != nil {
		return a.results(Nil(), failure.Value)
	}
	return load(a, string(w.b), optional(a, 2, Args.string, "=(load)"))
}

// attempt pushes true and the results of a call, unless that fails.
func (m *Machine) attempt(fn Value, args ...Value) *Error {
	return m.protect(func() {
		m.Push(Bool(true))
		m.invoke(glua.MultRet, fn, args...)
	})
}

// protectedCall is Redis's pcall, which gives the text of an error reply for its table.
func protectedCall(a Args) Value {
	failure := a.attempt(a.At(1), a.Values[min(1, len(a.Values)):]...)
	if failure == nil {
		return nil
	}
	t, ok := failure.Value.(*Table)
	if !ok {
		return a.results(Bool(false), failure.Value)
	} else if text := t.Field("err"); isText(text) {
		return a.results(Bool(false), text)
	}
	return a.results(Bool(false), t, t.Field("err"))
}

// handledCall runs the handler after unwinding, which only a debugger could tell.
func handledCall(a Args) Value {
	handler := a.any(2)
	if failure := a.attempt(a.At(1)); failure != nil {
		result := Value(String("error in error handling"))
		_ = a.protect(func() { result = a.Call(handler, failure.Value) })
		return a.results(Bool(false), result)
	}
	return nil
}

func selectArgs(a Args) Value {
	if s, ok := a.At(1).(String); ok && strings.HasPrefix(string(s), "#") {
		return Number(len(a.Values) - 1)
	}
	i := min(a.int(1), len(a.Values))
	if i < 0 {
		i += len(a.Values)
	}
	a.check(i >= 1, 1, "index out of range")
	return a.results(a.Values[i:]...)
}

func toNumber(a Args) Value {
	base := optional(a, 2, Args.int, 10)
	if base == 10 {
		if f, ok := ToNumber(a.any(1)); ok {
			return Number(f)
		}
		return Nil()
	}
	text := strings.Trim(a.string(1), spaces)
	a.check(2 <= base && base <= 36, 2, "base out of range")
	text, negative := strings.CutPrefix(text, "-")
	if !negative {
		text = strings.TrimPrefix(text, "+")
	}
	if base == 16 && hasWord(text, "0x") {
		text = text[2:]
	}
	if text == "" || strings.ContainsFunc(text, func(c rune) bool { return c > 'z' || digit(byte(c)) >= base }) {
		return Nil()
	}
	n, _ := strconv.ParseUint(text, base, 64) // the largest, if it is too large
	if negative && n != math.MaxUint64 {
		n = -n
	}
	return Number(n)
}

func unpack(a Args) Value {
	t := a.table(1)
	first, last := optional(a, 2, Args.int, 1), optional(a, 3, Args.int, t.Len())
	if first > last {
		return nil
	} else if !a.fits(int64(last) - int64(first) + 1) {
		a.Fail("too many results to unpack")
	}
	for i := range last - first + 1 {
		a.Push(t.Item(first + i))
	}
	return nil
}
