package store

import (
	"math/bits"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/eviction"
)

const (
	// victimTries bounds the victims offered to the host for one eviction.
	victimTries = 16
	// spareTries is how many of those the host may spare.
	spareTries = 8
	// Owned entries give way only while they have this much of their fair share.
	ownedFloor = 0.75
)

// search says how to look for a victim.
type search struct {
	thorough bool   // look everywhere before giving up
	optional bool   // the room is for something dispensable, not worth a replica's entry
	keep     *Entry // not this one
}

// evictOne evicts an entry, or a few expired ones, and returns the room freed.
func (s *Store) evictOne(q search) Room {
	if freed := s.reap(false); freed != (Room{}) {
		return freed
	}
	if s.copiesCrowd() {
		if freed := s.evictFrom(near, q); freed != (Room{}) {
			return freed
		}
	}
	if s.replicasCrowd() {
		if q.optional {
			return s.evictFrom(near, q)
		}
		if freed := s.evictFrom(replica, search{}); freed != (Room{}) {
			return freed
		}
	}
	if s.chooser.Policy() == evict.NoEviction {
		return s.evictFrom(near, q)
	}
	for try := range victimTries {
		ref, ok := s.chooser.Victim()
		if !ok {
			break
		}
		if freed := s.evict(ref, q, try); freed != (Room{}) {
			return freed
		}
	}
	if freed := s.evictFrom(owned|near, q); freed != (Room{}) || q.optional {
		return freed
	}
	return s.evictFrom(replica, q)
}

// evictFrom evicts the least worthy of a sample of the entries that have one of
// the roles.
func (s *Store) evictFrom(roles role, q search) Room {
	if roles == replica && s.replica.entries.Load() == 0 || roles == near && s.near.entries.Load() == 0 {
		return Room{}
	}
	rank := s.chooser.Worth
	if roles == near {
		rank = s.chooser.Use
	}
	var buf [8]eviction.Sample
	for try := range victimTries {
		samples := buf[:s.sampleRoles(roles, buf[:], q.thorough)]
		if len(samples) == 0 {
			break
		}
		best := least(samples, rank).Ref
		if try > spareTries { // the best may be busy
			best = samples[try%len(samples)].Ref
		}
		if freed := s.evict(best, q, try); freed != (Room{}) {
			return freed
		}
	}
	return Room{}
}

// least returns the lowest in rank of one or more samples.
func least(samples []eviction.Sample, rank func(eviction.Sample) int64) eviction.Sample {
	best, lowest := samples[0], rank(samples[0])
	for _, c := range samples[1:] {
		if r := rank(c); r < lowest {
			best, lowest = c, r
		}
	}
	return best
}

// evict offers the host a victim, or a near copy of no more use in its place.
func (s *Store) evict(ref eviction.Ref, q search, try int) Room {
	p, e := s.resolve(ref)
	if e == nil || e == q.keep || !p.IsNear() && s.Pinned(e) {
		return Room{}
	}
	if !p.IsNear() {
		if freed := s.evictCopyFor(e, q); freed != (Room{}) {
			return freed
		}
	}
	switch {
	case try < spareTries && s.host.Spare(e):
		s.Touch(e, s.clock.Now())
	case s.host.Evict(p, e):
		return e.room()
	}
	return Room{}
}

// replicasCrowd reports whether replicas have squeezed the owned entries well
// below their fair share. Replicas normally shrink when their owners evict, but
// an owner with a larger budget never would.
func (s *Store) replicasCrowd() bool {
	replicas := s.replica.load()
	if replicas.Entries == 0 {
		return false
	}
	var ranges, ownedRanges int
	for i := range len(s.written) / 2 {
		written := s.written[i].Load()
		ranges += bits.OnesCount64(written)
		ownedRanges += bits.OnesCount64(written &^ s.replicas[i].Load())
	}
	floor := ownedFloor * float64(ownedRanges) / float64(max(ranges, 1))

	// Compare in whichever of bytes and entries is the scarcer.
	stored, b := s.stored.load(), s.budget()
	data := stored.sub(s.near.load())
	own := data.sub(replicas)
	if float64(stored.Entries)/float64(b.Entries) > float64(stored.Bytes)/float64(b.Bytes) {
		return float64(own.Entries) < floor*float64(data.Entries)
	}
	return float64(own.Bytes) < floor*float64(data.Bytes)
}
