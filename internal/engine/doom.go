package engine

import (
	"context"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/store"
)

// maxDooms bounds the dooms of one range that other writes can find and share.
const maxDooms = 16

// doom is the recall of one entry's near copies, on behalf of all the writes that
// wait to replace it. The last of them sends the new value to the holders who
// asked for it. The span's mu guards the fields after entry.
type doom struct {
	recalling
	r     *span
	cache *Cache
	entry *store.Entry

	writers int
	over    bool
	held    []*heldWrite  // other nodes' writes that wait, in order of arrival
	done    chan struct{} // made for the first goroutine that waits
	orders  []order

	// Room for the usual numbers of those.
	firstHeld   [1]*heldWrite
	firstOrders [2]order
}

// condemn lets a write that has no condition revoke its key's leases without
// taking the gate. The caller holds mu.
func (r *span) condemn(c *Cache, w *Write) {
	if en := c.store.Get(r.data(), w.Key); en != nil && len(r.ghosts) == 0 {
		w.doomed, w.holders = en, marks(en.Marks())&r.leased
		en.SetMarks(en.Marks() | uint16(doomed))
	}
}

// dooming reports whether writes to key are in a doom. The caller holds mu.
func (r *span) dooming(c *Cache, key string) bool {
	return slices.ContainsFunc(r.dooms, func(d *doom) bool { return d.cache == c && d.entry.Key() == key })
}

// joinDoom makes w one of the writers of its entry's doom, until it calls leave.
// If the doom is new, w must start it. The caller holds mu.
func (r *span) joinDoom(c *Cache, w *Write) (d *doom, isNew bool) {
	for _, d := range r.dooms {
		if d.entry == w.doomed {
			d.writers++
			return d, false
		}
	}
	d = &doom{r: r, cache: c, entry: w.doomed, writers: 1}
	d.e, d.outcome, d.held, d.orders = r.e, d, d.firstHeld[:0], d.firstOrders[:0]
	if len(r.dooms) < maxDooms {
		r.dooms = append(r.dooms, d)
	}
	return d, true
}

func (d *doom) begin(holders marks, replaced bool) {
	var buf [64]byte
	demand := cacheKey{d.cache, d.entry.Key()}.append(buf[:0])
	if replaced {
		demand = append(demand, 1)
	}
	d.cache.meter.Count(meter.Revocation)
	d.start(holders, opRevoke, demand)
}

// heard notes a holder's order for the next value.
func (d *doom) heard(l *link, reply []byte) {
	if o, ok := readOrder(l, reply); ok {
		d.r.mu.Lock()
		defer d.r.mu.Unlock()
		d.orders = append(d.orders, o)
	}
}

// recalled lets the writers go on.
func (d *doom) recalled() {
	d.r.mu.Lock()
	held, done := d.held, d.done
	d.over, d.held = true, nil
	d.r.mu.Unlock()
	if done != nil {
		close(done)
	}
	for _, h := range held {
		h.resume(d)
	}
}

func (d *doom) leave() {
	r := d.r
	r.mu.Lock()
	defer r.mu.Unlock()
	if d.writers--; d.writers > 0 {
		return
	}
	if i := slices.Index(r.dooms, d); i >= 0 {
		r.dooms = slices.Delete(r.dooms, i, i+1)
	}
	r.deliver(d.cache, d.entry.Key(), d.orders)
}

// hold resumes h once the holders of its doomed entry have given it up.
func (h *heldWrite) hold() {
	r := h.r
	r.mu.Lock()
	d, isNew := r.joinDoom(h.c, &h.Write)
	over := d.over
	if !over {
		d.held = append(d.held, h)
	}
	r.mu.Unlock()
	if isNew {
		d.begin(h.holders, h.replaces())
	} else if over {
		h.resume(d)
	}
}

// awaitDoom waits for the holders of w's doomed entry, and then tries w again.
func (c *Cache) awaitDoom(ctx context.Context, deadline clock.Time, r *span, w *Write) {
	r.mu.Lock()
	d, isNew := r.joinDoom(c, w)
	if !d.over && d.done == nil {
		d.done = make(chan struct{})
	}
	over, done := d.over, d.done
	r.mu.Unlock()
	defer d.leave()
	if isNew {
		d.begin(w.holders, w.replaces())
	}
	if w.status = statusRetry; over || r.e.awaitRecall(ctx, deadline, done) {
		c.tryAfterDoom(r, w)
	}
}

func (c *Cache) tryAfterDoom(r *span, w *Write) {
	w.holders = 0
	w.status = c.try(r, w, false)
	release(w.edits[:])
}
