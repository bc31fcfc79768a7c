package shard

import (
	"context"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// This file is the owner's side of near copies; near.go is the holder's.

func marksOf(en *store.Entry) lease.Marks { return lease.Marks(en.Marks()) }

func setMarks(en *store.Entry, m lease.Marks) { en.SetMarks(uint16(m)) }

// grant leases en to a link, if it is current and may be leased. It takes the lock.
func (r *Range) grant(c *Cache, en *store.Entry, to *Link, now clock.Time) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	current := c.Store.Get(r.data(), en.Key())
	if to.drained.Load() || !current.Same(en) || !to.Conn.Leasable() || !r.leasable(c, current) {
		return false
	}
	setMarks(current, r.grantor.Grant(marksOf(current), to.mask, now))
	return true
}

// leasable reports whether no write to a current entry's key is under way, and
// nothing else forbids a lease.
func (r *Range) leasable(c *Cache, en *store.Entry) bool {
	return r.serves() && r.grantor.MayGrant(marksOf(en)) && !r.latches.held(en.Key()) &&
		!slices.ContainsFunc(r.revocations, func(v *pendingRevocation) bool { return v.cache == c && v.entry.Key() == en.Key() })
}

// holdersOf returns who may be serving a copy of key, whose entry is en or nil.
// Copies end by themselves at the entry's deadline.
func (r *Range) holdersOf(key proto.Key, en *store.Entry, now clock.Time) lease.Mask {
	var m lease.Marks
	if en != nil && (en.Deadline() == 0 || now < en.Deadline()) {
		m = marksOf(en)
	}
	return r.grantor.Holders(key, m)
}

// revokeLatched ends every lease on a key whose latch the caller holds, and
// reports whether it did in time. It takes the lock.
func (r *Range) revokeLatched(ctx context.Context, deadline clock.Time, c *Cache, key proto.Key) bool {
	r.mu.Lock()
	holders := r.holdersOf(key, c.Store.Get(r.data(), key.Name), r.env.Clock.Now())
	r.mu.Unlock()
	if holders == 0 {
		return true
	}
	c.Meter.Count(meter.Revocation)
	if !r.env.revoke(ctx, deadline, holders, proto.OpRevoke, proto.Revoke{Key: key}.Append(nil)) {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if en := c.Store.Get(r.data(), key.Name); en != nil {
		setMarks(en, r.grantor.Revoked(key, marksOf(en)))
	} else {
		r.grantor.Revoked(key, 0)
	}
	return true
}

// joinRevocation makes the caller one of the writers that wait to replace key's
// entry, until it calls leaveRevocation. The first of them sends the revocation.
func (r *Range) joinRevocation(c *Cache, key string, pushable bool) *pendingRevocation {
	const maxShared = 16 // that other writes can find
	en := c.Store.Get(r.data(), key)
	for _, v := range r.revocations {
		if v.cache == c && v.entry.Same(en) {
			v.writers++
			return v
		}
	}
	v := &pendingRevocation{revocation: revocation{env: r.env, mu: &r.mu}, cache: c, entry: en, generation: r.own.Generation(), writers: 1}
	if en != nil && len(r.revocations) < maxShared {
		r.revocations = append(r.revocations, v)
	} else {
		r.unshared++
	}
	if en != nil {
		setMarks(en, marksOf(en)|lease.Revoking)
		c.Meter.Count(meter.Revocation)
		v.send(marksOf(en).Holders()&r.grantor.Any(), proto.OpRevoke, proto.Revoke{Key: c.Key(key), WillPush: pushable}.Append(v.message[:0]))
	}
	return v
}

// revokedBy returns v's entry, wherever the store has moved it. After a change of
// role an equal entry may be another, with leases of its own.
func (r *Range) revokedBy(v *pendingRevocation) *store.Entry {
	if v.entry != nil && v.generation == r.own.Generation() {
		if en := v.cache.Store.Get(r.data(), v.entry.Key()); en.Same(v.entry) {
			return en
		}
	}
	return v.entry
}

// leaveRevocation takes the lock. The last writer pushes the key's new value to
// the holders who asked for it, if it is small and their links have room. The
// push is queued under the lock, so that no revocation of it can overtake it.
func (r *Range) leaveRevocation(v *pendingRevocation) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if v.writers--; v.writers > 0 {
		return
	}
	if i := slices.Index(r.revocations, v); i >= 0 {
		r.revocations = slices.Delete(r.revocations, i, i+1)
	} else {
		r.unshared--
	}
	// If every writer gave up, the entry is still current. It may be leased again,
	// unless a revocation that cannot be found may be counting on its mark.
	if en := r.revokedBy(v); en != nil && r.unshared == 0 && marksOf(en)&lease.Revoking != 0 &&
		!slices.ContainsFunc(r.revocations, func(other *pendingRevocation) bool { return other.entry.Same(en) }) {
		setMarks(en, marksOf(en)&^lease.Revoking)
	}
	if len(v.state.Refills()) == 0 {
		return
	}
	c, key := v.cache, v.entry.Key()
	en, now := c.Store.Get(r.data(), key), r.env.Clock.Now()
	if en == nil || !en.Fresh(now) || len(key)+len(en.Value()) >= proto.SmallWrite || !r.env.Valid(now) || !r.leasable(c, en) {
		return
	}
	push := proto.Push{Key: c.Key(key), Item: itemOf(en, now, 0).Item}
	push.Item.Leased = true
	for _, refill := range v.state.Refills() {
		push.Refill = refill.Request
		if !refill.From.drained.Load() && refill.From.Conn.Offer(proto.OpPush, push.AppendHead(v.message[:0]), push.Item.Value) {
			setMarks(en, r.grantor.Grant(marksOf(en), refill.From.mask, now))
		}
	}
}

