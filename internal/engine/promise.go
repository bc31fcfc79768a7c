package engine

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/store"
)

// An entry that may not be evicted is accepted only if its replicas have room
// for it. The owner therefore borrows: a replica promises room, and the owner
// spends that credit. A promise outlasts its credit by the time that a write
// may take to arrive.
const (
	creditTerm  = 500 * time.Millisecond
	promiseTerm = 2 * time.Second
	maxLoan     = 256 << 10 // bytes promised beyond what was asked for
	// Room promised ahead is kept from other writers, so it stays within this
	// fraction of the budget.
	aheadShare = 16
)

// promises accounts for one cache's room for entries that cannot be evicted.
type promises struct {
	mu      sync.Mutex
	total   store.Room
	loans   loans // made to owners; part of total
	credits loans // made by replicas
}

type loan struct {
	peer  *link
	room  store.Room
	until clock.Time
}

// loans is a list of loans, oldest first.
type loans []loan

// draw takes need out of the loans with peer, and returns what they fell short by.
func (ls *loans) draw(peer *link, need store.Room) store.Room {
	for i := 0; i < len(*ls) && need != (store.Room{}); i++ {
		if ln := &(*ls)[i]; ln.peer == peer {
			ln.room, need = minus(ln.room, need), minus(need, ln.room)
		}
	}
	*ls = slices.DeleteFunc(*ls, func(ln loan) bool { return ln.room == store.Room{} })
	return need
}

// cover reports whether the loans with peer add up to need.
func (ls loans) cover(peer *link, need store.Room) bool {
	for i := 0; i < len(ls) && need != (store.Room{}); i++ {
		if ls[i].peer == peer {
			need = minus(need, ls[i].room)
		}
	}
	return need == store.Room{}
}

// expire drops the loans that have lapsed, and returns what was left of them.
func (ls *loans) expire(now clock.Time) (left store.Room) {
	n := 0
	for ; n < len(*ls) && now > (*ls)[n].until; n++ {
		left = left.Plus((*ls)[n].room)
	}
	*ls = slices.Delete(*ls, 0, n)
	return left
}

func minus(a, b store.Room) store.Room {
	return store.Room{Bytes: max(a.Bytes-b.Bytes, 0), Entries: max(a.Entries-b.Entries, 0)}
}

// pinnedNeed returns how much of that room it takes to replace old with en.
func (c *Cache) pinnedNeed(old, en *store.Entry) store.Room {
	if c.e.mesh.Load() == nil || !c.store.Pinned(en) {
		return store.Room{}
	}
	if old != nil && !c.store.Pinned(old) {
		old = nil
	}
	return store.Need(old, en)
}

func limitOf(u store.Usage) store.Room {
	return store.Room{Bytes: u.MaxBytes, Entries: cmp.Or(u.MaxEntries, 1<<30)}
}

// free returns the room that is neither used nor promised. The caller holds mu.
func (p *promises) free(u store.Usage) store.Room {
	return minus(limitOf(u), p.total.Plus(store.Room{Bytes: u.PinnedBytes, Entries: u.PinnedEntries}))
}

// reclaim removes expired entries until need is free, and reports whether it is.
// The caller holds no span's mu.
func (p *promises) reclaim(s *store.Store, need store.Room) bool {
	for {
		p.mu.Lock()
		enough := p.free(s.Usage()).Covers(need)
		p.mu.Unlock()
		if enough || !s.Reap() {
			return enough
		}
	}
}

// take sets need aside, out of what was promised to from as far as that goes.
func (p *promises) take(s *store.Store, need store.Room, from *link) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	rest := need
	if from != nil {
		rest = p.loans.draw(from, need)
	}
	if !p.free(s.Usage()).Covers(rest) {
		p.total = minus(p.total, minus(need, rest))
		return false
	}
	p.total = p.total.Plus(rest)
	return true
}

func (p *promises) release(room store.Room) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.total = minus(p.total, room)
}

// lend promises need to an owner, and room for more writes like it while the
// cache is under half full, so that most writes need not ask.
func (p *promises) lend(s *store.Store, need store.Room, to *link, now clock.Time) (store.Room, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	u := s.Usage()
	free, limit := p.free(u), limitOf(u)
	if !free.Covers(need) {
		return store.Room{}, false
	}
	if spare := minus(free, need); spare.Bytes > limit.Bytes/2 && spare.Entries > limit.Entries/2 {
		// A quarter of what may still be promised leaves some for other owners.
		ahead := minus(store.Room{Bytes: limit.Bytes / aheadShare, Entries: limit.Entries / aheadShare}, p.total)
		more := min(ahead.Bytes/4, maxLoan) / max(need.Bytes, 1)
		if need.Entries > 0 {
			more = min(more, int64(ahead.Entries/4/need.Entries))
		}
		need = need.Plus(store.Room{Bytes: more * need.Bytes, Entries: int(more) * need.Entries})
	}
	p.total = p.total.Plus(need)
	p.loans = append(p.loans, loan{peer: to, room: need, until: now.Add(promiseTerm)})
	return need, true
}

