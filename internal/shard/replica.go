package shard

import (
	"strings"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// This file applies records, from a range's leader or from the disk.

// ServeFollow answers OpFollow.
func (n *Node) ServeFollow(owner *Link, q proto.FollowRequest) (a proto.FollowReply) {
	for r := range n.Select(q.Drop) {
		r.mu.Lock()
		if r.follower.Leader() == owner && !r.own.Fenced() {
			r.discard()
		} else if r.follower.Leader() == owner {
			r.follower.Detach() // a recovery round has counted on this copy, so it is for that to say
		}
		r.mu.Unlock()
	}
	for _, f := range q.Follow {
		r := n.Range(f.Range)
		r.mu.Lock()
		a.Standings = append(a.Standings, r.follow(owner, f))
		r.mu.Unlock()
	}
	n.Wake()
	n.Rerouted.Fire()
	return a
}

func (r *Range) follow(owner *Link, q proto.Follow) proto.Standing {
	if r.own.Role() == ownership.Owner || r.own.Fenced() || r.env.Route(r.id) != owner {
		return proto.Standing{}
	}
	defer r.publish()
	s, keep := replication.Answer(&r.own, r.log.Position(), q)
	switch {
	case !s.Accepted:
		r.follower.Detach()
		return s
	case keep:
		r.become(ownership.Replica, owner)
	default:
		r.discard()
		r.become(ownership.Copying, owner)
	}
	r.follower.Attach(!s.Resume)
	return s
}

// ServeRecords applies a batch. With sync, the reply must wait until the disk holds it.
func (n *Node) ServeRecords(owner *Link, body []byte) (reply []byte, sync bool) {
	in, now := proto.NewReader(body), n.Clock.Now()
	reply, sync = []byte{byte(proto.OK)}, in.BatchHeader()
	var rejected [slot.Ranges]bool
	var window [16]proto.Record
	for in.More() {
		records, err := n.readAhead(&in, window[:], -int64(now))
		if err != nil {
			return nil, false
		}
		for i := range records {
			rec := &records[i]
			if rejected[rec.Range] {
				continue
			}
			if st := n.ranges[rec.Range].applyRecord(owner, rec, now); st != proto.OK {
				rejected[rec.Range], reply = true, proto.Rejection{Range: rec.Range, Status: st}.Append(reply)
			}
		}
	}
	return reply, sync
}

// readAhead decodes several records of a batch, and starts to fetch what they will replace.
func (n *Node) readAhead(in *proto.Reader, window []proto.Record, shift int64) ([]proto.Record, error) {
	i := 0
	for ; i < len(window) && in.More(); i++ {
		rec := &window[i]
		if n.records.Read(in, rec, shift) != nil || rec.Kind >= proto.RecordDrop {
			return nil, proto.ErrMalformed
		}
		if c := n.Cache(rec.First.Key.Cache); c != nil {
			n.prefetch(c, store.Data(rec.Range), rec.First.Key.Name)
		}
	}
	for j := range window[:i] {
		if key := window[j].First.Key; key.Cache != 0 {
			n.Cache(key.Cache).Store.PrefetchEntry(store.Data(window[j].Range), key.Name, store.ToReplace)
		}
	}
	return window[:i], nil
}

// applyRecord applies a record from the range's leader, or from disk if from is
// nil. It takes the lock.
func (r *Range) applyRecord(from *Link, rec *proto.Record, now clock.Time) proto.Status {
	if rec.Kind == proto.RecordNote {
		r.applyRemovals(from, rec)
	}
	var one [1]edit
	edits := one[:0]
	for ch := range rec.Changes {
		if ch.Entry != nil && ch.Entry.Gone(now) {
			ch.Entry = nil
		}
		edits = append(edits, edit{Change: *ch, cache: r.env.Cache(ch.Key.Cache)})
	}
	defer release(edits)
	for {
		st, unfit := r.withRoom(edits, now, func(now clock.Time) proto.Status { return r.installRecord(from, rec, edits, now) })
		switch {
		case unfit < 0:
			return st
		case from != nil:
			r.mu.Lock()
			defer r.mu.Unlock()
			return r.overflow(from)
		}
		edits[unfit].Entry = nil // the budget has shrunk since it was saved; an older value must not stay
	}
}

// overflow gives up a copy that does not fit.
func (r *Range) overflow(from *Link) proto.Status {
	if r.follower.Leader() == from {
		r.discard()
		r.env.Wake()
	}
	return proto.Full
}

func (r *Range) installRecord(from *Link, rec *proto.Record, edits []edit, now clock.Time) proto.Status {
	// The disk replays its log over a snapshot that may be ahead of it, so it has no order to check.
	if from == nil && r.own.Role() == ownership.None && rec.Kind != proto.RecordBegin || from != nil && !r.follower.Accepts(from, rec, &r.own, &r.log) {
		return proto.Refused
	}
	for i := range edits {
		if ed := &edits[i]; ed.Entry != nil {
			old := ed.cache.Store.Get(r.data(), ed.Key.Name)
			if from != nil && !r.redeem(ed, old, from) {
				return r.overflow(from)
			}
			if !ed.fits(old) {
				return needsRoom
			}
		}
	}
	r.install(edits, rec.Offset)
	switch rec.Kind {
	case proto.RecordBegin:
		follower := r.follower
		r.discard()
		r.become(ownership.Copying, from)
		r.follower = follower
		r.follower.BeginSnapshot()
		r.log.Restore(rec.Note.Head, now)
	case proto.RecordEnd:
		r.own.EndSnapshot()
		r.publish()
	case proto.RecordDrop:
		r.discard()
	case proto.RecordWrite, proto.RecordEvict, proto.RecordNote:
		if rec.Offset > r.log.Offset() {
			r.log.Advance(rec, now)
		}
	}
	r.env.save(rec)
	return proto.OK
}

// applyRemovals removes what a merge or a DeletePrefix could not name, because the
// owner no longer held it. On disk, a snapshot may hold newer entries. It takes the lock.
func (r *Range) applyRemovals(from *Link, rec *proto.Record) {
	follows := func() bool { return r.own.Role() != ownership.Owner && r.follower.Leader() == from }
	if n := rec.Note; n.Purged != nil {
		r.sweepChanged(&proto.Purge{Changes: *n.Purged, UpTo: n.UpTo}, follows, func(c *Cache, en *store.Entry) {
			if en.Version() < uint64(rec.Offset) {
				c.Store.Remove(r.data(), en.Key())
			}
		})
	}
	del := rec.Note.Prefix
	if del == nil {
		return
	}
	if c := r.env.Cache(proto.CacheID(del.Prefix.Cache)); c != nil {
		r.sweep(c, follows,
			func(en *store.Entry) bool {
				return en.Version() < uint64(del.Below) && strings.HasPrefix(en.Key(), del.Prefix.Text)
			},
			func(en *store.Entry) { c.Store.Remove(r.data(), en.Key()) },
		)
	}
}
