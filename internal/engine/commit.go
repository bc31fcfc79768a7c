package engine

import (
	"context"
	"errors"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// edit is a change on its way into the store, with what has been set aside for it.
type edit struct {
	change
	room     store.Room // reserved in the store
	promised store.Room // of the room for entries that cannot be evicted
	lacks    store.Room // what the last attempt was short of
	lender   *link      // the replica that has to promise it, if it is not short here
}

// prepare checks that edits can be committed now, and otherwise returns what to
// wait for. The caller holds mu.
func (r *span) prepare(edits []edit, now clock.Time) status {
	if r.e.cfg.MinReplicas > 0 && r.replicasWithinLag(now) < r.e.cfg.MinReplicas {
		return statusNoReplicas
	}
	for i := range edits {
		ed := &edits[i]
		old := ed.cache.store.Get(r.data(), ed.key)
		if r.leased != 0 && r.holdersOf(cacheKey{ed.cache, ed.key}, old, now) != 0 {
			return statusLeased
		}
		if ed.entry == nil {
			continue
		}
		if ed.entry.Size() > ed.cache.settings.Load().MaxBytes {
			return statusTooLarge
		}
		if st := r.promise(ed, old, now); st != statusOK {
			return st
		}
		if !ed.fits(old) {
			return statusNeedsRoom
		}
	}
	return statusOK
}

// fits reports whether there is room for the edit without evicting.
func (ed *edit) fits(old *store.Entry) bool {
	need := store.Need(old, ed.entry)
	if ed.room.Covers(need) {
		return true
	}
	ed.releaseRoom()
	if ed.cache.store.TryReserve(need) {
		ed.room = need
		return true
	}
	return false
}

// makeRoom evicts for edits, and returns the one that it failed for. Each cache's
// room is reserved in one piece, since a writer that waited for more while holding
// some could be waiting for itself. The caller holds no span's mu.
func (r *span) makeRoom(edits []edit) (st status, failed *edit) {
	for i := range edits {
		ed := &edits[i]
		ed.releaseRoom()
		if ed.lacks = (store.Room{}); ed.entry != nil {
			ed.lacks = store.Need(ed.cache.store.Get(r.data(), ed.key), ed.entry)
		}
	}
	for i := range edits {
		c, rest := edits[i].cache, edits[i:]
		if edits[i].lacks == (store.Room{}) {
			continue
		}
		var sum store.Room
		for j := range rest {
			if rest[j].cache == c {
				sum = sum.Plus(rest[j].lacks)
			}
		}
		err := c.store.Reserve(sum)
		for j := range rest {
			if ed := &rest[j]; ed.cache == c && err == nil {
				ed.room, ed.lacks = ed.lacks, store.Room{}
			}
		}
		switch {
		case errors.Is(err, store.ErrTooLarge):
			return statusTooLarge, &edits[i]
		case err != nil:
			return statusFull, &edits[i]
		}
	}
	return statusOK, nil
}

func (ed *edit) releaseRoom() {
	if ed.room != (store.Room{}) {
		ed.cache.store.Release(ed.room)
		ed.room = store.Room{}
	}
}

// release gives back whatever the edits did not use.
func release(edits []edit) {
	for i := range edits {
		ed := &edits[i]
		ed.releaseRoom()
		if ed.promised != (store.Room{}) {
			ed.cache.promises.release(ed.promised)
			ed.promised = store.Room{}
		}
	}
}

// install puts prepared edits into the store, all at once as readers see it.
// The caller holds mu.
func (r *span) install(edits []edit, version replicate.Offset) {
	several := len(edits) > 1
	if several {
		r.e.access[r.id].Add(accessCommitting)
	}
	for i := range edits {
		ed := &edits[i]
		if ed.entry == nil {
			ed.cache.store.Remove(r.data(), ed.key)
			continue
		}
		ed.entry.SetVersion(uint64(version))
		ed.cache.store.Put(r.data(), ed.entry, &ed.room)
		ed.cache.meter.Stored(ed.key, len(ed.key)+len(ed.entry.Value()))
	}
	if several {
		r.e.access[r.id].Add(accessStep - accessCommitting)
	}
}

// commit applies and logs prepared edits as one write. The caller holds mu.
func (r *span) commit(edits []edit, id uint64, now clock.Time) {
	rec := record{kind: kindWrite, offset: r.at.Offset + 1, id: id, first: edits[0].change}
	for i := 1; i < len(edits); i++ {
		rec.rest = append(rec.rest, edits[i].change)
	}
	r.install(edits, rec.offset)
	if r.loads.Len() > 0 {
		for i := range edits {
			r.endLoad(cacheKey{edits[i].cache, edits[i].key}, false)
		}
	}
	r.append(&rec, now)
}

// expel removes an entry that no caller named, and tells the followers. The
// caller holds mu.
func (r *span) expel(c *Cache, en *store.Entry, now clock.Time) {
	c.store.Remove(r.data(), en.Key())
	r.append(&record{kind: kindEvict, offset: r.at.Offset + 1, first: change{cache: c, key: en.Key()}}, now)
}

// unblock waits for the peers that st says stand in the way of edits. The caller
// holds the keys' gates, and no span's mu.
func (r *span) unblock(ctx context.Context, deadline clock.Time, st status, edits []edit) status {
	if st == statusNeedsCredit {
		return r.e.borrow(ctx, deadline, edits)
	}
	for i := range edits {
		if !r.revoke(ctx, deadline, cacheKey{edits[i].cache, edits[i].key}) {
			return statusRetry
		}
	}
	return statusOK
}
