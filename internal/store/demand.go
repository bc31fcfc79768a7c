package store

import "sync/atomic"

// enoughDemand is how many reads in one era let a key's near copy displace an
// entry that had none. Of two keys that are read alike, that befalls one in 2^32.
const enoughDemand = 32

// demand counts, for the policy's current era, the reads that a near copy would
// have served. A cell is tag u16 | era u8 | count u8. Keys that share a cell count
// each other down, and racing reads count once, so it errs on the low side.
type demand []atomic.Uint32

const countMask = 0xff

// cell returns key's cell, and what that holds for key with a count of zero.
func (s *Store) cell(key string) (*atomic.Uint32, uint32) {
	if s.demand.Load() == nil {
		d := make(demand, min(max(s.budget().Bytes/2048, 256), 1<<16))
		s.demand.CompareAndSwap(nil, &d)
	}
	d, hash := *s.demand.Load(), s.hash(key)
	return &d[(hash>>32)%uint64(len(d))], uint32(hash)<<16 | uint32(uint8(s.chooser.Era()))<<8
}

// Want counts a read of key that a near copy would have served. It takes no lock.
func (s *Store) Want(key string) {
	cell, mine := s.cell(key)
	switch was := cell.Load(); {
	case was&^countMask == mine:
		cell.Store(mine | min(was&countMask+1, 2*enoughDemand))
	case uint8(was>>8) == uint8(mine>>8) && was&countMask > 0:
		cell.Store(was - 1)
	default:
		cell.Store(mine | 1)
	}
}

func (s *Store) inDemand(key string) bool {
	cell, mine := s.cell(key)
	now := cell.Load()
	return now&^countMask == mine && now&countMask >= enoughDemand
}
