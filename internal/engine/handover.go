package engine

import (
	"errors"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/wire"
	"github.com/shoalcache/shoal/replicate"
)

// handOverBatch is how many ranges stand still at once for one heir.
const handOverBatch = 128

type handOverRequest struct {
	fromCluster `msgpack:"-"`
	Ranges      []bequest
}

// bequest is one range, as its owner leaves it.
type bequest struct {
	Range     slot.Range
	Offset    replicate.Offset
	Followers []mesh.ID // those that stand at Offset, the old owner included
	Loads     []loadInProgress
}

type loadInProgress struct {
	Cache uint64
	Key   string
	Token uint64
}

type handOverReply struct{ Taken int }

// handOver gives ranges to an heir that is already in sync.
func (e *Engine) handOver(heir *link, spans []*span) {
	heir.feed.quiet.Add(1)
	failed := false
	for batch := range slices.Chunk(spans, handOverBatch) {
		failed = failed || !e.bequeath(heir, batch)
	}
	heir.feed.quiet.Add(-1)
	heir.feed.wake.send()
	if failed {
		e.await(e.ctx, e.within(e.tick()/8), nil)
	}
	for _, r := range spans {
		r.mu.Lock()
		r.moving = false
		r.mu.Unlock()
	}
	e.stir()
}

// bequeath moves one batch. Leases end and the followers catch up while calls go
// on; then writes stop for one round trip, and reads for another.
func (e *Engine) bequeath(heir *link, spans []*span) bool {
	resume, ok := e.suspendLeases(e.ctx, e.within(e.cfg.FailAfter), nil, spans)
	defer resume()
	if !ok || !e.flush(spans, e.within(e.cfg.Timeout)) {
		return false
	}
	tenures := make([]uint64, len(spans))
	for i, r := range spans {
		r.mu.Lock()
		tenures[i], r.frozen = r.tenure, r.role == roleOwner
		r.mu.Unlock()
	}
	e.flush(spans, e.within(e.lease))

	var request handOverRequest
	for i, r := range spans {
		r.mu.Lock()
		if b, ok := r.bequest(heir); ok && r.tenure == tenures[i] {
			request.Ranges = append(request.Ranges, b)
			r.mute = true
			r.refresh()
		}
		r.mu.Unlock()
	}
	reply, err := ask(e.ctx, e.within(2*e.cfg.FailAfter), heir, opHandOver, request, heir.serveHandOver)

	// What the heir took, its claim has already taken from this node. If there
	// is no telling, this node steps down, and the coordinator finds an owner.
	inDoubt := err != nil && !errors.Is(err, wire.ErrNotSent)
	e.mu.Lock()
	defer e.mu.Unlock()
	var n news
	for i, r := range spans {
		r.mu.Lock()
		if r.tenure == tenures[i] && r.role == roleOwner {
			if r.mute && inDoubt {
				r.become(roleReplica, heir)
			}
			r.thaw()
		}
		n.gather(r)
		r.mu.Unlock()
	}
	e.publish(&n)
	e.changed.fire()
	return reply.Taken == len(spans)
}

// thaw lets a range go on after a hand-over that did not happen. The caller holds mu.
func (r *span) thaw() {
	for _, removal := range r.untold {
		r.append(&record{kind: kindEvict, offset: r.at.Offset + 1, first: removal}, r.e.clock.Now())
	}
	r.frozen, r.mute, r.untold = false, false, nil
	r.refresh()
}

// flush waits until the followers of spans hold all that has been logged so far.
func (e *Engine) flush(spans []*span, deadline clock.Time) bool {
	receipts := make([]*receipt, len(spans))
	for i, r := range spans {
		r.mu.Lock()
		if receipts[i] = r.receiptFor(0, true); receipts[i] != nil {
			receipts[i].saved = 0
		}
		r.mu.Unlock()
	}
	ok := true
	for i, r := range spans {
		ok = r.confirm(e.ctx, deadline, statusOK, receipts[i]) == statusOK && ok
	}
	return ok
}

// bequest describes a frozen range, if it is ready to go. The caller holds mu.
func (r *span) bequest(heir *link) (bequest, bool) {
	b := bequest{Range: r.id, Offset: r.at.Offset, Followers: []mesh.ID{r.e.self.ID}}
	if fo := r.follower(heir.Member.ID); fo == nil || fo.link != heir || !r.serving() || !r.e.valid(r.e.clock.Now()) {
		return b, false
	}
	for _, fo := range r.followers {
		if !fo.inStep() || fo.acked != r.at.Offset {
			return b, false
		}
		b.Followers = append(b.Followers, fo.id)
	}
	room := 128 << 10 // any further loads are merely repeated
	for key, token := range r.loads.All() {
		if room -= len(key.key) + 64; room < 0 {
			break
		}
		b.Loads = append(b.Loads, loadInProgress{Cache: uint64(key.cache.id), Key: key.key, Token: token})
	}
	return b, true
}

func (l *link) serveHandOver(q handOverRequest) (a handOverReply) {
	e := l.e
	e.mu.Lock()
	defer e.mu.Unlock()
	now := e.clock.Now()
	if e.self.leaving || !e.valid(now) || l.ended() {
		return a
	}
	var n news
	for _, b := range q.Ranges {
		r := &e.spans[b.Range%slot.Ranges]
		r.mu.Lock()
		if r.role == roleReplica && r.leader == l && r.fence == 0 && r.at.Offset == b.Offset {
			r.become(roleOwner, nil)
			r.inherit(b.Followers)
			r.append(&record{kind: kindNote, offset: replicate.FirstOf(b.Offset.Epoch() + 1), note: &note{}}, now)
			for _, load := range b.Loads {
				if c := e.cache(cacheID(load.Cache)); c != nil {
					r.loads.Acquire(cacheKey{c, load.Key}, load.Token, now.Sub(0))
				}
			}
			n.gather(r)
			a.Taken++
		}
		r.mu.Unlock()
	}
	e.publish(&n)
	return a
}
