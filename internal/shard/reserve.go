package shard

import (
	"context"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/quota"
	"github.com/shoalcache/shoal/internal/store"
)

// This file secures room on every copy for entries that cannot be evicted.

// pinnedNeed returns how much more of that room the edit must take to replace old.
func (r *Range) pinnedNeed(ed *edit, old *store.Entry) store.Room {
	s := ed.cache.Store
	if r.env.Config.Lone || !s.Pinned(ed.Entry) {
		return store.Room{}
	}
	if old != nil && !s.Pinned(old) {
		old = nil
	}
	return store.Need(old, ed.Entry).Minus(ed.taken)
}

// secure takes an edit's room on the owner, and from the credit with each replica.
func (r *Range) secure(ed *edit, old *store.Entry, now clock.Time) proto.Status {
	c, need := ed.cache, r.pinnedNeed(ed, old)
	if need.IsZero() {
		return proto.OK
	}
	var buf [4]*Link
	replicas := buf[:0]
	for _, p := range r.leader.Followers() {
		if p.Promotable() && p.Link != nil {
			replicas = append(replicas, p.Link)
		}
	}
	c.ledgerMu.Lock()
	defer c.ledgerMu.Unlock()
	if !c.ledger.Take(c.Store.Usage(), need, nil) {
		if !c.Store.MayReap(now) {
			return proto.Full
		}
		ed.replica, ed.lacks = nil, need
		return needsCredit
	}
	if short, ok := c.ledger.Spend(replicas, need, now); !ok {
		c.ledger.Release(need)
		ed.replica, ed.lacks = short, need
		return needsCredit
	}
	ed.taken = ed.taken.Plus(need)
	return proto.OK
}

// redeem takes an edit's room on a replica, out of what it reserved for the owner.
func (r *Range) redeem(ed *edit, old *store.Entry, owner *Link) (ok bool) {
	need := r.pinnedNeed(ed, old)
	if need.IsZero() {
		return true
	}
	if ed.cache.withLedger(func(l *quota.Ledger[*Link]) { ok = l.Take(ed.cache.Store.Usage(), need, owner) }); ok {
		ed.taken = ed.taken.Plus(need)
	}
	return ok
}

// reclaim removes expired entries until need is free, and reports whether it is.
// The caller holds no range's lock.
func (c *Cache) reclaim(need store.Room) (enough bool) {
	for {
		c.withLedger(func(l *quota.Ledger[*Link]) { enough = l.Free(c.Store.Usage()).Covers(need) })
		if enough || !c.Store.Reap() {
			return enough
		}
	}
}

// findCredit finds the room that the edits lack: on a replica, or else among this
// node's expired entries.
func (n *Node) findCredit(ctx context.Context, deadline clock.Time, edits []edit) proto.Status {
	for i := range edits {
		ed := &edits[i]
		c, l, need := ed.cache, ed.replica, ed.lacks
		ed.replica, ed.lacks = nil, store.Room{}
		st := proto.OK
		switch {
		case l != nil:
			if st = n.askReserve(ctx, deadline, l, c, need); st == proto.Full {
				// Deletes that would make room may still be on their way.
				n.Flush(ctx, min(deadline, n.Within(quota.CreditTerm)), n.Ranges, l)
				st = n.askReserve(ctx, deadline, l, c, need)
			}
		case !need.IsZero() && !c.reclaim(need):
			st = proto.Full
		}
		if st != proto.OK {
			return st
		}
	}
	return proto.OK
}

func (n *Node) askReserve(ctx context.Context, deadline clock.Time, l *Link, c *Cache, need store.Room) proto.Status {
	reply, err := l.Conn.Ask(ctx, deadline, proto.OpReserve, proto.AppendRoom(c.ID.Append(nil), need))
	if err != nil {
		return proto.Retry
	}
	in := proto.NewReader(reply)
	if in.Status() != proto.OK {
		return proto.Full
	}
	c.withLedger(func(ledger *quota.Ledger[*Link]) { ledger.Credit(l, in.Room(), n.Clock.Now()) })
	return proto.OK
}

// ServeReserve answers OpReserve.
func (n *Node) ServeReserve(owner *Link, body []byte) []byte {
	in := proto.NewReader(body)
	c, room := n.Cache(in.CacheID()), in.Room()
	ok := c != nil && !in.Bad() && c.reclaim(room)
	if ok {
		c.withLedger(func(l *quota.Ledger[*Link]) { room, ok = l.Reserve(c.Store.Usage(), room, owner, n.Clock.Now()) })
	}
	if !ok {
		return []byte{byte(proto.Full)}
	}
	return proto.AppendRoom([]byte{byte(proto.OK)}, room)
}
