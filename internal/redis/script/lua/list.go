package lua

func tableLibrary() Fields {
	return Library(map[string]Func{
		"concat": concatItems,
		"foreach": func(a Args) Value {
			t, fn := a.table(1), a.function(2)
			for key, value := range t.All() {
				if v := a.Call(fn, key, value); !IsNil(v) {
					return v
				}
				a.Tick()
			}
			return nil
		},
		"foreachi": func(a Args) Value {
			t, fn := a.table(1), a.function(2)
			for i := range t.Len() {
				if v := a.Call(fn, Number(i+1), t.Item(i+1)); !IsNil(v) {
					return v
				}
				a.Tick()
			}
			return nil
		},
		"getn":   func(a Args) Value { return Number(a.table(1).Len()) },
		"insert": insertItem,
		"maxn": func(a Args) Value {
			most := Number(0)
			for key := range a.table(1).All() {
				if n, ok := key.(Number); ok {
					most = max(most, n)
				}
			}
			return most
		},
		"remove": removeItem,
		"setn":   func(a Args) Value { a.table(1); a.Fail("'setn' is obsolete"); return nil },
		"sort": func(a Args) Value {
			s := sorter{a.Machine, a.table(1), optional(a, 2, Args.function, nil)}
			s.sort(1, s.t.Len())
			return nil
		},
	}, nil)
}

func concatItems(a Args) Value {
	separator, t, w := optional(a, 2, Args.string, ""), a.table(1), buffer{m: a.Machine}
	last := optional(a, 4, Args.int, t.Len())
	for i := optional(a, 3, Args.int, 1); i <= last; i++ {
		text, ok := ToString(t.Item(i))
		if !ok {
			a.Fail("invalid value (%s) at index %d in table for 'concat'", typeName(t.Item(i)), i)
		}
		if w.add(text); i == last {
			break
		}
		w.add(separator)
		a.Tick()
	}
	return w.done()
}

// move is SetItem for a table that a script gave.
func (m *Machine) move(t *Table, i int, v Value) {
	if t.frozen {
		m.Throw(String("Attempt to modify a readonly table"))
	}
	m.Tick()
	if i >= 1 && i <= len(t.array) && !IsNil(v) {
		t.array[i-1] = v // it is a table's already
	} else {
		m.SetItem(t, i, v)
	}
	m.fresh = 0
}

func insertItem(a Args) Value {
	t := a.table(1)
	place := t.Len() + 1
	if len(a.Values) == 3 {
		end := place
		for place = a.int(2); end > place; end-- {
			a.move(t, end, t.Item(end-1))
		}
	} else if len(a.Values) != 2 {
		a.Fail("wrong number of arguments to 'insert'")
	}
	a.move(t, place, orNil(a.stored(a.Values[len(a.Values)-1])))
	return nil
}

func removeItem(a Args) Value {
	t := a.table(1)
	end := t.Len()
	place := optional(a, 2, Args.int, end)
	if place < 1 || place > end {
		return nil
	}
	removed := t.Item(place)
	for ; place < end; place++ {
		a.move(t, place, t.Item(place+1))
	}
	a.move(t, end, Nil())
	return removed
}

// sorter is a quicksort that picks its pivots as Lua's does, and so leaves equal items
// in the same order.
type sorter struct {
	m     *Machine
	t     *Table
	order *Function
}

func (s sorter) before(x, y Value) bool {
	if s.m.Tick(); s.order == nil {
		return s.m.less(x, y)
	}
	return truthy(s.m.Call(s.order, x, y))
}

func (s sorter) swap(i, j int) {
	x, y := s.t.Item(i), s.t.Item(j)
	s.m.move(s.t, i, y)
	s.m.move(s.t, j, x)
}

// arrange swaps two items if the second should be first.
func (s sorter) arrange(i, j int) (swapped bool) {
	if swapped = s.before(s.t.Item(j), s.t.Item(i)); swapped {
		s.swap(i, j)
	}
	return swapped
}

func (s sorter) sort(low, high int) {
	for low < high {
		if s.arrange(low, high); high-low == 1 {
			return
		}
		middle := (low + high) / 2
		if !s.arrange(low, middle) {
			s.arrange(middle, high)
		}
		if high-low == 2 {
			return
		}
		s.swap(middle, high-1)
		if split := s.partition(low, high); split-low < high-split { // recurse into the shorter side
			s.sort(low, split-1)
			low = split + 1
		} else {
			s.sort(split+1, high)
			high = split - 1
		}
	}
}

// partition splits the items about the last but one, and returns where that ends up.
func (s sorter) partition(low, high int) int {
	pivot, i, j := s.t.Item(high-1), low, high-1
	for {
		for i++; s.before(s.t.Item(i), pivot); i++ {
			if i > high {
				s.m.Fail("invalid order function for sorting")
			}
		}
		for j--; s.before(pivot, s.t.Item(j)); j-- {
			if j < low {
				s.m.Fail("invalid order function for sorting")
			}
		}
		if j < i {
			s.swap(high-1, i)
			return i
		}
		s.swap(i, j)
	}
}
