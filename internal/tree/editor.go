package tree

import (
	"encoding/binary"
	"slices"
	"unsafe"
)

// Patch is a series of changes, in the form in which it travels and is stored.
// Patches that follow each other may be concatenated. The empty one does nothing.
//
// Each step is one of the bytes below and its fields. Numbers are uvarints, and a
// key or value follows its length. The last step is a count.
type Patch string

// These numbers are part of the wire and disk formats.
const (
	stepCount   = 1 // the number of items that the tree now has
	stepReset   = 2
	stepPut     = 3 // key, value
	stepDelete  = 4 // key
	stepCut     = 5 // index, number of items
	stepInsert  = 6 // index, number of items, and the key and value of each
	stepReplace = 7 // index, key, value
)

// Resets reports whether p starts by emptying the tree, and so needs no base.
func (p Patch) Resets() bool { return p != "" && p[0] == stepReset }

// draft is a tree that is being changed.
type draft struct {
	top *node
	gen generation
}

// newDraft takes a generation later than that of any node in r. Other drafts of r
// take the same one, but cannot reach this one's nodes.
func newDraft(r Root) draft {
	if r.top == nil || r.top.height == 0 {
		return draft{r.top, 1}
	}
	return draft{r.top, generation(r.top.inner().generation) + 1}
}

// setTop grows or shrinks the tree until it has one top node with a choice to make.
func (d *draft) setTop(first *node, rest []child) {
	for rest != nil {
		first, rest = d.gen.pack(slices.Insert(rest, 0, child{node: first}))
	}
	for first != nil && first.height > 0 && first.n == 1 {
		first = first.inner().children[0]
	}
	d.top = first
}

func (d *draft) put(key, value string) {
	if items := []Item{{key, value}}; d.top == nil {
		d.top = newLeaf(items)
	} else {
		d.setTop(d.gen.put(d.top, key, items))
	}
}

func (d *draft) delete(key string) bool {
	index, found := Root{d.top}.Rank(key)
	if found {
		d.cut(index, 1)
	}
	return found
}

func (d *draft) cut(index, count int) {
	if count == 1 {
		d.splice(index, 1, nil)
	} else {
		d.setTop(d.gen.cut(d.top, index, count), nil)
	}
}

func (d *draft) splice(index, remove int, items []Item) {
	if d.top == nil {
		d.setTop(separate(packLeaves(items)))
	} else {
		d.setTop(d.gen.splice(d.top, index, remove, items))
	}
}

// Editor changes a tree, and notes each change. It copies an inner node once,
// however often it passes through. It keeps none of the strings that it is given.
// The zero value edits an empty tree. An editor must not be copied once used.
type Editor struct {
	draft draft
	log   []byte
}

// Edit returns an editor that starts from r.
func (r Root) Edit() Editor { return Editor{draft: newDraft(r)} }

// View returns the tree as it is now. The root is good until the next change, and
// the strings that it returns for ever.
func (e *Editor) View() Root { return Root{e.draft.top} }

// Changed reports whether there have been changes since the last Commit.
func (e *Editor) Changed() bool { return len(e.log) > 0 }

// Logged returns about how long the patch is so far.
func (e *Editor) Logged() int { return len(e.log) }

// Commit returns the new root, and the patch that leads to it from the last
// Commit or the start. The editor may go on.
func (e *Editor) Commit() (Root, Patch) {
	r := e.View()
	if !e.Changed() {
		return r, ""
	}
	e.step(stepCount, 0, r.Len())
	p := view(e.log)
	*e = r.Edit()
	return r, p
}

func view(b []byte) Patch { return Patch(unsafe.String(unsafe.SliceData(b), len(b))) }

// step starts a step, and makes room for size more bytes and a small step or two.
func (e *Editor) step(step byte, size int, numbers ...int) {
	if step != stepCount && cap(e.log)-len(e.log) < size+16 {
		e.log = slices.Grow(e.log, 2*min(size, 64)+size+16)
	}
	e.log = append(e.log, step)
	for _, n := range numbers {
		e.log = binary.AppendUvarint(e.log, uint64(n))
	}
}

func appendItem(b []byte, it Item) []byte { return appendString(appendString(b, it.Key), it.Value) }

// Reset empties the tree.
func (e *Editor) Reset() {
	e.draft.top, e.log = nil, e.log[:0]
	e.step(stepReset, 0)
}

// Put sets key's value, and reports whether the key is new.
func (e *Editor) Put(key, value string) (added bool) {
	before := e.draft.top.count()
	e.draft.put(key, value)
	e.step(stepPut, len(key)+len(value))
	e.log = appendItem(e.log, Item{key, value})
	return e.draft.top.count() > before
}

// Delete removes key, and reports whether it was there.
func (e *Editor) Delete(key string) bool {
	if len(key) > maxLeaf { // its index is far shorter
		index, found := e.View().Rank(key)
		return found && e.Cut(index, index+1) == 1
	}
	if !e.draft.delete(key) {
		return false
	}
	e.step(stepDelete, len(key))
	e.log = appendString(e.log, key)
	return true
}

// Cut removes the items that [Root.Ascend] would yield, in logarithmic time, and
// returns how many they were.
func (e *Editor) Cut(from, to int) int {
	if from, to = max(from, 0), min(to, e.draft.top.count()); from >= to {
		return 0
	}
	e.draft.cut(from, to-from)
	e.step(stepCut, 0, from, to-from)
	return to - from
}

// Insert puts items before the one at index, which may be Len. A tree can still be
// used by key only if they were added at its end, in order.
func (e *Editor) Insert(index int, items ...Item) {
	if len(items) == 0 {
		return
	}
	e.draft.splice(index, 0, items)
	e.step(stepInsert, packedSize(items...), index, len(items))
	for _, it := range items {
		e.log = appendItem(e.log, it)
	}
}

// Replace puts it in the place of the item at index.
func (e *Editor) Replace(index int, it Item) {
	e.draft.splice(index, 1, []Item{it})
	e.step(stepReplace, packedSize(it), index)
	e.log = appendItem(e.log, it)
}
