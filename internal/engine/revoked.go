package engine

import (
	"strings"
	"sync"

	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/wire"
)

// This file is how a holder gives up its near copies. A revocation is a cache's id
// and a key, and then a byte if a new value is on its way.

// maxLate bounds the revocations that one link puts off.
const maxLate = 64

// lateRevocations are those of hot keys. The answer cannot leave before the link's
// next write, so until then callers may as well go on reading the copy.
type lateRevocations struct {
	mu      sync.Mutex // held while they are carried out
	pending []revocation
}

type revocation struct {
	cacheKey
	replaced bool // a new value is on its way
	reply    wire.Reply
}

func (l *link) readRevocation(in *reader) (v revocation, ok bool) {
	v.cacheKey = cacheKey{l.e.cache(cacheID(in.u64())), in.key()}
	v.replaced = in.more()
	return v, v.cache != nil && !in.bad
}

// serveRevoke handles an owner's demand for one key.
func (l *link) serveRevoke(in *reader, reply wire.Reply) {
	v, ok := l.readRevocation(in)
	if v.reply = reply; !ok {
		reply.Send(nil, "")
	} else if !v.replaced || !v.cache.hot(v.key) || !l.putOff(v) {
		l.carryOut(v)
	}
}

// heedRevoke handles a demand that needs no answer.
func (l *link) heedRevoke(in *reader) {
	if v, ok := l.readRevocation(in); ok {
		r := l.e.spanOf(v.key)
		r.mu.Lock()
		defer r.mu.Unlock()
		r.dropNear(v.cacheKey, false, 0)
	}
}

func (l *link) putOff(v revocation) bool {
	l.late.mu.Lock()
	defer l.late.mu.Unlock()
	if len(l.late.pending) == maxLate {
		return false
	}
	v.key = strings.Clone(v.key)
	if l.late.pending = append(l.late.pending, v); len(l.late.pending) == 1 {
		l.BeforeWrite(l.CatchUp)
	}
	return true
}

// CatchUp carries out the revocations that were put off. It also runs before a
// heartbeat renews the leases.
func (l *link) CatchUp() {
	l.late.mu.Lock()
	defer l.late.mu.Unlock()
	for _, v := range l.late.pending {
		l.carryOut(v)
	}
	clear(l.late.pending)
	l.late.pending = l.late.pending[:0]
}

// carryOut gives up the copy, and answers with an order if it was worth having.
func (l *link) carryOut(v revocation) {
	id := slot.RangeOf(v.key)
	r := v.cache.anticipate(id, store.Near(id), v.key)
	var buf [16]byte
	out := buf[:0]
	r.mu.Lock()
	if voids, wanted := r.dropNear(v.cacheKey, v.replaced, 0); wanted {
		out = order{voids: voids, asked: l.Heard()}.append(out)
	}
	r.mu.Unlock()
	v.reply.Send(out, "")
}

// dropNear gives up the near copy of one key, and counts it as [void] does. If its
// value is being replaced and the next is wanted too, it leaves the entry in its
// place, doomed. The caller holds mu.
func (r *span) dropNear(k cacheKey, replaced bool, writing int32) (voids voidCount, wanted bool) {
	c, key := k.cache, k.key
	voids = void(r.e.voidsOf(r.id, key), writing)
	old := c.store.Get(store.Near(r.id), key)
	if old == nil {
		return voids, false
	}
	if m := marks(old.Marks()); m&doomed == 0 && c.rating(key).revoked(m.reads()) >= leaseScore && replaced {
		old.SetMarks(uint16(doomed))
		return voids, true
	}
	c.store.Remove(store.Near(r.id), key)
	return voids, false
}

// dropAllNear gives up the range's near copies in every cache. The caller holds mu.
func (r *span) dropAllNear() {
	r.voidAll()
	if r.near.any {
		r.near.any = false
		for _, c := range *r.e.caches.Load() {
			c.store.Clear(store.Near(r.id))
		}
	}
}

// serveVoid handles an owner's demand for whole ranges, of one cache or of all.
func (l *link) serveVoid(in *reader) {
	c := l.e.cache(cacheID(in.u64()))
	for in.more() {
		r := &l.e.spans[in.rangeID()]
		r.mu.Lock()
		if c == nil {
			r.dropAllNear()
		} else {
			r.voidAll()
			c.store.Clear(store.Near(r.id))
		}
		r.mu.Unlock()
	}
}

// beginWrite gives up this node's lease on a key that it is about to write, so
// that the owner need not ask for it. endWrite must follow, with what it returns.
func (r *span) beginWrite(c *Cache, w *Write) (voids voidCount) {
	r.mu.Lock()
	defer r.mu.Unlock()
	replaced := w.replaces() && r.e.prompt(w) // only such a reply brings a lease
	voids, w.ordered = r.dropNear(cacheKey{c, w.Key}, replaced, +1)
	return voids
}

// endWrite keeps the value that w stored, if its reply brought a lease.
func (r *span) endWrite(c *Cache, call *call, l *link, w *Write, began voidCount) {
	r.mu.Lock()
	void(r.e.voidsOf(r.id, w.Key), -1)
	r.mu.Unlock()
	if w.ordered && w.Applied() && w.Result != 0 {
		it := Item{Value: w.Value, Version: uint64(w.Result), Left: w.TTL}
		c.keepNear(l, &asking{id: r.id, key: w.Key, voids: nextVoid(began, -1)}, &it, call.start, 0)
	}
}
