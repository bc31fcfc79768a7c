package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/stats"
)

// save appends a record to the log on disk, if there is one. The caller holds mu.
func (r *span) save(rec *record) {
	if dir := r.e.disk.Load(); dir != nil {
		var buf [192]byte
		dir.Append(r.e.appendRecordHead(buf[:0], rec, r.e.wallShift.Load()))
	}
}

// readWall notes how the wall clock stands to the monotonic one.
func (e *Engine) readWall() { e.wallShift.Store(e.wall().UnixNano() - int64(e.clock.Now())) }

// recover reads the directory. Its copies do not serve: they wait as orphans for
// the coordinator, which may know of better ones.
func (e *Engine) recover(ctx context.Context, dir *disk.Dir) error {
	shift, now := e.wallShift.Load(), e.clock.Now()
	for _, c := range *e.caches.Load() {
		c.loosen()
	}
	var rec record
	report, err := dir.Replay(ctx, func(b []byte) error {
		in := reader{rest: b}
		if err := e.readRecord(&in, &rec, shift); err != nil || in.more() {
			return errMalformed
		}
		if rec.kind == kindCache {
			return e.recoverCache(*rec.note.Cache)
		}
		e.spans[rec.span].absorb(nil, &rec, now)
		return nil
	})
	if err != nil {
		return fmt.Errorf("shoal: reading Config.Dir: %w", err)
	}

	e.mu.Lock()
	defer e.mu.Unlock()
	for i := range e.spans {
		r := &e.spans[i]
		r.mu.Lock()
		if r.role != roleReplica || report.Damage != nil {
			r.discard()
		} else {
			r.recovered, e.hadDisk = true, true
		}
		r.mu.Unlock()
	}
	entries, outdated := 0, false
	for _, c := range *e.caches.Load() {
		outdated = c.tighten() || outdated
		entries += c.store.Usage().Entries
	}
	e.disk.Store(dir)
	for _, c := range *e.caches.Load() {
		dir.Append(e.appendRecord(nil, c.settingsRecord(), 0), "")
	}
	if entries > 0 {
		e.log.Info("shoal: read the cache from disk", "dir", e.cfg.Dir, "entries", entries, "took", e.clock.Now().Sub(now))
	}
	e.estimateLive()
	e.spawn(func() {
		// A merge removes only the entries that it finds in memory, so the disk
		// must not keep those that did not fit.
		if outdated {
			_ = e.snapshot(e.ctx, dir) // the directory logs and counts a failure
		}
		e.keepSnapshots(dir)
	})
	return nil
}

func (e *Engine) recoverCache(s Settings) error {
	if err := e.adopt(cacheNotice{Settings: s, Declared: true}); err != nil {
		return err
	}
	e.cache(idOf(s.Name)).loosen()
	return nil
}

// loosen lets a cache that cannot evict at will go half over its budget during
// recovery. A snapshot may hold both an entry that was deleted during its walk and
// the one that took its room, and only the log that follows says which is to go.
func (c *Cache) loosen() {
	s := *c.settings.Load()
	if !c.store.Pinned(store.NewEntry("", "", store.Attrs{}, false)) {
		return
	}
	s.MaxBytes, s.MaxEntries = saturatingAdd(s.MaxBytes, s.MaxBytes/2), saturatingAdd(s.MaxEntries, s.MaxEntries/2)
	c.store.Configure(s.limits())
}

// tighten brings the cache within its budget after recovery, and reports whether
// it holds less than the disk does. The caller holds e.mu.
func (c *Cache) tighten() bool {
	c.store.Configure(c.settings.Load().limits())
	c.store.Shrink()
	over := func() bool {
		u := c.store.Usage()
		return u.Bytes > u.MaxBytes || u.MaxEntries > 0 && u.Entries > u.MaxEntries
	}
	dropping := over()
	for i := 0; i < len(c.e.spans) && over(); i++ {
		r := &c.e.spans[i]
		r.sweep(c, over,
			func(*store.Entry) bool { return true },
			func(en *store.Entry) bool { return over() && c.store.Remove(r.data(), en.Key()) != nil },
		)
	}
	if dropping {
		c.e.log.Warn("shoal: dropped entries from disk that may not be evicted but do not fit; raise MaxBytes or MaxEntries", "cache", c.name)
	}
	var figures stats.Cache
	c.meter.Fill(&figures, c.sizeOfKey)
	return dropping || figures.Evictions > 0
}

