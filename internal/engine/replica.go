package engine

import (
	"bytes"
	"strings"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/wire"
	"github.com/shoalcache/shoal/replicate"
)

// followRequest is an owner's word to a peer on which ranges to hold.
type followRequest struct {
	fromCluster `msgpack:"-"`
	Drop        []slot.Range
	Follow      []following
}

type following struct {
	Range     slot.Range
	At        lineage.Position
	Resumable bool // the owner has kept its log since From
	From      replicate.Offset
}

type followReply struct{ Standings []standing }

// standing is where a peer stands on a range that it is asked to follow.
type standing struct {
	Accepted bool
	Parted   bool // it holds writes that the owner lacks
	Resume   bool // it needs only the log after Offset
	Offset   replicate.Offset
}

func (l *link) serveFollow(q followRequest) (a followReply) {
	e := l.e
	for _, id := range q.Drop {
		r := &e.spans[id%slot.Ranges]
		r.mu.Lock()
		if r.leader == l && r.fence == 0 {
			r.discard()
		} else if r.leader == l {
			r.leader = nil // it is for the coordinator to say, as it has counted on this copy
		}
		r.mu.Unlock()
	}
	for _, f := range q.Follow {
		r := &e.spans[f.Range%slot.Ranges]
		r.mu.Lock()
		a.Standings = append(a.Standings, r.attach(l, f))
		r.mu.Unlock()
	}
	e.stir()
	e.changed.fire()
	return a
}

// attach makes l the range's leader, unless that could cost writes which the
// owner lacks: an owner that came back empty overwrites nothing. The caller holds mu.
func (r *span) attach(l *link, f following) standing {
	switch {
	case r.role == roleOwner || r.fence != 0 || r.e.routes[r.id].Load() != l:
		return standing{}
	case r.role == roleReplica && !r.at.Within(f.At):
		r.leader = nil
		r.refresh()
		return standing{Parted: true}
	}
	resume := r.role == roleReplica && r.at.PrefixOf(f.At) && (r.at.Offset == f.At.Offset || f.Resumable && r.at.Offset >= f.From)
	if r.role != roleReplica || r.recovered && !resume {
		r.discard()
		r.become(roleCopying, l)
		r.fed = true
		return standing{Accepted: true}
	}
	// Until its snapshot begins, an old copy is better than none if the owner dies.
	r.become(roleReplica, l)
	r.fed, r.mute = true, !resume
	r.refresh()
	return standing{Accepted: true, Resume: resume, Offset: r.at.Offset}
}

// serveRecords applies a batch. A small one is applied by the link's reader.
func (l *link) serveRecords(body []byte, reply wire.Reply) {
	const small = 32 << 10
	if len(body) <= small && !l.e.diskCongested() {
		l.absorbBatch(body, reply)
		return
	}
	body = bytes.Clone(body)
	if !l.e.spawn(func() {
		if dir := l.e.disk.Load(); dir != nil {
			_ = dir.Throttle(l.e.ctx, l.e.within(l.e.cfg.Timeout)) // past that, the log fails and says so
		}
		l.absorbBatch(body, reply)
	}) {
		reply.Send(nil, "")
	}
}

func (l *link) absorbBatch(body []byte, reply wire.Reply) {
	e, in := l.e, reader{rest: body}
	sync := in.u8()&batchSync != 0
	now := e.clock.Now()
	out := []byte{byte(statusOK)}
	var failed [slot.Ranges]bool
	var window [16]record
	for in.more() {
		n, err := e.readAhead(&in, window[:], -int64(now))
		if err != nil {
			reply.Send(nil, "")
			return
		}
		for i := range window[:n] {
			rec := &window[i]
			if failed[rec.span] {
				continue
			}
			if st := e.spans[rec.span].absorb(l, rec, now); st != statusOK {
				failed[rec.span] = true
				out = append(appendUvarint(out, rec.span), byte(st))
			}
		}
	}
	if dir := e.disk.Load(); sync && dir != nil {
		// If this disk is failing the owner's still holds the writes.
		dir.After(dir.Last(), func(error) { reply.Send(out, "") })
		return
	}
	reply.Send(out, "")
}

// readAhead decodes several records of a batch, and starts to fetch what they
// will replace.
func (e *Engine) readAhead(in *reader, window []record, shift int64) (n int, err error) {
	for ; n < len(window) && in.more(); n++ {
		rec := &window[n]
		if e.readRecord(in, rec, shift) != nil || rec.kind >= kindDrop {
			return 0, errMalformed
		}
		if ch := &rec.first; ch.cache != nil {
			ch.cache.anticipate(rec.span, store.Data(rec.span), ch.key)
		}
	}
	for i := range window[:n] {
		if ch := &window[i].first; ch.cache != nil {
			ch.cache.store.PrefetchEntry(store.Data(window[i].span), ch.key, store.ToReplace)
		}
	}
	return n, nil
}

