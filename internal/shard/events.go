package shard

import (
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
)

// This file turns what an owner does to the entries of watched caches into key events.
//
// Copies usually expire by themselves, each in its own time, so a transfer could
// have an expiry reported twice or never. In a watched cache the owner logs it
// instead, and replicas wait for that. So it does for a collection, since a change
// that has put its deadline off needs the rest of it, on a replica and on disk. And so it
// does in a mirrored cache, where an expiry may leave a tombstone.

// report tells the watchers, if there are any, that en has been removed.
func (r *Range) report(c *Cache, en *store.Entry, why proto.ItemKind, now clock.Time) {
	if !r.env.Outlet.watches(c.ID) || en.Attrs().Absent {
		return
	}
	if en.Gone(now) {
		why = proto.KeyExpired
	}
	r.emit(why, c.Key(en.Key()))
}

func (r *Range) emit(kind proto.ItemKind, key proto.Key) { r.emitAs(kind, key, "") }

func (r *Range) emitAs(kind proto.ItemKind, key proto.Key, event string) {
	r.env.Outlet.With(func(s *messaging.Source) {
		s.Emit(&proto.FeedItem{Kind: kind, Range: r.id, Key: key, Payload: event}, nil)
	})
}

// Watched reports whether any member watches keys of a cache.
func (n *Node) Watched(c *Cache) bool { return n.Outlet.watches(c.ID) }

// installOwn is install for an owner. The events come last, so that a watcher who
// reads a key finds the change.
func (r *Range) installOwn(edits []edit, rec *proto.Record, now clock.Time) {
	if r.env.Outlet.watched.Load() == nil {
		r.install(edits, rec.Offset)
		// A watcher who came meanwhile may have read what was there before.
		for i := 0; i < len(edits) && r.env.Outlet.watched.Load() != nil; i++ {
			if ed := &edits[i]; ed.Entry == nil && r.env.Outlet.watches(ed.cache.ID) {
				r.emitAs(proto.KeyDeleted, ed.Key, ed.event)
			} else {
				r.reportSet(ed, false)
			}
		}
		return
	}
	before := make([]*store.Entry, 0, 4)
	for i := range edits {
		before = append(before, edits[i].cache.Store.Get(r.data(), edits[i].Key.Name))
	}
	r.install(edits, rec.Offset)
	for i, old := range before {
		ed := &edits[i]
		if fresh(old, now) != nil && !ed.stores() && r.env.Outlet.watches(ed.cache.ID) {
			r.emitAs(proto.KeyDeleted, ed.Key, ed.event)
		} else if old != nil && (!ed.stores() || old.Gone(now)) {
			r.report(ed.cache, old, proto.KeyDeleted, now)
		}
		r.reportSet(ed, fresh(old, now) == nil)
	}
}

func (ed *edit) stores() bool { return ed.Entry != nil && !ed.Entry.Attrs().Absent }

func (r *Range) reportSet(ed *edit, created bool) {
	switch {
	case !ed.stores() || !r.env.Outlet.watches(ed.cache.ID):
	case ed.retimed:
		r.emitAs(proto.KeyRetimed, ed.Key, ed.event)
	case created:
		r.emitAs(proto.KeySet, ed.Key, proto.Created+ed.event)
	default:
		r.emitAs(proto.KeySet, ed.Key, ed.event)
	}
}

// logsExpiry reports whether it is for the owner to say that en has expired.
func (r *Range) logsExpiry(c *Cache, en *store.Entry) bool {
	return en.IsTree() || c.Mode == proto.Mirror || r.env.Outlet.watches(c.ID)
}

// overdue returns the time by which such entries expire on a follower that has not been told.
func (r *Range) overdue(now clock.Time) clock.Time { return now.Add(-2 * r.env.Config.FailAfter) }

// expire removes some of a part's expired entries, and reports whether there are more.
func (r *Range) expire(c *Cache, part store.Part, now clock.Time) (removed int, more bool) {
	switch {
	case part.IsNear() || !r.env.Outlet.watches(c.ID) && !c.collections.Load() && c.Mode != proto.Mirror:
		return c.Store.Expire(part, now, scanStep)
	case r.own.Role() != ownership.Owner:
		return c.Store.Expire(part, r.overdue(now), scanStep)
	case r.own.WritesPaused():
		return 0, false
	}
	return c.Store.ExpirePromptly(part, now, scanStep, func(en *store.Entry) { r.expired(c, en, now) })
}

// expired logs and reports the removal of an entry that was gone, if that is for this node to do.
func (r *Range) expired(c *Cache, en *store.Entry, now clock.Time) {
	if r.own.Role() == ownership.Owner && r.logsExpiry(c, en) {
		r.append(new(r.removal(c, en, now)), now)
		r.report(c, en, proto.KeyExpired, now)
	}
}

// reportExpired removes all that is gone from the watched caches, as a transferee's
// snapshot may have left it out. It takes the lock.
func (r *Range) reportExpired() {
	for _, c := range r.env.Caches() {
		for more := r.env.Outlet.watches(c.ID); more; {
			var removed int
			r.mu.Lock()
			removed, more = r.expire(c, r.data(), r.env.Clock.Now())
			r.mu.Unlock()
			c.Meter.Add(meter.Expiry, removed)
		}
	}
}

// beginTurn has this node speak for the range, after whoever left it the audience.
func (r *Range) beginTurn(after *proto.Audience, now clock.Time) {
	r.env.Outlet.With(func(s *messaging.Source) {
		if after == nil {
			s.Begin(r.id, r.log.Offset().Epoch())
		} else {
			s.Continue(r.id, after, now.Add(r.env.Config.FailAfter))
		}
	})
}

// LinkTo returns the link to a member, or nil if there is none that carries messages.
func (n *Node) LinkTo(id proto.MemberID) *Link {
	links := *n.links.Load()
	for i := len(links) - 1; i >= 0; i-- {
		if l := links[i]; l.Peer() == id && l.Speaks(proto.Wire2) && !l.Ended() {
			return l
		}
	}
	return nil
}
