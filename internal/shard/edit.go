package shard

import (
	"errors"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/quota"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// These say why an attempt has to wait. They never leave the owner.
const (
	latched proto.Status = iota + 128
	leased
	needsRoom
	needsCredit
)

func waits(st proto.Status) bool { return st >= latched }

// edit is a change on its way into the store, with what has been set aside for it.
type edit struct {
	proto.Change
	cache    *Cache
	intent   proto.Intent // for a bridged cache, as far as the other fields do not tell
	amended  bool         // its outbox has had the last word on it
	added    int64        // by an Add
	retimed  bool         // only the deadline changes
	event    string       // names the change to watchers, if its caller has
	delta    *delta       // if Entry is a collection, on its owner
	baseless *store.Entry // on a follower: a change to a collection that is not here
	inherits *store.Entry // the stored entry whose tags a function has kept
	room     store.Room   // reserved in the store
	taken    store.Room   // from the ledger of entries that cannot be evicted
	lacks    store.Room   // what the last attempt was short of
	replica  *Link        // which has to reserve that, unless it is short here
}

func removal(c *Cache, key string) edit { return edit{cache: c, Change: proto.Change{Key: c.Key(key)}} }

// logged returns the entry as the log has it.
func (ed *edit) logged() *store.Entry {
	if ed.delta == nil {
		return ed.Entry
	}
	return ed.delta.entry(ed.Entry)
}

// sizeOf returns an entry's size as its caller would count it.
func sizeOf(en *store.Entry) int {
	return len(en.Key()) + len(en.Value()) + len(en.Tags()) + int(min(en.Root().Size(), 1<<30))
}

// fits reports whether there is room for the edit without evicting.
func (ed *edit) fits(old *store.Entry) bool {
	need := store.Need(old, ed.Entry)
	if ed.room.Covers(need) {
		return true
	}
	ed.releaseRoom()
	if ed.cache.Store.TryReserve(need) {
		ed.room = need
		return true
	}
	return false
}

func (ed *edit) releaseRoom() {
	if !ed.room.IsZero() {
		ed.cache.Store.Release(ed.room)
		ed.room = store.Room{}
	}
}

// release gives back whatever the edits did not use.
func release(edits []edit) {
	for i := range edits {
		ed := &edits[i]
		if ed.releaseRoom(); !ed.taken.IsZero() {
			ed.cache.withLedger(func(l *quota.Ledger[*Link]) { l.Release(ed.taken) })
			ed.taken = store.Room{}
		}
	}
}

// withRoom calls step under the lock until it no longer says needsRoom, and evicts
// in between, with no lock held. If that fails it also returns the index of the edit
// that did not fit, and otherwise -1. Unless it is patient it returns needsRoom
// rather than take long, as a link's reader and an executor must. The caller does
// not hold the lock.
func (r *Range) withRoom(edits []edit, patient bool, now clock.Time, step func(now clock.Time) proto.Status) (_ proto.Status, unfit int) {
	for ; ; now = r.env.Clock.Now() {
		r.mu.Lock()
		st := step(now)
		r.mu.Unlock()
		if st != needsRoom {
			return st, -1
		}
		if st, unfit := r.makeRoom(edits, patient); st != proto.OK {
			return st, unfit
		}
	}
}

// makeRoom reserves each cache's room in one piece, since a writer that waited for
// more while holding some could be waiting for itself.
func (r *Range) makeRoom(edits []edit, patient bool) (_ proto.Status, unfit int) {
	for i := range edits {
		ed := &edits[i]
		ed.releaseRoom()
		if ed.lacks = (store.Room{}); ed.Entry != nil {
			ed.lacks = store.Need(ed.cache.Store.Get(r.data(), ed.Key.Name), ed.Entry)
		}
	}
	for i := range edits {
		c, rest := edits[i].cache, edits[i:]
		if edits[i].lacks.IsZero() {
			continue
		}
		var sum store.Room
		for j := range rest {
			if rest[j].cache == c {
				sum = sum.Plus(rest[j].lacks)
			}
		}
		if !patient {
			if !c.Store.ReserveSoon(sum) {
				return needsRoom, -1
			}
		} else if err := c.Store.Reserve(sum); errors.Is(err, store.ErrTooLarge) {
			return proto.TooLarge, i
		} else if err != nil {
			return proto.Full, i
		}
		for j := range rest {
			if ed := &rest[j]; ed.cache == c {
				ed.room, ed.lacks = ed.lacks, store.Room{}
			}
		}
	}
	return proto.OK, -1
}

// install puts edits that fit into the store, all at once as readers see it.
func (r *Range) install(edits []edit, version replicate.Offset) {
	several := len(edits) > 1
	if several {
		r.env.access[r.id].Add(accessCommitting)
	}
	for i := range edits {
		ed := &edits[i]
		if ed.Entry == nil {
			ed.cache.Store.Remove(r.data(), ed.Key.Name)
			continue
		}
		if ed.Entry.IsTree() && !ed.cache.collections.Load() {
			ed.cache.collections.Store(true)
		}
		ed.Entry.SetVersion(uint64(version))
		ed.cache.Store.Put(r.data(), ed.Entry, &ed.room)
		ed.cache.Meter.Stored(ed.Key.Name, sizeOf(ed.Entry))
	}
	if several {
		r.env.access[r.id].Add(accessStep - accessCommitting)
	}
}
