package shard

import (
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/cluster"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
)

// Reconcile ends whatever has outlived its time, and takes the range one step
// towards the plan. It returns the number of dirty keys, and whether anything is
// left that will lapse. The caller holds the lock on pass's table.
func (r *Range) Reconcile(pass *cluster.Reconcile[*Link], now clock.Time) (dirtyKeys int, lapsing bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.own.Tick(now) {
		r.publish()
	}
	tombstones, loads, full := r.grantor.Tick(now), r.loads.Tick(now), r.leader.Tick(now)
	if len(r.latches) == 0 && len(r.updates) == 0 && now.Sub(r.log.LastWrite()) > time.Second {
		r.latches, r.updates = nil, nil
	}
	pass.Converged = pass.Converged && !r.own.Fenced()
	switch r.own.Role() {
	case ownership.Owner:
		pass.Tend(&r.own, &r.leader)
		r.dispatch(now)
		pass.Admits = r.admits()
		if copies := pass.Lead(r.id, &r.own, &r.leader); copies > 0 {
			r.copies = uint8(min(copies, proto.MaxReplicas))
		}
		r.overtakeTokens(now)
		r.dispatch(now)
	case ownership.Replica, ownership.Copying:
		if pass.Follow(r.id, &r.own, &r.follower) {
			r.discard()
		}
	}
	r.logEvictions(now)
	dirtyKeys, _, _ = r.log.DirtyKeys()
	if r.own.Role() == ownership.None && !r.own.Fenced() && !tombstones {
		r.env.involved[r.id].Store(false)
	}
	return dirtyKeys, r.unlogged != nil || tombstones || loads || full
}

// Involved yields the ranges whose Reconcile has more to do than tidy up.
func (n *Node) Involved(yield func(*Range) bool) {
	for i := range n.ranges {
		if n.involved[i].Load() && !yield(&n.ranges[i]) {
			return
		}
	}
}

// Claim fills c with this node's claim to the range, reusing its slice.
func (r *Range) Claim(c *proto.Claim) {
	r.mu.Lock()
	defer r.mu.Unlock()
	*c = proto.Claim{Range: r.id, Replicas: c.Replicas[:0], Orphan: r.follower.Orphaned()}
	if r.own.Role() != ownership.Owner && !c.Orphan {
		return
	}
	h := r.log.Position().History
	c.Timeline, c.Root, c.Origin, c.Epoch = h.Current().ID, h.Root, h.Origin, r.log.Offset().Epoch()
	for _, p := range r.leader.Followers() {
		if p.Synced() {
			c.Replicas = append(c.Replicas, p.ID)
		}
	}
}

// HearClaim acts on a peer's claim, and reports whether it completed a transfer.
// The transferee's claim comes before its reply, and before it asks this node to follow.
func (r *Range) HearClaim(from *Link, c *proto.Claim) (transferred bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !c.Owns() {
		r.follower.Disclaimed(from)
	} else if at := r.log.Position(); r.own.Offered() && c.Timeline == at.History.Current().ID && c.Epoch > at.Offset.Epoch() {
		r.become(ownership.Replica, from)
		r.env.Totals.Transfers.Add(1)
		return true
	}
	return false
}
