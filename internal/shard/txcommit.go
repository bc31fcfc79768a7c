package shard

import (
	"context"
	"maps"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/prefetch"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
	"github.com/shoalcache/shoal/internal/slot"
)

// A function's runner takes its Tx through these steps: Init, Begin, the function,
// End, Commit and Outcome. Only Queue and Finish block. They are needed when Begin
// or Commit says so, and must not be called on an executor.

// Init readies tx for a call on keys of one slot, and returns their range.
func (tx *Tx) Init(n *Node, keys []string, o proto.Options) slot.Range {
	r := n.rangeOf(keys[0])
	prefetch.Struct(r)
	tx.node, tx.r, tx.keys, tx.sorted, tx.options, tx.edits = n, r, keys, keys, o, tx.oneEdit[:0]
	if len(keys) > 1 {
		tx.sorted = slices.Compact(slices.Sorted(slices.Values(keys)))
	}
	return r.id
}

// Deliver names the attempt that tx carries out, and the link that it came on, if any.
func (tx *Tx) Deliver(d proto.Delivery, from *Link) { tx.delivery, tx.from = d, from }

// Delivery returns what Deliver was given.
func (tx *Tx) Delivery() (proto.Delivery, *Link) { return tx.delivery, tx.from }

// Start is how [Tx.Begin] went.
type Start uint8

// The ways in which it goes.
const (
	Running   Start = iota
	MustQueue       // call Queue, and then Begin again
	Declined        // call Withdraw, and have the caller ask again
	Repeated        // an earlier attempt was committed: call Finish, and do not run the function
)

// Begin takes the latches, if they are free and the range takes writes.
func (tx *Tx) Begin(deadline clock.Time) Start {
	r := tx.r
	r.mu.Lock()
	now := r.env.Clock.Now() // under the lock, so that successive calls on a key never see time go back
	ready := r.writable(now) && now < deadline && !abandoned(tx.from)
	if ready && !tx.latched && !slices.ContainsFunc(tx.sorted, r.latches.held) && !r.env.congested() {
		for _, key := range tx.sorted {
			r.latches.take(key)
		}
		tx.latched = true
	}
	generation, offset := r.own.Generation(), r.log.Offset()
	repeated := ready && tx.latched && tx.delivery.Resent && tx.recall(now)
	r.mu.Unlock()
	if ready && !tx.latched {
		return MustQueue
	}

	tx.mu.Lock()
	defer tx.mu.Unlock()
	if repeated {
		tx.state = txOver
		return Repeated
	}
	if !ready || tx.state != txWaiting {
		return Declined
	}
	tx.state, tx.began, tx.generation, tx.offset = txRunning, now, generation, uint64(offset)
	tx.wall, tx.deadline, tx.ctx, tx.cancel = int64(now)+tx.node.wallShift.Load(), deadline, nil, nil
	return Running
}

// receipt describes the commit. Its number says what a repeat has to wait for.
func (tx *Tx) receipt() proto.Receipt {
	rc := proto.Receipt{Number: int64(tx.options.Replicas), Text: tx.result}
	if tx.allCopies {
		rc.Number = ^rc.Number
	}
	return rc
}

// recall takes up the outcome of an earlier attempt, if there may be one, and then
// releases the latches. The caller holds the range's lock.
func (tx *Tx) recall(now clock.Time) bool {
	switch rc, past := tx.r.past(&tx.delivery, now); past {
	case replication.NotApplied:
		return false
	case replication.Forgotten:
		tx.committed = proto.Forgotten
	default:
		tx.returned, tx.committed, tx.result = proto.OK, proto.OK, rc.Text
		tx.ack = tx.r.ackFor(int(max(rc.Number, ^rc.Number)), rc.Number < 0)
	}
	tx.r.latches.release(tx.sorted...)
	return true
}

// Began returns when the function began.
func (tx *Tx) Began() clock.Time { return tx.began }

// Queue waits for the latches, in order so that calls cannot wait for each other,
// and reports whether it has them.
func (tx *Tx) Queue(ctx context.Context, deadline clock.Time) bool {
	r := tx.r
	if !r.throttle(ctx, deadline) {
		return false
	}
	for i, key := range tx.sorted {
		if !r.latches.acquire(ctx, deadline, r.env.Scheduler, &r.mu, key) {
			r.unlatch(tx.sorted[:i]...)
			return false
		}
	}
	tx.latched = true
	return true
}

// Withdraw releases the latches of a Tx that will not be committed.
func (tx *Tx) Withdraw() {
	if tx.latched {
		tx.r.unlatch(tx.sorted...)
	}
}

// adopt adds keys, and those that the function has latched, to the call's. The
// caller holds tx.mu.
func (tx *Tx) adopt(keys ...string) {
	if len(tx.late)+len(keys) > 0 {
		tx.sorted, tx.late = slices.AppendSeq(slices.Concat(tx.sorted, keys), maps.Keys(tx.late)), nil
		slices.Sort(tx.sorted)
	}
}

