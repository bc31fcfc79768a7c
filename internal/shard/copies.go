package shard

import (
	"context"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/replicate"
)

// ServeCopies answers OpCopies.
func (n *Node) ServeCopies(ctx context.Context, q proto.CopiesRequest) proto.CopiesReply {
	type wait struct {
		r      *Range
		offset replicate.Offset
		ack    ack
	}
	a, deadline := proto.CopiesReply{Replicas: proto.MaxReplicas}, n.Within(q.Allowed)
	var waits []wait
	for _, id := range q.Ranges {
		r := n.Range(id)
		r.mu.Lock()
		if now := n.Clock.Now(); r.serves() && n.Valid(now) && r.log.Age(now) < q.Age {
			a.Done, a.Replicas, a.Lost = append(a.Done, id), 0, true
		} else if r.serves() && n.Valid(now) {
			waits = append(waits, wait{r, r.log.Offset(), r.ackFor(min(max(q.Replicas, 0), proto.MaxReplicas), false)})
		}
		r.mu.Unlock()
	}
	for _, w := range waits {
		w.r.confirm(ctx, deadline, proto.OK, w.ack)
		if replicas, owned := w.r.replicasAt(w.offset, n.Clock.Now()); owned {
			a.Done, a.Replicas = append(a.Done, w.r.id), min(a.Replicas, replicas)
		}
	}
	return a
}

// replicasAt counts the replicas that hold the log up to offset. It takes the lock.
func (r *Range) replicasAt(offset replicate.Offset, now clock.Time) (n int, owned bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, p := range r.leader.Followers() {
		if p.Synced() && p.Acked() >= offset {
			n++
		}
	}
	return n, r.serves() && r.env.Valid(now)
}
