package eviction

import "sync/atomic"

// state is what a policy knows of one entry. From the high bits down:
//
//	era     1 bit   whether its last use was in an odd era
//	stamp  21 bits  the tick of its last use
//	count   8 bits  how much it is used, on the policy's own scale
//	flags   2 bits  inWindow, retired
//
// All policies share the layout, so a change of policy rewrites no entry.
type state uint32

const (
	// retired marks an entry whose state has passed to its replacement.
	retired state = 1 << iota
	// inWindow marks an entry that has a place in the window. Only the holder
	// of that place clears it.
	inWindow

	flagBits   = 2
	stampShift = flagBits + 8
	stampMask  = 1<<(eraShift-stampShift) - 1
	eraShift   = 31
	oddEra     = 1 << eraShift
)

func (s state) stamp() uint32 { return uint32(s>>stampShift) & stampMask }
func (s state) count() uint32 { return uint32(uint8(s >> flagBits)) }

// used returns s with a new stamp and count.
func (s state) used(tick, count uint32) state {
	return state(tick&stampMask<<stampShift|count<<flagBits) | s&(retired|inWindow)
}

// age returns the ticks since the last use. A stamp slightly ahead of tick
// comes from a reader that saw a later tick than the caller did.
func (s state) age(tick uint32) uint32 {
	const ahead = 1 << 10
	if age := (tick - s.stamp()) & stampMask; age < stampMask-ahead {
		return age
	}
	return 0
}

// Word is the four bytes that a policy keeps in each entry. Bits is accessed
// atomically. It is a bare number, and exported, so that a caller's check against
// [Chooser.Hot] is small enough to inline.
type Word struct{ Bits uint32 }

// HotShift is how far to shift Word.Bits right before comparing it with [Chooser.Hot].
const HotShift = flagBits + pastBits

func (w *Word) load() state         { return state(atomic.LoadUint32(&w.Bits)) }
func (w *Word) store(s state)       { atomic.StoreUint32(&w.Bits, uint32(s)) }
func (w *Word) set(f state) state   { return state(atomic.OrUint32(&w.Bits, uint32(f))) }
func (w *Word) clear(f state) state { return state(atomic.AndUint32(&w.Bits, ^uint32(f))) }

func (w *Word) swap(from, to state) bool {
	return atomic.CompareAndSwapUint32(&w.Bits, uint32(from), uint32(to))
}

// Ref names a key without keeping its entry alive. It is a hash, so it stays
// good when the entry is replaced.
type Ref uint64