// Restart reports whether the function has met a busy key. If so it undoes the run,
// and Queue and Begin follow in place of End.
func (tx *Tx) Restart() bool {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if tx.contended == nil || tx.state != txRunning {
		return false
	}
	tx.adopt()
	tx.Withdraw()
	tx.adopt(tx.contended...)
	if tx.cancel != nil {
		tx.cancel()
	}
	tx.state, tx.latched, tx.contended = txWaiting, false, nil
	tx.edits, tx.edited, tx.bytes, tx.allCopies, tx.wake, tx.parkFor = tx.oneEdit[:0], nil, 0, false, nil, 0
	return true
}

// End shuts the function out of its Tx. Both the function's return and a time-out
// call it, and the first decides what happens: if the function was running it
// must Commit or Withdraw.
func (tx *Tx) End() (first, wasRunning bool) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	was := tx.state
	if tx.state = txOver; tx.cancel != nil {
		tx.cancel()
	}
	tx.adopt()
	return was != txOver, was == txRunning
}

// Commit applies the writes of a function that returned OK, if the range has stayed
// this node's since it began. It reports false if Finish must follow.
func (tx *Tx) Commit(returned proto.Status, result string, now clock.Time) bool {
	if tx.returned, tx.result = returned, result; returned != proto.OK {
		tx.edits, tx.options.Replicas = nil, 0
	} else if tx.overBudget() {
		tx.edits, tx.returned, tx.result = nil, proto.TooLarge, ""
	}
	tx.tryCommit(false, now)
	return !waits(tx.committed) && tx.ack == ack{} && tx.parkFor == 0
}

// tryCommit releases the latches, unless the commit has to wait.
func (tx *Tx) tryCommit(patient bool, now clock.Time) {
	r := tx.r
	st, unfit := r.withRoom(tx.edits, patient, now, func(now clock.Time) proto.Status {
		st := proto.OK
		if r.own.Generation() != tx.generation || !r.writable(now) {
			st = proto.Retry
		} else if len(tx.edits) > 0 {
			if st = r.prepare(tx.edits, now); st == proto.OK {
				r.commit(tx.edits, &tx.delivery, new(tx.receipt()), now)
			}
		}
		if st == proto.OK && (len(tx.edits) > 0 || tx.allCopies) {
			tx.ack = r.ackFor(tx.options.Replicas, tx.allCopies)
		}
		if !waits(st) {
			r.latches.release(tx.sorted...)
		}
		return st
	})
	if tx.committed = st; unfit >= 0 {
		tx.Withdraw()
	}
	for i := range tx.edits {
		tx.edits[i].releaseRoom() // others may be waiting for it; what was taken from the ledger stays
	}
	if !waits(st) {
		release(tx.edits)
	}
}

// overBudget reports whether the edits could not fit even an empty cache.
func (tx *Tx) overBudget() bool {
	if len(tx.edits) < 2 {
		return false
	}
	type sum struct{ bytes, entries int64 }
	sums := map[*Cache]sum{}
	for i := range tx.edits {
		if ed := &tx.edits[i]; ed.Entry != nil {
			s, limits := sums[ed.cache], ed.cache.settings.Load()
			s = sum{s.bytes + ed.Entry.Size(), s.entries + 1}
			if s.bytes > limits.MaxBytes || limits.MaxEntries > 0 && s.entries > limits.MaxEntries {
				return true
			}
			sums[ed.cache] = s
		}
	}
	return false
}

// Finish waits for what stands in the way of the commit, then for the replicas,
// and then for as long as the call is parked.
func (tx *Tx) Finish(ctx context.Context, deadline clock.Time) {
	n, r := tx.node, tx.r
	for waits(tx.committed) {
		if tx.committed = n.unblock(ctx, deadline, r, tx.committed, tx.edits); tx.committed == proto.OK {
			tx.tryCommit(true, n.Clock.Now())
		} else {
			release(tx.edits)
			tx.Withdraw()
		}
	}
	if tx.committed = r.confirm(ctx, deadline, tx.committed, tx.ack); tx.committed != proto.OK || tx.parkFor <= 0 {
		return
	}
	for until := min(n.Within(tx.parkFor), deadline); r.serves() && ctx.Err() == nil && n.Clock.Now() < until; {
		if n.Await(ctx, min(until, n.Within(n.Config.Tick())), tx.wake) {
			return
		}
	}
}

// Outcome counts the call's writes, and returns what the function returned, if
// committing went well.
func (tx *Tx) Outcome() (st proto.Status, result string) {
	if st = tx.committed; st == proto.OK {
		st, result = tx.returned, tx.result
	}
	for i := 0; i < len(tx.edits) && (st == proto.OK || i == 0); i++ {
		kind := proto.Put
		if tx.edits[i].Entry == nil {
			kind = proto.Remove
		}
		tx.edits[i].cache.Count(kind, st)
	}
	return st, result
}
