package shard

import (
	"context"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
)

// prepare checks that edits can be committed now, and otherwise returns what to wait for.
func (r *Range) prepare(edits []edit, now clock.Time) proto.Status {
	if least := r.env.Config.MinReplicas; least > 0 && r.replicasWithinLag(now) < least {
		return proto.NoReplicas
	}
	for i := range edits {
		ed := &edits[i]
		old := ed.cache.Store.Get(r.data(), ed.Key.Name)
		if ed.delta != nil && ed.delta.base != nil && !ed.delta.base.Same(old) || ed.inherits != nil && !ed.inherits.Same(old) { // a latch does not stop eviction
			return proto.Retry
		}
		if ed.cache.Mode != 0 && !ed.amended {
			if st := r.amend(ed, old, ed.cache.Mode == proto.Mirror && r.hasOlderFollower(), now); st != proto.OK {
				return st
			}
		}
		if ed.Entry != nil && ed.Entry.Size() > ed.cache.MaxBytes() {
			return proto.TooLarge
		}
		if r.grantor.Any() != 0 && r.holdersOf(ed.Key, old, now) != 0 {
			return leased
		}
		if ed.Entry == nil {
			continue
		}
		if ed.Entry.Extended() && r.hasOlderFollower() {
			return proto.Upgrading
		}
		if st := r.secure(ed, old, now); st != proto.OK {
			return st
		}
		if !ed.fits(old) {
			return needsRoom
		}
	}
	return proto.OK
}

// commit installs and logs prepared edits as one write, and voids the loads of their keys.
func (r *Range) commit(edits []edit, d *proto.Delivery, receipt *proto.Receipt, now clock.Time) {
	var rec proto.Record
	rec.Kind, rec.Offset, rec.ID = proto.RecordWrite, r.log.Offset()+1, d.ID
	rec.First.Key.Cache, rec.First.Key.Name, rec.First.Entry = edits[0].Key.Cache, edits[0].Key.Name, edits[0].logged()
	if rec.First.Memo = edits[0].Memo; d.Tracked {
		rec.Tracked, rec.Receipt = true, *receipt
	}
	for i := 1; i < len(edits); i++ {
		rec.Rest = append(rec.Rest, proto.Change{Key: edits[i].Key, Entry: edits[i].logged(), Memo: edits[i].Memo})
	}
	r.installOwn(edits, &rec, now)
	for i := 0; i < len(edits) && !r.loads.Empty(); i++ {
		r.env.loadsEnded(r.loads.End(edits[i].Key, false))
	}
	for i := 0; i < len(edits) && r.waiters != nil; i++ {
		r.waiters.wakeNext(edits[i].Key, versionOf(edits[i].Entry))
	}
	for i := 0; i < len(edits) && r.missing != nil; i++ {
		if edits[i].stores() {
			r.notMissing(edits[i].Key)
		}
	}
	r.append(&rec, now)
}

// remove removes an entry that no caller named, and tells the followers.
func (r *Range) remove(c *Cache, en *store.Entry, now clock.Time) {
	c.Store.Remove(r.data(), en.Key())
	r.append(new(r.removal(c, en, now)), now)
}

// unlatch takes the lock, and releases latches that the caller holds.
func (r *Range) unlatch(keys ...string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.latches.release(keys...)
}

// unblock waits for the peers that st says stand in the way of edits. The caller
// holds the keys' latches, and no range's lock.
func (n *Node) unblock(ctx context.Context, deadline clock.Time, r *Range, st proto.Status, edits []edit) proto.Status {
	switch st {
	case needsRoom: // the next attempt waits for it
		return proto.OK
	case needsCredit:
		return n.findCredit(ctx, deadline, edits)
	}
	for i := range edits {
		if !r.revokeLatched(ctx, deadline, edits[i].cache, edits[i].Key) {
			return proto.Retry
		}
	}
	return proto.OK
}