// released forgets the lease that a link has given up by writing the key itself,
// unless another link shares its bit. It takes the lock.
func (r *Range) released(c *Cache, key string, l *Link) {
	if en := c.Store.Get(r.data(), key); en == nil || marksOf(en).Holders()&l.mask == 0 {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	shared := slices.ContainsFunc(*r.env.links.Load(), func(other *Link) bool { return other != l && other.mask == l.mask })
	if en := c.Store.Get(r.data(), key); en != nil && !shared {
		setMarks(en, marksOf(en).Without(l.mask))
	}
}

// SuspendLeases ends the leases in some ranges, for one cache or for all if c is
// nil, and grants no more until resume is called. Call resume even if it fails.
func (n *Node) SuspendLeases(ctx context.Context, deadline clock.Time, c *Cache, ids []slot.Range) (resume func(), ok bool) {
	return n.suspendLeases(ctx, deadline, c, ids, ^lease.Mask(0))
}

// suspendLeases ends only the leases of the links in a mask.
func (n *Node) suspendLeases(ctx context.Context, deadline clock.Time, c *Cache, ids []slot.Range, of lease.Mask) (resume func(), ok bool) {
	each := func(fn func(*Range)) {
		for r := range n.Select(ids) {
			r.mu.Lock()
			fn(r)
			r.mu.Unlock()
		}
	}
	var cache proto.CacheID
	if c != nil {
		cache = c.ID
	}
	body := cache.Append(nil)
	var holders lease.Mask
	each(func(r *Range) {
		if r.grantor.Suspend(); r.grantor.Any()&of != 0 {
			holders, body = holders|r.grantor.Any()&of, proto.AppendRange(body, r.id)
		}
	})
	ok = holders == 0 || n.revoke(ctx, deadline, holders, proto.OpRevokeRanges, body)
	if ok && c == nil {
		each(func(r *Range) { r.grantor.RevokedAll(of) })
	}
	return func() { each(func(r *Range) { r.grantor.Resume() }) }, ok
}

// hearHeat counts reads that a peer answered from its own memory.
func (n *Node) hearHeat(in *proto.Reader) {
	now := n.Clock.Now()
	for in.More() {
		key := in.Key()
		c := n.Cache(key.Cache)
		if c == nil || in.Bad() {
			return
		}
		r := n.rangeOf(key.Name)
		r.mu.Lock()
		if en := c.Store.Get(r.data(), key.Name); en != nil {
			c.Store.Touch(en, now)
			setMarks(en, marksOf(en).ReadAt(now))
		}
		r.mu.Unlock()
	}
}
