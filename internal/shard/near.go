package shard

import (
	"strings"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// This file is how a holder gets and gives up near copies; grant.go is the owner's side.

// Asking is what a node remembers of a request that may bring it a lease.
type Asking struct {
	proto.Read
	Range slot.Range
	// Popular says that other callers are likely to be asking for the key too.
	Popular bool

	hash          lease.Hash
	invalidations lease.Invalidations // when it left
}

// Ask prepares a read from another node, with a lease if the key has earned one.
func (n *Node) Ask(c *Cache, id slot.Range, key string, mode proto.ReadMode) Asking {
	a := Asking{Read: proto.Read{Mode: mode, Key: key}, Range: id, hash: n.hash(key)}
	if r := c.reading.Load(); mode&(proto.ReadOwner|proto.ReadNoValue) == 0 && r != nil && r.Near {
		c.Store.Want(key)
		score := c.admit().ReadRemotely(a.hash, c.Store.Roomy())
		if a.Popular = score.Popular(); score.EarnsLease() {
			a.Mode |= proto.ReadLease
		}
	}
	a.invalidations = n.ranges[id].holder.Asking(a.hash)
	return a
}

// Receive decodes the answer to a read that left after asked, and keeps a near
// copy if it was leased. It reports false if the caller must ask again.
func (n *Node) Receive(c *Cache, from *Link, a *Asking, asked clock.Time, in *proto.Reader) (Item, bool) {
	if st := in.Status(); st != proto.OK {
		return Item{}, st == proto.Miss
	}
	it := Item{Item: in.Item(), source: meter.HitRemote}
	switch {
	case in.Bad():
		return Item{}, false
	case it.Leased:
		it.Value = n.keep(c, from, a, &it.Item, asked, lease.OneRead)
	default:
		it.Value = strings.Clone(it.Value)
	}
	return it, true
}

// keep stores a leased item, and returns a copy of its value. The deadline counts
// from before the request left, so it is never later than the owner's.
func (n *Node) keep(c *Cache, from *Link, a *Asking, it *proto.Item, asked clock.Time, reads lease.Marks) string {
	part := store.Near(a.Range)
	r := n.prefetch(c, part, a.Key)
	attrs := store.Attrs{LoadTime: it.LoadTime, Absent: it.Absent}
	if it.Left > 0 {
		attrs.Deadline = asked.Add(it.Left)
	}
	en := c.newEntry(a.Key, it.Value, attrs)
	en.SetVersion(it.Version)
	setMarks(en, reads)

	room := store.Need(c.Store.Get(part, a.Key), en)
	if !room.IsZero() && !c.Store.ReserveNear(a.Key, room) {
		c.admit().NoRoom(a.hash)
		return en.Value()
	}
	r.mu.Lock()
	if n.Route(r.id) == from && room.Covers(store.Need(c.Store.Get(part, a.Key), en)) && r.holder.Keep(a.hash, a.invalidations, asked) {
		if c.Store.Put(part, en, &room) == nil {
			from.Conn.Rely()
			c.Store.Touch(en, asked) // it has been read, so it outranks entries that never were
		}
	}
	r.mu.Unlock()
	c.Store.Release(room)
	return en.Value()
}

// hearPush keeps a value that this node asked for when it gave up the last.
func (n *Node) hearPush(from *Link, in *proto.Reader) {
	p := in.Push()
	if c, key := n.Cache(p.Key.Cache), p.Key.Name; c != nil && !in.Bad() {
		a := Asking{Read: proto.Read{Key: key}, Range: slot.RangeOf(key), hash: n.hash(key), invalidations: lease.Invalidations(p.Refill.Invalidations)}
		n.keep(c, from, &a, &p.Item, p.Refill.Asked, 0)
	}
}

// giveUp drops the near copy of one key, which the caller has invalidated. If its
// value is being replaced and the next is wanted too, it reports true, and leaves
// the entry unreadable in its place.
func (r *Range) giveUp(c *Cache, key string, hash lease.Hash, replaced bool) (refill bool) {
	old := c.Store.Get(r.near(), key)
	if old == nil {
		return false
	}
	if m := marksOf(old); m&lease.Revoking == 0 && c.admit().Revoked(hash, m.Reads()).EarnsLease() && replaced {
		setMarks(old, lease.Revoking)
		return true
	}
	c.Store.Remove(r.near(), key)
	return false
}

// Hot reports whether key's near copy should be given up as late as can be.
func (n *Node) Hot(key proto.Key) bool {
	c := n.Cache(key.Cache)
	return c != nil && c.admission.Load() != nil && c.admit().Score(n.hash(key.Name)).Hot()
}

// Revoke gives up a near copy. If it was worth having, it appends a request for
// the next value to reply.
func (n *Node) Revoke(from *Link, v proto.Revoke, reply []byte) []byte {
	c, key := n.Cache(v.Key.Cache), v.Key.Name
	if c == nil {
		return reply
	}
	id, hash := slot.RangeOf(key), n.hash(key)
	r := n.prefetch(c, store.Near(id), key)
	r.mu.Lock()
	defer r.mu.Unlock()
	if count := r.holder.Invalidate(hash); r.giveUp(c, key, hash, v.WillPush) {
		return proto.Refill{Invalidations: uint64(count), Asked: from.Heard()}.Append(reply)
	}
	return reply
}

// revokeRanges gives up the near copies of whole ranges, in one cache or in all.
func (n *Node) revokeRanges(in *proto.Reader) {
	c := n.Cache(in.CacheID())
	for in.More() {
		r := n.Range(in.Range())
		r.mu.Lock()
		if c == nil {
			r.dropNearCopies()
		} else {
			r.holder.InvalidateAll()
			c.Store.Clear(r.near())
		}
		r.mu.Unlock()
	}
}

// BeginWrite gives up this node's lease on a key that it is about to write, so that
// the owner need not ask for it, and says so in m. A hot key is left for the owner to
// revoke, which gives its readers a moment more. If m.Released is set, EndWrite must follow.
func (n *Node) BeginWrite(c *Cache, id slot.Range, m *proto.Mutation) (a Asking) {
	m.Released, m.Refill = false, false
	admission := c.admission.Load()
	if admission == nil || m.Kind > proto.Swap || !m.Small() {
		return a
	}
	a = Asking{Read: proto.Read{Key: m.Key}, Range: id, hash: n.hash(m.Key)}
	if admission.Score(a.hash).Hot() {
		return a
	}
	r := &n.ranges[id]
	r.mu.Lock()
	defer r.mu.Unlock()
	a.invalidations = r.holder.BeginWrite(a.hash).AfterWrite()
	m.Released, m.Refill = true, r.giveUp(c, m.Key, a.hash, m.Pushable() && n.Prompt(m)) // only such a reply brings a lease
	return a
}

// EndWrite keeps the value that m stored, if its result brought a lease.
func (n *Node) EndWrite(c *Cache, to *Link, a *Asking, asked clock.Time, m *proto.Mutation, res proto.Result) {
	r := &n.ranges[a.Range]
	r.mu.Lock()
	r.holder.EndWrite(a.hash)
	r.mu.Unlock()
	if m.Refill && res.Status == proto.OK && res.Number != 0 {
		n.keep(c, to, a, &proto.Item{Value: m.Value, Version: uint64(res.Number), Left: m.TTL}, asked, 0)
	}
}
