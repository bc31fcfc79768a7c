package replicate

import (
	"iter"
	"sort"
)

// Backlog is the tail of a log, kept until every replica has acknowledged it.
// The zero value is an empty log at offset zero.
type Backlog[R any] struct {
	base  Offset // of the last record that is no longer held
	items []item[R]
	bytes int64
}

type item[R any] struct {
	offset Offset
	bytes  int64
	record R
}

// keptCapacity is the longest array that an empty backlog keeps for reuse.
const keptCapacity = 4

// Append adds a record of the given size. Offsets must grow.
func (b *Backlog[R]) Append(offset Offset, bytes int64, record R) {
	b.items = append(b.items, item[R]{offset, bytes, record})
	b.bytes += bytes
}

// Bytes returns the total size of the records held.
func (b *Backlog[R]) Bytes() int64 { return b.bytes }

// Covers reports whether every record after offset is still held, so that a
// replica which has reached offset can resume without a snapshot.
func (b *Backlog[R]) Covers(offset Offset) bool { return offset >= b.base }

// After yields, oldest first, the records held that follow offset.
func (b *Backlog[R]) After(offset Offset) iter.Seq2[R, int64] {
	return func(yield func(R, int64) bool) {
		for _, it := range b.items[b.search(offset):] {
			if !yield(it.record, it.bytes) {
				return
			}
		}
	}
}

// Trim forgets the records up to and including offset, and returns their size.
func (b *Backlog[R]) Trim(offset Offset) (freed int64) {
	b.base = max(b.base, offset)
	n := b.search(offset)
	for _, it := range b.items[:n] {
		freed += it.bytes
	}
	b.bytes -= freed
	clear(b.items[:n])
	switch {
	case n < len(b.items):
		b.items = b.items[n:]
	case cap(b.items) <= keptCapacity:
		b.items = b.items[:0]
	default:
		b.items = nil
	}
	return freed
}

// search returns the index of the first record after offset.
func (b *Backlog[R]) search(offset Offset) int {
	return sort.Search(len(b.items), func(i int) bool { return b.items[i].offset > offset })
}
