package engine

import (
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// A batch is a flag byte, then records. The reply is a byte of statusOK, then the
// ranges whose records were not applied, each with a status.
const batchSync = 1 // the replica must save the batch before it replies

// A batch holds about maxLog bytes of log, and as much snapshot as the link
// carries in paceTime, so that the log never waits long behind a snapshot.
const (
	maxLog   = 1 << 20
	minPace  = 32 << 10
	maxPace  = 512 << 10
	paceTime = 20 * time.Millisecond
)

// shipment is a batch under construction. Records are picked within their
// range's turn, and encoded outside it.
type shipment struct {
	records []record
	bytes   int64
	parts   []part
	encoded []byte
}

// part is what a batch does for one follower.
type part struct {
	fo   *follower
	upTo replicate.Offset
	ends bool // it completes the copy
}

func (s *shipment) add(rec record, size int64) {
	s.records, s.bytes = append(s.records, rec), s.bytes+size
}

// addLog adds fo's unsent records until the batch holds limit bytes, and reports
// whether that was all of them. The caller holds the span's mu.
func (s *shipment) addLog(fo *follower, limit int64) bool {
	before := fo.sent
	for rec, size := range fo.r.backlog.After(fo.sent) {
		if s.bytes >= limit {
			break
		}
		s.add(rec, size)
		fo.sent = rec.offset
	}
	if fo.sent != before {
		s.parts = append(s.parts, part{fo: fo, upTo: fo.sent})
	}
	return fo.sent == fo.r.at.Offset
}

// ship sends one batch, and returns the followers that have log left over.
func (f *feed) ship(work []*follower) (rest []*follower, err error) {
	s := &f.batch
	var cutShort []*follower
	n := 0
	for ; n < len(work) && s.bytes < maxLog; n++ {
		fo := work[n]
		fo.r.mu.Lock()
		if fo.queued = !fo.retired && fo.stage >= stageCopying && !s.addLog(fo, maxLog); fo.queued {
			cutShort = append(cutShort, fo)
		}
		fo.r.mu.Unlock()
	}
	rest = append(slices.Delete(work, 0, n), cutShort...)

	limit := s.bytes + int64(f.pace)
	paced := len(f.copying) > 0 && f.quiet.Load() == 0 && s.bytes < 8*maxLog
	for paced && len(f.copying) > 0 && s.bytes < limit {
		if f.copyStep(f.copying[0], limit) {
			f.copying = slices.Delete(f.copying, 0, 1)
		}
	}
	if len(s.records) == 0 {
		return rest, nil
	}
	took, err := f.send()
	if paced && took < paceTime {
		f.pace = min(2*f.pace, maxPace)
	} else if paced && took > 2*paceTime {
		f.pace = max(f.pace/2, minPace)
	}
	return rest, err
}

// copyStep adds one turn's worth of fo's snapshot, and reports whether it is
// over. An entry is current when it is picked, and the log from the snapshot's
// start travels with it, so the copy comes out right whatever is written meanwhile.
func (f *feed) copyStep(fo *follower, limit int64) (over bool) {
	r, s := fo.r, &f.batch
	r.mu.Lock()
	defer r.mu.Unlock()
	if fo.retired {
		return true
	}
	if fo.stage == stageQueued {
		f.beginCopy(fo)
	}
	cur := fo.snapshot
	if len(cur.caches) == 0 {
		if s.addLog(fo, limit); fo.sent < cur.endAt {
			return false
		}
		s.add(record{kind: kindEnd, span: r.id, offset: fo.sent}, 16)
		s.parts = append(s.parts, part{fo: fo, upTo: fo.sent, ends: true})
		fo.sealed, fo.snapshot = true, nil
		return true
	}

	c := cur.caches[0]
	if len(cur.entries) == 0 {
		cur.cursor = c.store.Scan(r.data(), cur.cursor, scanStep, func(en *store.Entry) { cur.entries = append(cur.entries, en) })
		cur.scanned = cur.cursor == 0
	}
	n := 0
	for ; n < len(cur.entries) && s.bytes < limit; n++ {
		if en := cur.entries[n]; c.store.Get(r.data(), en.Key()) == en {
			rec := entryRecord(c, r.id, en)
			s.add(rec, rec.size())
		}
	}
	if cur.entries = slices.Delete(cur.entries, 0, n); cur.scanned && len(cur.entries) == 0 {
		cur.caches, cur.endAt = cur.caches[1:], r.at.Offset
	}
	return false
}

func (f *feed) beginCopy(fo *follower) {
	r := fo.r
	fo.stage, fo.sent, fo.acked, fo.snapshot = stageCopying, r.at.Offset, r.at.Offset, &snapshotCursor{}
	for _, c := range *r.e.caches.Load() {
		if c.store.Len(r.data()) > 0 {
			fo.snapshot.caches = append(fo.snapshot.caches, c)
		}
	}
	f.batch.add(*r.head(r.e.clock.Now()), 256+5*int64(r.journal.Size()))
	f.batch.parts = append(f.batch.parts, part{fo: fo, upTo: fo.sent})
	r.e.totals.fullSyncs.Add(1)
}

func entryRecord(c *Cache, r slot.Range, en *store.Entry) record {
	return record{kind: kindEntry, span: r, offset: replicate.Offset(en.Version()), first: change{cache: c, key: en.Key(), entry: en}}
}

// send sends the batch, and acts on the reply.
func (f *feed) send() (took time.Duration, err error) {
	e, s := f.l.e, &f.batch
	now := e.clock.Now()
	oldest := now
	out := append(slices.Grow(s.encoded[:0], int(s.bytes)), bit(e.syncsAlways(), batchSync))
	for i := range s.records {
		rec := &s.records[i]
		if out = e.appendRecord(out, rec, -int64(now)); rec.at != 0 {
			oldest = min(oldest, rec.at)
		}
	}
	clear(s.records)
	parts, copied := s.parts, len(f.copying) > 0
	*s = shipment{records: s.records[:0], parts: parts[:0]}
	if cap(out) <= 256<<10 {
		s.encoded = out
	}
	if cap(s.records) > 2048 {
		s.records = nil
	}

	f.oldest.Store(int64(oldest))
	defer f.oldest.Store(0)
	resp, err := f.l.Call(e.ctx, f.patience(), opRecords, nil, View(out))
	if err != nil {
		return 0, err
	}
	defer resp.Release()
	in := reader{rest: resp.Bytes()}
	if status(in.u8()) != statusOK {
		return 0, errMalformed
	}
	if copied {
		e.totals.copied.Add(uint64(len(out)))
	}
	acked := e.clock.Now()
	f.acknowledge(parts, &in, acked)
	return acked.Sub(now), nil
}

func (f *feed) acknowledge(parts []part, failures *reader, now clock.Time) {
	e := f.l.e
	changed := failures.more()
	for failures.more() {
		r, st := &e.spans[failures.rangeID()], status(failures.u8())
		r.mu.Lock()
		switch fo := r.follower(f.l.Member.ID); {
		case fo == nil || fo.link != f.l || fo.stage < stageCopying:
		case st == statusFull:
			r.refusals = append(r.refusals, refusal{by: fo.id, until: now.Add(5 * e.cfg.FailAfter)})
			r.remove(fo)
		default:
			r.reconnect(fo, f.l)
		}
		r.mu.Unlock()
	}
	for _, p := range parts {
		fo, r := p.fo, p.fo.r
		r.mu.Lock()
		if !fo.retired {
			if fo.acked = p.upTo; p.ends {
				fo.stage, fo.synced, changed = stageStreaming, true, true
			}
			r.trim()
			r.settleReceipts()
		}
		r.mu.Unlock()
	}
	clear(parts)
	e.totals.lastAck.Store(int64(now))
	if e.acked.fire(); changed || e.controlOnAck.Load() {
		e.stir()
	}
}
