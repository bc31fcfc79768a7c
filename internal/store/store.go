// Package store holds one cache's entries on one node, within a budget.
//
// Reads take no lock. Writes rely on a lock that the caller keeps for each
// range, and no step under that lock takes longer as the range grows. A writer
// first reserves room with no lock held, which may evict from any range, then
// takes its range's lock and puts the entry.
package store

import (
	"hash/maphash"
	"sync"
	"sync/atomic"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/eviction"
	"github.com/shoalcache/shoal/internal/slot"
)

// Limits is a store's budget and policy. A limit of zero is no limit.
type Limits struct {
	MaxBytes   int64
	MaxEntries int
	Policy     evict.Policy
}

// Host is the owner of the range locks.
type Host interface {
	// Evict takes e's range lock and removes e if it is still the current entry.
	// It is called with no lock held. If it returns false the store keeps track
	// of whatever is there, and tries another victim.
	Evict(p Part, e *Entry) bool
	// Spare reports whether e is being read elsewhere, so that other victims
	// should be tried first. It must not block.
	Spare(e *Entry) bool
}

// Store is one cache's entries on one node.
type Store struct {
	// Every read goes through these.
	seed    maphash.Seed
	chooser *eviction.Chooser
	roots   [partCount]atomic.Pointer[segment] // nil for an empty part

	tables   [partCount]atomic.Pointer[table] // nil until written, and after Clear
	filled   partSet                          // the parts that have a root
	written  partSet                          // the parts that have a table
	replicas partSet
	clock    clock.Clock
	host     Host
	turn     chan struct{} // holds a token while a writer hoards room
	served   atomic.Uint32 // turns that ended with the room reserved
	limit    tally
	soonest  earliest // no entry is gone before then, but for those ahead of the reaper
	due      earliest // no part is due before then
	_        [64]byte

	// taken is stored and decoded, and the room reserved. It rises before they
	// do and falls after them.
	taken       tally
	stored      tally
	decoded     atomic.Int64
	nearDecoded atomic.Int64 // the part of decoded that belongs to near copies
	// These are parts of stored.
	near    tally
	replica tally
	lasting tally // entries with no deadline, near copies aside

	demand   atomic.Pointer[demand] // nil until a key is wanted
	policies policies
	reaper   reaper
	hands    hands
}

// table is a part's accounts. The range's lock guards what is not atomic.
type table struct {
	stored  tally
	lasting Room // as in Store
	deepest int  // segments as deep as the root
	expiry  expiry
	near    bool

	extended int // entries
	tags     tagIndex

	decodedMu sync.Mutex
	decoded   int64
}

// New returns an empty store. It starts no goroutine.
func New(l Limits, c clock.Clock, h Host) *Store {
	s := &Store{seed: maphash.MakeSeed(), clock: c, host: h, turn: make(chan struct{}, 1)}
	s.chooser = eviction.New(l.Policy, c, &population{s: s})
	s.soonest.set(clock.Never)
	s.Configure(l)
	return s
}

// Configure changes the limits and the policy. It evicts nothing: follow it
// with [Store.Shrink].
func (s *Store) Configure(l Limits) {
	s.limit.bytes.Store(max(l.MaxBytes, 0))
	s.limit.entries.Store(int64(max(l.MaxEntries, 0)))
	s.setPolicy(l.Policy)
}

// Get returns key's entry, expired or not, or nil. It takes no lock and has no
// side effect.
func (s *Store) Get(p Part, key string) *Entry {
	root := s.roots[p].Load()
	if root == nil {
		return nil
	}
	hash := s.hash(key)
	e, _ := root.leaf(hash).find(hash, key)
	return e
}

// Touch tells the policy of a hit. It takes no lock, and writes nothing if e is hot.
func (s *Store) Touch(e *Entry, now clock.Time) {
	if atomic.LoadUint32(&e.word.Bits)>>eviction.HotShift != s.chooser.Hot.Load() {
		s.touch(e, now)
	}
}

// touch is apart so that Touch is small enough to inline.
//
//go:noinline
func (s *Store) touch(e *Entry, now clock.Time) { s.chooser.Touch(&e.word, now) }

// Roomy reports whether a quarter of the budget is free.
func (s *Store) Roomy() bool {
	bytes, entries := s.limit.bytes.Load(), s.limit.entries.Load()
	return (bytes == 0 || s.taken.bytes.Load() < bytes-bytes/4) && (entries == 0 || s.taken.entries.Load() < entries-entries/4)
}

// Len returns the number of entries in p.
func (s *Store) Len(p Part) int {
	if t := s.tables[p].Load(); t != nil {
		return int(t.stored.entries.Load())
	}
	return 0
}

// Bytes returns the sum of the sizes of p's entries.
func (s *Store) Bytes(p Part) int64 {
	if t := s.tables[p].Load(); t != nil {
		return t.stored.bytes.Load()
	}
	return 0
}

