package engine

import (
	"context"
	"math"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/store"
)

// This file is the owner's side of a write.

// prompt reports whether w can be answered the moment that it is applied.
func (e *Engine) prompt(w *Write) bool {
	return w.Replicas == 0 && w.ticket == 0 && !e.syncsAlways() && !e.congested()
}

func (e *Engine) syncsAlways() bool { return e.cfg.Dir != "" && e.cfg.Sync == disk.SyncAlways }

// congested reports whether writers are outrunning the replicas or the disk.
func (e *Engine) congested() bool {
	return e.totals.backlog.Load() > softBacklog || e.diskCongested()
}

func (e *Engine) diskCongested() bool {
	const past = 1
	dir := e.disk.Load()
	return dir != nil && dir.Throttle(e.ctx, past) != nil
}

// throttle holds a writer back while that helps. A replica that has stopped
// acknowledging holds nobody back: it falls behind, and is sent a snapshot.
func (e *Engine) throttle(ctx context.Context, deadline clock.Time) bool {
	const patience = 50 * time.Millisecond
	if e.totals.backlog.Load() > softBacklog {
		if until := clock.Time(e.totals.lastAck.Load()).Add(patience); e.clock.Now() < until {
			e.await(ctx, min(until, deadline), e.acked.wait())
		}
	}
	dir := e.disk.Load()
	return dir == nil || dir.Throttle(ctx, deadline) == nil
}

// perform applies w, waiting for whatever stands in its way. The caller then
// confirms it.
func (c *Cache) perform(ctx context.Context, deadline clock.Time, r *span, w *Write) {
	if w.holders == 0 {
		if c.attempt(ctx, deadline, r, w); !w.status.waits() {
			return
		}
	}
	c.insist(ctx, deadline, r, w)
}

// attempt applies w if it need not wait for its key.
func (c *Cache) attempt(ctx context.Context, deadline clock.Time, r *span, w *Write) {
	switch {
	case w.Kind < acquireLoad && w.ticket != 0:
		w.status = statusGated
	case !c.e.throttle(ctx, deadline):
		w.status = statusRetry
	default:
		w.status = c.try(r, w, false)
		release(w.edits[:])
	}
}

// insist clears w's way, taking the key's gate unless doom has spared it that.
func (c *Cache) insist(ctx context.Context, deadline clock.Time, r *span, w *Write) {
	if w.holders != 0 {
		if c.awaitDoom(ctx, deadline, r, w); !w.status.waits() {
			return
		}
	}
	held := w.ticket != 0 && r.redeem(w.Key, w.ticket)
	if w.Kind == unclaimKey && !held {
		w.status = statusOK
		return
	}
	if !held && !r.gates.enter(ctx, deadline, r, w.Key) {
		w.status = statusRetry
		return
	}
	if w.Kind == claimKey {
		w.status = r.holdFor(w.Key, w.ticket, time.Duration(w.Number))
		return
	}
	defer r.leaveGates(w.Key)
	for w.status = statusOK; w.status == statusOK && w.Kind != unclaimKey; {
		w.status = c.try(r, w, true)
		if release(w.edits[:]); !w.status.waits() {
			return
		}
		w.status = r.unblock(ctx, deadline, w.status, w.edits[:])
	}
}

// try applies w without waiting for a peer, evicting if it must. gated says
// that the caller holds the key's gate.
func (c *Cache) try(r *span, w *Write, gated bool) status {
	ed := &w.edits[0]
	now := c.e.clock.Now()
	if !w.plain() || ed.entry == nil {
		*ed = edit{change: change{cache: c, key: w.Key}}
		if w.plain() {
			c.store.PrefetchEntry(r.data(), w.Key, store.ToReplace)
			c.build(w, w.Value, nil, now) // the usual entry is made once, outside the turn
		}
	}
	for {
		r.mu.Lock()
		st := c.apply(r, w, gated, now)
		r.mu.Unlock()
		if st != statusNeedsRoom {
			return st
		}
		if st, _ = r.makeRoom(w.edits[:]); st != statusOK {
			return st
		}
		now = c.e.clock.Now()
	}
}

