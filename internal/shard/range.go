package shard

import (
	"sync"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/loading"
	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// Range is a node's state for one range, in every cache: one of each state
// machine, under one lock. Its size is a whole number of cache lines. Its exported methods take the lock, and the others
// need the caller to hold it, unless they say otherwise.
type Range struct {
	env         *env
	id          slot.Range
	copies      uint8 // that it should have, as its owner last found; zero until then
	unresumable bool  // as replica, it lacks a collection and needs a snapshot
	unshared    int32 // pending revocations that are not in revocations

	// Every write changes the end of leader, mu and the start of log, so they lie together.
	backlog int64 // of leader, as last added to the node's total
	leader  replication.Leader[*Link]
	mu      sync.Mutex // the range's lock, which is also held for every change to its entries
	log     replication.Log
	own     ownership.State

	// As owner, besides leader.
	latches     latches[string]
	grantor     lease.Grantor
	revocations []*pendingRevocation
	loads       loading.Table
	waiters     waiters
	missing     map[lease.Hash]uint64 // keys that callers watch, and since when; see missing.go

	// As replica.
	follower replication.Follower[*Link]
	probedAt clock.Time           // when it last agreed to follow
	unlogged map[proto.Key]uint64 // versions that it has evicted, until the log has a record of their keys
	remindAt clock.Time           // when to tell the owner of those again

	// As a caller of another owner.
	holder  lease.Holder
	lanes   replication.Lanes
	updates latches[proto.Key] // this process's calls to Update

	_ [48]byte
}

// ID returns the range's number.
func (r *Range) ID() slot.Range { return r.id }

func (r *Range) data() store.Part { return store.Data(r.id) }
func (r *Range) near() store.Part { return store.Near(r.id) }

// serves reports whether this node answers reads of the range. It needs no lock.
func (r *Range) serves() bool { return r.env.Owns(r.id) }

// writable reports whether it takes writes too.
func (r *Range) writable(now clock.Time) bool {
	return r.serves() && r.own.Writable() && r.env.Valid(now)
}

// publish brings the access word in line with the state machines.
func (r *Range) publish() {
	var flags uint32
	switch {
	case r.env.stopped.Load():
	case r.own.Serves():
		flags = accessOwner
	case r.own.Role() == ownership.Replica && !r.own.Fenced() && r.follower.Readable(r.env.Route(r.id)):
		flags = accessReplica
	}
	if r.own.Role() != ownership.None || r.own.Fenced() {
		r.env.involved[r.id].Store(true)
	}
	word := &r.env.access[r.id]
	if old := word.Load(); old%accessStep != flags {
		word.Store(old - old%accessStep + accessStep + flags)
	}
}

// become changes the role, and ends whatever belonged to the old one.
func (r *Range) become(role ownership.Role, leader *Link) {
	if r.own.Role() == ownership.Owner {
		r.waiters.wakeAll()
		r.forgetMissing()
		r.leader.Resign()
		r.env.Outlet.With(func(s *messaging.Source) { s.End(r.id) })
		r.account()
		r.env.loadsEnded(r.loads.EndAll(nil)...)
		r.loads, r.copies = loading.Table{}, 0
	}
	r.own.Become(role)
	r.follower.Follow(leader)
	r.publish()
	for _, c := range r.env.Caches() {
		c.Store.SetReplica(r.id, leader != nil)
	}
}

func (r *Range) forgetMissing() {
	r.env.missing.Add(-int64(len(r.missing)))
	r.missing = nil
}

// discard forgets this node's copy.
func (r *Range) discard() {
	if r.own.Role() == ownership.None {
		return
	}
	r.become(ownership.None, nil)
	for _, c := range r.env.Caches() {
		c.Store.Clear(r.data())
	}
	if r.log.Reset(); r.env.outboxes != nil {
		r.env.outboxes[r.id].Reset()
	}
	r.unlogged, r.unresumable = nil, false
	r.env.save(&proto.Record{Kind: proto.RecordDrop, Range: r.id})
}

// account brings the node's total backlog up to date with the range's.
func (r *Range) account() {
	if grown := r.leader.Backlog() - r.backlog; grown != 0 {
		r.backlog += grown
		r.env.Totals.Backlog.Add(grown)
	}
}

// dropNearCopies gives up the range's near copies in every cache.
func (r *Range) dropNearCopies() {
	if r.holder.Clear() {
		for _, c := range r.env.Caches() {
			c.Store.Clear(r.near())
		}
	}
}

// SetRoute says on which link calls reach the owner, and whether the claims agree
// that the owner is this node.
func (r *Range) SetRoute(to *Link, mine bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.env.stopped.Load() {
		to = nil
	}
	if via := &r.env.routes[r.id]; via.Load() != to {
		via.Store(nil)
		r.dropNearCopies() // their leases came over the old link
		via.Store(to)
	}
	r.own.SetUndisputed(mine)
	r.publish()
}

// SetQuarantine stops the range from serving if it is owned, or lets it go on.
// Near copies go too, as their owners may have been replaced.
func (r *Range) SetQuarantine(on bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.own.SetQuarantine(on); on {
		r.dropNearCopies()
	}
	r.publish()
}

// Role returns what the node holds of the range.
func (r *Range) Role() ownership.Role {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.own.Role()
}
