package cluster_test

import (
	"fmt"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/cluster"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
	"github.com/shoalcache/shoal/internal/test/story"
	"github.com/shoalcache/shoal/replicate"
)

// heldRange is the node's own state for r0.
type heldRange struct {
	own      ownership.State
	leader   replication.Leader[*link]
	follower replication.Follower[*link]
	last     replicate.Offset
}

func (w *world) interpretReconcile() {
	r := &w.held
	follower := func() *replication.Progress[*link] { return r.leader.Follower(member(w.Args[0]).ID) }
	switch w.Name {
	case "own":
		r.own.Become(ownership.Owner)
		r.own.SetUndisputed(true)
		r.last = replicate.FirstOf(1)
		r.leader.Lead(r.last)
		for _, name := range w.List("followers") {
			r.leader.Probed(r.leader.Add(member(name).ID, w.links[name]), proto.Standing{Accepted: true, Resume: true, Offset: r.last}, 0)
		}
	case "follow":
		if r.own.Become(ownership.Copying); !w.Has("partial") {
			r.own.EndSnapshot()
		}
		r.follower.Follow(w.links[w.Args[0]])
		r.follower.Attach(false)
	case "write":
		r.last++
		r.leader.Append(&proto.Record{Kind: proto.RecordWrite, Offset: r.last})
	case "catch-up":
		r.leader.Acked(follower(), r.last, true)
	case "full":
		r.leader.BeginSnapshot(follower())
		r.leader.Rejected(follower().ID, follower().Link, proto.Full, clock.Never)
	case "offer":
		r.own.Offer()
	case "call-off":
		r.own.ResumeWrites()
		r.own.EndTransfer()
	case "reconcile":
		w.reconcile(r)
	default:
		w.interpretRecovery()
	}
}

// reconcile runs a pass. It prints the effects, and then how the range stands.
func (w *world) reconcile(r *heldRange) {
	pass, state := cluster.NewReconcile(w.table, w.now), ""
	if r.own.Role() == ownership.Owner {
		pass.Tend(&r.own, &r.leader)
		pass.Lead(0, &r.own, &r.leader)
		state = fmt.Sprint("followers ", each(r.leader.Followers(), func(p *replication.Progress[*link]) string {
			return names(p.ID) + story.If(p.Streaming(), "", story.If(p.Link == nil, ":down", ":probing"))
		}))
	} else {
		state = story.If(pass.Follow(0, &r.own, &r.follower), "discard", story.If(r.follower.Orphaned(), "orphan", "keep"))
	}
	for _, ok := r.leader.NextMark(); ok; _, ok = r.leader.NextMark() {
		w.Say("log a mark")
	}
	for l, ok := r.leader.NextDrop(); ok; l, ok = r.leader.NextDrop() {
		w.Say("tell %s to drop its copy", names(l.peer))
	}
	for _, t := range pass.Transfers {
		w.Say("transfer%s to %s", showRanges(t.Ranges), names(t.To.peer))
	}
	w.Say("%s %s %s %s", state, story.If(pass.LostReplicas > 0, fmt.Sprint("lost=", pass.LostReplicas), ""),
		story.If(pass.AwaitsAck, "awaits-ack", ""), story.If(pass.Converged, "converged", ""))
}
