package shard

import (
	"cmp"
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// scanStep is how many entries a walk looks at each time that it holds the lock.
const scanStep = 256

// selection is the entries of one cache that a walk is after.
type selection struct {
	cache *Cache
	tag   *string                 // if set, the walk looks at no entry that lacks it
	match func(*store.Entry) bool // nil for all
}

// scan appends the next entries of a selection to found, and returns the cursor, which
// is zero at the end. They come oldest first, so that what is done with them does
// not depend on the store's hash seed, and a simulation replays.
func (r *Range) scan(s selection, cursor uint64, found []*store.Entry) ([]*store.Entry, uint64) {
	visit := func(en *store.Entry) {
		if s.match == nil || s.match(en) {
			found = append(found, en)
		}
	}
	if s.tag != nil {
		cursor = s.cache.Store.ScanTag(r.data(), *s.tag, cursor, scanStep, visit)
	} else {
		cursor = s.cache.Store.Scan(r.data(), cursor, scanStep, visit)
	}
	slices.SortFunc(found, func(a, b *store.Entry) int {
		if byAge := cmp.Compare(a.Version(), b.Version()); byAge != 0 {
			return byAge
		}
		return cmp.Compare(a.Key(), b.Key())
	})
	return found, cursor
}

// sweep passes a cache's entries that match to act, a step at a time under the
// lock, which the caller does not hold. It stops, and returns false, at a step for
// which proceed says no.
func (r *Range) sweep(c *Cache, proceed func() bool, match func(*store.Entry) bool, act func(*store.Entry)) bool {
	return r.sweepSelection(selection{cache: c, match: match}, proceed, act)
}

func (r *Range) sweepSelection(s selection, proceed func() bool, act func(*store.Entry)) bool {
	var found []*store.Entry
	for cursor := uint64(0); ; {
		r.mu.Lock()
		if !proceed() {
			r.mu.Unlock()
			return false
		}
		found, cursor = r.scan(s, cursor, found[:0])
		for _, en := range found {
			act(en)
		}
		logs := r.own.Role() == ownership.Owner
		if r.mu.Unlock(); cursor == 0 {
			return true
		}
		if logs {
			r.throttle(r.env.Context(), r.env.Within(r.env.Config.LeaseTerm()))
		}
	}
}

// sweepChanged sweeps the entries that a purge names.
func (r *Range) sweepChanged(p *proto.Purge, proceed func() bool, act func(*Cache, *store.Entry)) {
	var set replicate.ChangeSet
	set.Add(p.Changes)
	for _, c := range r.env.Caches() {
		// A replaced owner's last changes to a lock were never confirmed, so the
		// lease that the base knows of is the one that counts.
		if p.UpTo != 0 && c.reserved() {
			continue
		}
		r.sweep(c, proceed,
			func(en *store.Entry) bool {
				return (p.UpTo == 0 || en.Version() <= uint64(p.UpTo)) && changed(&set, c, en)
			},
			func(en *store.Entry) { act(c, en) },
		)
	}
}

// changed reports whether set has an entry's key, or one of its tags.
func changed(set *replicate.ChangeSet, c *Cache, en *store.Entry) bool {
	for tag := range en.Tags().All {
		if set.Has(c.ID.TagSpace(), tag) {
			return true
		}
	}
	return set.Has(uint64(c.ID), en.Key())
}

// selectionOf returns the entries that a DeletePrefix or a DeleteTag removes, of any age.
func selectionOf(c *Cache, del *proto.PrefixDelete) selection {
	if del.Tagged != 0 {
		return selection{cache: c, tag: &del.Prefix.Text}
	}
	return selection{cache: c, match: func(en *store.Entry) bool { return strings.HasPrefix(en.Key(), del.Prefix.Text) }}
}

// snapshot is a walk over a range, for a follower or for the disk. Writes go on
// meanwhile. Each entry is current when it is picked, and the log from the walk's
// start is applied over it, so the copy comes out right.
type snapshot struct {
	caches  []*Cache // the first is being scanned
	cursor  uint64
	scanned bool           // the first has no more than entries left
	entries []*store.Entry // from the last scan
	tree    *store.Entry   // a collection that has been begun, as it was then
	next    int            // its first item that has not been taken
}

// beginSnapshot returns a walk over some caches, and its first record.
func (r *Range) beginSnapshot(caches []*Cache, now clock.Time) (*snapshot, proto.Record) {
	caches = slices.DeleteFunc(slices.Clone(caches), func(c *Cache) bool { return c.Store.Len(r.data()) == 0 })
	head := r.log.Head(now)
	if r.env.outboxes != nil {
		head.Outbox = r.env.outboxes[r.id].Head()
	}
	return &snapshot{caches: caches}, proto.Record{Kind: proto.RecordBegin, Range: r.id, Offset: r.log.Offset(), Note: &proto.Note{Head: head}}
}

func (s *snapshot) done() bool { return len(s.caches) == 0 }

// step offers take the next entries, until it refuses one. The caller holds r's lock.
func (s *snapshot) step(r *Range, take func(rec proto.Record, size int64) bool) {
	c, justScanned := s.caches[0], len(s.entries) == 0
	if justScanned {
		s.entries, s.cursor = r.scan(selection{cache: c}, s.cursor, s.entries)
		s.scanned = s.cursor == 0
	}
	n := 0
	for chunks := 0; n < len(s.entries) && chunks < 4*chunkSize; n++ {
		en := cmp.Or(s.tree, s.entries[n])
		if !justScanned && s.tree == nil {
			// The log has a value that has been replaced since, but only a collection's changes.
			if en = c.Store.Get(r.data(), en.Key()); !en.Same(s.entries[n]) && (en == nil || !en.IsTree()) {
				continue
			}
		}
		rec := proto.Record{Kind: proto.RecordEntry, Range: r.id, Offset: replicate.Offset(en.Version()), First: proto.Change{Key: c.Key(en.Key()), Entry: en}}
		next := 0
		if en.IsTree() {
			rec.First.Entry, next = chunkOf(en, s.next)
			chunks += int(rec.Size())
		}
		if !take(rec, rec.Size()) {
			break
		}
		if s.tree, s.next = nil, 0; next < en.Root().Len() {
			s.tree, s.next = en, next
			break
		}
	}
	if s.entries = slices.Delete(s.entries, 0, n); s.scanned && len(s.entries) == 0 {
		s.caches = s.caches[1:]
	}
}
