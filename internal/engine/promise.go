package engine

import (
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
)

// promises accounts for one cache's room for entries that cannot be evicted.
type promises struct {
	mu      sync.Mutex
	total   store.Room
	loans   []loan         // made to owners, oldest first; part of total
	credits map[*link]loan // made by replicas
}

type loan struct {
	to    *link
	room  store.Room
	until clock.Time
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

// free returns the room that is neither used nor promised. The caller holds mu.
func (p *promises) free(u store.Usage) store.Room {
	limit := store.Room{Bytes: u.MaxBytes, Entries: u.MaxEntries}
	if u.MaxEntries == 0 {
		limit.Entries = 1 << 30
	}
	return minus(limit, p.total.Plus(store.Room{Bytes: u.PinnedBytes, Entries: u.PinnedEntries}))
}

// take sets need aside, out of what was promised to from as far as that goes.
func (p *promises) take(s *store.Store, need store.Room, from *link) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	rest := need
	for i := 0; from != nil && i < len(p.loans) && rest != (store.Room{}); i++ {
		if ln := &p.loans[i]; ln.to == from {
			ln.room, rest = minus(ln.room, rest), minus(rest, ln.room)
		}
	}
	p.loans = slices.DeleteFunc(p.loans, func(ln loan) bool { return ln.room == store.Room{} })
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

// lend promises need to an owner, and a little more while the cache is under
// half full, so that most writes need not ask.
func (p *promises) lend(s *store.Store, need store.Room, to *link, now clock.Time) (store.Room, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	u := s.Usage()
	free := p.free(u)
	if !free.Covers(need) {
		return store.Room{}, false
	}
	if spare := minus(free, need); spare.Bytes > u.MaxBytes/2 && spare.Entries > u.MaxEntries/2 {
		need = need.Plus(store.Room{Bytes: min(spare.Bytes/32, maxLoan), Entries: min(spare.Entries/32, maxLoan/64)})
	}
	p.total = p.total.Plus(need)
	p.loans = append(p.loans, loan{to: to, room: need, until: now.Add(promiseTerm)})
	return need, true
}

// spend takes need from the credit with each of the followers that are in sync.
// If one has given too little it spends nothing, and returns that one.
func (p *promises) spend(followers []*follower, need store.Room, now clock.Time) (short *link) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, fo := range followers {
		if credit := p.credits[fo.link]; fo.counts() && fo.link != nil && (now > credit.until || !credit.room.Covers(need)) {
			return fo.link
		}
	}
	for _, fo := range followers {
		if credit, ok := p.credits[fo.link]; ok && fo.counts() {
			credit.room = minus(credit.room, need)
			p.credits[fo.link] = credit
		}
	}
	return nil
}

func (p *promises) credit(from *link, room store.Room, now clock.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if old := p.credits[from]; now <= old.until {
		room = room.Plus(old.room)
	}
	if p.credits == nil {
		p.credits = map[*link]loan{}
	}
	p.credits[from] = loan{room: room, until: now.Add(creditTerm)}
}

func (p *promises) expire(now clock.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.loans) > 0 && now > p.loans[0].until {
		p.total = minus(p.total, p.loans[0].room)
		p.loans = slices.Delete(p.loans, 0, 1)
	}
	for l, credit := range p.credits {
		if now > credit.until {
			delete(p.credits, l)
		}
	}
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
		return statusFull
	}
	if ed.lender = c.promises.spend(r.followers, need, now); ed.lender != nil {
		c.promises.release(need)
		ed.lacks = need
		return statusNeedsCredit
	}
	ed.promised = ed.promised.Plus(need)
	return statusOK
}

// borrow asks a replica for the credit that an edit lacks.
func (e *Engine) borrow(ctx context.Context, deadline clock.Time, edits []edit) status {
	for i := range edits {
		ed := &edits[i]
		l, need := ed.lender, ed.lacks
		if l == nil {
			continue
		}
		ed.lender, ed.lacks = nil, store.Room{}
		request := appendUvarint(appendVarint(appendU64(nil, uint64(ed.cache.id)), need.Bytes), need.Entries)
		resp, err := l.Call(ctx, deadline, opBorrow, request, "")
		if err != nil {
			return statusRetry
		}
		in := reader{rest: resp.Bytes()}
		st, room := status(in.u8()), readRoom(&in)
		resp.Release()
		if st != statusOK {
			return statusFull
		}
		ed.cache.promises.credit(l, room, e.clock.Now())
	}
	return statusOK
}

func (l *link) serveBorrow(in *reader) []byte {
	c, need := l.e.cache(cacheID(in.u64())), readRoom(in)
	if c == nil || in.bad {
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
