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
//
// A segment has groups, which point at loose entries, or else is packed: see chunk.go.
type segment struct {
	// A search of groups reads only the first cache line.
	children []atomic.Pointer[segment]
	groups   []group
	soonest  earliest // no entry is gone before then
	depth    uint8
	width    uint8 // the number of groups or rows
	count    int16 // only the writer reads it, and spare
	spare    int16 // writes left until it is due to be packed anew

	rows  []row
	refs  []atomic.Pointer[Entry]
	timed atomic.Int32 // entries with a deadline
	slack int32        // dead bytes left until it is due to be packed anew
}

// item is an entry on its way into a new segment.
type item struct {
	hash  uint64
	entry *Entry
}

// newSegment returns a segment of groups that is a little over half full with n entries.
func newSegment(depth uint8, n int) *segment {
	const groupSize, allocHeader = 64, 8
	groups := min(n/4+1, maxGroups)
	if groups > 8 { // use all of the allocation
		groups = int(allocSize(groups*groupSize+allocHeader)-allocHeader) / groupSize
	}
	g := &segment{groups: make([]group, groups), depth: depth, width: uint8(groups), spare: int16(max(n/2, minPacked/4))}
	g.soonest.set(clock.Never)
	return g
}

// crowded reports whether four slots in five are taken.
func (g *segment) crowded() bool { return int(g.count)*5 >= int(g.width)*groupSlots*4 }

// sparse reports whether a segment made afresh would be much smaller.
func (g *segment) sparse() bool { return int(g.count)+2 < int(g.width)*2 }

// worn reports whether g must be made afresh before the next write.
func (g *segment) worn() bool { return g.spare <= 0 || g.slack < 0 }

// control returns the control word of group i.
func (g *segment) control(i int) *atomic.Uint64 {
	if g.groups == nil {
		return &g.rows[i].control
	}
	return &g.groups[i].control
}

// entry returns what a slot holds, or nil.
func (g *segment) entry(i, slot int) *Entry {
	if g.groups == nil {
		return g.resolve(g.rows[i].load(slot))
	}
	return g.groups[i].slots[slot].Load()
}

// set makes a slot hold a loose entry, or nil.
func (g *segment) set(at position, e *Entry) {
	if g.groups == nil {
		g.setInRow(at, e)
		return
	}
	if g.groups[at.group].slots[at.slot].Store(e); g.count >= minPacked && e != nil && e.packable() {
		g.spare--
	}
}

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
	return int(hash << (g.depth & 63) >> 32 * uint64(g.width) >> 32)
}

func (g *segment) next(i int) int {
	if i++; i < int(g.width) {
		return i
	}
	return 0
}

// position is the place of a slot in a segment.
type position struct{ group, slot int }

func (g *segment) find(hash uint64, key string) (*Entry, position) {
	if g.groups == nil {
		return g.findInRows(hash, key)
	}
	i, tag := g.home(hash), tagOf(hash)
	for range g.groups {
		grp := &g.groups[i]
		control := grp.control.Load()
		for m := matches(control, tag); m != 0; m &= m - 1 {
			if e := grp.slots[firstSlot(m)].Load(); e != nil && e.loose().key() == key {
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
	for range g.width {
		control := g.control(i).Load()
		for m := matches(control, tag); m != 0; m &= m - 1 {
			if e := g.entry(i, firstSlot(m)); e != nil && is(e) {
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
func (g *segment) insert(hash uint64, e *Entry) { g.set(g.claim(hash, e), e) }

// claim counts e, and returns a free slot that now has its tag.
func (g *segment) claim(hash uint64, e *Entry) position {
	g.count++
	if e.Deadline() != 0 {
		g.timed.Add(1)
		g.soonest.lower(e.end())
	}
	for i := g.home(hash); ; i = g.next(i) {
		word := g.control(i)
		control := word.Load()
		if free := ^control & highBits; free != 0 {
			word.Store(control | tagOf(hash)<<(8*firstSlot(free)))
			return position{i, firstSlot(free)}
		}
		if control>>passedShift < maxPassed {
			word.Store(control + 1<<passedShift)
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
	g.set(at, e)
}

func (g *segment) remove(hash uint64, at position, e *Entry) {
	g.set(at, nil)
	g.control(at.group).And(^(0xff << (8 * at.slot)))
	for i := g.home(hash); i != at.group; i = g.next(i) {
		if control := g.control(i).Load(); control>>passedShift < maxPassed {
			g.control(i).Store(control - 1<<passedShift)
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
		for i := range int(g.width) {
			for j := range groupSlots {
				if e := g.entry(i, j); e != nil && !yield(position{i, j}, e) {
					return
				}
			}
		}
	}
}
