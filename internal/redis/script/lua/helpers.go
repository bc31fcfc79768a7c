package lua

import (
	"slices"
)

// helper names a function that rewritten code calls.
type helper string

const (
	helpConcat    helper = "concat"
	helpModulo    helper = "modulo"
	helpPower     helper = "power"
	helpConstruct helper = "construct"
	helpGroup     helper = "group"
	helpClosure   helper = "closure"
	helpPass      helper = "pass"
	helpGlobals   helper = "globals"
	helpVarargs   helper = "varargs"
	helpStart     helper = "initial value"
	helpLimit     helper = "limit"
	helpStep      helper = "step"
)

func helpers() map[helper]Value {
	bound := func(what helper) Func {
		return func(a Args) Value {
			f, ok := ToNumber(a.At(1))
			if !ok {
				a.Fail("'for' %s must be a number", what)
			}
			return Number(f)
		}
	}
	readOnly, all := Frozen(nil), map[helper]Value{}
	for name, f := range map[helper]Func{
		helpConcat:    concatenate,
		helpModulo:    arithmetic("__mod", modulo),
		helpPower:     arithmetic("__pow", power),
		helpConstruct: construct,
		helpGroup: func(a Args) Value {
			a.Charge(int64(len(a.Values)) * slotBytes)
			return &group{values: slices.Clone(a.Values)}
		},
		helpClosure: func(a Args) Value {
			a.Charge(functionBytes + int64(len(a.function(1).Upvalues))*(upvalueBytes+blockBytes))
			return a.At(1)
		},
		helpPass:    func(a Args) Value { return a.results(a.Values...) },
		helpGlobals: func(Args) Value { return readOnly },
		helpVarargs: func(a Args) Value {
			t := a.NewTable(len(a.Values), 1)
			for i, v := range a.Values {
				a.SetItem(t, i+1, v)
			}
			a.Set(t, String("n"), Number(len(a.Values)))
			return t
		},
		helpStart: bound(helpStart), helpLimit: bound(helpLimit), helpStep: bound(helpStep),
	} {
		all[name] = newOperator(f)
	}
	return all
}

// group stands for several arguments of a constructor that has more than fit in registers.
type group struct {
	opaque
	values []Value
}

func ungroup(flat, values []Value) []Value {
	for _, v := range values {
		if g, ok := v.(*group); ok {
			flat = ungroup(flat, g.values)
		} else {
			flat = append(flat, v)
		}
	}
	return flat
}

// shape is what is known of a table constructor before it runs.
type shape struct {
	opaque
	keyed         []bool // for each field, but for a last one that gives any number of values
	items, fields int
	grouped       bool
}

// presize rounds up as Lua's instructions do, to four significant bits.
func presize(n int) int {
	shift := 0
	for ; n >= 16; shift++ {
		n = (n + 1) / 2
	}
	return n << shift
}

// construct takes a shape, and then the fields' keys and values in order.
func construct(a Args) Value {
	s, _ := a.Values[0].(*shape)
	values := a.Values[1:]
	if s.grouped {
		values = ungroup(nil, values)
	}
	t := a.NewTable(max(presize(s.items), len(values)-2*s.fields), presize(s.fields))
	for field, item := 0, 0; len(values) > 0; field++ {
		if field < len(s.keyed) && s.keyed[field] {
			if i := listIndex(values[0]); i == 0 || i > item { // an item outranks a key
				a.Set(t, values[0], values[1])
			}
			values = values[2:]
		} else {
			item++
			a.SetItem(t, item, values[0])
			values = values[1:]
		}
	}
	return t
}
