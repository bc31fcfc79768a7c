package tree

import (
	"slices"
	"strings"
	"unsafe"

	"github.com/shoalcache/shoal/internal/prefetch"
)

const (
	fanout = 16
	// innerSize is a size class of the allocator.
	innerSize = int64(unsafe.Sizeof(inner{})+31) &^ 31
)

// inner is a node above the leaves. Only the editor of its generation changes it.
type inner struct {
	node
	generation uint64 // no node below has a later one
	bytes      int64  // of this node and all below it
	// separators is a leaf with a key for each child but the first. Copies of this
	// node share it, so it is nil only for a single child.
	separators *node
	children   [fanout]*node
	counts     [fanout]uint32
}

func (n *node) inner() *inner { return (*inner)(unsafe.Pointer(n)) }

func (n *node) count() int {
	switch {
	case n == nil:
		return 0
	case n.height == 0:
		return int(n.n)
	}
	return int(n.length)
}

func (n *node) size() int64 {
	switch {
	case n == nil:
		return 0
	case n.height == 0:
		return int64(n.length) + int64(n.slack)
	}
	return n.inner().bytes
}

func (n *node) firstKey() string {
	for n.height > 0 {
		n = n.inner().children[0]
	}
	return n.item(0).Key
}

// descend returns child i, and starts to fetch all of it: in a large tree a search
// would otherwise miss the processor's cache line by line.
func (in *inner) descend(i int) *node {
	size := uintptr(innerSize)
	if in.height == 1 {
		size = maxLeaf
	}
	prefetch.Bytes(unsafe.Pointer(in.children[i]), size)
	return in.children[i]
}

// route returns the child in which key belongs.
func (in *inner) route(key string) int {
	if in.separators == nil {
		return 0
	}
	prefetch.Bytes(unsafe.Pointer(in.separators), 128)
	if len(key) < maxSeparator {
		i, found := in.separators.search(key)
		if found {
			i++
		}
		return i
	}
	i := 0
	for end := int(in.separators.n); i < end; {
		mid := (i + end) / 2
		separator := in.separators.item(mid).Key
		if len(separator) == maxSeparator && strings.HasPrefix(key, separator) {
			separator = in.children[mid+1].firstKey()
		}
		if separator <= key {
			i = mid + 1
		} else {
			end = mid
		}
	}
	return i
}

// locate returns the child that holds the item at index, and its index there. The
// end belongs to the last child.
func (in *inner) locate(index int) (i, within int) {
	for ; i < int(in.n)-1 && index >= int(in.counts[i]); i++ {
		index -= int(in.counts[i])
	}
	return i, index
}

// unpack appends in's children, the first with the given separator.
func (in *inner) unpack(to []child, separator string) []child {
	for i, n := range in.children[:in.n] {
		if i > 0 {
			separator = in.separators.item(i - 1).Key
		}
		to = append(to, child{separator, n})
	}
	return to
}

// generation marks the inner nodes that one editor made and has not yet shown to anyone.
type generation uint64

func (g generation) newInner(children []child) *node {
	in := &inner{generation: uint64(g), bytes: innerSize}
	in.height, in.n = children[0].node.height+1, uint8(len(children))
	var separators [fanout]Item
	for i, c := range children {
		separators[i].Key = c.separator
		in.children[i], in.counts[i] = c.node, uint32(c.node.count())
		in.length += in.counts[i]
		in.bytes += c.node.size()
	}
	if len(children) > 1 {
		in.separators = newLeaf(separators[1:len(children)])
		in.bytes += in.separators.size()
	}
	return &in.node
}

// pack shares children evenly among as few inner nodes as hold them.
func (g generation) pack(children []child) (first *node, rest []child) {
	for parts := (len(children) + fanout - 1) / fanout; parts > 0; parts-- {
		n := len(children) / parts
		if in := g.newInner(children[:n]); first == nil {
			first = in
		} else {
			rest = append(rest, child{children[0].separator, in})
		}
		children = children[n:]
	}
	return first, rest
}