// estimateLive tells the disk roughly how large a snapshot would be.
func (e *Engine) estimateLive() {
	const perRange, savedPerEntry = 160, 16 // an entry is smaller on disk than in memory
	dir := e.disk.Load()
	if dir == nil {
		return
	}
	live := int64(len(e.spans))*perRange + 5*e.totals.journal.Load()
	for _, c := range *e.caches.Load() {
		u := c.store.Usage()
		live += u.Bytes - savedPerEntry*int64(u.Entries)
	}
	dir.SetLive(live)
}

func (e *Engine) keepSnapshots(dir *disk.Dir) {
	for {
		select {
		case <-e.ctx.Done():
			return
		case <-dir.Wanted():
			_ = e.snapshot(e.ctx, dir) // the directory logs and counts a failure, and asks again
		}
	}
}

// Snapshot writes a snapshot now.
func (e *Engine) Snapshot(ctx context.Context) error {
	if err := e.running(); err != nil {
		return err
	}
	dir := e.disk.Load()
	if dir == nil {
		return errors.New("shoal: Snapshot has nowhere to write; set Config.Dir")
	}
	if !e.enlist() {
		return e.running()
	}
	defer e.life.workers.Done()
	bounded, release := e.bound(ctx)
	defer release()
	switch err := e.snapshot(bounded, dir); {
	case err == nil:
		return nil
	case e.stopping():
		return e.running()
	case ctx.Err() != nil:
		return fmt.Errorf("shoal: Snapshot was cut short: %w", ctx.Err())
	default:
		return err
	}
}

// snapshot walks the ranges while writes go on. The log that begins with it is
// replayed over it, which makes up for whatever changed during the walk.
func (e *Engine) snapshot(ctx context.Context, dir *disk.Dir) error {
	e.estimateLive()
	return dir.Snapshot(ctx, func(emit func([]byte) error) error {
		var buf []byte
		put := func(rec *record) error {
			buf = e.appendRecord(buf[:0], rec, e.wallShift.Load())
			return emit(buf)
		}
		// A cache made after this has its settings and all its entries in the log.
		e.mu.Lock()
		caches := *e.caches.Load()
		e.mu.Unlock()
		for _, c := range caches {
			if err := put(c.settingsRecord()); err != nil {
				return err
			}
		}
		for i := range e.spans {
			if err := e.spans[i].snapshot(ctx, caches, put); err != nil {
				return err
			}
		}
		return nil
	})
}

func (r *span) snapshot(ctx context.Context, caches map[cacheID]*Cache, put func(*record) error) error {
	r.mu.Lock()
	complete, begun, head := r.role >= roleReplica, r.at.Offset != 0, r.head(r.e.clock.Now())
	r.mu.Unlock()
	if !begun {
		return nil
	}
	err := put(head)
	var entries []*store.Entry
	for _, c := range caches {
		for cursor, first := uint64(0), true; err == nil && (first || cursor != 0); first = false {
			r.mu.Lock()
			entries = entries[:0]
			cursor = c.store.Scan(r.data(), cursor, scanStep, func(en *store.Entry) { entries = append(entries, en) })
			r.mu.Unlock()
			err = ctx.Err()
			for i := 0; i < len(entries) && err == nil; i++ {
				rec := entryRecord(c, r.id, entries[i])
				err = put(&rec)
			}
		}
	}
	if err == nil && complete {
		err = put(&record{kind: kindEnd, span: r.id, offset: head.offset})
	}
	return err
}
