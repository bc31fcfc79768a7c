package store

import (
	"hash/maphash"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"github.com/shoalcache/shoal/internal/eviction"
	"github.com/shoalcache/shoal/internal/prefetch"
)

// mergeAt is the most entries that two segments may hold to become one.
const mergeAt = maxGroups * 3

func (s *Store) hash(key string) uint64 { return maphash.String(s.seed, key) }

func refOf(p Part, hash uint64) eviction.Ref { return eviction.Ref(hash&^(partCount-1) | uint64(p)) }

// resolve returns the entry that ref names, or nil. It needs no lock.
func (s *Store) resolve(ref eviction.Ref) (Part, *Entry) {
	p := Part(ref % partCount)
	g := s.leaf(p, uint64(ref))
	if g == nil {
		return p, nil
	}
	return p, g.findFunc(uint64(ref), func(e *Entry) bool { return refOf(p, s.hash(e.Key())) == ref })
}

// leaf returns the segment of p that holds hash, or nil if p is empty.
func (s *Store) leaf(p Part, hash uint64) *segment {
	if root := s.roots[p].Load(); root != nil {
		return root.leaf(hash)
	}
	return nil
}

// The rest of this file changes the shape of an index, under the range's lock.
// No step rehashes more than one segment's worth of keys.

// roomFor returns the segment for a new key, given g, which holds its hash now.
func (s *Store) roomFor(p Part, t *table, g *segment, hash uint64) *segment {
	switch {
	case g == nil:
		g = newSegment(0, 1)
		s.roots[p].Store(g)
		s.filled.set(p, true)
	case !g.crowded():
	case g.width < maxGroups:
		g = s.rebuild(p, hash, g.depth, g)
	default:
		return s.roomFor(p, t, s.split(p, t, g, hash), hash)
	}
	return g
}

// compact gives back what removals from g, which holds hash, have left unused.
func (s *Store) compact(p Part, t *table, g *segment, hash uint64) {
	for g.depth > 0 && g.count <= mergeAt {
		root := s.roots[p].Load()
		buddy := root.leaf(hash ^ 1<<(64-g.depth))
		if buddy.depth != g.depth || g.count+buddy.count > mergeAt {
			break
		}
		if g.depth == root.depth {
			t.deepest -= 2
		}
		g = s.rebuild(p, hash, g.depth-1, g, buddy)
		if t.deepest == 0 {
			s.resizeRoot(p, t, root.depth-1)
		}
	}
	switch {
	case g.depth == 0 && g.count == 0:
		s.filled.set(p, false)
		s.roots[p].Store(nil)
	case g.sparse() || g.slack < 0:
		s.rebuild(p, hash, g.depth, g)
	}
}

// rebuild replaces segments with one of the right size.
func (s *Store) rebuild(p Part, hash uint64, depth uint8, from ...*segment) *segment {
	var buf [maxGroups * groupSlots]item
	g := s.build(depth, s.gather(buf[:0], from...))
	s.install(p, hash, g)
	return g
}

// split replaces g with two segments, and returns the one that holds hash.
func (s *Store) split(p Part, t *table, g *segment, hash uint64) *segment {
	if g.depth == s.roots[p].Load().depth {
		s.resizeRoot(p, t, g.depth+1)
	}
	if g.depth+1 == s.roots[p].Load().depth {
		t.deepest += 2
	}
	bit := uint64(1) << (63 - g.depth)
	var buf [maxGroups * groupSlots]item
	items, ours := s.gather(buf[:0], g), 0
	for i, it := range items {
		if (it.hash^hash)&bit == 0 {
			items[i], items[ours] = items[ours], it
			ours++
		}
	}
	this, other := s.build(g.depth+1, items[:ours]), s.build(g.depth+1, items[ours:])
	s.install(p, hash, this)
	s.install(p, hash^bit, other)
	return this
}

// gather appends the entries of some segments to items.
func (s *Store) gather(items []item, from ...*segment) []item {
	for _, g := range from {
		for _, e := range g.all() {
			prefetch.Bytes(unsafe.Pointer(e), 128)
			items = append(items, item{entry: e})
		}
	}
	for i := range items {
		items[i].hash = s.hash(items[i].entry.Key())
	}
	return items
}

// build returns a segment of items. It packs them if that is worth a slower search
// for those that stay loose.
func (s *Store) build(depth uint8, items []item) *segment {
	small := 0
	for _, it := range items {
		if it.entry.packable() {
			small++
		}
	}
	if small >= max(minPacked, len(items)/2) {
		return pack(depth, items)
	}
	g := newSegment(depth, len(items))
	spare := g.spare
	for _, it := range items {
		g.insert(it.hash, it.entry.unpacked())
	}
	g.spare = spare
	return g
}

// install makes g the segment for every hash that starts as hash does.
func (s *Store) install(p Part, hash uint64, g *segment) {
	root := s.roots[p].Load()
	if root.children == nil {
		s.roots[p].Store(g)
		return
	}
	n := uint64(1) << (root.depth - g.depth)
	first := hash >> (64 - root.depth) &^ (n - 1)
	for i := range n {
		root.children[first+i].Store(g)
	}
}

// resizeRoot replaces the root with one that tells depth bits apart.
func (s *Store) resizeRoot(p Part, t *table, depth uint8) {
	old := s.roots[p].Load()
	t.deepest = 0
	if depth == 0 {
		s.roots[p].Store(old.leaf(0))
		return
	}
	root := &segment{children: make([]atomic.Pointer[segment], 1<<depth), depth: depth}
	for i := range root.children {
		g := old.leaf(uint64(i) << (64 - depth))
		root.children[i].Store(g)
		if g.depth == depth {
			t.deepest++
		}
	}
	s.roots[p].Store(root)
}

// Scan calls fn for about limit entries of p, and returns the cursor for the
// next step. A scan starts at 0 and ends when Scan returns 0. It goes in hash
// order, so whatever is written between steps, it sees no key twice, and sees
// every key that is there throughout. The caller holds the range's lock, and fn
// must not change the store.
func (s *Store) Scan(p Part, cursor uint64, limit int, fn func(*Entry)) (next uint64) {
	for left := max(limit, 1); left > 0; {
		g := s.leaf(p, cursor)
		if g == nil {
			return 0
		}
		// Take the share of the segment's hashes that should hold what is left.
		last := g.after(cursor) - 1
		if left < int(g.count) {
			hi, lo := bits.Mul64(^uint64(0)>>g.depth, uint64(left))
			span, _ := bits.Div64(hi, lo, uint64(g.count))
			last = cursor + min(span, last-cursor)
		}
		left -= max(s.visit(g, cursor, last, fn), left/4, 1)
		if cursor = last + 1; cursor == 0 {
			break
		}
	}
	return cursor
}

// visit calls fn for the entries of g with hashes from first to last, and counts them.
func (s *Store) visit(g *segment, first, last uint64, fn func(*Entry)) (n int) {
	i := g.home(first)
	homes := g.home(last) - i
	for step := range int(g.width) {
		for j := range groupSlots {
			if e := g.entry(i, j); e != nil {
				if h := s.hash(e.Key()); first <= h && h <= last {
					fn(e)
					n++
				}
			}
		}
		if step >= homes && g.control(i).Load()>>passedShift == 0 {
			break
		}
		i = g.next(i)
	}
	return n
}
