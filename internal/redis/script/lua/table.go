package lua

import (
	"fmt"
	"iter"
	"maps"
	"math"
	"math/bits"
	"reflect"
	"slices"

	glua "github.com/yuin/gopher-lua"
)

const maxArrayBits = 26

// Table is a Lua table. It places its keys as Lua 5.1 does, so that pairs, cjson and the
// length of a list with holes give what they give in Redis: an array for small whole
// numbers, and a scatter table whose chains each start at their keys' home.
type Table struct {
	array  []Value // Go's nil where there is nothing, as in nodes
	nodes  []node  // none, or a power of two
	meta   *Table
	free   int32 // no node from here on is unused
	epoch  uint32
	frozen bool // it never changes, so machines may share it
}

// node keeps its key when its value is removed, so that a traversal can go on.
type node struct {
	key, value Value
	next       int32 // one more than an index, or zero
}

func (t *Table) String() string { return fmt.Sprintf("table: %p", t) }

// Type is part of [Value].
func (t *Table) Type() glua.LValueType { return glua.LTTable }

// Fields are the contents of a library.
type Fields = map[string]Value

// Frozen returns a table that nothing can change.
func Frozen(fields Fields) *Table {
	t := unlimited().tableOf(fields)
	t.frozen = true
	return t
}

func (m *Machine) tableOf(fields Fields) *Table {
	t := m.NewTable(0, len(fields))
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		m.Set(t, String(name), fields[name])
	}
	return t
}

// NewTable returns a table with room for so many items and fields.
func (m *Machine) NewTable(items, fields int) *Table {
	m.Charge(tableBytes)
	t := &Table{}
	m.resize(t, items, fields)
	return t
}

func (t *Table) bytes() int64 { return int64(len(t.array))*slotBytes + int64(len(t.nodes))*nodeBytes }

func orNil(v Value) Value {
	if v == nil {
		return Nil()
	}
	return v
}

// listIndex returns the positive whole number that key is, or zero.
func listIndex(key Value) int {
	if n, ok := key.(Number); ok && n >= 1 && n <= 1<<maxArrayBits && n == Number(int(n)) {
		return int(n)
	}
	return 0
}

func (t *Table) homeOfString(s string) int32 {
	h := uint32(len(s))
	for i := len(s) - 1; i >= 0; i-- {
		h ^= h<<5 + h>>2 + uint32(s[i])
	}
	return int32(h & uint32(len(t.nodes)-1))
}

func (t *Table) home(key Value) int32 {
	var h uint32
	switch k := key.(type) {
	case String:
		return t.homeOfString(string(k))
	case Bool:
		if k && len(t.nodes) > 1 {
			return 1
		}
	case Number:
		if b := math.Float64bits(float64(k)); k != 0 {
			h = uint32(b) + uint32(b>>32)
		}
	case opaque:
	default:
		h = uint32(reflect.ValueOf(key).Pointer())
	}
	return int32(h % (uint32(len(t.nodes)-1) | 1))
}

// locate returns the index of key's node, or -1.
func (t *Table) locate(key Value) int32 {
	if s, ok := key.(String); ok {
		return t.locateString(string(s))
	}
	if len(t.nodes) == 0 || IsNil(key) {
		return -1
	}
	i := t.home(key)
	for i >= 0 && t.nodes[i].key != key {
		i = t.nodes[i].next - 1
	}
	return i
}

func (t *Table) locateString(name string) int32 {
	if len(t.nodes) == 0 {
		return -1
	}
	i := t.homeOfString(name)
	for ; i >= 0; i = t.nodes[i].next - 1 {
		if s, ok := t.nodes[i].key.(String); ok && string(s) == name {
			break
		}
	}
	return i
}

// find returns the place of key's value, if it has one.
func (t *Table) find(key Value) *Value {
	if i := listIndex(key); i > 0 && i <= len(t.array) {
		return &t.array[i-1]
	}
	if i := t.locate(key); i >= 0 {
		return &t.nodes[i].value
	}
	return nil
}

// Get reads a key, without metamethods.
func (t *Table) Get(key Value) Value {
	if slot := t.find(key); slot != nil {
		return orNil(*slot)
	}
	return Nil()
}

// Field is Get for a string. A nil table has no fields.
func (t *Table) Field(name string) Value {
	if t != nil {
		if i := t.locateString(name); i >= 0 {
			return orNil(t.nodes[i].value)
		}
	}
	return Nil()
}

// Item is Get for a whole number.
func (t *Table) Item(i int) Value {
	if i >= 1 && i <= len(t.array) {
		return orNil(t.array[i-1])
	} else if len(t.nodes) == 0 {
		return Nil()
	}
	return t.Get(Number(i))
}

// Len is Lua's # operator.
func (t *Table) Len() int {
	present, absent := 0, len(t.array)
	if absent == 0 || t.array[absent-1] != nil {
		for present, absent = absent, absent+1; !IsNil(t.Item(absent)); present, absent = absent, absent*2 {
			if absent >= math.MaxInt32/2 { // the table was built to make this search fail
				for present = 0; !IsNil(t.Item(present + 1)); present++ {
					continue
				}
				return present
			}
		}
	}
	for absent-present > 1 {
		if middle := (present + absent) / 2; IsNil(t.Item(middle)) {
			absent = middle
		} else {
			present = middle
		}
	}
	return present
}

