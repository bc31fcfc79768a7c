package engine

import (
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/replicate"
)

// The backlogs of all ranges together may hold as much as the caches' budgets,
// within these bounds. Writers are slowed down long before.
const (
	softBacklog = 4 << 20
	minBacklog  = 16 << 20
	maxBacklog  = 128 << 20
)

// Every method in this file needs the caller to hold the span's mu.

// append adds a record to the owner's log, for the disk and the followers.
func (r *span) append(rec *record, now clock.Time) {
	rec.span, rec.at = r.id, now
	r.advance(rec, now)
	r.save(rec)
	if !slices.ContainsFunc(r.followers, (*follower).needsBacklog) && len(r.dismissed) == 0 {
		return
	}
	for ch := range rec.changes {
		if ch.entry == nil {
			ch.key = strings.Clone(ch.key)
		}
	}
	held, size := r.backlog.Bytes(), rec.size()
	r.backlog.Append(rec.offset, size, *rec)
	total := r.e.totals.backlog.Add(size)
	for _, fo := range r.followers {
		fo.enqueue()
	}
	// Only ranges with more than their share give way, and never for their
	// newest record alone, so one flood does not cost every range its replica.
	if total > r.e.totals.backlogLimit.Load() && held > (total-size)/slot.Ranges && rec.kind != kindNote {
		r.restartSlowest(now)
	}
}

// appendNote logs n at the next offset.
func (r *span) appendNote(n note, now clock.Time) {
	r.append(&record{kind: kindNote, offset: r.at.Offset + 1, note: &n}, now)
}

// advance moves the copy's position past a record whose changes it has applied.
func (r *span) advance(rec *record, now clock.Time) {
	r.at.Offset = rec.offset
	switch rec.kind {
	case kindWrite:
		r.at.Writes++
		r.lastWrite = now
		if r.journal.Active() {
			for ch := range rec.changes {
				r.journal.Record(replicate.FingerprintOf(uint64(ch.cache.id), ch.key))
			}
		}
		if rec.id != 0 {
			if r.recent == nil {
				r.recent = new(recentIDs)
			}
			r.recent.add(rec.id)
		}
	case kindNote:
		r.takeNote(rec.note, now)
	}
}

func (r *span) takeNote(n *note, now clock.Time) {
	if n.Line != nil {
		r.at.History = r.at.History.Extend(*n.Line)
		r.lineBegan = now
	}
	if n.Mark != nil {
		r.mark(*n.Mark, now)
	}
	if changed, ok := n.changes(); ok {
		r.at.Writes++
		r.lastWrite = now
		r.journal.RecordAll(changed)
	}
}

// changes returns the keys that the note counts as written, if any.
func (n *note) changes() (replicate.Changes, bool) {
	switch {
	case n.Changed != nil:
		return *n.Changed, true
	case n.Cut != nil:
		return replicate.Changes{Prefixes: []replicate.Prefix{n.Cut.Prefix}}, true
	}
	return replicate.Changes{}, false
}

func (r *span) mark(m replicate.Mark, now clock.Time) {
	if r.e.mesh.Load() == nil {
		return // a lone node has nobody to merge with
	}
	if !r.journal.Active() {
		r.markedAt = now
	}
	r.journal.Mark(m.From, m.Changes)
}

// backlogSince lists the changes after offset, which the backlog must cover.
func (r *span) backlogSince(offset replicate.Offset) (c replicate.Changes) {
	for rec := range r.backlog.After(offset) {
		if rec.kind == kindWrite {
			for ch := range rec.changes {
				c.Keys = append(c.Keys, replicate.FingerprintOf(uint64(ch.cache.id), ch.key))
			}
		} else if rec.note != nil {
			more, _ := rec.note.changes()
			c.Keys, c.Prefixes = append(c.Keys, more.Keys...), append(c.Prefixes, more.Prefixes...)
			c.All = c.All || more.All
		}
	}
	slices.Sort(c.Keys)
	c.Keys = slices.Compact(c.Keys)
	return c
}

// backlogCovers reports whether the backlog holds every record after offset.
func (r *span) backlogCovers(offset replicate.Offset) bool {
	r.trim() // append does not tell the backlog of the records that it leaves out
	return r.backlog.Covers(offset)
}

// trim lets go of the records that no follower needs.
func (r *span) trim() {
	floor := r.at.Offset
	for _, fo := range r.followers {
		if fo.needsBacklog() {
			floor = min(floor, fo.acked)
		}
	}
	for _, fo := range r.dismissed {
		floor = min(floor, fo.acked)
	}
	if freed := r.backlog.Trim(floor); freed != 0 {
		r.e.totals.backlog.Add(-freed)
	}
}

// restartSlowest frees the backlog by sending the follower that is furthest
// behind back to a snapshot.
func (r *span) restartSlowest(now clock.Time) {
	if len(r.dismissed) > 0 {
		r.loseDismissed(func(*follower) bool { return true }, now)
		return
	}
	var slowest *follower
	for _, fo := range r.followers {
		if fo.needsBacklog() && (slowest == nil || fo.acked < slowest.acked) {
			slowest = fo
		}
	}
	if slowest == nil {
		r.trim()
		return
	}
	r.lose(slowest, now)
	r.follow(slowest.id, slowest.link).outdated = slowest.counts() || slowest.outdated
	r.e.stir()
}

// head describes the copy, for the start of a snapshot.
func (r *span) head(now clock.Time) *record {
	h := head{At: r.at, Marks: r.journal.Marks(), Idle: now.Sub(r.lastWrite), Age: now.Sub(r.lineBegan)}
	return &record{kind: kindBegin, span: r.id, offset: r.at.Offset, note: &note{Head: &h}}
}
