// Package replication keeps the copies of one range in step. Every copy has a
// [Log]. The owner also has a [Leader], with a [Progress] for each follower, and a
// replica has a [Follower].
//
// They have no lock, clock or I/O: each method is an event, and the caller holds
// the range's lock. L is whatever stands for a link, and its zero value for none.
package replication

import (
	"cmp"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/replicate"
)

// Log is how far a copy has come, and what it remembers of the records so far.
// The zero value is the log of no copy.
type Log struct {
	// What every write changes comes first, to share a cache line with the range's lock.
	lastWrite clock.Time
	at        lineage.Position

	// timelineBegan must not be too late: a merge spares the base's writes if the
	// loser's all came before it.
	timelineBegan clock.Time
	preparedAt    clock.Time        // for the first recovery round since then, or zero
	dirty         replicate.Journal // keys changed since copies fell out of reach
	markedAt      clock.Time        // when the oldest mark in dirty was made, roughly
	Receipts      Receipts
	recent        *mutationIDs
	inherited     *mutationIDs // recent, as it was at the last failover
	token         uint64       // the last fencing token that was noted
	lone          bool
}

// NewLog returns the log of no copy. That of a lone node keeps no dirty keys,
// since it has nobody to merge with.
func NewLog(lone bool) Log { return Log{lone: lone} }

// Reset forgets the copy.
func (g *Log) Reset() { *g = NewLog(g.lone) }

// Position returns how far the copy has come.
func (g *Log) Position() lineage.Position { return g.at }

// Offset returns the offset of the last record, or zero before a snapshot has begun.
func (g *Log) Offset() replicate.Offset { return g.at.Offset }

// Token returns a number that no fencing token of the range has exceeded.
func (g *Log) Token() uint64 { return max(g.token, uint64(g.at.Offset)) }

// LastWrite returns when a caller last changed a key.
func (g *Log) LastWrite() clock.Time { return g.lastWrite }

// Found starts an empty copy.
func (g *Log) Found(h lineage.History, now clock.Time) {
	// The mark is for a copy with a past, which may yet turn up.
	g.Restore(&proto.Head{At: lineage.Position{History: h, Offset: h.Current().Start}, Marks: []replicate.Mark{{}}}, new(proto.Receipts), now)
}

// Head describes the copy, for the start of a snapshot.
func (g *Log) Head(now clock.Time) *proto.Head {
	return &proto.Head{At: g.at, Marks: g.dirty.Marks(), Idle: now.Sub(g.lastWrite), Age: now.Sub(g.timelineBegan), Token: g.token}
}

// Restore starts a copy from the head of a snapshot.
func (g *Log) Restore(h *proto.Head, receipts *proto.Receipts, now clock.Time) {
	g.Reset()
	g.Receipts.restore(receipts, now)
	g.at, g.lastWrite, g.timelineBegan = h.At, now-clock.Time(h.Idle), now-clock.Time(h.Age)
	g.token = h.Token
	for _, m := range h.Marks {
		g.mark(m, now)
	}
}

// Age returns how long ago the timeline began.
func (g *Log) Age(now clock.Time) time.Duration { return now.Sub(g.timelineBegan) }

// Describe returns what a recovery round compares, as far as the log knows it, and
// notes that a timeline may begin from now on.
func (g *Log) Describe(now clock.Time) lineage.Copy {
	g.preparedAt = cmp.Or(g.preparedAt, now)
	return lineage.Copy{Position: g.at, Idle: now.Sub(g.lastWrite), Age: now.Sub(g.timelineBegan)}
}

// Advance moves past a record whose changes have been applied.
func (g *Log) Advance(rec *proto.Record, now clock.Time) {
	g.at.Offset = rec.Offset
	switch rec.Kind {
	case proto.RecordWrite:
		g.at.Writes++
		g.lastWrite = now
		if g.dirty.Active() {
			for ch := range rec.Changes {
				g.dirty.Record(ch.Fingerprint())
			}
		}
		if rec.Tracked {
			g.Receipts.keep(receipt{proto.IDReceipt{ID: rec.ID, Receipt: rec.Receipt}, now})
		} else if rec.ID != 0 {
			g.recent = g.recent.with(rec.ID)
		}
	case proto.RecordNote:
		g.note(rec.Note, now)
	}
}

