package shard

import (
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/cluster"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// This file has one range's steps in a [cluster.Recovery], on each member.

// Prepare fences the range, and describes this node's copy if it is whole. It also
// ends this node's near copies, so that a new owner has no leases to wait out. It
// reports false if the round must be tried again.
func (r *Range) Prepare(token uint64, now clock.Time) (report *proto.CopyReport, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.own.Swapping() {
		return nil, false
	}
	_, failAfter := r.env.FailAfters()
	r.own.Fence(token, now.Add(failAfter*3/2))
	r.publish()
	r.holder.RefuseUntil(now.Add(3 * failAfter))
	r.dropNearCopies()
	if !r.own.Complete() {
		return nil, true
	}
	described := r.log.Describe(now)
	described.Owner, described.Recovered = r.own.Role() == ownership.Owner, r.own.Recovered()
	for _, c := range r.env.Caches() {
		described.Entries += c.Store.Len(r.data())
	}
	return &proto.CopyReport{Range: r.id, Orphan: r.follower.Orphaned(), Copy: described}, true
}

// DivergentKeys lists what this copy has changed since it left the base.
func (r *Range) DivergentKeys(d lineage.Divergence) replicate.Changes {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.own.Role() == ownership.Owner {
		changes, ok := r.leader.ChangesSince(d.Since)
		if r.account(); ok {
			return changes
		}
	}
	return r.log.DivergentKeys(d)
}

// Promote makes this node the owner on a new timeline, and says why that began. The
// range stays fenced until Release. If p has purges, Purge must follow. The caller
// holds the lock on table.
func (r *Range) Promote(token uint64, p *proto.Promotion, table *cluster.Table[*Link], now clock.Time) (cause lineage.Cause, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.own.MayPromote(token, p.Found != nil) || slices.Contains(p.Purges, nil) {
		return 0, false
	}
	switch {
	case p.Found != nil:
		r.discard()
		if r.log.Found(*p.Found, now); r.env.outboxes != nil {
			r.env.outboxes[r.id].Found(r.log.Offset(), now)
		}
		r.lead(nil, table)
		_, head := r.beginSnapshot(nil, now)
		r.env.save(&head)
		r.env.save(&proto.Record{Kind: proto.RecordEnd, Range: r.id, Offset: head.Offset})
		r.beginTurn(nil, now)
		return lineage.Founded, true
	case r.own.Role() == ownership.Owner:
		cause = lineage.Merge
	case r.own.Recovered():
		cause = lineage.Recovery
	default:
		cause = lineage.Failover
	}
	if cause != lineage.Merge {
		r.lead(p.Followers, table)
	}
	fork := r.log.Fork(r.env.Config.Random()|1, cause, p.Epoch, now)
	if r.append(&fork, now); len(p.Purges) > 0 {
		r.own.BeginMerge()
		r.publish()
	}
	r.beginTurn(nil, now)
	return cause, true
}

// Purge turns the keys that losing copies changed into misses, and then lets the range
// serve. It reports false if the node stopped or lost the range first.
func (r *Range) Purge(purges []*proto.Purge) bool {
	e := r.env
	r.mu.Lock()
	generation := r.own.Generation()
	r.mu.Unlock()
	owner := func() bool {
		return r.own.Generation() == generation && r.own.Role() == ownership.Owner && !e.stopped.Load()
	}
	for _, p := range purges {
		r.sweepChanged(p, owner, func(c *Cache, en *store.Entry) { r.remove(c, en, e.Clock.Now()) })
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if !owner() {
		return false
	}
	e.loadsEnded(r.loads.EndAll(nil)...)
	// The notes are for a third side, if one follows, and for replicas that hold
	// an entry which this node had evicted.
	for _, p := range purges {
		r.appendNote(proto.Note{Purged: &p.Changes, UpTo: p.UpTo}, e.Clock.Now())
	}
	r.own.EndMerge()
	r.publish()
	return true
}

// Drop discards a losing copy, unless it has changed since it was described, or
// has gone back into use since the round's fence lapsed.
func (r *Range) Drop(token uint64, d proto.Drop) {
	r.mu.Lock()
	defer r.mu.Unlock()
	at := r.log.Position()
	if at.History.Current().ID == d.Timeline && at.Writes == d.Writes && (r.own.FencedBy(token) || r.follower.Orphaned() || r.own.Disputed()) {
		r.discard()
	}
}

// Release lifts a round's fence.
func (r *Range) Release(token uint64, now clock.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.own.Unfence(token) {
		r.holder.RefuseUntil(now)
		r.publish()
	}
}
