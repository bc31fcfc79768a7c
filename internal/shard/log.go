package shard

import (
	"cmp"
	"context"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
	"github.com/shoalcache/shoal/internal/slot"
)

// append adds a record to the owner's log, for the disk and the followers. Its
// offset is the next, unless it has one.
func (r *Range) append(rec *proto.Record, now clock.Time) {
	if rec.Range, rec.Logged = r.id, now; rec.Offset == 0 {
		rec.Offset = r.log.Offset() + 1
	}
	r.advance(rec, now)
	r.env.save(rec)
	if !r.leader.Append(rec) {
		return
	}
	held := r.backlog
	for _, p := range r.leader.Followers() {
		if p.Link != nil && p.Fed() {
			size := r.leader.Backlog() - held
			p.Link.queue.unacked[heftOf(size)].Add(size)
		}
	}
	// Only ranges with more than their share give way, and never for their
	// newest record alone, so one flood does not cost every range its replica.
	if t, size := &r.env.Totals, r.leader.Backlog()-held; rec.Kind != proto.RecordNote {
		if total := t.Backlog.Load(); total+size > t.backlogLimit.Load() && held > total/slot.Ranges {
			r.leader.Shed()
			r.env.Wake()
		}
	}
	r.dispatch(now)
}

func (r *Range) appendNote(n proto.Note, now clock.Time) {
	r.append(&proto.Record{Kind: proto.RecordNote, Note: &n}, now)
}

// dispatch does the work that the leader has ready. It follows every event of the leader's.
func (r *Range) dispatch(now clock.Time) {
	r.account()
	for mark, ok := r.leader.NextMark(); ok; mark, ok = r.leader.NextMark() {
		r.appendNote(proto.Note{Mark: new(mark)}, now)
	}
	for l, ok := r.leader.NextDrop(); ok; l, ok = r.leader.NextDrop() {
		l.queue.drop(r.id)
	}
	for p := range r.leader.Due {
		if p.Link.queue.add(stream{r.id, p}); p.Probing() {
			p.Link.queue.hurry.Send()
		}
	}
}

// ack is what a write still waits for once it has been applied. The zero value is nothing.
type ack struct {
	waiter *replication.AckWaiter
	saved  disk.Seq // what must be on this node's disk
	alone  bool     // it wants replicas of a lone node
	beyond bool     // it wants more replicas than Copies allows, so it waits for those that there are
	asked  int      // the write's Replicas, if there is a waiter
}

// ackFor returns the wait for the log so far: for so many replicas, and perhaps
// for all that are or should be in sync.
func (r *Range) ackFor(replicas int, all bool) (a ack) {
	e := r.env
	if e.Config.SyncAlways {
		a.saved = (*e.disk.Load()).Last()
	}
	if e.Config.Lone {
		a.alone = proto.LeastReplicas(replicas) > 0
	} else if replicas > 0 || all || e.Config.SyncAlways {
		most := max(int(r.copies), e.Config.Copies) - 1
		if a.beyond = proto.LeastReplicas(replicas) > most; a.beyond {
			replicas = proto.InSync
		}
		need := replication.Requirement{Replicas: r.replicasFor(replicas), All: all || e.Config.SyncAlways || replicas&proto.InSync != 0, Strict: all}
		if a.waiter = r.leader.Await(need); a.waiter != nil {
			a.asked = replicas
		}
	}
	for i := 0; a.waiter != nil && i < len(r.leader.Followers()); i++ {
		if l := r.leader.Followers()[i].Link; l != nil {
			l.queue.hurry.Send()
		}
	}
	return a
}

// replicasFor returns how many replicas a write's Replicas comes to at present.
func (r *Range) replicasFor(replicas int) int {
	if replicas&proto.InSync == 0 {
		return replicas
	}
	return max(proto.LeastReplicas(replicas), min(cmp.Or(int(r.copies), r.env.Config.Copies), len(r.env.View()))-1)
}

// awaitReplicas reports whether a's waiter ended in time. The number of replicas that
// the range should have falls when members go. The caller does not hold the lock.
func (r *Range) awaitReplicas(ctx context.Context, deadline clock.Time, a ack) bool {
	e := r.env
	for a.asked&proto.InSync != 0 && e.Within(e.Config.Tick()) < deadline && ctx.Err() == nil && e.Context().Err() == nil {
		if e.Await(ctx, e.Within(e.Config.Tick()), a.waiter.Done) {
			return true
		}
		r.mu.Lock()
		r.leader.Relax(a.waiter, r.replicasFor(a.asked))
		r.mu.Unlock()
	}
	return e.Await(ctx, deadline, a.waiter.Done)
}

// confirm waits for the ack of a write that ended in st, and returns its final
// status. The caller does not hold the lock.
func (r *Range) confirm(ctx context.Context, deadline clock.Time, st proto.Status, a ack) proto.Status {
	e := r.env
	if st != proto.OK {
		return st
	}
	if a.alone {
		return proto.Alone
	}
	if w := a.waiter; w != nil {
		if !r.awaitReplicas(ctx, deadline, a) {
			r.mu.Lock()
			r.leader.Abandon(w)
			r.mu.Unlock()
		}
		// "Every replica" is no promise if they were all lost with the quorum.
		if !w.Met() || w.All && e.Config.Quorum > 1 && !e.Valid(e.Clock.Now()) {
			return proto.Unconfirmed
		}
	}
	if a.saved != 0 && (*e.disk.Load()).Wait(ctx, deadline, a.saved) != nil {
		if ctx.Err() != nil {
			return proto.Unconfirmed
		}
		return proto.Unsaved
	}
	if a.beyond {
		return proto.BeyondCopies
	}
	return proto.OK
}

// replicasWithinLag counts the replicas that MinReplicas counts.
func (r *Range) replicasWithinLag(now clock.Time) (n int) {
	cfg := &r.env.Config
	for _, p := range r.leader.Followers() {
		if l := p.Link; p.Synced() && l != nil && max(l.queue.lag(now), now.Sub(l.Heard())-cfg.LeaseTerm()) <= cfg.MaxLag {
			n++
		}
	}
	return n
}