func (g *Log) note(n *proto.Note, now clock.Time) {
	g.token = max(g.token, n.Token)
	if n.Timeline != nil {
		// The note may arrive long after it was logged, but was logged after the prepare.
		g.at.History, g.timelineBegan, g.preparedAt = g.at.History.Extend(*n.Timeline), cmp.Or(g.preparedAt, g.timelineBegan), 0
	}
	if n.Mark != nil {
		g.mark(*n.Mark, now)
	}
	if written, ok := n.Written(); ok {
		g.at.Writes++
		g.lastWrite = now
		g.dirty.RecordAll(written)
	}
}

func (g *Log) mark(m replicate.Mark, now clock.Time) {
	if g.lone {
		return
	}
	if !g.dirty.Active() {
		g.markedAt = now
	}
	g.dirty.Mark(m.From, m.Changes)
}

// Fork returns the record that begins a new timeline at the copy's position.
// Unless the cause is a merge, the old owner may yet return, so the record also
// starts to note dirty keys.
func (g *Log) Fork(id uint64, cause lineage.Cause, epoch uint32, now clock.Time) proto.Record {
	g.preparedAt = now
	t := lineage.Timeline{ID: id, Cause: cause, Fork: g.at.Offset, Writes: g.at.Writes, Start: replicate.FirstOf(epoch)}
	n := &proto.Note{Timeline: &t}
	if cause != lineage.Merge {
		n.Mark = &replicate.Mark{From: g.at.Offset}
		g.recent, g.inherited = nil, g.recent // callers are about to resend what the old owner did not answer
	}
	return proto.Record{Kind: proto.RecordNote, Offset: max(t.Start, g.at.Offset+1), Note: n}
}

// Find says what became of a write's earlier attempts, none of which was sent before
// a time. Of one that is not tracked it knows only whether it is among the latest.
func (g *Log) Find(d *proto.Delivery, sent clock.Time) (proto.Receipt, Past) {
	rc, past := g.Receipts.find(d.ID, sent)
	switch {
	case d.Tracked:
		return rc, past
	case past == Applied || g.recent.has(d.ID) || g.inherited.has(d.ID):
		return rc, Applied
	}
	return rc, NotApplied
}

// DivergentKeys lists what this copy has changed since it left the base.
func (g *Log) DivergentKeys(d lineage.Divergence) replicate.Changes {
	changes, mark, ok := g.dirty.Since(d.Since)
	if d.Tail != 0 && (!ok || mark < d.Tail) {
		return replicate.Changes{}
	}
	changes.All = changes.All || !ok
	return changes
}

// DirtyKeys describes the record of dirty keys: about how many it holds, how
// many marks, and since when.
func (g *Log) DirtyKeys() (keys, marks int, since clock.Time) {
	return g.dirty.Size(), g.dirty.Depth(), g.markedAt
}

// ForgetOldestMark frees the dirty keys that only the oldest mark needed, and
// returns how many. A merge that needed that mark empties the range instead.
func (g *Log) ForgetOldestMark(now clock.Time) int {
	before := g.dirty.Size()
	g.dirty.ForgetOldest()
	g.markedAt = now
	return before - g.dirty.Size()
}

// mutationIDs remembers the latest mutations that came by wire 1, whose ids have no lanes.
type mutationIDs struct {
	ids  [32]uint64
	next uint8
}

func (q *mutationIDs) with(id uint64) *mutationIDs {
	if q == nil {
		q = new(mutationIDs)
	}
	q.ids[int(q.next)%len(q.ids)] = id
	q.next++
	return q
}

func (q *mutationIDs) has(id uint64) bool { return q != nil && slices.Contains(q.ids[:], id) }
