package shard

import (
	"math"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/prefetch"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// This file is a write's critical section on the owner; wait.go has the waits around it.

// Write is a mutation on its owner, with its result and its scratch space.
type Write struct {
	proto.Mutation
	Cache  *Cache
	From   *Link // nil if the caller is on this node
	Result proto.Result
	// Parking, unless nil, counts the write while Apply waits for a latch or a peer.
	Parking Parking
	// Import, unless nil, makes a Remove a change from another region.
	Import Decider

	ifTagged      *string            // a Remove spares an entry that lacks this tag
	delayed       bool               // it has waited here, so a repeat may have overtaken it
	awaitsHolders bool               // only leases stand in its way, and it needs no latch to revoke them
	revoked       *pendingRevocation // which every holder has answered, while the write is in it
	ack           ack
	edits         [1]edit
}

// Parking counts the requests that wait for something other than their owner's
// capacity, by the bytes of their keys and values.
type Parking interface {
	Park(bytes int)
	Unpark(bytes int)
}

// Prompt reports whether m can be answered the moment that it is applied.
func (n *Node) Prompt(m *proto.Mutation) bool {
	return m.Replicas == 0 && m.Ticket == 0 && !n.Config.SyncAlways && !n.congested()
}

// Prefetch starts to fetch what a write to key will touch on this node.
func (n *Node) Prefetch(c *Cache, id slot.Range, m *proto.Mutation) {
	prefetch.String(m.Value)
	part := store.Near(id)
	if n.Owns(id) {
		part = store.Data(id)
	}
	n.prefetch(c, part, m.Key)
}

// TryApply applies a Prompt write, evicting if it must. It reports false if the
// write has to wait for its key, for room or for a peer.
func (n *Node) TryApply(id slot.Range, w *Write) bool {
	n.tryApply(&n.ranges[id], w, false)
	return !waits(w.Result.Status)
}

// tryApply sets w's status. hasLatch says that the caller holds the key's latch.
func (n *Node) tryApply(r *Range, w *Write, hasLatch bool) {
	now := n.Clock.Now()
	if ed := &w.edits[0]; !w.Plain() || ed.Entry == nil {
		*ed = edit{}
		if ed.cache, ed.Key.Cache, ed.Key.Name = w.Cache, w.Cache.ID, w.Key; w.Plain() {
			if len(w.Value) > hugeValue && w.TTL >= 0 {
				w.Cache.evictFor(w.Key, len(w.Value), now)
			}
			w.Cache.Store.PrefetchEntry(r.data(), w.Key, store.ToReplace)
			ed.build(&w.Mutation, w.Value, nil, now) // the usual entry is made once, outside the lock
		}
	}
	w.Result.Status, _ = r.withRoom(w.edits[:], hasLatch, now, func(now clock.Time) proto.Status { return n.apply(r, w, hasLatch, now) })
	release(w.edits[:])
}

// apply checks, prepares, installs and logs w, under the range's lock.
func (n *Node) apply(r *Range, w *Write, hasLatch bool, now clock.Time) proto.Status {
	switch {
	case !r.writable(now):
		return proto.Retry
	case w.Kind.LeasesLoad():
		return r.applyLoadLease(w, now)
	case !hasLatch && r.latches.held(w.Key):
		return latched
	case w.delayed && abandoned(w.From):
		return proto.Retry
	case w.Kind == proto.Renew:
		if w.Result = r.renew(w.Cache, &w.Mutation); w.Result.Status == proto.OK && w.Replicas != 0 {
			w.ack = r.ackFor(w.Replicas, false)
		}
		return w.Result.Status
	case w.ID != 0 && w.Resent:
		if receipt, past := r.past(&w.Delivery, now); past == replication.Forgotten {
			return proto.Forgotten
		} else if past == replication.Applied {
			w.Result.Number, w.ack = receipt.Number, r.ackFor(w.Replicas, false)
			return w.applied()
		}
	}
	if w.revoked != nil && w.revoked.entry != nil {
		setMarks(r.revokedBy(w.revoked), lease.Revoking)
	}
	if !w.Plain() {
		if st := n.evaluate(r, w, now); st != proto.OK {
			return st
		}
	}
	if st := r.prepare(w.edits[:], now); st != proto.OK {
		// A tombstone's holders are not in the entry, so revoking them needs the latch.
		w.awaitsHolders = st == leased && !hasLatch && (w.Plain() || w.Kind == proto.Remove) && !r.grantor.HasTombstones()
		return st
	}
	if w.Kind == proto.Fill {
		r.env.loadsEnded(r.loads.End(w.Cache.Key(w.Key), w.Absent))
	}
	r.commit(w.edits[:], &w.Delivery, &proto.Receipt{Number: w.Result.Number}, now)
	w.ack = r.ackFor(w.Replicas, false)
	return w.applied()
}

// expiredNothing is the Number of an Expire that was applied to a key with no live value.
const expiredNothing = 1

// applied returns the status of a write that has been committed.
func (w *Write) applied() proto.Status {
	if w.Kind == proto.Expire && w.Result.Number == expiredNothing {
		return proto.Miss
	}
	return proto.OK
}

func (r *Range) applyLoadLease(w *Write, now clock.Time) proto.Status {
	var from lease.Mask
	if w.From != nil {
		from = w.From.mask
	}
	current := itemOf(w.Cache.Store.Get(r.data(), w.Key), now, 0)
	result, ending := r.loads.Apply(w.Cache.Key(w.Key), &w.Mutation, &current.Item, from, now)
	r.env.loadsEnded(ending)
	w.Result = result
	return result.Status
}

// evaluate checks w's condition against the key's entry, and makes its edit.
func (n *Node) evaluate(r *Range, w *Write, now clock.Time) proto.Status {
	key, found := w.Cache.Key(w.Key), w.Cache.Store.Get(r.data(), w.Key)
	if w.Import != nil {
		return r.imported(&w.edits[0], found, w.Import(found, now), now)
	} else if w.Kind == proto.Fill {
		w.edits[0].intent = proto.Loaded
	}
	old, version := found, uint64(0)
	if old != nil && old.Fresh(now) {
		version = old.Version()
	} else {
		old = nil
	}
	if w.Kind == proto.Fill && w.Tags != "" {
		if st := r.checkLoadedTags(w); st != proto.OK {
			return st
		}
	}
	value := w.Value
	switch {
	case w.ifTagged != nil && found != nil && !found.Tags().Has(*w.ifTagged):
		return proto.Refused
	case w.Kind == proto.Remove:
		return proto.OK
	case w.Kind == proto.PutIfAbsent && old != nil,
		w.Kind == proto.Swap && version != w.Expect,
		w.Kind == proto.Fill && !r.loads.Holds(key, w.Expect):
		return proto.Refused
	case w.Kind == proto.Fill && w.TTL < 0 && found == nil:
		r.env.loadsEnded(r.loads.End(key, w.Absent))
		return proto.Refused
	case w.Kind == proto.Expire && old == nil && w.TTL < 0:
		// Like a Remove it ends a stale value or a remembered miss, and voids a load.
		w.Result.Number = expiredNothing
		return proto.OK
	case w.Kind == proto.Expire && old == nil:
		return proto.Miss
	case w.Kind == proto.Swap:
		w.edits[0].retimed = w.Number == 1
	case w.Kind == proto.Expire:
		w.edits[0].retimed, w.Result.Number = true, 0
		value, w.LoadTime = old.Value(), old.Attrs().LoadTime
	case w.Kind == proto.Add && old != nil && old.IsTree():
		return proto.WrongType
	case w.Kind == proto.Add:
		var st proto.Status
		w.edits[0].intent, w.edits[0].added = proto.Counted, w.Number
		if value, st = n.add(w, old); st != proto.OK {
			return st
		}
	}
	w.edits[0].build(&w.Mutation, value, old, now)
	return proto.OK
}

// checkLoadedTags refuses a Fill with a tag that has been deleted since its load began.
func (r *Range) checkLoadedTags(w *Write) proto.Status {
	switch key := w.Cache.Key(w.Key); {
	case !r.loads.Holds(key, w.Expect):
	case r.loads.Outdated(key, w.Expect, w.Tags):
		r.env.loadsEnded(r.loads.End(key, false))
	case r.env.Require(proto.Wire2, "tags") != nil:
		return proto.Upgrading
	default:
		w.Result.Number = 1
		return proto.OK
	}
	w.Result.Number = 0
	return proto.Refused
}

func (n *Node) add(w *Write, old *store.Entry) (string, proto.Status) {
	var was int64
	if old != nil {
		var err error
		if was, err = n.integers.Decode(old.Value()); err != nil {
			return "", proto.Undecodable
		}
	}
	if w.Number > 0 && was > math.MaxInt64-w.Number || w.Number < 0 && was < math.MinInt64-w.Number {
		return "", proto.Overflow
	}
	w.Result.Number = was + w.Number
	sum, _ := n.integers.Append(nil, w.Result.Number) // an integer always encodes
	return proto.View(sum), proto.OK
}

// build makes the entry with which m replaces old, which is fresh or nil.
func (ed *edit) build(m *proto.Mutation, value string, old *store.Entry, now clock.Time) {
	var a store.Attrs
	a.Absent, a.Tags = m.Absent, m.Tags
	if ed.amended = false; ed.cache.Mode == proto.Mirror && !m.Absent {
		a.Origin = proto.BlankOrigin
	}
	if old != nil && !m.Retag && m.Kind.KeepsTags() {
		a.Tags = old.Tags()
	}
	switch {
	case m.KeepTTL && old != nil:
		a.Deadline = old.Deadline()
	case m.TTL < 0:
		ed.Entry, ed.delta = nil, nil
		return
	case m.TTL > 0:
		a.Deadline = now.Add(m.TTL)
	}
	if a.Deadline != 0 && !m.Absent {
		a.Grace, a.LoadTime = m.Grace, m.LoadTime
	}
	if ed.delta = nil; m.Kind == proto.Expire && old.IsTree() {
		a.Grace = 0
		ed.Entry, ed.delta = store.NewTree(m.Key, old.Kind(), old.Root(), a), newDelta(old)
	} else {
		ed.Entry = a.NewEntry(m.Key, value, ed.cache.boxed())
	}
	ed.Key.Name = ed.Entry.Key()
}

// Oversized reports whether m would store an entry that is over the cache's whole budget.
func (n *Node) Oversized(c *Cache, m *proto.Mutation) bool {
	// Only a large value is worth building an entry for, to learn its size.
	if m.Kind != proto.Put || int64(len(m.Key)+len(m.Value)+40*len(m.Tags))+256 <= c.MaxBytes()/2 {
		return false
	}
	ed := removal(c, m.Key)
	ed.build(m, m.Value, nil, n.Clock.Now())
	return ed.Entry != nil && ed.Entry.Size() > c.MaxBytes()
}
