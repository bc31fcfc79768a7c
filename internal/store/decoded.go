package store

import (
	"sync/atomic"
	"unsafe"
)

// Attach keeps v, a decoded form of e's value that takes size bytes, and charges
// it to the budget for as long as it is kept. It refuses if e is not boxed, is
// not in the store or has a form already, or if room cannot be had without
// waiting. The caller holds no range's lock.
func (s *Store) Attach(e *Entry, v unsafe.Pointer, size int64) bool {
	if !e.boxed() || e.IsTree() || v == nil || e.Decoded() != nil {
		return false
	}
	b, need := e.box(), Room{Bytes: max(size, 1)}
	p := b.body.part
	t := s.tables[p].Load()
	if t == nil || s.Get(p, e.Key()) != e {
		return false
	}
	if !s.TryReserve(need) && !s.evictForForm(p, e, need) {
		return false
	}

	// Whoever removes e takes decodedMu afterwards, so either this check fails
	// or the remover finds the charge.
	t.decodedMu.Lock()
	defer t.decodedMu.Unlock()
	if s.tables[p].Load() != t || s.Get(p, e.Key()) != e || b.body.charged != 0 {
		s.Release(need)
		return false
	}
	b.body.charged = need.Bytes
	s.charge(t, need.Bytes)
	atomic.StorePointer(&b.decoded, v)
	return true
}

// evictForForm evicts to reserve need for the decoded form of e, which is in p.
// The form of a near copy may displace only what the copy itself could.
func (s *Store) evictForForm(p Part, e *Entry, need Room) bool {
	q := search{optional: true, keep: e}
	switch {
	case need.Bytes > s.budget().Bytes/largeShare:
		return false
	case p.IsNear():
		s.Want(e.Key())
		return s.displace(e.Key(), need, q)
	}
	return s.attainable(need) && s.race(need, func() Room { return s.evictOne(q) })
}

// reset readies a box to be put in p. It has a form only if it was once in a
// part that was cleared.
func (b *box) reset(p Part) {
	if b.body.part != p {
		b.body.part = p
	}
	if b.Decoded() != nil {
		b.body.charged = 0
		atomic.StorePointer(&b.decoded, nil)
	}
}

// detach drops the decoded form of e, which is or was in t, and reports whether
// there was one.
func (s *Store) detach(t *table, e *Entry) bool {
	if !e.boxed() || e.IsTree() {
		return false
	}
	b := e.box()
	t.decodedMu.Lock()
	defer t.decodedMu.Unlock()
	if t.decoded == 0 || b.body.charged == 0 { // the first if t was cleared
		return false
	}
	atomic.StorePointer(&b.decoded, nil)
	s.refund(t, b.body.charged)
	b.body.charged = 0
	return true
}

// detachAll refunds the decoded forms of a table that has been dropped.
func (s *Store) detachAll(t *table) {
	t.decodedMu.Lock()
	defer t.decodedMu.Unlock()
	s.refund(t, t.decoded)
}

func (s *Store) charge(t *table, bytes int64) {
	t.decoded += bytes
	s.decoded.Add(bytes)
	if t.near {
		s.nearDecoded.Add(bytes)
	}
}

func (s *Store) refund(t *table, bytes int64) {
	s.charge(t, -bytes)
	s.Release(Room{Bytes: bytes})
}

// shed drops the decoded forms in one segment, and reports whether it found any.
// It is the last resort of a writer, so that reads never make a cache full.
func (s *Store) shed() (dropped bool) {
	for laps := 0; laps < 2 && !dropped && s.decoded.Load() > 0; {
		t, g := s.nextToShed()
		if t == nil {
			laps++
			continue
		}
		for _, e := range g.all() {
			dropped = e.Decoded() != nil && s.detach(t, e) || dropped
		}
	}
	return dropped
}

// nextToShed returns the next segment with its table, or nil at the end of a lap.
func (s *Store) nextToShed() (*table, *segment) {
	s.hands.mu.Lock()
	defer s.hands.mu.Unlock()
	h := &s.hands.shed
	for {
		p, ok := s.nextPart(h.part, owned|replica|near)
		if !ok {
			*h = hand{}
			return nil, nil
		}
		if p != h.part {
			h.hash = 0
		}
		t, g := s.tables[p].Load(), s.leaf(p, h.hash)
		h.part, h.hash = nextSegment(p, h.hash, g)
		if t != nil && g != nil && s.tables[p].Load() == t {
			return t, g
		}
	}
}
