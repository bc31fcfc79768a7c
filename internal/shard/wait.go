package shard

import (
	"context"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// This file takes a write on its owner past whatever it must wait for.

// MaxLatch is the longest that an Update may hold a key's latch from afar.
const MaxLatch = 2 * time.Second

// Apply applies w and waits for its replicas, leaving the outcome in w.Result.
// It goes on from where TryApply left off, if that was called.
func (n *Node) Apply(ctx context.Context, deadline clock.Time, id slot.Range, w *Write) {
	r := &n.ranges[id]
	waiting := w.awaitsHolders || !n.applyThrottled(ctx, deadline, r, w)
	if p, size := w.Parking, w.Size(); p != nil && (waiting || w.ack != ack{}) {
		p.Park(size)
		defer p.Unpark(size)
	}
	if waiting {
		n.applyWaiting(ctx, deadline, r, w)
	}
	w.Result.Status = r.confirm(ctx, deadline, w.Result.Status, w.ack)
}

// ApplyAll is Apply for many writes. Those that have to wait do so side by side,
// and p, unless nil, counts them all as one.
func (n *Node) ApplyAll(ctx context.Context, deadline clock.Time, writes []Write, p Parking) {
	const sideBySide = 64
	var waiting []*Write
	size, unconfirmed := 0, false
	for i := range writes {
		w := &writes[i]
		if !n.applyThrottled(ctx, deadline, n.rangeOf(w.Key), w) {
			waiting = append(waiting, w)
		}
		size, unconfirmed = size+w.Size(), unconfirmed || w.ack != ack{}
	}
	if p != nil && (len(waiting) > 0 || unconfirmed) {
		p.Park(size)
		defer p.Unpark(size)
	}
	n.Each(len(waiting), sideBySide, func(i int) { n.applyWaiting(ctx, deadline, n.rangeOf(waiting[i].Key), waiting[i]) })
	for i := range writes {
		w := &writes[i]
		w.Result.Status = n.rangeOf(w.Key).confirm(ctx, deadline, w.Result.Status, w.ack)
	}
}

// applyThrottled waits only for congestion, and reports whether that was enough.
func (n *Node) applyThrottled(ctx context.Context, deadline clock.Time, r *Range, w *Write) bool {
	switch {
	case w.Kind < proto.AcquireLoad && w.Ticket != 0:
		w.Result.Status = latched
	case w.Kind < proto.AcquireLoad && !r.throttleFor(ctx, deadline, heftOf(int64(w.Size()))), w.delayed && n.Clock.Now() >= deadline:
		w.Result.Status = proto.Retry
	default:
		n.tryApply(r, w, false)
	}
	return !waits(w.Result.Status)
}

// applyWaiting applies a write that has met an obstacle. One that only has leases
// to revoke shares that wait with the other writers of its key. Any other takes the
// key's latch, so that no new lease or write can get in its way again.
func (n *Node) applyWaiting(ctx context.Context, deadline clock.Time, r *Range, w *Write) {
	if w.awaitsHolders {
		r.mu.Lock()
		v := r.joinRevocation(w.Cache, w.Key, w.Pushable())
		if n.afterRevocation(r, w, v, v.unlockAndWait(ctx, deadline)) {
			return
		}
	}
	held := w.Ticket != 0 && r.redeemTicket(w.Key, w.Ticket)
	switch {
	case w.Kind == proto.Unlatch:
		if w.Result.Status = proto.OK; held {
			r.unlatch(w.Key)
		}
		return
	case !held && !r.latches.acquire(ctx, deadline, n.Scheduler, &r.mu, w.Key):
		w.Result.Status = proto.Retry
		return
	case w.Kind == proto.Latch:
		w.Result.Status = r.issueTicket(w.Key, w.Ticket, time.Duration(w.Number))
		return
	}
	defer r.unlatch(w.Key)
	for n.tryApply(r, w, true); waits(w.Result.Status); n.tryApply(r, w, true) {
		if w.Result.Status = n.unblock(ctx, deadline, r, w.Result.Status, w.edits[:]); w.Result.Status != proto.OK {
			return
		}
	}
}

// afterRevocation tries w again if its revocation ended in time, and reports
// whether w needs no further wait.
func (n *Node) afterRevocation(r *Range, w *Write, v *pendingRevocation, inTime bool) bool {
	if w.Result.Status = proto.Retry; inTime {
		w.revoked = v
		n.tryApply(r, w, false)
	}
	w.revoked, w.awaitsHolders = nil, false
	r.leaveRevocation(v)
	return !waits(w.Result.Status)
}

// issueTicket keeps a latch that the caller holds for ticket, for a while. It takes the lock.
func (r *Range) issueTicket(key string, ticket uint64, d time.Duration) proto.Status {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.serves() {
		r.latches.release(key)
		return proto.Retry
	}
	r.latches.swapTicket(key, 0, ticket)
	r.env.After(min(d, MaxLatch), func() {
		if r.redeemTicket(key, ticket) {
			r.unlatch(key)
		}
	})
	return proto.OK
}

// redeemTicket reports whether ticket holds key's latch. If so the caller now
// does. It takes the lock.
func (r *Range) redeemTicket(key string, ticket uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.latches.held(key) && r.latches.swapTicket(key, ticket, 0)
}

// BeginUpdate makes this process's Updates of a key take turns. If it reports
// true, EndUpdate must follow.
func (n *Node) BeginUpdate(ctx context.Context, deadline clock.Time, key proto.Key) bool {
	r := n.rangeOf(key.Name)
	return r.updates.acquire(ctx, deadline, n.Scheduler, &r.mu, key)
}

// EndUpdate lets the next Update of the key begin.
func (n *Node) EndUpdate(key proto.Key) {
	r := n.rangeOf(key.Name)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.updates.release(key)
}
