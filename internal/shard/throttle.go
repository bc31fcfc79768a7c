package shard

import (
	"context"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// This file holds writers back while they outrun the replicas or the disk.

// DiskCongested reports whether writers are outrunning the disk.
func (e *env) DiskCongested() bool {
	const past = 1
	d := e.disk.Load()
	return d != nil && (*d).Throttle(context.Background(), past) != nil
}

// congested reports whether writers are outrunning some replica or the disk.
func (e *env) congested() bool { return e.Totals.Backlog.Load() > softBacklog || e.DiskCongested() }

// throttle holds a writer back until the range's own replicas and the disk have room
// for it. It reports false if the deadline comes first. The caller does not hold the lock.
func (r *Range) throttle(ctx context.Context, deadline clock.Time) bool {
	return r.throttleFor(ctx, deadline, ordinary)
}

func (r *Range) throttleFor(ctx context.Context, deadline clock.Time, h heft) bool {
	e := r.env
	// A newcomer needs twice the room of a writer who has waited, and so cannot keep passing it.
	for room := int64(softBacklog / 2); e.Totals.Backlog.Load() > softBacklog; room = softBacklog {
		now, acked := e.Clock.Now(), e.acked.Next()
		if !r.outruns(h, room, now) {
			break
		}
		if now >= deadline || ctx.Err() != nil || e.Stopped() {
			return false
		}
		e.Await(ctx, min(now.Add(e.Config.Tick()), deadline), acked)
	}
	d := e.disk.Load()
	return d == nil || (*d).Throttle(ctx, deadline) == nil
}

// outruns reports whether a replica of the range has more than its link's share of
// room waiting for it, and is worth waiting for. One that is silent or crawls holds
// nobody back: it falls behind, and is sent a snapshot.
func (r *Range) outruns(h heft, room int64, now clock.Time) bool {
	share := room / int64(max(len(*r.env.links.Load()), 1))
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, p := range r.leader.Followers() {
		if l := p.Link; l != nil && p.Fed() && l.queue.unacked[h].Load() > share && now.Sub(l.Heard()) < r.env.Config.LeaseTerm() {
			if due := l.queue.ackDue.Load(); due == 0 || now < due {
				return true
			}
		}
	}
	return false
}

// ackPatience returns how long writers wait for the answer to a batch.
func (c *Config) ackPatience(bytes int) time.Duration {
	const slowest = 8 << 20 // bytes a second
	return c.FailAfter/4 + time.Duration(bytes)*time.Second/slowest
}
