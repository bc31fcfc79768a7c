// Package tree is the counted, copy-on-write B+tree that holds a collection.
//
// A [Root] never changes, so any number of goroutines may read it. An [Editor]
// makes a new root that shares all but the changed paths, and a [Patch] that does
// the same to another copy of the tree.
//
// Items are reached by key or by index. A tree that is changed by index may hold
// its keys in any order, as a list does; looking one up then means nothing.
package tree

import (
	"iter"
	"math"
	"unsafe"
)

const (
	// MaxLen is the most items that a tree may hold.
	MaxLen = math.MaxInt32
	// MaxItem is the most bytes that an item's key and value may have together.
	MaxItem = 1 << 30
)

// Root is one state of a tree, and is one word long. The zero value is empty.
// Roots that are == are the same state. The strings that it returns are its own
// memory: they stay good, and keep their leaf alive.
type Root struct{ top *node }

// Pointer returns r for storing in an untyped word. It is nil if r is empty.
func (r Root) Pointer() unsafe.Pointer { return unsafe.Pointer(r.top) }

// FromPointer undoes [Root.Pointer].
func FromPointer(p unsafe.Pointer) Root { return Root{(*node)(p)} }

// Len returns the number of items, in constant time.
func (r Root) Len() int { return r.top.count() }

// Size returns the bytes of heap that r keeps alive, in constant time.
func (r Root) Size() int64 { return r.top.size() }

// Get returns key's value.
func (r Root) Get(key string) (value string, found bool) {
	_, value, found = r.Find(key)
	return value, found
}

// Rank returns the number of keys below key, which is its index if it is there.
func (r Root) Rank(key string) (index int, found bool) {
	index, _, found = r.Find(key)
	return index, found
}

// Find is Rank and Get in one descent.
func (r Root) Find(key string) (index int, value string, found bool) {
	n := r.top
	if n == nil {
		return 0, "", false
	}
	for n.height > 0 {
		in := n.inner()
		i := in.route(key)
		for _, count := range in.counts[:i] {
			index += int(count)
		}
		n = in.descend(i)
	}
	i, found := n.search(key)
	if found {
		value = n.item(i).Value
	}
	return index + i, value, found
}

// At returns the item at index, which must be below Len.
func (r Root) At(index int) Item {
	n := r.top
	for n.height > 0 {
		var i int
		i, index = n.inner().locate(index)
		n = n.inner().children[i]
	}
	return n.item(index)
}

// Ascend yields the items with indexes from up to but not including to, lowest
// first. Indexes outside the tree are passed over.
func (r Root) Ascend(from, to int) iter.Seq[Item] {
	return func(yield func(Item) bool) { r.Walk(from, to, false, yield) }
}

// Descend yields the same items as [Root.Ascend], highest first.
func (r Root) Descend(from, to int) iter.Seq[Item] {
	return func(yield func(Item) bool) { r.Walk(from, to, true, yield) }
}

// Walk is Ascend or Descend, for a caller that chooses between them.
func (r Root) Walk(from, to int, descend bool, yield func(Item) bool) {
	if from, to = max(from, 0), min(to, r.Len()); from < to {
		walk(r.top, from, to, descend, yield)
	}
}

func walk(n *node, from, to int, descend bool, yield func(Item) bool) bool {
	if n.height == 0 {
		for i := from; i < to; i++ {
			at := i
			if descend {
				at = from + to - 1 - i
			}
			if !yield(n.item(at)) {
				return false
			}
		}
		return true
	}
	in := n.inner()
	first, start := in.locate(from)
	last, end := in.locate(to - 1)
	for step := first; step <= last; step++ {
		i := step
		if descend {
			i = first + last - step
		}
		from, to := 0, int(in.counts[i])
		if i == first {
			from = start
		}
		if i == last {
			to = end + 1
		}
		if !walk(in.children[i], from, to, descend, yield) {
			return false
		}
	}
	return true
}