// apply is one turn of try. The caller holds r.mu.
func (c *Cache) apply(r *span, w *Write, gated bool, now clock.Time) status {
	switch {
	case !r.writable(now):
		return statusRetry
	case w.Kind >= acquireLoad:
		return r.leaseLoad(c, w, now)
	case !gated && r.gates.shut(w.Key):
		return statusGated
	case w.id != 0 && (w.repeat || w.delayed) && (r.recent.has(w.id) || r.inherited.has(w.id)):
		w.receipt = r.receiptFor(w.Replicas, false)
		return statusOK
	}
	if w.doomed != nil && w.holders == 0 {
		w.doomed.SetMarks(uint16(doomed))
	}
	if !w.plain() {
		if st := c.decide(r, w, now); st != statusOK {
			return st
		}
	}
	if st := r.prepare(w.edits[:], now); st != statusOK {
		if st == statusLeased && !gated && w.doomed == nil && (w.plain() || w.Kind == Remove) {
			r.condemn(c, w)
		}
		return st
	}
	if w.Kind == fill {
		r.endLoad(cacheKey{c, w.Key}, w.absent)
	}
	r.commit(w.edits[:], w.id, now)
	w.receipt = r.receiptFor(w.Replicas, false)
	return statusOK
}

// decide checks w's condition against the key's entry, and makes its edit.
func (c *Cache) decide(r *span, w *Write, now clock.Time) status {
	key := cacheKey{c, w.Key}
	found := c.store.Get(r.data(), w.Key)
	old, version := found, uint64(0)
	if old != nil && old.Fresh(now) {
		version = old.Version()
	} else {
		old = nil
	}
	value := w.Value
	switch {
	case w.Kind == Remove:
		return statusOK
	case w.Kind == PutIfAbsent && old != nil,
		w.Kind == swap && version != w.expect,
		w.Kind == fill && !r.loads.Holds(key, w.expect):
		return statusRefused
	case w.Kind == fill && w.TTL < 0 && found == nil:
		r.endLoad(key, w.absent)
		return statusRefused
	case w.Kind == Expire && old == nil:
		return statusMiss
	case w.Kind == Expire:
		value, w.loadTime = old.Value(), old.Attrs().LoadTime
	case w.Kind == Add:
		var st status
		if value, st = c.add(w, old); st != statusOK {
			return st
		}
	}
	c.build(w, value, old, now)
	return statusOK
}

func (c *Cache) add(w *Write, old *store.Entry) (string, status) {
	var n int64
	if old != nil {
		var err error
		if n, err = c.e.integers.Decode(old.Value()); err != nil {
			return "", statusUndecodable
		}
	}
	if w.Number > 0 && n > math.MaxInt64-w.Number || w.Number < 0 && n < math.MinInt64-w.Number {
		return "", statusOverflow
	}
	w.Result = n + w.Number
	sum, _ := c.e.integers.Append(nil, w.Result) // an integer always encodes
	return View(sum), statusOK
}

// build makes w's entry, to replace old, which is fresh or nil.
func (c *Cache) build(w *Write, value string, old *store.Entry, now clock.Time) {
	ed := &w.edits[0]
	a := store.Attrs{Absent: w.absent}
	switch {
	case w.KeepTTL && old != nil:
		a.Deadline = old.Deadline()
	case w.TTL < 0:
		ed.entry = nil
		return
	case w.TTL > 0:
		a.Deadline = now.Add(w.TTL)
	}
	if a.Deadline != 0 && !w.absent {
		a.Grace, a.LoadTime = w.Grace, w.loadTime
	}
	ed.entry = c.newEntry(w.Key, value, a)
	ed.key = ed.entry.Key()
}