// from returns the first pair at or after a place, where the nodes follow the array, and
// the place after it. At the end the key is Go's nil.
func (t *Table) from(place int) (key, value Value, next int) {
	for ; place < len(t.array); place++ {
		if v := t.array[place]; v != nil {
			return Number(place + 1), v, place + 1
		}
	}
	for ; place < len(t.array)+len(t.nodes); place++ {
		if n := &t.nodes[place-len(t.array)]; n.value != nil {
			return n.key, n.value, place + 1
		}
	}
	return nil, nil, place
}

// All yields the pairs in the order of next.
func (t *Table) All() iter.Seq2[Value, Value] {
	return func(yield func(key, value Value) bool) {
		for key, value, place := t.from(0); key != nil && yield(key, value); {
			key, value, place = t.from(place)
		}
	}
}

// Count returns the number of pairs.
func (t *Table) Count() (n int) {
	for range t.All() {
		n++
	}
	return n
}

func (m *Machine) writable(t *Table) {
	if t.frozen {
		m.Fail("Attempt to modify a readonly table")
	}
}

// stored returns v as a table keeps it. See blockBytes.
func (m *Machine) stored(v Value) Value {
	if n, ok := v.(Number); ok {
		m.Charge(numberBytes)
		return n // in a box of its own
	} else if IsNil(v) {
		return nil
	}
	return v
}

// Set writes a key, without metamethods.
func (m *Machine) Set(t *Table, key, value Value) {
	m.writable(t)
	value = m.stored(value)
	slot := t.find(key)
	if slot == nil {
		if n, ok := key.(Number); ok && math.IsNaN(float64(n)) {
			m.Fail("table index is NaN")
		} else if IsNil(key) {
			m.Fail("table index is nil")
		}
		slot = m.insert(t, m.stored(key))
	}
	*slot = value
}

// SetItem is Set for a whole number.
func (m *Machine) SetItem(t *Table, i int, value Value) {
	if i >= 1 && i <= len(t.array) {
		t.array[i-1] = m.stored(value)
	} else {
		m.Set(t, Number(i), value)
	}
}

// insert returns a place for a key that has none.
func (m *Machine) insert(t *Table, key Value) *Value {
	if i := listIndex(key); i > 0 && i <= len(t.array) {
		return &t.array[i-1]
	}
	at := int32(-1)
	if len(t.nodes) > 0 {
		at = t.home(key)
	}
	if at < 0 || t.nodes[at].value != nil {
		for t.free > 0 && t.nodes[t.free-1].key != nil {
			t.free--
		}
		if t.free == 0 {
			m.rehash(t, key)
			return m.insert(t, key)
		}
		t.free--
		taken, spare := &t.nodes[at], t.free
		if before := t.home(taken.key); before == at {
			t.nodes[spare].next, taken.next, at = taken.next, spare+1, spare
		} else { // the node there belongs to another chain, and moves
			for t.nodes[before].next != at+1 {
				before = t.nodes[before].next - 1
			}
			t.nodes[before].next, t.nodes[spare], *taken = spare+1, *taken, node{}
		}
	}
	t.nodes[at].key = key
	return &t.nodes[at].value
}

// rehash gives t the largest array that its keys and one more would fill over half of.
func (m *Machine) rehash(t *Table, extra Value) {
	var byBits [maxArrayBits + 1]int
	total := 0
	note := func(index int) {
		if total++; index > 0 {
			byBits[bits.Len(uint(index-1))]++
		}
	}
	for i, v := range t.array {
		if v != nil {
			note(i + 1)
		}
	}
	for i := range t.nodes {
		if t.nodes[i].value != nil {
			note(listIndex(t.nodes[i].key))
		}
	}
	note(listIndex(extra))
	size, inArray, sum := 0, 0, 0
	for b, n := range byBits {
		if sum += n; n > 0 && sum > 1<<b/2 {
			size, inArray = 1<<b, sum
		}
	}
	m.resize(t, size, total-inArray)
}

func (m *Machine) resize(t *Table, items, fields int) {
	if fields > 0 {
		fields = 1 << bits.Len(uint(fields-1))
	}
	m.Charge(max(0, int64(items)*slotBytes+int64(fields)*nodeBytes-t.bytes()))
	array, nodes := t.array, t.nodes
	if t.nodes, t.free = make([]node, fields), int32(fields); items != len(array) {
		t.array = make([]Value, items)
		for i := copy(t.array, array); i < len(array); i++ {
			if array[i] != nil {
				*m.insert(t, Number(i+1)) = array[i]
			}
		}
	}
	for _, n := range slices.Backward(nodes) {
		if m.Tick(); n.value != nil {
			*m.insert(t, n.key) = n.value
		}
	}
}
