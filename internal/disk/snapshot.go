package disk

import (
	"context"
	"errors"
	"time"
	"unsafe"

	"github.com/shoalcache/shoal/internal/clock"
)

// Snapshot starts a new log, saves what write emits, and deletes the files that
// this replaces. The walk may be fuzzy: Replay plays the new log over it. It must
// show the effect of every record appended before write was called, and of none
// that is still to be appended when write returns.
//
// emit is done with rec when it returns. It waits for the disk, so the caller
// should hold no lock, and it must not be called concurrently. Snapshots take
// turns. One that succeeds also ends a failure of the log.
func (d *Dir) Snapshot(ctx context.Context, write func(emit func(rec []byte) error) error) error {
	if err := d.takeTurn(ctx); err != nil {
		return err
	}
	defer func() { <-d.turn }()
	d.mu.Lock()
	running := d.running
	d.pace.busy = running
	d.mu.Unlock()
	if !running {
		return errNotReplayed
	}

	began := d.clock.Now()
	s := snapshot{d: d, ctx: ctx, resumed: d.Err() != nil}
	err := s.take(write)
	if err != nil {
		s.abandon()
	}
	if isFull(err) {
		d.makeRoom()
	}
	return s.conclude(err, d.clock.Now().Sub(began))
}

func (d *Dir) takeTurn(ctx context.Context) error {
	if err := d.interrupted(ctx); err != nil {
		return err
	}
	select {
	case d.turn <- struct{}{}:
		return nil
	case <-d.closing:
		return ErrClosed
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (d *Dir) interrupted(ctx context.Context) error {
	if isClosed(d.closing) {
		return ErrClosed
	}
	return ctx.Err()
}

// snapshot is one attempt. It holds the Dir's turn.
type snapshot struct {
	d       *Dir
	ctx     context.Context
	resumed bool // the log had failed
	begun   bool // its log is the current one
	renamed bool // a restart may use it, so its log must stay
	out     *output
	pending chunk
	err     error // emit's first error, in case the walk ignores it
}

func (s *snapshot) take(write func(emit func(rec []byte) error) error) (err error) {
	d := s.d
	if err := s.beginLog(); err != nil {
		return err
	}
	s.begun = true
	if s.out, err = d.create(kindSnapshot, d.gen, extTemp); err != nil {
		return err
	}
	defer s.out.close()
	s.pending.buf = newChunkBuf(0)
	if err = write(s.emit); s.err != nil {
		return s.err
	} else if err != nil {
		return err
	}

	// The walk may have seen any record appended so far, so the snapshot is only
	// consistent with all of them played over it.
	needs, err := s.syncLog()
	if err != nil {
		return err
	}
	if err := s.out.finish([]chunk{s.pending}, wordEnd, needs); err != nil {
		return err
	}
	if err := s.out.sync(); err != nil {
		return err
	}
	s.out.close() // Windows renames no open file
	if err := d.interrupted(s.ctx); err != nil {
		return err
	}
	s.renamed = true // a rename that reports an error may still have happened
	if err := d.fs.Rename(d.join(fileName(d.gen, extTemp)), d.join(fileName(d.gen, extSnapshot))); err != nil {
		return err
	}
	if err := d.fs.SyncDir(d.path); err != nil {
		return err
	}
	d.base = d.gen
	d.removeObsolete(d.base)
	return nil
}

// beginLog makes the current log one that no snapshot has begun with.
func (s *snapshot) beginLog() error {
	d := s.d
	d.mu.Lock()
	small := d.logSize < minCompact
	d.mu.Unlock()
	kind := kindLog
	switch {
	case s.resumed:
		kind = kindResumed
	case d.gen > d.base && small:
		return nil // left by an attempt that failed; retries must not pile up files
	case d.policy == SyncNever:
		// Flush the bulk of the old log here, so that the writer's sync is short.
		// That sync has its own descriptor, and will see any error too.
		_ = d.syncOldLog(d.gen)
	}
	log, err := d.createLog(kind, d.gen+1)
	if err != nil {
		_ = d.remove(fileName(d.gen+1, extLog)) // Replay ignores an empty log
		return err
	}
	d.gen++ // even if the handover fails: the old log may point to the new one
	if err = d.handOver(log, s.resumed); err != nil {
		log.close()
	}
	return err
}

// handOver returns when the writer has closed the current log and taken log.
func (d *Dir) handOver(log *output, resumed bool) error {
	h := &handover{log: log, resumed: resumed, done: make(chan error, 1)}
	d.mu.Lock()
	d.handover = h
	d.mu.Unlock()
	signal(d.wake)
	return <-h.done
}

func (s *snapshot) emit(rec []byte) error {
	if s.err == nil {
		s.err = s.add(rec)
	}
	return s.err
}

func (s *snapshot) add(rec []byte) error {
	if len(rec) > MaxRecord {
		return errTooLarge
	}
	if !s.pending.fits(frameHead + len(rec)) {
		if err := s.flush(); err != nil {
			return err
		}
	}
	large := !s.pending.fits(frameHead + len(rec))
	s.pending.buf = appendHead(s.pending.buf, uint32(len(rec)))
	if large {
		s.pending.tail = unsafe.String(unsafe.SliceData(rec), len(rec)) // dropped before returning
		return s.flush()
	}
	s.pending.buf = append(s.pending.buf, rec...)
	return nil
}

func (s *snapshot) flush() error {
	c := s.pending
	s.pending = chunk{buf: c.buf[:0]}
	if err := s.d.interrupted(s.ctx); err != nil {
		return err
	}
	if err := s.out.write(c); err != nil {
		return err
	}
	if s.out.size-s.out.synced >= syncStep {
		return s.out.sync()
	}
	return nil
}

// syncLog syncs every record appended so far, and returns where they end.
func (s *snapshot) syncLog() (int64, error) {
	d := s.d
	d.mu.Lock()
	if d.dropping {
		d.mu.Unlock()
		return 0, d.Err()
	}
	r := d.nextRound()
	d.mu.Unlock()
	if err := d.await(s.ctx, clock.Never, r.done); err != nil {
		return 0, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.content, r.err
}

// abandon removes what a failed attempt leaves of no use.
func (s *snapshot) abandon() {
	d := s.d
	if !s.begun {
		return
	}
	_ = d.remove(fileName(d.gen, extTemp)) // else the next snapshot or restart does
	if !s.resumed {
		return
	}
	d.mu.Lock()
	d.dropRecords()
	d.mu.Unlock()
	_ = d.handOver(nil, false) // returns the failure that is already known
	if s.renamed {
		return
	}
	_ = d.remove(fileName(d.gen, extLog))
	d.mu.Lock()
	d.stats.LogBytes -= d.logSize
	d.mu.Unlock()
}

// conclude publishes the attempt's outcome.
func (s *snapshot) conclude(err error, took time.Duration) error {
	d := s.d
	var mended, warn bool
	d.mu.Lock()
	switch {
	case err == nil:
		d.stats.Snapshots++
		d.stats.LastSnapshot, d.stats.LastSnapshotTook = time.Now(), took
		d.stats.SnapshotBytes, d.stats.LogBytes = s.out.size, d.logSize
		if mended = s.resumed && !d.dropping; mended {
			d.failure.Store(nil)
		}
	case errors.Is(err, ErrClosed), errors.Is(err, s.ctx.Err()), errors.Is(err, d.Err()):
	default:
		err = d.explain("cannot write a snapshot in", err)
		d.count(err)
		warn = !s.resumed && d.pace.retry == 0
	}
	d.paceAfter(err == nil, took)
	d.mu.Unlock()
	if mended {
		d.logger.Info("shoal: writes are being saved again", "dir", d.path)
	} else if warn {
		d.logger.Warn("shoal: a snapshot failed", "dir", d.path, "err", err)
	}
	return err
}
