package engine

import (
	"hash/maphash"
	"sync/atomic"
)

// demand scores the keys that this node reads from others, to lease those whose
// copies get read before they are revoked. It is a table of 24-bit tags with
// 8-bit scores; a collision or a lost update merely resets a score.
type demand struct {
	seed  maphash.Seed
	cells []atomic.Uint32
	// fared is the score of the cache's leases as a whole. While it is positive
	// and the budget has room to spare, a key is leased on its first read.
	fared atomic.Int32
}

// What each event adds to a key's score, and the score that earns a lease.
const (
	remoteRead  = 1
	usefulLease = 2
	wastedLease = -8
	leaseScore  = 2
	topScore    = 20
	trustScore  = 10 // the start of a key that gets the benefit of the doubt
)

// rate adds to key's score, and returns the sum.
func (c *Cache) rate(key string, points int) int {
	d := c.demand.Load()
	if d == nil {
		cells := min(max(c.settings.Load().MaxBytes/512, 256), 1<<18)
		c.demand.CompareAndSwap(nil, &demand{seed: maphash.MakeSeed(), cells: make([]atomic.Uint32, cells)})
		d = c.demand.Load()
	}
	if fared := d.fared.Load(); points == usefulLease && fared < 32 {
		d.fared.Store(fared + 1)
	} else if points == wastedLease && fared > -32 {
		d.fared.Store(fared - 2)
	}
	h := maphash.String(d.seed, key)
	cell, tag := &d.cells[(h>>32)*uint64(len(d.cells))>>32], uint32(h)&^0xff
	switch old := cell.Load(); {
	case old&^0xff == tag:
		points += int(int8(old))
	case points == usefulLease, d.fared.Load() > 0 && c.store.Roomy():
		points += trustScore
	}
	points = min(max(points, -16), topScore)
	cell.Store(tag | uint32(uint8(points)))
	return points
}
