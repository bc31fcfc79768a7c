package shard

import (
	"context"
	"math"
	"time"

	"github.com/shoalcache/shoal/internal/archive"
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/tree"
)

// This file stores the records of a restore, each as a write of its own.
//
// A collection of several chunks is built up under its key, as an entry that is Absent
// and so reads as a miss. It is charged, replicated, saved and moved as any other, and
// expires if its stream breaks off. Its LoadTime says which chunk came last.

const unfinishedLife = 5 * time.Minute

// restore is one request of OpLoad.
type restore struct {
	node     *Node
	from     *Link
	stream   uint64
	deadline clock.Time
}

type numbered struct {
	archive.Record
	index int
}

// ServeLoad answers OpLoad. A record whose deadline has passed gets Miss, and a chunk
// that finds nothing to add to gets Refused. One that gets Retry has held back the later
// records of its range.
func (n *Node) ServeLoad(ctx context.Context, from *Link, body []byte) (statuses []byte) {
	in := proto.NewReader(body)
	h := in.LoadHeader()
	s := restore{node: n, from: from, stream: h.Stream, deadline: n.Within(h.Allowed)}
	var ranges, slow []slot.Range
	var rec archive.Record
	var edits [1]edit
	waiting := map[slot.Range][]numbered{}
	for block := archive.Decode(in.Rest()); block.Left() > 0; {
		if block.Next(&rec) != nil {
			return nil
		}
		id, st := slot.RangeOf(rec.Key), latched
		if waiting[id] == nil {
			st = s.store(ctx, n.Range(id), &rec, edits[:], false)
		}
		if waits(st) || st == proto.Retry || st == proto.NoReplicas {
			if waiting[id], st = append(waiting[id], numbered{rec, len(statuses)}), proto.Retry; len(waiting[id]) == 1 {
				slow = append(slow, id)
			}
		}
		ranges, statuses = append(ranges, id), append(statuses, byte(st))
	}
	const sideBySide = 64
	n.Each(len(slow), sideBySide, func(i int) {
		var edits [1]edit
		for _, rec := range waiting[slow[i]] {
			st := s.storeWaiting(ctx, n.Range(slow[i]), &rec.Record, edits[:])
			if statuses[rec.index] = byte(st); st == proto.Retry || st == proto.NoReplicas {
				return
			}
		}
	})
	s.confirm(ctx, ranges, statuses)
	return statuses
}

// confirm waits for the replicas of the ranges that have been written to.
func (s *restore) confirm(ctx context.Context, ranges []slot.Range, statuses []byte) {
	acks, outcomes := map[slot.Range]ack{}, new([slot.Ranges]proto.Status)
	var written []slot.Range
	for i, id := range ranges {
		if r := s.node.Range(id); proto.Status(statuses[i]) == proto.OK && outcomes[id] == proto.Retry {
			outcomes[id] = proto.Unconfirmed
			r.asOwner(func() { acks[id], written = r.ackFor(0, true), append(written, id) })
		}
	}
	for _, id := range written {
		outcomes[id] = s.node.Range(id).confirm(ctx, s.deadline, proto.OK, acks[id])
	}
	for i, id := range ranges {
		if st := outcomes[id]; st != proto.Retry && st != proto.OK {
			statuses[i] = byte(st)
		}
	}
}

func (s *restore) storeWaiting(ctx context.Context, r *Range, rec *archive.Record, edits []edit) proto.Status {
	if !r.serves() || !r.latches.acquire(ctx, s.deadline, s.node.Scheduler, &r.mu, rec.Key) {
		return proto.Retry
	}
	defer r.unlatch(rec.Key)
	return s.store(ctx, r, rec, edits, true)
}

// store waits for a peer only if the caller has the key's latch.
func (s *restore) store(ctx context.Context, r *Range, rec *archive.Record, edits []edit, hasLatch bool) proto.Status {
	n := s.node
	c := n.Cache(proto.CacheIDOf(rec.Cache))
	if c == nil || !r.serves() || !r.throttleFor(ctx, s.deadline, heftOf(int64(len(rec.Value)))) {
		return proto.Retry
	}
	now := n.Clock.Now()
	if st := s.edit(c, r, rec, &edits[0], now); st == proto.Present {
		return proto.OK
	} else if st != proto.OK {
		return st
	}
	defer release(edits)
	for ; ; now = n.Clock.Now() {
		st, _ := r.withRoom(edits, true, now, func(now clock.Time) proto.Status {
			if !r.writable(now) || now >= s.deadline || abandoned(s.from) {
				return proto.Retry
			} else if !hasLatch && r.latches.held(rec.Key) {
				return latched
			}
			st := r.prepare(edits, now)
			if st == proto.OK {
				r.commit(edits, &proto.Delivery{}, nil, now)
			}
			return st
		})
		if waits(st) && hasLatch {
			edits[0].releaseRoom()
			if st = n.unblock(ctx, s.deadline, r, st, edits); st == proto.OK {
				continue
			}
		}
		if rec.Kind == kind.Missing {
			c.Count(proto.Remove, st)
		} else if !rec.More {
			c.Count(proto.Put, st)
		}
		return st
	}
}

// edit makes a record's edit. It returns Present for a chunk that has been stored before.
func (s *restore) edit(c *Cache, r *Range, rec *archive.Record, ed *edit, now clock.Time) proto.Status {
	*ed = removal(c, rec.Key)
	a := store.Attrs{Tags: rec.Tags}
	if rec.Deadline != 0 {
		const ms = int64(time.Millisecond)
		wall := int64(now) + r.env.wallShift.Load()
		if rec.Deadline <= wall/ms {
			return proto.Miss
		}
		// The middle of the millisecond, as in Tx.deadlineAt.
		a.Deadline = now.Add(time.Duration(min(rec.Deadline-wall/ms, math.MaxInt64/ms-1)*ms + ms/2 - wall%ms))
	}
	switch rec.Kind {
	case kind.Missing:
		return proto.OK
	case kind.Plain:
		if a.Deadline != 0 {
			a.Grace, a.LoadTime = rec.Grace, rec.LoadTime
		}
		if len(rec.Value) > hugeValue {
			c.evictFor(rec.Key, len(rec.Value), now)
		}
		ed.Entry = c.newEntry(rec.Key, rec.Value, a)
		ed.Key.Name = ed.Entry.Key()
		return proto.OK
	}

	first := time.Duration(s.stream>>34<<32 | 1<<62) // the stamp of chunk zero
	stamp := first + time.Duration(rec.Part)
	var base *store.Entry
	var root tree.Root
	if rec.Part > 0 {
		if _, ok := r.asOwner(func() { base = c.Store.Get(r.data(), rec.Key) }); !ok {
			return proto.Retry
		}
		switch {
		case base == nil || base.Kind() != rec.Kind:
			return proto.Refused
		case base.LoadTime() >= stamp && base.LoadTime()-first <= math.MaxUint32:
			return proto.Present
		case base.LoadTime() != stamp-1 || !base.Attrs().Absent:
			return proto.Refused
		}
		root = base.Root()
	}
	root, patch := rec.Extend(root)
	if root.Len() == 0 && !rec.More {
		return proto.OK
	}
	if rec.More || rec.Part > 0 {
		a.LoadTime = stamp
	}
	if rec.More {
		a.Absent, a.Deadline = true, now.Add(unfinishedLife)
	}
	ed.Entry, ed.delta = store.NewTree(rec.Key, rec.Kind, root, a), newDelta(base)
	ed.Key.Name = ed.Entry.Key()
	ed.delta.add(patch)
	return proto.OK
}
