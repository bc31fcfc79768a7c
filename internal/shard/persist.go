package shard

import (
	"context"
	"math"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
)

// Restored is what a node found on its disk.
type Restored struct {
	Copies  bool // of any range
	Entries int
	// Outdated says that some entries did not fit. A merge removes only the entries
	// that it finds in memory, so a new snapshot must take them off the disk.
	Outdated bool
}

// Restore applies the records that replay gives it, and from then on saves to d.
// The copies do not serve: they wait as orphans for the coordinator, which may know
// of better ones. If replay reports damage they are all discarded.
func (n *Node) Restore(d Disk, replay func(apply func(record []byte) error) (damaged bool, err error)) (found Restored, err error) {
	shift, now := n.wallShift.Load(), n.Clock.Now()
	for _, c := range n.Caches() {
		c.loosen()
	}
	var rec proto.Record
	damaged, err := replay(func(b []byte) error {
		in := proto.NewReader(b)
		if err := n.records.Read(&in, &rec, shift); err != nil || in.More() {
			return proto.ErrMalformed
		}
		if rec.Kind != proto.RecordCache {
			n.Range(rec.Range).applyRecord(nil, &rec, true, now)
			return nil
		}
		if err := n.Adopt(proto.CacheNotice{Settings: *rec.Note.Cache, Declared: true}); err != nil {
			return err
		}
		n.Cache(proto.CacheIDOf(rec.Note.Cache.Name)).loosen()
		return nil
	})
	if err != nil {
		return found, err
	}

	n.catalogMu.Lock()
	defer n.catalogMu.Unlock()
	for r := range n.Ranges {
		r.mu.Lock()
		if r.own.Complete() && !damaged {
			r.own.MarkRecovered()
			found.Copies = true
		} else {
			r.discard()
		}
		r.mu.Unlock()
	}
	for _, c := range n.Caches() {
		found.Outdated = n.tighten(c) || found.Outdated
		found.Entries += c.Store.Usage().Entries
	}
	n.disk.Store(&d)
	for _, c := range n.Caches() {
		n.save(c.settingsRecord())
	}
	return found, nil
}

// loosen lets a cache that cannot evict at will go half over its budget during
// Restore. A snapshot may hold both an entry that was deleted during its walk and
// the one that took its room, and only the log that follows says which is to go.
func (c *Cache) loosen() {
	if s := *c.settings.Load(); c.Store.Pinned(store.NewEntry("", "", store.Attrs{}, false)) {
		s.MaxBytes += min(s.MaxBytes/2, math.MaxInt64-s.MaxBytes)
		s.MaxEntries += min(s.MaxEntries/2, math.MaxInt64-s.MaxEntries)
		c.Store.Configure(limitsOf(s))
	}
}

// tighten brings a cache within its budget after Restore, and reports whether it
// holds less than the disk does.
func (n *Node) tighten(c *Cache) bool {
	c.Store.Configure(limitsOf(*c.settings.Load()))
	c.Store.Shrink()
	over := func() bool {
		u := c.Store.Usage()
		return u.Bytes > u.MaxBytes || u.MaxEntries > 0 && u.Entries > u.MaxEntries
	}
	if !over() {
		return n.CacheStats(c).Evictions > 0
	}
	for r := range n.Ranges {
		r.sweep(c, over, nil, func(en *store.Entry) {
			if over() {
				c.Store.Remove(r.data(), en.Key())
			}
		})
	}
	n.Config.Logger.Warn("shoal: dropped entries from disk that may not be evicted but do not fit; raise MaxBytes or MaxEntries", "cache", c.Name)
	return true
}

// SnapshotSize returns roughly how large a snapshot would be.
func (n *Node) SnapshotSize() int64 {
	const perRange, savedPerEntry = 160, 16 // an entry is smaller on disk than in memory
	size := int64(len(n.ranges))*perRange + 5*n.Totals.DirtyKeys.Load()
	for _, c := range n.Caches() {
		u := c.Store.Usage()
		size += u.Bytes - savedPerEntry*int64(u.Entries)
	}
	return size
}

// Snapshot emits all that the node holds, with no lock held, while writes go on.
func (n *Node) Snapshot(ctx context.Context, emit func(record []byte) error) error {
	var pending []proto.Record
	var buf []byte
	flush := func() error {
		for i := range pending {
			buf = n.records.Append(buf[:0], &pending[i], n.wallShift.Load())
			if err := emit(buf); err != nil {
				return err
			}
		}
		pending = pending[:0]
		return ctx.Err()
	}
	// A cache made after this has its settings and all its entries in the log.
	n.catalogMu.Lock()
	caches := n.Caches()
	n.catalogMu.Unlock()
	for _, c := range caches {
		pending = append(pending, *c.settingsRecord())
	}
	for r := range n.Ranges {
		r.mu.Lock()
		walk, head := r.beginSnapshot(caches, n.Clock.Now())
		complete := r.own.Complete()
		if r.mu.Unlock(); head.Offset == 0 {
			continue
		}
		for pending = append(pending, head); !walk.done(); {
			r.mu.Lock()
			walk.step(r, func(rec proto.Record, _ int64) bool {
				pending = append(pending, rec)
				return true
			})
			r.mu.Unlock()
			if err := flush(); err != nil {
				return err
			}
		}
		if complete {
			pending = append(pending, proto.Record{Kind: proto.RecordEnd, Range: r.id, Offset: head.Offset})
		}
	}
	return flush()
}