// Put stores e and returns the entry that it replaces, whose heat it inherits.
// It takes Need(old, e) out of *from, which must cover that, and frees whatever
// old took beyond e, which must be new. The caller holds the range's lock.
func (s *Store) Put(p Part, e *Entry, from *Room) (old *Entry) {
	t, key := s.table(p), e.Key()
	hash := s.hash(key)
	g := s.leaf(p, hash)
	var at position
	if g != nil {
		if g.worn() {
			g = s.rebuild(p, hash, g.depth, g)
		}
		if old, at = g.find(hash, key); old == e {
			return old
		}
	}
	if e.boxed() {
		e.box().reset(p)
	}

	var change, lasting Room
	if old == nil {
		change, lasting = e.room(), e.lastingRoom()
	} else if !e.sameSize(old) || (e.Deadline() == 0) != (old.Deadline() == 0) {
		change, lasting = e.room().sub(old.room()), e.lastingRoom().sub(old.lastingRoom())
	}
	need := change.positive()
	if need != (Room{}) {
		s.spend(from, need)
	}
	s.account(p, t, change, lasting)
	if e.Extended() || old != nil && old.Extended() {
		s.trackExtras(t, hash, old, e)
	}

	if old != nil {
		s.chooser.Inherit(&e.word, &old.word)
		g.replace(at, old, e)
		s.Release(need.sub(change))
		s.detach(t, old)
	} else {
		admit := s.chooser.Start(&e.word, s.roleOf(p) != replica, int(s.stored.entries.Load()))
		s.roomFor(p, t, g, hash).insert(hash, e)
		if admit {
			s.chooser.Admit(refOf(p, hash), &e.word, change.Bytes)
		}
	}
	if e.Deadline() != 0 {
		s.expect(t, e.end())
	}
	return old
}

// Remove removes key's entry and returns it, or nil. The caller holds the
// range's lock.
func (s *Store) Remove(p Part, key string) (old *Entry) {
	hash := s.hash(key)
	g := s.leaf(p, hash)
	if g == nil {
		return nil
	}
	old, at := g.find(hash, key)
	if old == nil {
		return nil
	}
	t := s.tables[p].Load()
	s.unlink(t, g, hash, at, old)
	s.free(p, t, old.room(), old.lastingRoom())
	s.compact(p, t, g, hash)
	s.tidy(4)
	return old
}

// unlink takes e out of t's indexes.
func (s *Store) unlink(t *table, g *segment, hash uint64, at position, e *Entry) {
	g.remove(hash, at, e)
	if s.detach(t, e); e.Extended() {
		s.trackExtras(t, hash, e, nil)
	}
}

// Clear drops all of p in constant time. The caller holds the range's lock.
func (s *Store) Clear(p Part) {
	t := s.tables[p].Load()
	if t == nil {
		return
	}
	s.filled.set(p, false)
	s.written.set(p, false)
	s.roots[p].Store(nil)
	s.tables[p].Store(nil)
	s.detachAll(t)
	s.free(p, t, t.stored.load(), t.lasting)
	s.tidy(tidyStep)
}

// SetReplica says whether Data(r) is a replica, or owned as it is at first. The
// caller holds the range's lock.
func (s *Store) SetReplica(r slot.Range, replica bool) {
	p := Data(r)
	if s.replicas.has(p) == replica {
		return
	}
	s.replicas.set(p, replica)
	if t := s.tables[p].Load(); t != nil && replica {
		s.replica.add(t.stored.load())
	} else if t != nil {
		s.replica.sub(t.stored.load())
	}
}

func (s *Store) table(p Part) *table {
	t := s.tables[p].Load()
	if t == nil {
		t = &table{near: p.IsNear()}
		t.expiry.soonest.set(clock.Never)
		s.tables[p].Store(t)
		s.written.set(p, true)
	}
	return t
}

// account records a change in what p stores, of which lasting has no deadline.
func (s *Store) account(p Part, t *table, change, lasting Room) {
	if change == (Room{}) && lasting == (Room{}) {
		return
	}
	t.stored.add(change)
	s.stored.add(change)
	switch s.roleOf(p) {
	case near:
		s.near.add(change)
		return
	case replica:
		s.replica.add(change)
	}
	t.lasting = t.lasting.Plus(lasting)
	s.lasting.add(lasting)
}

// free returns the room of entries that have left p to the budget.
func (s *Store) free(p Part, t *table, r, lasting Room) {
	s.account(p, t, Room{}.sub(r), Room{}.sub(lasting))
	s.Release(r)
}

// tidyStep bounds the work done at a time to shrink the policy's own memory.
const tidyStep = 256

func (s *Store) tidy(limit int) {
	if s.chooser.Untidy() {
		s.chooser.Tidy(limit)
	}
}
