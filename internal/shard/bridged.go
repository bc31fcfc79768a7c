package shard

import (
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
)

// This file has a range's Outbox decide what is logged. Caches that are not bridged never get here.

// amend has the outbox stamp a caller's edit, and write its memo. It may be done again
// at each attempt, but for a collection that it has changed already.
func (r *Range) amend(ed *edit, old *store.Entry, olderCopy bool, now clock.Time) proto.Status {
	c := ed.cache
	p := proto.Proposal{Key: ed.Key, Old: old, New: ed.Entry, Number: ed.added, Intent: ed.intent, Mode: c.Mode}
	if ed.retimed && ed.Entry != nil {
		p.Intent = proto.Retimed
	} else if ed.delta != nil {
		p.Intent = proto.Collected
	}
	if c.Mode == proto.Mirror {
		if p.Boxed, p.Plain = c.boxed(), olderCopy; ed.delta != nil && ed.delta.base != nil {
			p.Patches = ed.delta.patches
		}
	}
	out, st := r.env.outboxes[r.id].Amend(p, now)
	if st != proto.OK {
		return st
	}
	if out.Entry != nil {
		ed.Entry, ed.Key.Name = out.Entry, out.Entry.Key()
	}
	if ed.Memo, ed.amended = out.Memo, ed.delta != nil; out.Patch != "" {
		ed.delta.add(out.Patch)
	}
	return proto.OK
}

// removal returns the record of an entry's eviction or expiry.
func (r *Range) removal(c *Cache, en *store.Entry, now clock.Time) (rec proto.Record) {
	if rec.Kind, rec.First.Key = proto.RecordEvict, c.Key(en.Key()); c.Mode == proto.Mirror {
		rec.First.Memo = r.env.outboxes[r.id].Removed(en, now)
	}
	return rec
}

// Decider says what a change from another region does to a key whose entry is old or nil.
// It is called under the range's lock, perhaps more than once.
type Decider func(old *store.Entry, now clock.Time) proto.Outcome

// imported makes the edit of a change from another region. It returns Present if there is none.
func (r *Range) imported(ed *edit, old *store.Entry, out proto.Outcome, now clock.Time) proto.Status {
	if out.Keep {
		if out.Memo != "" {
			r.appendNote(proto.Note{Memo: proto.NoteMemo(ed.Key, out.Memo)}, now)
		}
		return proto.Present
	}
	if ed.Entry, ed.Memo, ed.retimed, ed.amended, ed.delta = out.Entry, out.Memo, out.Retimed, true, nil; out.Entry == nil {
		return proto.OK
	}
	if ed.Key.Name = out.Entry.Key(); out.Entry.IsTree() {
		ed.delta = newDelta(old)
		ed.delta.add(out.Patch)
	}
	return proto.OK
}
