package shard

import (
	"cmp"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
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
	if r.own.Role() == ownership.Owner || r.own.Fenced() || r.own.Swapping() || r.env.Route(r.id) != owner {
		return proto.Standing{}
	}
	defer r.publish()
	s, keep := replication.Answer(&r.own, r.log.Position(), q)
	s.Resume = s.Resume && !r.unresumable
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
	r.probedAt = r.env.Clock.Now()
	return s
}

// Batch is a request of OpRecords on its way into the store.
type Batch struct {
	// Reply is complete once Apply has returned nothing.
	Reply []byte
	// Sync says that the reply must wait until the disk holds the batch.
	Sync bool

	node     *Node
	owner    *Link
	arrived  clock.Time
	rejected [slot.Ranges / 64]uint64
}

// NewBatch reads the start of a batch, and returns its records too.
func (n *Node) NewBatch(owner *Link, body []byte) (b Batch, records []byte) {
	in := proto.NewReader(body)
	b = Batch{Reply: []byte{byte(proto.OK)}, Sync: in.BatchHeader(), node: n, owner: owner, arrived: n.Clock.Now()}
	return b, in.Rest()
}

// Apply applies records. On a link's reader it stops at the first that must wait for
// room or whose work grows with its range, and returns the rest, for a task that may take long.
func (b *Batch) Apply(records []byte, onReader bool) (rest []byte) {
	var w window
	for len(records) > 0 {
		read, rest, err := b.readAhead(records, &w, onReader)
		if err != nil {
			b.Reply = nil
			return nil
		}
		if records = rest; len(read) == 0 {
			return rest
		}
		for i := range read {
			rec := &read[i]
			rejected, bit := &b.rejected[rec.Range/64], uint64(1)<<(rec.Range%64)
			if *rejected&bit != 0 {
				continue
			}
			if st := b.node.ranges[rec.Range].receive(b.owner, rec, !onReader, b.arrived); st == needsRoom {
				return w.from[i]
			} else if st != proto.OK {
				*rejected, b.Reply = *rejected|bit, proto.Rejection{Range: rec.Range, Status: st}.Append(b.Reply)
			}
		}
	}
	return nil
}

// window is the records that have been read ahead, each with the batch from its start.
type window struct {
	records [16]proto.Record
	from    [16][]byte
}

// readAhead decodes several records, and starts to fetch what they will replace.
func (b *Batch) readAhead(records []byte, w *window, onReader bool) (_ []proto.Record, rest []byte, _ error) {
	n, window, i := b.node, w.records[:], 0
	for ; i < len(window) && len(records) > 0; i++ {
		in, rec := proto.NewReader(records), &window[i]
		if n.records.Read(&in, rec, -int64(b.arrived)) != nil || rec.Kind >= proto.RecordDrop {
			return nil, nil, proto.ErrMalformed
		}
		if onReader && (rec.Kind == proto.RecordEnd || rec.Note != nil && (rec.Note.Purged != nil || rec.Note.Prefix != nil)) {
			break
		}
		w.from[i], records = records, in.Rest()
		if c := n.Cache(rec.First.Key.Cache); c != nil {
			n.prefetch(c, store.Data(rec.Range), rec.First.Key.Name)
		}
	}
	for j := range window[:i] {
		if key := window[j].First.Key; key.Cache != 0 {
			n.Cache(key.Cache).Store.PrefetchEntry(store.Data(window[j].Range), key.Name, store.ToReplace)
		}
	}
	return window[:i], records, nil
}

