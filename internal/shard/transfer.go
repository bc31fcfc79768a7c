package shard

import (
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/cluster"
	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/replicate"
)

// This file has one range's steps in a transfer, which package control takes in order.

// PauseWrites holds the log still, and returns the generation for the steps that follow.
func (r *Range) PauseWrites() (generation uint64) {
	r.reportExpired()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.own.PauseWrites()
	return r.own.Generation()
}

// Offer stops reads and describes the range, if every follower has the whole log.
func (r *Range) Offer(to *Link, generation uint64) (t proto.Transfer, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	e, transferee := r.env, r.leader.Follower(to.Peer())
	if r.own.Generation() != generation || !r.serves() || !e.Valid(e.Clock.Now()) || transferee == nil || transferee.Link != to || !r.leader.CaughtUp() {
		return t, false
	}
	t = proto.Transfer{Range: r.id, Offset: r.log.Offset(), Followers: []proto.MemberID{e.Config.Self.ID}}
	for _, p := range r.leader.Followers() {
		t.Followers = append(t.Followers, p.ID)
	}
	room := 128 << 10 // any further loads are merely repeated
	for _, load := range r.loads.Leases() {
		if room -= len(load.Key) + 5*len(load.Deleted) + 64; room >= 0 {
			t.Loads = append(t.Loads, load)
		}
	}
	e.Outlet.With(func(s *messaging.Source) { t.Audience = s.Pass(r.id, to.Speaks(proto.Wire2)) })
	r.own.Offer()
	r.publish()
	return t, true
}

// Resume follows the transferee's reply, or the lack of one. If it took the range,
// its claim has already taken it from this node. If there is no telling, this node
// steps down, and the coordinator finds an owner. Otherwise the range goes on here.
func (r *Range) Resume(to *Link, generation uint64, inDoubt bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.own.Generation() != generation || r.own.Role() != ownership.Owner:
	case r.own.Offered() && inDoubt:
		r.become(ownership.Replica, to)
	default:
		r.env.Outlet.With(func(s *messaging.Source) { s.Resume(r.id) })
		r.own.ResumeWrites()
		r.publish()
	}
}

// EndTransfer lets the range be transferred or promoted again.
func (r *Range) EndTransfer() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.own.EndTransfer()
}

// Accept takes a range that its owner offers, if this copy has the whole log. The
// caller holds the lock on table.
func (r *Range) Accept(from *Link, t *proto.Transfer, table *cluster.Table[*Link], now clock.Time) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.own.Role() != ownership.Replica || r.follower.Leader() != from || r.own.Fenced() || r.log.Offset() != t.Offset {
		return false
	}
	r.lead(t.Followers, table)
	r.append(&proto.Record{Kind: proto.RecordNote, Offset: replicate.FirstOf(t.Offset.Epoch() + 1), Note: &proto.Note{}}, now)
	r.loads.Inherit(t.Loads, now)
	r.beginTurn(t.Audience, now)
	r.logEvictions(now)
	return true
}

// lead makes this node the owner, with followers that stand exactly where it does.
func (r *Range) lead(followers []proto.MemberID, table *cluster.Table[*Link]) {
	r.become(ownership.Owner, nil)
	r.leader.Lead(r.log.Offset())
	for _, id := range followers {
		if p := table.Peer(id); p != nil && p != table.Self() {
			r.leader.Inherit(id, p.Link)
		}
	}
}
