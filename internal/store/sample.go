package store

import (
	"sync"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/eviction"
)

// sampleSteps bounds the groups that one sample looks at.
const sampleSteps = 1024

// hand goes round the index, part by part and in hash order. That order has
// nothing to do with use, so the next few entries are a fair sample however
// unevenly the parts are filled. It needs no range's lock; a resize may make it
// repeat or skip entries for one lap.
type hand struct {
	part Part
	hash uint64 // in the segment that it has reached
	at   position
	laps uint
}

// sample fills buf with the next evictable entries that have one of the roles,
// and returns how many it found. It stops after sampleSteps, or when it has been
// all the way round.
func (s *Store) sample(h *hand, roles role, buf []eviction.Sample) (n int) {
	p := s.chooser.Policy()
	if p == evict.NoEviction {
		roles &= near
	}
	start := h.laps
	for steps := sampleSteps; steps > 0 && h.laps-start < 2; steps-- {
		part, ok := s.nextPart(h.part, roles)
		if !ok {
			*h = hand{laps: h.laps + 1}
			continue
		}
		if part != h.part {
			*h = hand{part: part, laps: h.laps}
		}
		g := s.leaf(part, h.hash)
		timedOnly := isVolatile(p) && !part.IsNear()
		if g != nil && (!timedOnly || g.timed.Load() > 0) {
			for ; h.at.group < int(g.width); h.at = (position{group: h.at.group + 1}) {
				for ; h.at.slot < groupSlots; h.at.slot++ {
					e := g.entry(h.at.group, h.at.slot)
					if e == nil || timedOnly && e.Deadline() == 0 {
						continue
					}
					if n == len(buf) {
						return n
					}
					buf[n] = eviction.Sample{Ref: refOf(part, s.hash(e.Key())), Word: &e.word, Deadline: e.Deadline()}
					n++
				}
				steps--
			}
		}
		h.at = position{}
		h.part, h.hash = nextSegment(part, h.hash, g)
	}
	return n
}

// nextSegment returns the place after g, which holds hash in p and may be nil.
func nextSegment(p Part, hash uint64, g *segment) (Part, uint64) {
	if g != nil && g.after(hash) != 0 {
		return p, g.after(hash)
	}
	return p + 1, 0
}

// hands are for the evictions that bypass the policy's own choice.
type hands struct {
	mu     sync.Mutex
	byRole [(owned | replica | near) + 1]hand
	shed   hand
}

// sampleRoles is sample with the hand kept for the roles. If thorough, it finds
// nothing only after a whole lap.
func (s *Store) sampleRoles(roles role, buf []eviction.Sample, thorough bool) int {
	h := &s.hands.byRole[roles]
	for laps := uint(0); laps < 2; {
		s.hands.mu.Lock()
		before := h.laps
		n := s.sample(h, roles, buf)
		laps += h.laps - before
		s.hands.mu.Unlock()
		if n > 0 || !thorough {
			return n
		}
	}
	return 0
}

// population shows the policy the owned entries and the near copies.
type population struct {
	s    *Store
	hand hand
}

func (v *population) Size() (entries int, bytes int64) {
	r := v.s.stored.load().sub(v.s.replica.load()).positive()
	return r.Entries, r.Bytes
}

func (v *population) Sample(buf []eviction.Sample) int { return v.s.sample(&v.hand, owned|near, buf) }

func (v *population) Find(ref eviction.Ref) (eviction.Sample, bool) {
	p, e := v.s.resolve(ref)
	if e == nil {
		return eviction.Sample{}, false
	}
	r := v.s.roleOf(p)
	return eviction.Sample{Ref: ref, Word: &e.word, Deadline: e.Deadline()}, r == near || r == owned && !v.s.Pinned(e)
}