// receive applies a record from the range's leader, or stages it. It takes the lock.
func (r *Range) receive(from *Link, rec *proto.Record, patient bool, now clock.Time) proto.Status {
	r.mu.Lock()
	if !patient && r.follower.Staging() { // any record may be the one that has the stage applied
		r.mu.Unlock()
		return needsRoom
	}
	staged, due := r.follower.Stage(from, rec, &r.own, r.env.Totals.stageLimit.Load())
	if due != nil {
		r.own.SetSwapping(true)
	}
	if r.mu.Unlock(); !staged {
		return r.applyRecord(from, rec, patient, now)
	}
	if due == nil {
		return proto.OK
	}
	st, records := proto.OK, due.Records()
	for i := 0; i < len(records) && st == proto.OK; i++ {
		st = r.applyRecord(from, &records[i], true, now)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.own.SetSwapping(false)
	return st
}

// applyRecord applies a record from the range's leader, or from disk if from is
// nil. It takes the lock.
func (r *Range) applyRecord(from *Link, rec *proto.Record, patient bool, now clock.Time) proto.Status {
	if rec.Kind == proto.RecordNote {
		r.applyRemovals(from, rec)
	}
	var one [1]edit
	edits := one[:0]
	for ch := range rec.Changes {
		ed := edit{Change: *ch, cache: r.env.Cache(ch.Key.Cache)}
		if ch.Entry != nil && ch.Entry.IsTree() {
			old := ed.cache.Store.Get(r.data(), ch.Key.Name)
			if ed.Entry = patched(old, ch.Entry, rec.Offset); old != nil && old.Same(ed.Entry) {
				continue
			}
			if ed.Entry == nil {
				ed.baseless = ch.Entry
			}
		} else if ch.Entry != nil && ch.Entry.Gone(now) && !r.env.Outlet.watches(ch.Key.Cache) {
			ch.Entry, ed.Entry = nil, nil
		}
		edits = append(edits, ed)
	}
	defer release(edits)
	for {
		st, unfit := r.withRoom(edits, patient, now, func(now clock.Time) proto.Status { return r.installRecord(from, rec, edits, now) })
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
	version := rec.Offset
	for i := range edits {
		if ed := &edits[i]; ed.baseless != nil && from != nil && !r.mayLack(ed) {
			r.unresumable = true
			return proto.Refused
		}
		if ed := &edits[i]; ed.Entry != nil {
			old := ed.cache.Store.Get(r.data(), ed.Key.Name)
			if rec.Kind == proto.RecordEvict && old != nil { // a renewal
				version = min(version, replicate.Offset(old.Version()))
			}
			if from != nil && !r.redeem(ed, old, from) {
				return r.overflow(from)
			}
			if !ed.fits(old) {
				return needsRoom
			}
		}
	}
	r.install(edits, version)
	for i := 0; i < len(edits) && len(r.unlogged) > 0; i++ {
		if edits[i].baseless == nil {
			delete(r.unlogged, edits[i].Key)
		}
	}
	switch rec.Kind {
	case proto.RecordBegin:
		follower := r.follower
		r.discard()
		r.become(ownership.Copying, from)
		r.follower = follower
		r.follower.BeginSnapshot()
		head := *rec.Note.Head
		if from != nil { // it was written at some time since the probe, and the timeline must not seem younger than it is
			head.Age += max(now.Sub(r.probedAt), 0)
		}
		if r.log.Restore(&head, rec.Receipts, now); r.env.outboxes != nil {
			r.env.outboxes[r.id].Restore(head.Outbox, from == nil, r.log.Offset(), now)
		}
	case proto.RecordEnd:
		r.own.EndSnapshot()
		r.publish()
	case proto.RecordDrop:
		r.discard()
	case proto.RecordWrite, proto.RecordEvict, proto.RecordNote:
		if rec.Offset > r.log.Offset() {
			r.advance(rec, now)
		}
	}
	r.env.save(rec)
	return proto.OK
}

// mayLack reports whether the copy can go on without the collection that ed changes:
// its snapshot has yet to bring it, or it was evicted here and its owner will follow suit.
func (r *Range) mayLack(ed *edit) bool {
	if _, evicted := r.unlogged[ed.Key]; evicted {
		return !ed.cache.Store.Pinned(ed.baseless)
	}
	return !r.own.Complete()
}

// applyRemovals removes what a merge, a DeletePrefix or a DeleteTag could not name, because the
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
	if c := r.env.Cache(cmp.Or(del.Tagged, proto.CacheID(del.Prefix.Cache))); c != nil && (from == nil || del.Tagged != 0 || !r.holdsOnly(c, del.Left-1)) {
		r.sweepSelection(selectionOf(c, del), follows, func(en *store.Entry) {
			if en.Version() < uint64(del.Below) {
				c.Store.Remove(r.data(), en.Key())
			}
		})
	}
}

// holdsOnly reports whether the copy is large, and has no entry of a cache besides the
// given number that its owner has. A sweep of it would hold up the leader's link for
// nothing. It takes the lock.
func (r *Range) holdsOnly(c *Cache, entries int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return entries > 16*scanStep && c.Store.Len(r.data()) == entries && len(r.unlogged) == 0 && r.own.Complete()
}