// sparse reports whether n should be joined to a neighbour that has room.
func sparse(n *node) bool {
	if n.height > 0 {
		return n.n <= fanout/4
	}
	return n.length <= maxLeaf/4
}

// joinable leaves room to spare, so that a split does not follow at once.
func joinable(left, right *node) bool {
	n := int(left.n) + int(right.n)
	if left.height > 0 {
		return n < fanout
	}
	return n <= maxItems && left.length+right.length <= maxLeaf*7/8
}

// wouldJoin reports whether n, in the place of child i, should be joined to a neighbour.
func (in *inner) wouldJoin(i int, n *node) bool {
	return sparse(n) && (i > 0 && joinable(in.children[i-1], n) || i+1 < int(in.n) && joinable(n, in.children[i+1]))
}

func (g generation) join(left *node, right child) *node {
	if left.height == 0 {
		return joinLeaves(left, right.node)
	}
	children := left.inner().unpack(make([]child, 0, fanout), "")
	return g.newInner(right.node.inner().unpack(children, right.separator))
}

// replace puts first, unless it is nil, and rest in the place of in's children from
// up to to, which took the given bytes. It returns what takes in's place.
func (g generation) replace(in *inner, from, to int, bytes int64, first *node, rest []child) (*node, []child) {
	if first != nil && rest == nil && !in.wouldJoin(from, first) {
		if in.generation != uint64(g) {
			clone := *in
			in, clone.generation = &clone, uint64(g)
		}
		count := uint32(first.count())
		in.length += count - in.counts[from]
		in.bytes += first.size() - bytes
		in.children[from], in.counts[from] = first, count
		return &in.node, nil
	}

	children := in.unpack(make([]child, 0, fanout+2), "")
	if first != nil {
		children[from].node = first
		from++
	}
	children = slices.Replace(children, from, to, rest...)
	for i := min(from+len(rest), len(children)-1); i >= max(from-1, 1); i-- {
		if left, right := children[i-1].node, children[i]; (sparse(left) || sparse(right.node)) && joinable(left, right.node) {
			children[i-1].node = g.join(left, right)
			children = slices.Delete(children, i, i+1)
		}
	}
	return g.pack(children)
}

// put replaces key's item below n with items: one, or none.
func (g generation) put(n *node, key string, items []Item) (*node, []child) {
	if n.height == 0 {
		i, found := n.search(key)
		if found {
			return spliceLeaf(n, i, i+1, items)
		}
		return spliceLeaf(n, i, i, items)
	}
	in := n.inner()
	i := in.route(key)
	bytes := in.descend(i).size()
	first, rest := g.put(in.children[i], key, items)
	return g.replace(in, i, i+1, bytes, first, rest)
}

// splice replaces remove items at index, none or one, with items.
func (g generation) splice(n *node, index, remove int, items []Item) (*node, []child) {
	if n.height == 0 {
		return spliceLeaf(n, index, index+remove, items)
	}
	in := n.inner()
	i, within := in.locate(index)
	bytes := in.descend(i).size()
	first, rest := g.splice(in.children[i], within, remove, items)
	return g.replace(in, i, i+1, bytes, first, rest)
}

// cut removes count items at index. It drops whole children unvisited, and then
// descends only into the two at the ends.
func (g generation) cut(n *node, index, count int) *node {
	if count == n.count() {
		return nil
	}
	if n.height == 0 {
		n, _ = spliceLeaf(n, index, index+count, nil)
		return n
	}
	for count > 0 {
		in := n.inner()
		i, within := in.locate(index)
		from, part := i, 0
		if within > 0 {
			from, part = i+1, int(in.counts[i])-within
		}
		to, covered := from, 0
		for ; to < int(in.n) && part+covered+int(in.counts[to]) <= count; to++ {
			covered += int(in.counts[to])
		}
		if covered > 0 {
			n, _ = g.replace(in, from, to, 0, nil, nil)
		} else {
			covered = min(count, int(in.counts[i])-within)
			bytes := in.children[i].size()
			n, _ = g.replace(in, i, i+1, bytes, g.cut(in.children[i], within, covered), nil)
		}
		count -= covered
	}
	return n
}
