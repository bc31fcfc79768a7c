package lua

import (
	"math"

	glua "github.com/yuin/gopher-lua"
)

// operators returns what the virtual machine falls back on. It knows none of this
// package's tables, so every operation on one comes here.
func operators() *glua.LTable {
	t := &glua.LTable{Metatable: Nil()}
	for event, f := range map[string]Func{
		"__index":    func(a Args) Value { return a.index(a.Values[0], a.Values[1]) },
		"__newindex": assign,
		"__call":     callObject,
		"__len":      length,
		"__eq":       func(a Args) Value { return Bool(a.compare("__eq", a.At(1), a.At(2)) == Bool(true)) },
		"__lt":       func(a Args) Value { return Bool(a.less(a.At(1), a.At(2))) },
		"__le":       lessOrEqual,
		"__unm":      func(a Args) Value { return negate(Args{a.Machine, []Value{a.At(1), a.At(1)}}) },
		"__add":      arithmetic("__add", func(x, y float64) float64 { return x + y }),
		"__sub":      arithmetic("__sub", func(x, y float64) float64 { return x - y }),
		"__mul":      arithmetic("__mul", func(x, y float64) float64 { return x * y }),
		"__div":      arithmetic("__div", func(x, y float64) float64 { return x / y }),
	} {
		t.RawSetString(event, newOperator(f))
	}
	return t
}

// newOperator returns a function that does an instruction's work, so that errors do not
// count it among the callers. Its mark is an environment, which Go's functions have no use for.
func newOperator(f Func) *Function {
	fn := NewFunction(f)
	fn.Env = &glua.LTable{}
	return fn
}

func (f *frame) isOperator() bool { return f != nil && f.Fn.IsG && f.Fn.Env != nil }

func (m *Machine) metatable(v Value) *Table {
	switch v := v.(type) {
	case *Table:
		return v.meta
	case String:
		return m.stringsMT
	}
	return nil
}

// refuse fails for the value of the running operation's operand at an index, or of none.
func (m *Machine) refuse(action string, v Value, operand int) {
	if _, at := siteOf(m.blamed()); at.operand(operand).kind != "" {
		m.Fail("attempt to %s %s '%s' (a %s value)", action, at.operands[operand].kind, at.operands[operand].name, typeName(v))
	}
	m.Fail("attempt to %s a %s value", action, typeName(v))
}

const maxIndirections = 100

func (m *Machine) index(object, key Value) Value {
	for hops := range maxIndirections {
		t, isTable := object.(*Table)
		if isTable {
			if v := t.Get(key); t.meta == nil || !IsNil(v) {
				return v
			}
		}
		handler := m.metatable(object).Field("__index")
		if _, ok := handler.(*Function); ok {
			return m.Call(handler, object, key)
		} else if IsNil(handler) && isTable {
			return handler
		} else if IsNil(handler) {
			m.refuse("index", object, -hops)
		}
		object = handler
	}
	m.Fail("loop in gettable")
	return nil
}

func assign(a Args) Value {
	object, key, value := a.Values[0], a.Values[1], a.Values[2]
	for hops := range maxIndirections {
		handler := a.metatable(object).Field("__newindex")
		if t, ok := object.(*Table); ok && (IsNil(handler) || !IsNil(t.Get(key))) {
			a.Set(t, key, value)
			return nil
		} else if _, ok := handler.(*Function); ok {
			a.invoke(0, handler, object, key, value)
			return nil
		} else if IsNil(handler) {
			a.refuse("index", object, -hops)
		}
		object = handler
	}
	a.Fail("loop in settable")
	return nil
}

func callObject(a Args) Value {
	handler, ok := a.metatable(a.At(1)).Field("__call").(*Function)
	if !ok {
		_, at := siteOf(a.blamed())
		a.refuse("call", a.At(1), len(at.operands)-1)
	}
	a.invoke(glua.MultRet, handler, a.Values...)
	return nil
}

func length(a Args) Value {
	t, ok := a.At(1).(*Table)
	if !ok {
		a.refuse("get length of", a.At(1), 0)
	}
	return Number(t.Len())
}

// compare returns the verdict of a metamethod that x and y share, or Go's nil.
func (m *Machine) compare(event string, x, y Value) Value {
	handler := m.metatable(x).Field(event)
	if IsNil(handler) || handler != m.metatable(y).Field(event) {
		return nil
	}
	return Bool(truthy(m.Call(handler, x, y)))
}

func (m *Machine) less(x, y Value) bool {
	if x.Type() != y.Type() {
		m.Fail("attempt to compare %s with %s", typeName(x), typeName(y))
	}
	switch x := x.(type) {
	case Number:
		y, _ := y.(Number)
		return x < y
	case String:
		y, _ := y.(String)
		return x < y
	}
	verdict := m.compare("__lt", x, y)
	if verdict == nil {
		m.Fail("attempt to compare two %s values", typeName(x))
	}
	return truthy(verdict)
}

func lessOrEqual(a Args) Value {
	if verdict := a.compare("__le", a.At(1), a.At(2)); verdict != nil {
		return verdict
	}
	return Bool(!a.less(a.At(2), a.At(1)))
}

// binary calls the metamethod of either operand, or returns Go's nil.
func (m *Machine) binary(event string, x, y Value) Value {
	for _, v := range [...]Value{x, y} {
		if handler := m.metatable(v).Field(event); !IsNil(handler) {
			return m.Call(handler, x, y)
		}
	}
	return nil
}

func arithmetic(event string, op func(x, y float64) float64) Func {
	return func(a Args) Value {
		x, xOK := ToNumber(a.At(1))
		y, yOK := ToNumber(a.At(2))
		if xOK && yOK {
			return Number(op(x, y))
		}
		result, culprit := a.binary(event, a.At(1), a.At(2)), 0
		if xOK {
			culprit = 1
		}
		if result == nil {
			a.refuse("perform arithmetic on", a.Values[culprit], culprit)
		}
		return result
	}
}

func negate(a Args) Value { return arithmetic("__unm", func(x, _ float64) float64 { return -x })(a) }

func modulo(x, y float64) float64 { return x - float64(math.Floor(x/y)*y) } // the conversion forbids fusing

func isText(v Value) bool { return v.Type() == glua.LTString || v.Type() == glua.LTNumber }

// concatenate joins its arguments from the right, each run of strings at once.
func concatenate(a Args) Value {
	values := a.Values
	for len(values) > 1 {
		last := len(values) - 1
		first := last + 1
		for first > 0 && isText(values[first-1]) {
			first--
		}
		if first < last {
			values[first] = a.join(values[first:])
		} else {
			first = last - 1
			result := a.binary("__concat", values[first], values[last])
			if result == nil && isText(values[first]) {
				a.refuse("concatenate", values[last], last)
			} else if result == nil {
				a.refuse("concatenate", values[first], first)
			}
			values[first] = result
		}
		values = values[:first+1]
	}
	return values[0]
}

func (m *Machine) join(values []Value) Value {
	parts, size := make([]string, 0, 8), int64(0)
	for _, v := range values {
		s, _ := ToString(v)
		parts, size = append(parts, s), size+int64(len(s))
	}
	w := buffer{m: m}
	w.grow(size)
	for _, s := range parts {
		w.add(s)
	}
	return w.done()
}
