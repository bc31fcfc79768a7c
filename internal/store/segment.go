package store

import (
	"iter"
	"math/bits"
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/clock"
)

// A key's 64-bit hash is used from both ends. The highest bits pick a segment
// and the next ones a home group, so that the index is laid out in hash order.
// Bits 11 to 17 make the tag. The lowest 11 are unused: a Ref keeps the Part there.
const (
	groupSlots = 7
	maxGroups  = 63 // with the allocator's header, 4 KiB

	lowBits  = 0x0001010101010101 // of each slot's byte
	highBits = lowBits << 7

	passedShift = 56
	maxPassed   = 0xff
)

// group is a cache line of slots.
type group struct {
	// control has a byte for each slot: zero if it is free, else the key's tag.
	// The top byte counts the keys that passed this group because it was full;
	// a search ends where that is zero. A count that reaches maxPassed sticks.
	control atomic.Uint64
	slots   [groupSlots]atomic.Pointer[Entry]
}

func tagOf(hash uint64) uint64 { return hash>>11&0x7f | 0x80 }

// matches sets a bit in the byte of each slot that has the tag, and rarely in others.
func matches(control, tag uint64) uint64 {
	x := control ^ tag*lowBits
	return (x - lowBits) &^ x & highBits
}

func firstSlot(set uint64) int { return bits.TrailingZeros64(set) / 8 }

// segment is a hash table of bounded size for the keys whose hashes share their
// first depth bits. It has one writer, who holds the range's lock, and any number
// of readers, who hold none. Entries never move within it: to change size it is
// replaced, and stays as it was for those still reading it.
//
// The root of a large table is a segment with no groups, only children, which
// are indexed by the first depth bits of the hash (extendible hashing).
type segment struct {
	groups   []group
	children []atomic.Pointer[segment]
	depth    uint8
	count    int16        // only the writer reads it
	timed    atomic.Int32 // entries with a deadline
	soonest  earliest     // no entry is gone before then
}

// newSegment returns a segment that is a little over half full with n entries.
func newSegment(depth uint8, n int) *segment {
	const groupSize, allocHeader = 64, 8
	groups := min(n/4+1, maxGroups)
	if groups > 8 { // use all of the allocation
		groups = int(allocSize(groups*groupSize+allocHeader)-allocHeader) / groupSize
	}
	g := &segment{groups: make([]group, groups), depth: depth}
	g.soonest.set(clock.Never)
	return g
}

// crowded reports whether four slots in five are taken.
func (g *segment) crowded() bool { return int(g.count)*5 >= len(g.groups)*groupSlots*4 }

// sparse reports whether a segment made afresh would be much smaller.
func (g *segment) sparse() bool { return int(g.count)+2 < len(g.groups)*2 }

// leaf returns the segment under root g that holds hash.
func (g *segment) leaf(hash uint64) *segment {
	if g.children == nil {
		return g
	}
	return g.children[hash>>(64-g.depth)].Load()
}

// after returns the first hash beyond the segment, which holds hash, or 0 if it
// is the last.
func (g *segment) after(hash uint64) uint64 { return (hash | ^uint64(0)>>g.depth) + 1 }

func (g *segment) home(hash uint64) int {
	return int(hash << (g.depth & 63) >> 32 * uint64(len(g.groups)) >> 32)
}

func (g *segment) next(i int) int {
	if i++; i < len(g.groups) {
		return i
	}
	return 0
}

// position is the place of a slot in a segment.
type position struct{ group, slot int }

func (g *segment) find(hash uint64, key string) (*Entry, position) {
	i, tag := g.home(hash), tagOf(hash)
	for range g.groups {
		grp := &g.groups[i]
		control := grp.control.Load()
		for m := matches(control, tag); m != 0; m &= m - 1 {
			if e := grp.slots[firstSlot(m)].Load(); e != nil && e.Key() == key {
				return e, position{i, firstSlot(m)}
			}
		}
		if control>>passedShift == 0 {
			break
		}
		i = g.next(i)
	}
	return nil, position{}
}

// findFunc returns the first entry that may have the hash and satisfies is.
func (g *segment) findFunc(hash uint64, is func(*Entry) bool) *Entry {
	i, tag := g.home(hash), tagOf(hash)
	for range g.groups {
		grp := &g.groups[i]
		control := grp.control.Load()
		for m := matches(control, tag); m != 0; m &= m - 1 {
			if e := grp.slots[firstSlot(m)].Load(); e != nil && is(e) {
				return e
			}
		}
		if control>>passedShift == 0 {
			break
		}
		i = g.next(i)
	}
	return nil
}

// insert adds an entry whose key is not there. The segment must have a free slot.
//
// Here and in remove, it is the slot's pointer that makes the change: it is set
// last and cleared first. Otherwise a reader with an old control word could find
// an entry that a later reader would miss.
func (g *segment) insert(hash uint64, e *Entry) {
	g.count++
	if e.Deadline() != 0 {
		g.timed.Add(1)
		g.soonest.lower(e.end())
	}
	for i := g.home(hash); ; i = g.next(i) {
		grp := &g.groups[i]
		control := grp.control.Load()
		if free := ^control & highBits; free != 0 {
			grp.control.Store(control | tagOf(hash)<<(8*firstSlot(free)))
			grp.slots[firstSlot(free)].Store(e)
			return
		}
		if control>>passedShift < maxPassed {
			grp.control.Store(control + 1<<passedShift)
		}
	}
}

func (g *segment) replace(at position, old, e *Entry) {
	switch {
	case old.Deadline() == 0 && e.Deadline() != 0:
		g.timed.Add(1)
	case old.Deadline() != 0 && e.Deadline() == 0:
		g.timed.Add(-1)
	}
	g.soonest.lower(e.end())
	g.groups[at.group].slots[at.slot].Store(e)
}

func (g *segment) remove(hash uint64, at position, e *Entry) {
	grp := &g.groups[at.group]
	grp.slots[at.slot].Store(nil)
	grp.control.Store(grp.control.Load() &^ (0xff << (8 * at.slot)))
	for i := g.home(hash); i != at.group; i = g.next(i) {
		if control := g.groups[i].control.Load(); control>>passedShift < maxPassed {
			g.groups[i].control.Store(control - 1<<passedShift)
		}
	}
	g.count--
	if e.Deadline() != 0 {
		g.timed.Add(-1)
	}
}

// all yields the segment's entries. It needs no lock.
func (g *segment) all() iter.Seq2[position, *Entry] {
	return func(yield func(position, *Entry) bool) {
		for i := range g.groups {
			for j := range groupSlots {
				if e := g.groups[i].slots[j].Load(); e != nil && !yield(position{i, j}, e) {
					return
				}
			}
		}
	}
}
