package store

import (
	"math/rand/v2"
	"sync/atomic"
	"unsafe"

	"github.com/shoalcache/shoal/internal/clock"
)

// The collector pays a cache miss for each pointer of an index in hash order. So a
// large segment copies its small entries into chunks, and finds them by 16-bit
// locators: about thirty entries then cost the collector one pointer.
//
// A chunk is filled once, and its keys and values never change, so a string that
// points into it stays good for as long as anyone holds it. Later writes stay loose,
// and leave dead space. After a set amount of either the segment is worn, and is made
// afresh with new chunks. The collector frees the old ones.
const (
	// minPacked is the fewest small entries that are worth packing.
	minPacked = 128
	// chunkSize is the most that one returned string keeps alive.
	chunkSize = 4096
	// deadPerSpare is the most dead bytes that a segment allows for each of its spare
	// writes. Those are an eighth to three eighths of its entries, so dead space
	// averages under 18 bytes an entry, which is less than packing saves.
	deadPerSpare = 120
)

// locator says where a packed segment has an entry. With inChunk it is a chunk's
// index in refs and an offset. Otherwise it is a loose entry's index, where zero is none.
type locator uint16

const (
	inChunk    locator = 1 << 15
	offsetBits         = 9 // of an offset, in units of packedAlign
)

// row is a packed segment's group.
type row struct {
	control  atomic.Uint64
	locators [(groupSlots + 1) / 2]atomic.Uint32
}

func (r *row) load(slot int) locator { return locator(r.locators[slot>>1].Load() >> (slot & 1 * 16)) }

func (r *row) store(slot int, l locator) {
	pair, shift := &r.locators[slot>>1], slot&1*16
	pair.Store(pair.Load()&^(0xffff<<shift) | uint32(l)<<shift)
}

func (g *segment) resolve(l locator) *Entry {
	if l&inChunk == 0 {
		return g.refs[l].Load()
	}
	chunk := unsafe.Pointer(g.refs[(l&^inChunk)>>offsetBits].Load())
	return (*Entry)(unsafe.Add(chunk, l&(1<<offsetBits-1)*packedAlign))
}

// findInRows is find for a packed segment.
func (g *segment) findInRows(hash uint64, key string) (*Entry, position) {
	i, tag := g.home(hash), tagOf(hash)
	for range g.rows {
		r := &g.rows[i]
		control := r.control.Load()
		for m := matches(control, tag); m != 0; m &= m - 1 {
			if e := g.resolve(r.load(firstSlot(m))); e != nil && e.Key() == key {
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

// setInRow is set for a packed segment that is not worn. A place in refs serves one
// key only, so a reader with an old locator finds that key's entry or none.
func (g *segment) setInRow(at position, e *Entry) {
	r := &g.rows[at.group]
	switch l := r.load(at.slot); {
	case l&inChunk != 0:
		g.slack -= int32(g.resolve(l).packedLen())
	case l != 0:
		if g.refs[l].Store(e); e != nil {
			return
		}
	}
	if e == nil {
		r.store(at.slot, 0)
		return
	}
	next := len(g.refs) - int(g.spare)
	g.spare--
	g.refs[next].Store(e)
	r.store(at.slot, locator(next))
}

// pack returns a packed segment of items. Its refs are nil, the chunks, the entries
// that cannot be packed, and the spare places.
func pack(depth uint8, items []item) *segment {
	var lens [maxGroups * groupSlots]uint16  // zero for an entry that stays loose
	var chunks [inChunk >> offsetBits]uint16 // their sizes, from 1
	last, stay, bytes := 1, 0, 0
	for i, it := range items {
		if !it.entry.packable() {
			stay++
			continue
		}
		if lens[i] = uint16(it.entry.packedLen()); chunks[last]+lens[i] > chunkSize {
			last++
		}
		chunks[last], bytes = chunks[last]+lens[i], bytes+int(lens[i])
	}
	// At random, so that segments which are written alike do not all wear out at once.
	spare := len(items)/8 + rand.IntN(len(items)/4+1) + 1
	width := min((len(items)+spare)*5/(groupSlots*4)+1, maxGroups)
	g := &segment{
		depth: depth, width: uint8(width), rows: make([]row, width), refs: make([]atomic.Pointer[Entry], 1+last+stay+spare),
		spare: int16(stay + spare), slack: int32(spare * min(bytes/len(items), deadPerSpare)),
	}
	g.soonest.set(clock.Never)

	var mem []byte
	chunk, offset := 0, 0
	for i, it := range items {
		n := int(lens[i])
		if n == 0 {
			g.insert(it.hash, it.entry)
			continue
		}
		if offset == len(mem) {
			chunk, offset = chunk+1, 0
			mem = make([]byte, chunks[chunk])
			g.refs[chunk].Store((*Entry)(unsafe.Pointer(&mem[0])))
		}
		it.entry.packInto(mem[offset : offset+n])
		at := g.claim(it.hash, it.entry)
		g.rows[at.group].store(at.slot, inChunk|locator(chunk<<offsetBits|offset/packedAlign))
		offset += n
	}
	return g
}
