package engine

import (
	"sync"
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/prefetch"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
	"github.com/shoalcache/shoal/stampede"
)

// role is what a node holds of a range.
type role uint8

const (
	roleNone    role = iota
	roleCopying      // part of a snapshot, which is of no use yet
	roleReplica
	roleOwner
)

// The bits of a range's access word, which lets reads go without the lock. A
// reader that sees the same word before and after its lookup saw no half of a
// commit and no change of owner.
const (
	accessOwner      uint32 = 1 << iota // this node answers for the range
	accessReplica                       // it holds a replica that its owner is feeding
	accessCommitting                    // several keys are changing
	accessStep                          // added at each change
)

// span is this node's state for one range, in every cache.
type span struct {
	e  *Engine
	id slot.Range

	expiring atomic.Bool // an expiry task is queued

	// mu is the range's turn: it guards every field below, and is held for
	// every change to the range's tables.
	mu sync.Mutex

	// The copy. What every write changes comes first, to share mu's cache line.
	lastWrite clock.Time
	at        lineage.Position
	role      role
	lineBegan clock.Time
	journal   replicate.Journal
	markedAt  clock.Time // when the journal's oldest mark was made, roughly
	recent    *recentIDs
	inherited *recentIDs // recent, as it was at the last failover
	recovered bool       // read from disk, and not used since
	claimed   bool       // peers have been told of it
	tenure    uint64     // changes with the role

	// What keeps an owner from serving.
	undisputed bool       // every claim in sight agrees that this node owns the range
	suspect    bool       // it was owned while the node had no quorum, and may have been given to another
	frozen     bool       // a hand-over has stopped writes
	mute       bool       // a hand-over or a merge has stopped reads too; on a replica, it awaits a snapshot
	fence      uint64     // the survey that holds the range still
	fenceUntil clock.Time // in case its coordinator dies

	// As owner.
	followers []*follower
	dismissed []*follower // they may still hold their copies, so the backlog is kept for them
	backlog   replicate.Backlog[record]
	receipts  []*receipt
	refusals  []refusal
	untold    []change // evictions made while frozen
	moving    bool
	gates     gates[string]
	leased    marks // every holder that may have a near copy of a key here
	noGrant   int   // how many tasks have suspended the granting of leases
	dooms     []*doom
	ghosts    map[cacheKey]ghost
	loads     stampede.Leases[cacheKey]
	watchers  map[cacheKey]marks // who waits for each load

	// As replica.
	leader   *link
	fed      bool       // leader counts this node among its followers
	unledAt  clock.Time // since when no owner has fed it
	orphaned bool

	// As a caller of another owner.
	near  nearState
	turns gates[cacheKey] // this process's calls to Update
}

func (r *span) data() store.Part { return store.Data(r.id) }

func slotsIn(ranges int) int { return ranges * slot.PerRange }

// anticipate starts to fetch what a write to key will touch, and returns its span.
func (c *Cache) anticipate(id slot.Range, part store.Part, key string) *span {
	r := &c.e.spans[id]
	prefetch.ToWrite(&r.mu)
	prefetch.ToWrite(&r.at.Writes)
	prefetch.Struct(r)
	c.store.PrefetchAccounts(part)
	c.store.Prefetch(part, key, store.ToReplace)
	return r
}

// serving reports whether this node answers reads of the range.
func (r *span) serving() bool { return r.e.owns(r.id) }

// writable reports whether it takes writes too. The caller holds mu.
func (r *span) writable(now clock.Time) bool { return r.serving() && !r.frozen && r.e.valid(now) }

// refresh recomputes the access word. The caller holds mu.
func (r *span) refresh() {
	var flags uint32
	switch {
	case r.fence != 0 || r.mute || r.e.stopping():
	case r.role == roleOwner && r.undisputed && !r.suspect:
		flags = accessOwner
	case r.role == roleReplica && r.leader != nil && r.leader == r.e.routes[r.id].Load():
		flags = accessReplica
	}
	word := &r.e.access[r.id]
	if old := word.Load(); old%accessStep != flags {
		word.Store(old - old%accessStep + accessStep + flags)
	}
}

// become changes the role, and ends whatever belonged to the old one. The
// caller holds mu.
func (r *span) become(role role, leader *link) {
	if r.role == roleOwner {
		r.resign()
	}
	r.role, r.leader = role, leader
	r.tenure++
	r.recovered, r.orphaned, r.mute, r.fed, r.unledAt = false, false, false, false, 0
	r.refresh()
	for _, c := range *r.e.caches.Load() {
		c.store.SetReplica(r.id, leader != nil)
	}
}

// resign ends an owner's duties. The caller holds mu.
func (r *span) resign() {
	for _, fo := range r.followers {
		fo.retired = true
	}
	for _, rc := range r.receipts {
		close(rc.done)
	}
	for key := range r.loads.All() {
		r.endLoad(key, false)
	}
	r.followers, r.dismissed, r.receipts, r.refusals, r.untold = nil, nil, nil, nil, nil
	r.loads = stampede.Leases[cacheKey]{}
	r.frozen, r.undisputed, r.suspect = false, false, false
	r.trim()
}

// discard forgets this node's copy. The caller holds mu.
func (r *span) discard() {
	if r.role == roleNone {
		return
	}
	r.become(roleNone, nil)
	for _, c := range *r.e.caches.Load() {
		c.store.Clear(r.data())
	}
	r.at, r.journal, r.backlog = lineage.Position{}, replicate.Journal{}, replicate.Backlog[record]{}
	r.recent, r.inherited = nil, nil
	r.save(&record{kind: kindDrop, span: r.id})
}

// entries counts the range's entries in every cache. The caller holds mu.
func (r *span) entries() (n int) {
	for _, c := range *r.e.caches.Load() {
		n += c.store.Len(r.data())
	}
	return n
}

// scanStep is how many entries a walk looks at in one turn.
const scanStep = 256

// sweep walks one table in bounded turns, and passes the entries that match to
// act, with mu held. It stops, and returns false, at a turn in which proceed
// or act says no. The caller does not hold mu.
func (r *span) sweep(c *Cache, proceed func() bool, match func(*store.Entry) bool, act func(*store.Entry) bool) bool {
	var found []*store.Entry
	var logs bool
	step := func(cursor uint64) (uint64, bool) {
		r.mu.Lock()
		defer r.mu.Unlock()
		if !proceed() {
			return 0, false
		}
		found, logs = found[:0], r.role == roleOwner
		cursor = c.store.Scan(r.data(), cursor, scanStep, func(en *store.Entry) {
			if match(en) {
				found = append(found, en)
			}
		})
		for _, en := range found {
			if !act(en) {
				return 0, false
			}
		}
		return cursor, true
	}
	for cursor, ok := step(0); ok; cursor, ok = step(cursor) {
		if cursor == 0 {
			return true
		}
		if logs {
			r.e.throttle(r.e.ctx, r.e.within(r.e.lease))
		}
	}
	return false
}
