package engine

import (
	"strings"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/wire"
)

// serveWrite answers a single write at once if nothing stands in its way.
func (l *link) serveWrite(body []byte, reply wire.Reply) {
	in := reader{rest: body}
	c, allowed := l.e.cache(cacheID(in.u64())), in.duration()
	body = in.rest
	var w Write
	if w.read(&in); c == nil || in.bad {
		reply.Send(nil, "")
		return
	}
	id := slot.RangeOf(w.Key)
	r := c.anticipate(id, store.Data(id), w.Key)
	w.from = l
	if w.unleased {
		r.unlease(c, w.Key, l)
	}
	if !in.more() && l.e.prompt(&w) {
		w.status = c.try(r, &w, false)
		if release(w.edits[:]); !w.status.waits() {
			c.answerWrite(r, &w, reply)
			return
		}
	}
	deadline := l.e.within(allowed)
	if weight := int64(len(body) + requestOverhead); w.holders != 0 && l.e.waiting.TryAcquire(weight) {
		held := &heldWrite{Write: w, c: c, r: r, deadline: deadline, reply: reply, weight: weight}
		held.revoke()
		return
	}
	l.later(body, reply, func(in *reader) []byte { return c.serveWrites(l, in, deadline) })
}

func (c *Cache) answerWrite(r *span, w *Write, reply wire.Reply) {
	if en := w.edits[0].entry; w.ordered && w.Applied() && en != nil && r.grant(c, en, w.from, c.e.clock.Now()) {
		w.Result = int64(en.Version())
	}
	var buf [16]byte
	reply.Send(w.appendOutcome(buf[:0]), "")
}

// heldWrite is another node's write that waits only for near copies to be revoked.
// That is the usual wait, so it takes no goroutine: the last answer completes it.
type heldWrite struct {
	Write
	c        *Cache
	r        *span
	deadline clock.Time
	reply    wire.Reply
	weight   int64
}

func (h *heldWrite) revoke() {
	// The request's buffer is about to be reused.
	if en := h.edits[0].entry; en != nil {
		h.Key, h.Value = en.Key(), en.Value()
	} else {
		h.Key, h.Value = strings.Clone(h.Key), ""
	}
	h.delayed = true
	h.hold()
}

func (h *heldWrite) resume(d *doom) {
	w, e := &h.Write, h.c.e
	if w.status = statusRetry; e.clock.Now() < h.deadline { // or its caller has given up
		h.c.tryAfterDoom(h.r, w)
	}
	if d.leave(); !w.status.waits() {
		h.finish()
	} else if !e.spawn(func() {
		h.c.insist(e.ctx, h.deadline, h.r, w)
		h.finish()
	}) {
		w.status = statusRetry
		h.finish()
	}
}

func (h *heldWrite) finish() {
	h.c.answerWrite(h.r, &h.Write, h.reply)
	h.c.e.waiting.Release(h.weight)
}

// unlease forgets a link's lease on a key.
func (r *span) unlease(c *Cache, key string, l *link) {
	if en := c.store.Get(r.data(), key); en == nil || marks(en.Marks())&l.mark == 0 {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, other := range *r.e.holders.Load() {
		if other != l && other.mark == l.mark {
			return
		}
	}
	if en := c.store.Get(r.data(), key); en != nil {
		en.SetMarks(en.Marks() &^ uint16(l.mark))
	}
}