// spend takes need from the credit with each of the followers that are in sync.
// If one has given too little it spends nothing, and returns that one.
func (p *promises) spend(followers []*follower, need store.Room, now clock.Time) (short *link) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.credits.expire(now)
	for _, fo := range followers {
		if fo.counts() && fo.link != nil && !p.credits.cover(fo.link, need) {
			return fo.link
		}
	}
	for _, fo := range followers {
		if fo.counts() {
			p.credits.draw(fo.link, need)
		}
	}
	return nil
}

// credit records a loan. Each lapses by itself: were a new one to prolong what
// is left of the last, the credit could outlast the promise.
func (p *promises) credit(from *link, room store.Room, now clock.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.credits = append(p.credits, loan{peer: from, room: room, until: now.Add(creditTerm)})
}

func (p *promises) expire(now clock.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.total = minus(p.total, p.loans.expire(now))
	p.credits.expire(now)
}

// promise secures room on every copy for an edit that cannot be evicted. The
// caller holds mu.
func (r *span) promise(ed *edit, old *store.Entry, now clock.Time) status {
	c := ed.cache
	need := minus(c.pinnedNeed(old, ed.entry), ed.promised)
	if need == (store.Room{}) {
		return statusOK
	}
	if !c.promises.take(c.store, need, nil) {
		if !c.store.MayReap(now) {
			return statusFull
		}
		ed.lender, ed.lacks = nil, need
		return statusNeedsCredit
	}
	if ed.lender = c.promises.spend(r.followers, need, now); ed.lender != nil {
		c.promises.release(need)
		ed.lacks = need
		return statusNeedsCredit
	}
	ed.promised = ed.promised.Plus(need)
	return statusOK
}

// borrow finds the room that an edit lacks: on a replica, or else among this
// node's expired entries.
func (e *Engine) borrow(ctx context.Context, deadline clock.Time, edits []edit) status {
	for i := range edits {
		ed := &edits[i]
		c, l, need := ed.cache, ed.lender, ed.lacks
		ed.lender, ed.lacks = nil, store.Room{}
		st := statusOK
		switch {
		case l != nil:
			if st = l.askCredit(ctx, deadline, c, need); st == statusFull {
				// Deletes that would make room may still be on their way.
				l.flush(ctx, min(deadline, e.within(creditTerm)))
				st = l.askCredit(ctx, deadline, c, need)
			}
		case need != store.Room{} && !c.promises.reclaim(c.store, need):
			st = statusFull
		}
		if st != statusOK {
			return st
		}
	}
	return statusOK
}

func (l *link) askCredit(ctx context.Context, deadline clock.Time, c *Cache, need store.Room) status {
	request := appendUvarint(appendVarint(appendU64(nil, uint64(c.id)), need.Bytes), need.Entries)
	resp, err := l.Call(ctx, deadline, opBorrow, request, "")
	if err != nil {
		return statusRetry
	}
	defer resp.Release()
	in := reader{rest: resp.Bytes()}
	if status(in.u8()) != statusOK {
		return statusFull
	}
	c.promises.credit(l, readRoom(&in), l.e.clock.Now())
	return statusOK
}

// flush waits until the peer has acknowledged what has been logged for it so far.
func (l *link) flush(ctx context.Context, deadline clock.Time) {
	var receipts []*receipt
	var spans []*span
	for i := range l.e.spans {
		r := &l.e.spans[i]
		r.mu.Lock()
		if fo := r.follower(l.Member.ID); fo != nil && fo.counts() && fo.acked < r.at.Offset {
			receipts, spans = append(receipts, r.receiptFor(0, true)), append(spans, r)
		}
		r.mu.Unlock()
	}
	for i, r := range spans {
		r.confirm(ctx, deadline, statusOK, receipts[i])
	}
}

func (l *link) serveBorrow(in *reader) []byte {
	c, need := l.e.cache(cacheID(in.u64())), readRoom(in)
	if c == nil || in.bad || !c.promises.reclaim(c.store, need) {
		return []byte{byte(statusFull)}
	}
	room, ok := c.promises.lend(c.store, need, l, l.e.clock.Now())
	if !ok {
		return []byte{byte(statusFull)}
	}
	return appendUvarint(appendVarint([]byte{byte(statusOK)}, room.Bytes), room.Entries)
}

func readRoom(in *reader) store.Room {
	return store.Room{Bytes: max(in.varint(), 0), Entries: in.upTo(1 << 30)}
}
