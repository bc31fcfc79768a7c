package engine

import (
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// purge turns the keys that other copies changed into misses, and then lets the
// range serve.
func (r *span) purge(purges []*purge) {
	e := r.e
	r.mu.Lock()
	tenure := r.tenure
	r.mu.Unlock()
	owner := func() bool { return r.tenure == tenure && !e.stopping() }
	for _, p := range purges {
		r.removeChanged(p, owner, func(c *Cache, en *store.Entry) { r.expel(c, en, e.clock.Now()) })
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if !owner() {
		return
	}
	for key := range r.loads.All() {
		r.endLoad(key, false)
	}
	// The notes are for a third side, if one follows, and for replicas that hold
	// an entry which this node had evicted.
	for _, p := range purges {
		r.appendNote(note{Changed: &p.Changes, UpTo: p.UpTo}, e.clock.Now())
	}
	r.mute = false
	r.refresh()
}

// removeChanged passes the entries that p names to remove, with mu held.
func (r *span) removeChanged(p *purge, proceed func() bool, remove func(*Cache, *store.Entry)) {
	var set replicate.ChangeSet
	set.Add(p.Changes)
	for _, c := range *r.e.caches.Load() {
		// A replaced owner's last changes to a lock were never confirmed, so the
		// lease that the base knows of is the one that counts.
		if p.UpTo != 0 && c.reserved() {
			continue
		}
		r.sweep(c, proceed,
			func(en *store.Entry) bool {
				return (p.UpTo == 0 || en.Version() <= uint64(p.UpTo)) && set.Has(uint64(c.id), en.Key())
			},
			func(en *store.Entry) bool {
				remove(c, en)
				return true
			},
		)
	}
}

// purge lists keys that a losing copy changed, which become misses in the base.
type purge struct {
	Changes replicate.Changes
	// UpTo, if not zero, spares the entries written after it: they are newer
	// than anything in Changes.
	UpTo replicate.Offset
}
