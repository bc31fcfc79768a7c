package store

import (
	"encoding/binary"
	"unsafe"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// A collection is a boxed entry whose value is its kind, and which points at its tree
// in place of a decoded form. A change to one travels as a plain entry whose value
// is a [Delta]. That is never put in a store.

// NewTree returns the entry of a collection.
func NewTree(key string, k kind.Kind, root tree.Root, a Attrs) *Entry {
	e := NewEntry(key, string([]byte{byte(k)}), a, true)
	if e.box().shape, e.box().decoded = e.box().shape|isTree, root.Pointer(); len(key) != boxKeyLen {
		*e.kindInBox() = k
	}
	return e
}

// WithRoot returns a new entry like e, a collection's, but for its tree.
func (e *Entry) WithRoot(root tree.Root) *Entry {
	b := &box{body: e.box().body, decoded: root.Pointer()}
	b.deadline, b.shape, b.keyMarks = int64(e.Deadline()), e.box().shape, uint32(e.keyLen())
	copy(unsafe.Slice(&b.text[0], boxKeyLen), unsafe.Slice(&e.box().text[0], boxKeyLen))
	return &b.Entry
}

// IsTree reports whether e holds a collection, or a change to one.
func (e *Entry) IsTree() bool { return e.has(isTree) }

// Kind returns what e holds.
func (e *Entry) Kind() kind.Kind {
	if !e.IsTree() {
		return kind.Plain
	}
	if e.boxed() && e.keyLen() != boxKeyLen {
		return *e.kindInBox()
	}
	return kind.Kind(e.Value()[0])
}

// kindInBox is where a collection repeats its kind, unless its key takes that byte,
// so that a request need not touch the body.
func (e *Entry) kindInBox() *kind.Kind {
	return (*kind.Kind)(unsafe.Add(unsafe.Pointer(&e.box().text), boxKeyLen-1))
}

// Root returns a collection's tree, or the empty one for any other entry.
func (e *Entry) Root() tree.Root {
	if e.packed() || e.loose().shape&(isTree|isBoxed) != isTree|isBoxed {
		return tree.Root{}
	}
	return tree.FromPointer(e.box().decoded)
}

// Delta is a change to a collection.
type Delta struct {
	Kind kind.Kind
	// Base and Len are the version and the number of items of what the patch applies
	// to. Base is zero if that is the empty tree.
	Base  uint64
	Len   int
	Patch tree.Patch
}

// AppendHead encodes d up to its patch, which must follow.
func (d Delta) AppendHead(b []byte) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(append(b, byte(d.Kind)), d.Base), uint64(d.Len))
}

// ParseDelta decodes a delta, whose patch points into encoded.
func ParseDelta(encoded string) (d Delta, ok bool) {
	b := unsafe.Slice(unsafe.StringData(encoded), len(encoded))
	if len(b) == 0 || kind.Kind(b[0]) <= kind.Plain {
		return d, false
	}
	base, n := binary.Uvarint(b[1:])
	if n <= 0 {
		return d, false
	}
	items, m := binary.Uvarint(b[1+n:])
	if m <= 0 || items > tree.MaxLen {
		return d, false
	}
	return Delta{Kind: kind.Kind(b[0]), Base: base, Len: int(items), Patch: tree.Patch(encoded[1+n+m:])}, true
}

// NewDelta returns the entry that carries an encoded delta, with the attributes that
// the collection has after it.
func NewDelta(key, encoded string, a Attrs) *Entry {
	e := NewEntry(key, encoded, a, false)
	e.loose().shape |= isTree
	return e
}
