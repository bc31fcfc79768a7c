package store

import (
	"math/bits"
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/slot"
)

// Part names one of a store's tables. Each range has two: one for its data, and
// one for near copies of its keys.
type Part uint16

const partCount = 2 * slot.Ranges

// Data returns the part that holds r's entries, on its owner or a replica.
func Data(r slot.Range) Part { return Part(r) }

// Near returns the part that holds near copies of r's entries.
func Near(r slot.Range) Part { return Part(r) + slot.Ranges }

// Range returns the range that p belongs to.
func (p Part) Range() slot.Range { return slot.Range(p % slot.Ranges) }

// IsNear reports whether p holds near copies.
func (p Part) IsNear() bool { return p >= slot.Ranges }

// partSet is a set of parts, safe for concurrent use.
type partSet [partCount / 64]atomic.Uint64

func (s *partSet) has(p Part) bool { return s[p/64].Load()>>(p%64)&1 != 0 }

func (s *partSet) set(p Part, member bool) {
	if member {
		s[p/64].Or(1 << (p % 64))
	} else {
		s[p/64].And(^(1 << (p % 64)))
	}
}

// role says what a node keeps a part for. Roles combine as a set.
type role uint8

const (
	owned role = 1 << iota
	replica
	near
)

func (s *Store) roleOf(p Part) role {
	switch {
	case p.IsNear():
		return near
	case s.replicas.has(p):
		return replica
	}
	return owned
}

// nextPart returns the first part at or after from that has entries and one of
// the roles.
func (s *Store) nextPart(from Part, roles role) (Part, bool) {
	for i := from / 64; i < partCount/64; i++ {
		var wanted uint64
		if (i * 64).IsNear() {
			if roles&near != 0 {
				wanted = ^wanted
			}
		} else {
			replicas := s.replicas[i].Load()
			if roles&owned != 0 {
				wanted |= ^replicas
			}
			if roles&replica != 0 {
				wanted |= replicas
			}
		}
		if i == from/64 {
			wanted &= ^uint64(0) << (from % 64)
		}
		if found := s.filled[i].Load() & wanted; found != 0 {
			return i*64 + Part(bits.TrailingZeros64(found)), true
		}
	}
	return 0, false
}
