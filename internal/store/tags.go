package store

import (
	"encoding/binary"
	"math/bits"
	"slices"
)

// Tags is a set of names by which entries are found, encoded as it is in an entry,
// on the wire and on disk: each name after its length as a uvarint, in ascending
// order. The zero value is the empty set.
type Tags string

// TagsOf returns the set of names.
func TagsOf(names ...string) Tags {
	if !slices.IsSorted(names) {
		names = slices.Sorted(slices.Values(names))
	}
	b := make([]byte, 0, 64)
	for i, name := range names {
		if i == 0 || name != names[i-1] {
			b = append(binary.AppendUvarint(b, uint64(len(name))), name...)
		}
	}
	return Tags(b)
}

// cut returns the first name and the others, or false if t does not start with one.
func (t Tags) cut() (name string, rest Tags, ok bool) {
	n, width := binary.Uvarint([]byte(t[:min(len(t), binary.MaxVarintLen32)]))
	if width <= 0 || n > uint64(len(t)-width) {
		return "", t, false
	}
	end := width + int(n)
	return string(t[width:end]), t[end:], true
}

// All yields the names.
func (t Tags) All(yield func(string) bool) {
	for name, rest, ok := t.cut(); ok && yield(name); {
		name, rest, ok = rest.cut()
	}
}

// Has reports whether name is in the set.
func (t Tags) Has(name string) bool {
	for have := range t.All {
		if have >= name {
			return have == name
		}
	}
	return false
}

// Union returns the names that are in either set.
func (t Tags) Union(o Tags) Tags {
	if t == "" || o == "" {
		return t + o
	}
	return TagsOf(slices.AppendSeq(slices.Collect(t.All), o.All)...)
}

// Measure returns the number of names and the length of the longest. It reports
// false if TagsOf could not have made t.
func (t Tags) Measure() (count, longest int, ok bool) {
	for last := ""; t != ""; count++ {
		var name string
		if name, t, ok = t.cut(); !ok || count > 0 && name <= last {
			return count, longest, false
		}
		last, longest = name, max(longest, len(name))
	}
	return count, longest, true
}

// posting says that a key has a tag. It holds their hashes and no pointer, so the
// collector skips it, and it outlasts a write that keeps the key's tags.
type posting struct{ tag, key uint64 }

// before is 1 if p comes before o, and else 0.
func (p posting) before(o posting) int {
	_, borrow := bits.Sub64(p.key, o.key, 0)
	_, borrow = bits.Sub64(p.tag, o.tag, borrow)
	return int(borrow)
}

func (p posting) compare(o posting) int { return o.before(p) - p.before(o) }

const (
	// postingSize is what each of an entry's tags takes from the budget for the
	// index: a posting in a block that is half full.
	postingSize = 32
	maxBlock    = 128
)

// tagIndex is a table's postings in order, in blocks of 1 to maxBlock. Unlike a
// map it gives memory back, and a tag with one key costs no more than its posting.
// The range's lock guards it.
type tagIndex [][]posting

// seek returns the place of the first posting that is not before p, or else the
// end of the last block. The index must not be empty.
func (x tagIndex) seek(p posting) (block, at int) {
	block, _ = slices.BinarySearchFunc(x[:len(x)-1], p, func(b []posting, p posting) int { return b[len(b)-1].compare(p) })
	at, _ = slices.BinarySearchFunc(x[block], p, posting.compare)
	return block, at
}

// snug returns a copy of b with a little room to grow.
func snug(b []posting) []posting { return append(make([]posting, 0, len(b)+len(b)/4+1), b...) }

func (x tagIndex) with(p posting) tagIndex {
	if len(x) == 0 {
		return tagIndex{{p}}
	}
	i, at := x.seek(p)
	b := x[i]
	if len(b) == cap(b) {
		b = snug(b)
	}
	if x[i] = slices.Insert(b, at, p); len(x[i]) <= maxBlock {
		return x
	}
	return slices.Replace(x, i, i+1, snug(x[i][:maxBlock/2]), snug(x[i][maxBlock/2:]))
}

// without removes a posting that is in the index.
func (x tagIndex) without(p posting) tagIndex {
	i, at := x.seek(p)
	b := slices.Delete(x[i], at, at+1)
	switch x[i] = b; {
	case len(b) == 0:
		x = slices.Delete(x, i, i+1)
	case i > 0 && len(x[i-1])+len(b) <= maxBlock/2:
		x = slices.Replace(x, i-1, i+1, slices.Concat(x[i-1], b))
	case i+1 < len(x) && len(b)+len(x[i+1]) <= maxBlock/2:
		x = slices.Replace(x, i, i+2, slices.Concat(b, x[i+1]))
	case 2*len(b) < cap(b):
		x[i] = snug(b)
	}
	if 4*len(x) < cap(x) {
		return append(tagIndex(nil), x...)
	}
	return x
}

// retag moves the key with the given hash from one set of tags to another.
func (s *Store) retag(t *table, key uint64, from, to Tags) {
	if from == to {
		return
	}
	for name := range to.All {
		t.tags = t.tags.with(posting{s.hash(name), key})
	}
	for name := range from.All {
		t.tags = t.tags.without(posting{s.hash(name), key})
	}
}

// ScanTag is [Store.Scan] for the entries that have a tag. It looks at no others.
func (s *Store) ScanTag(p Part, tag string, cursor uint64, limit int, fn func(*Entry)) (next uint64) {
	t := s.tables[p].Load()
	if t == nil || len(t.tags) == 0 {
		return 0
	}
	hash, seen := s.hash(tag), 0
	first, at := t.tags.seek(posting{hash, cursor})
	for _, b := range t.tags[first:] {
		for _, found := range b[at:] {
			switch {
			case found.tag != hash:
				return 0
			case seen > 0 && found.key == cursor: // two keys with one hash, both visited already
				continue
			case seen >= max(limit, 1):
				return found.key
			}
			cursor, seen = found.key, seen+1
			s.leaf(p, cursor).findFunc(cursor, func(e *Entry) bool {
				if s.hash(e.Key()) == cursor && e.Tags().Has(tag) {
					fn(e)
				}
				return false
			})
		}
		at = 0
	}
	return 0
}

// Extended returns the number of p's entries that are [Entry.Extended]. The caller
// holds the range's lock.
func (s *Store) Extended(p Part) int {
	if t := s.tables[p].Load(); t != nil {
		return t.extended
	}
	return 0
}

// trackExtras follows the replacement of old by e, either of which may be nil, if
// either is extended.
func (s *Store) trackExtras(t *table, hash uint64, old, e *Entry) {
	var from, to Tags
	if old != nil && old.Extended() {
		from, t.extended = old.Tags(), t.extended-1
	}
	if e != nil && e.Extended() {
		to, t.extended = e.Tags(), t.extended+1
	}
	s.retag(t, hash, from, to)
}