// absorb applies a record from the range's leader, or from disk if from is nil.
func (r *span) absorb(from *link, rec *record, now clock.Time) status {
	if rec.kind == kindNote {
		r.absorbRemovals(from, rec)
	}
	var one [1]edit
	edits := one[:0]
	for ch := range rec.changes {
		if ch.entry != nil && ch.entry.Gone(now) {
			ch.entry = nil
		}
		edits = append(edits, edit{change: *ch})
	}
	defer release(edits)
	for {
		r.mu.Lock()
		st := r.absorbTurn(from, rec, edits, now)
		r.mu.Unlock()
		if st != statusNeedsRoom {
			return st
		}
		if st, failed := r.makeRoom(edits); st != statusOK {
			if from != nil {
				r.mu.Lock()
				defer r.mu.Unlock()
				return r.overflow(from)
			}
			failed.entry = nil // the budget has shrunk since it was saved; an older value must not stay
		}
	}
}

// overflow gives up a copy that does not fit. The caller holds mu.
func (r *span) overflow(from *link) status {
	if r.leader == from {
		r.discard()
		r.e.stir()
	}
	return statusFull
}

// accepts reports whether rec is the next that this copy should apply. The disk
// replays its log over a snapshot that may be ahead of it. The caller holds mu.
func (r *span) accepts(from *link, rec *record) bool {
	switch {
	case from == nil:
		return r.role != roleNone || rec.kind == kindBegin
	case r.leader != from:
		return false
	case rec.kind == kindBegin:
		return r.fence == 0
	case rec.kind == kindEntry, rec.kind == kindEnd:
		return r.role == roleCopying && r.at.Offset != 0
	case rec.kind == kindNote:
		return r.at.Offset != 0 && rec.offset > r.at.Offset
	}
	return rec.offset == r.at.Offset+1
}

// absorbTurn is one turn of absorb. The caller holds mu.
func (r *span) absorbTurn(from *link, rec *record, edits []edit, now clock.Time) status {
	if !r.accepts(from, rec) {
		return statusRefused
	}
	for i := range edits {
		ed := &edits[i]
		if ed.entry == nil {
			continue
		}
		c := ed.cache
		old := c.store.Get(r.data(), ed.key)
		if need := minus(c.pinnedNeed(old, ed.entry), ed.promised); from != nil && need != (store.Room{}) {
			if !c.promises.take(c.store, need, from) {
				return r.overflow(from)
			}
			ed.promised = ed.promised.Plus(need)
		}
		if !ed.fits(old) {
			return statusNeedsRoom
		}
	}
	r.install(edits, rec.offset)
	switch rec.kind {
	case kindBegin:
		r.beginCopy(from, rec.note.Head, now)
	case kindEnd:
		r.role = roleReplica
		r.refresh()
	case kindDrop:
		r.discard()
	case kindWrite, kindEvict, kindNote:
		if rec.offset > r.at.Offset {
			r.advance(rec, now)
		}
	}
	r.save(rec)
	return statusOK
}

func (r *span) beginCopy(from *link, h *head, now clock.Time) {
	fed := r.fed
	r.discard()
	r.become(roleCopying, from)
	r.fed = fed
	r.at, r.lastWrite, r.lineBegan = h.At, now-clock.Time(h.Idle), now-clock.Time(h.Age)
	for _, m := range h.Marks {
		r.mark(m, now)
	}
}

// absorbRemovals removes what a merge or a DeletePrefix could not name, because
// the owner no longer held it. On disk, a snapshot may hold newer entries.
func (r *span) absorbRemovals(from *link, rec *record) {
	follows := func() bool { return r.role != roleOwner && r.leader == from }
	if n := rec.note; n.Changed != nil {
		r.removeChanged(&purge{Changes: *n.Changed, UpTo: n.UpTo}, follows, func(c *Cache, en *store.Entry) {
			if en.Version() < uint64(rec.offset) {
				c.store.Remove(r.data(), en.Key())
			}
		})
	}
	cut := rec.note.Cut
	if cut == nil {
		return
	}
	if c := r.e.cache(cacheID(cut.Prefix.Cache)); c != nil {
		r.sweep(c, follows,
			func(en *store.Entry) bool {
				return en.Version() < uint64(cut.Below) && strings.HasPrefix(en.Key(), cut.Prefix.Text)
			},
			func(en *store.Entry) bool { return c.store.Remove(r.data(), en.Key()) != nil },
		)
	}
}
