package lease

import (
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/clock"
)

// Holder decides whether a leased value that has arrived may still be kept: its
// revocation can be handled between its arrival and its being stored. The zero
// value is ready.
type Holder struct {
	counts    [8]atomic.Uint64 // of Invalidations; each covers a share of the range's keys
	offUntil  clock.Time
	mayBeHeld bool
}

// Invalidations counts the leases given up among some keys, and in its high half
// this node's writes to them that are in flight. A value is kept only if the count
// is as it was when the value was asked for, with no write in flight.
type Invalidations uint64

const oneWrite Invalidations = 1 << 32

func (n Invalidations) next(writes int32) Invalidations {
	return Invalidations(uint32(n>>32)+uint32(writes))<<32 | Invalidations(uint32(n)+1)
}

// AfterWrite returns what the count becomes when the write that began at n ends,
// if nothing else happens meanwhile.
func (n Invalidations) AfterWrite() Invalidations { return n.next(-1) }

func (h *Holder) count(key Hash) *atomic.Uint64 { return &h.counts[key%Hash(len(h.counts))] }

func (h *Holder) bump(key Hash, writes int32) Invalidations {
	n := h.Asking(key).next(writes)
	h.count(key).Store(uint64(n))
	return n
}

// Asking returns the count to remember with a request for key. It needs no lock.
func (h *Holder) Asking(key Hash) Invalidations { return Invalidations(h.count(key).Load()) }

// Invalidate counts the lease on key as given up.
func (h *Holder) Invalidate(key Hash) Invalidations { return h.bump(key, 0) }

// BeginWrite is Invalidate for a key that this node is about to write. Nothing
// that is leased meanwhile is kept, as the owner is told that there is no copy here.
func (h *Holder) BeginWrite(key Hash) Invalidations { return h.bump(key, +1) }

// EndWrite follows each BeginWrite.
func (h *Holder) EndWrite(key Hash) { h.bump(key, -1) }

// InvalidateAll counts every lease in the range as given up.
func (h *Holder) InvalidateAll() {
	for i := range h.counts {
		h.bump(Hash(i), 0)
	}
}

// Clear is InvalidateAll, and reports whether any cache may have copies to drop.
func (h *Holder) Clear() (held bool) {
	h.InvalidateAll()
	held, h.mayBeHeld = h.mayBeHeld, false
	return held
}

// RefuseUntil keeps nothing that is asked for until then.
func (h *Holder) RefuseUntil(t clock.Time) { h.offUntil = t }

// Keep reports whether a value may be stored, given the count and the time when
// it was asked for.
func (h *Holder) Keep(key Hash, asked Invalidations, at clock.Time) bool {
	keep := h.Asking(key) == asked && asked < oneWrite && at > h.offUntil
	h.mayBeHeld = h.mayBeHeld || keep
	return keep
}
