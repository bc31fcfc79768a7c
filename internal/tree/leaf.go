package tree

import (
	"encoding/binary"
	"math"
	"math/bits"
	"slices"
	"unsafe"
)

const (
	// maxLeaf bounds the bytes that a change copies. Only a leaf of one item is
	// larger, and that is never copied.
	maxLeaf  = 512
	maxItems = math.MaxUint8

	headerSize = int(unsafe.Sizeof(node{}))
)

// Item is a key and its value.
type Item struct{ Key, Value string }

// node is the start of a leaf or of an [inner].
//
// A leaf is one allocation with no pointers, and never changes. After this header
// come n offsets of 16 bits, and then the items: the key's length as a uvarint,
// the key and the value.
type node struct {
	height uint8  // 0 for a leaf
	n      uint8  // items of a leaf, children of an inner node
	slack  uint16 // what the allocator added to a leaf
	length uint32 // bytes of a leaf, items below an inner node
}

func (l *node) offsets() []uint16 {
	return unsafe.Slice((*uint16)(unsafe.Add(unsafe.Pointer(l), headerSize)), l.n)
}

func (l *node) data() string {
	return unsafe.String((*byte)(unsafe.Pointer(l)), l.length)[headerSize+2*int(l.n):]
}

// offset returns where item i starts in data. i may be one past the last.
func (l *node) offset(i int) int {
	if i == int(l.n) {
		return int(l.length) - headerSize - 2*i
	}
	return int(l.offsets()[i])
}

func (l *node) item(i int) Item {
	packed := l.data()[l.offset(i):l.offset(i+1)]
	n, width := uvarint(packed)
	return Item{packed[width : width+int(n)], packed[width+int(n):]}
}

// search returns the index of the first item that is not below key.
func (l *node) search(key string) (i int, found bool) {
	offsets, data := l.offsets(), l.data()
	for end := len(offsets); i < end; {
		mid := (i + end) / 2
		packed := data[offsets[mid]:]
		n, width := uvarint(packed)
		switch k := packed[width : width+int(n)]; {
		case k < key:
			i = mid + 1
		case k == key:
			return mid, true
		default:
			end = mid
		}
	}
	return i, false
}

// packedSize is what items add to a leaf.
func packedSize(items ...Item) (size int) {
	for _, it := range items {
		size += 2 + (bits.Len(uint(len(it.Key))|1)+6)/7 + len(it.Key) + len(it.Value)
	}
	return size
}

// leafBuilder fills a new leaf in order.
type leafBuilder struct {
	leaf *node
	data []byte
	n    int
}

func buildLeaf(n, size int) leafBuilder {
	b := slices.Grow([]byte(nil), size)[:size]
	l := (*node)(unsafe.Pointer(unsafe.SliceData(b)))
	*l = node{n: uint8(n), slack: uint16(cap(b) - size), length: uint32(size)}
	return leafBuilder{leaf: l, data: b[headerSize+2*n:][:0]}
}

func (b *leafBuilder) add(items []Item) {
	for _, it := range items {
		b.leaf.offsets()[b.n] = uint16(len(b.data))
		b.n++
		b.data = append(appendString(b.data, it.Key), it.Value...)
	}
}

func (b *leafBuilder) copy(l *node, from, to int) {
	start, offsets := l.offset(from), b.leaf.offsets()[b.n:]
	shift := uint16(len(b.data) - start)
	for i, offset := range l.offsets()[from:to] {
		offsets[i] = offset + shift
	}
	b.n += to - from
	b.data = append(b.data, l.data()[start:l.offset(to)]...)
}

func newLeaf(items []Item) *node {
	b := buildLeaf(len(items), headerSize+packedSize(items...))
	b.add(items)
	return b.leaf
}

func joinLeaves(left, right *node) *node {
	b := buildLeaf(int(left.n)+int(right.n), int(left.length+right.length)-headerSize)
	b.copy(left, 0, int(left.n))
	b.copy(right, 0, int(right.n))
	return b.leaf
}

// spliceLeaf puts items in the place of l's from up to to. It returns the leaf
// that takes l's place, nil if nothing is left, and any more that follow it.
func spliceLeaf(l *node, from, to int, items []Item) (*node, []child) {
	n := int(l.n) - (to - from) + len(items)
	size := int(l.length) - 2*(to-from) - (l.offset(to) - l.offset(from)) + packedSize(items...)
	switch {
	case n == 0:
		return nil, nil
	case n == 1 || n <= maxItems && size <= maxLeaf:
		b := buildLeaf(n, size)
		b.copy(l, 0, from)
		b.add(items)
		b.copy(l, to, int(l.n))
		return b.leaf, nil
	// Keeping l as it is spares a large item a copy, and leaves full leaves behind
	// a tree that grows at one end.
	case to == 0:
		return separate(append(packLeaves(items), l))
	case from == int(l.n):
		return separate(slices.Insert(packLeaves(items), 0, l))
	}
	all := make([]Item, n)
	for i := range from {
		all[i] = l.item(i)
	}
	copy(all[from:], items)
	for i := to; i < int(l.n); i++ {
		all[n-int(l.n)+i] = l.item(i)
	}
	return separate(packLeaves(all))
}

// packLeaves shares items evenly among about as few leaves as hold them.
func packLeaves(items []Item) (leaves []*node) {
	const room = maxLeaf - headerSize
	for left := packedSize(items...); len(items) > 0; {
		share := left / ((left + room - 1) / room)
		n, size := 1, packedSize(items[0])
		for n < min(len(items), maxItems) && size < share && size+packedSize(items[n]) <= room {
			size += packedSize(items[n])
			n++
		}
		leaves = append(leaves, newLeaf(items[:n]))
		items, left = items[n:], left-size
	}
	return leaves
}

// child is a node, and what separates its keys from those of the one before it.
type child struct {
	separator string
	node      *node
}

// maxSeparator is where a separator is cut short, so that long keys with a common
// prefix do not make large inner nodes.
const maxSeparator = 96

// separate gives each leaf after the first the shortest separator that will do.
func separate(leaves []*node) (*node, []child) {
	var rest []child
	for i, l := range leaves[1:] {
		below, key := leaves[i].item(int(leaves[i].n)-1).Key, l.item(0).Key
		n := 0
		for n < min(len(below), len(key), maxSeparator) && below[n] == key[n] {
			n++
		}
		rest = append(rest, child{key[:min(n+1, len(key), maxSeparator)], l})
	}
	return leaves[0], rest
}

func appendString(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

// uvarint returns a width of 0 unless s starts with a number of at most 35 bits.
func uvarint(s string) (v uint64, width int) {
	for i := range min(len(s), 5) {
		v |= uint64(s[i]&0x7f) << (7 * i)
		if s[i] < 0x80 {
			return v, i + 1
		}
	}
	return 0, 0
}
