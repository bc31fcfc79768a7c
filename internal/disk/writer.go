package disk

import (
	"runtime"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

const (
	// linger is how long records that no one waits for gather before a write,
	// unless they fill eagerChunks first.
	linger      = time.Millisecond
	eagerChunks = 4
	// syncStep is how much may be written between two syncs, which keeps each short.
	syncStep = 4 << 20
	// maxYields bounds the wait for a group commit to fill.
	maxYields = 8
)

// handover asks the writer to end the current log and go on with another.
type handover struct {
	log     *output // nil to go on with none
	resumed bool
	done    chan error
}

// writer is the goroutine that writes the log. It alone uses these fields.
type writer struct {
	d       *Dir
	log     *output    // nil after a failure
	writeAt clock.Time // when lingering ends
	syncAt  clock.Time // when SyncEverySecond next syncs
	unsaid  bool       // no mark tells of the last sync
	group   int        // the waiters in the last round and behind it
	warned  bool       // the current failure has been logged
	spare   []chunk
}

// batch is the work of one pass.
type batch struct {
	chunks   []chunk
	upTo     Seq
	round    *round
	handover *handover
	dropping bool
	last     bool
}

func (w *writer) run() {
	defer close(w.d.stopped)
	w.writeAt, w.syncAt = clock.Never, clock.Never
	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	for {
		w.gather()
		b, due := w.take()
		if due {
			w.pass(b)
		}
		w.notify(b.last)
		if b.last {
			return
		}
		if due {
			continue
		}
		// An idle writer has no timer running.
		if at := min(w.writeAt, w.syncAt); at == clock.Never {
			timer.Stop()
		} else {
			timer.Reset(at.Sub(w.d.clock.Now()))
		}
		select {
		case <-w.d.wake:
		case <-timer.C:
		}
	}
}

// gather lets the callers that the last round released append again. Otherwise
// the quickest would start a sync alone and the rest would wait for two.
func (w *writer) gather() {
	if w.group <= 1 {
		return
	}
	for range maxYields {
		w.d.mu.Lock()
		full := w.d.next != nil && w.d.next.waiters >= w.group
		w.d.mu.Unlock()
		if full {
			break
		}
		runtime.Gosched()
	}
	w.group = 0
}

// take returns the next batch, if one is due.
func (w *writer) take() (b batch, due bool) {
	d, now := w.d, w.d.clock.Now()
	d.mu.Lock()
	defer d.mu.Unlock()
	queued := len(d.queue.chunks)
	if queued > 0 && w.writeAt == clock.Never {
		w.writeAt = now.Add(linger)
	}
	due = d.next != nil || d.handover != nil || d.stopping || d.dropping && w.log != nil ||
		queued >= eagerChunks || d.crowded.Load() || now >= min(w.writeAt, w.syncAt) || w.unsaid && queued == 0
	if !due {
		return b, false
	}
	if d.stopping {
		d.nextRound() // for those who come to wait during the last pass
	}
	b = batch{d.queue.chunks, d.accepted, d.next, d.handover, d.dropping, d.stopping}
	d.queue.chunks, w.spare, w.writeAt = w.spare, nil, clock.Never
	d.flying, d.next, d.handover = d.next, nil, nil
	if b.round != nil {
		b.round.upTo = b.upTo
	}
	return b, true
}

// pass writes a batch and publishes the outcome.
func (w *writer) pass(b batch) {
	d := w.d
	var synced bool
	var grown int64
	var err error
	if !b.dropping {
		before := w.log.size
		synced, err = w.write(b)
		grown = w.log.size - before
	}
	old := w.log
	if b.dropping || err != nil || b.handover != nil || b.last {
		old.close()
		w.log, w.syncAt, w.unsaid = nil, clock.Never, false
	}

	d.mu.Lock()
	d.queue.release(b.chunks)
	w.spare = b.chunks[:0]
	d.stats.LogBytes += grown
	d.logSize += grown
	if err != nil {
		d.fail(err)
		err = d.Err()
	} else if synced {
		if b.upTo > d.synced {
			d.stats.Syncs++
		}
		d.synced, d.content = b.upTo, old.content
	}
	if b.round != nil {
		w.group = b.round.waiters
		if d.next != nil {
			w.group += d.next.waiters
		}
	}
	d.settle(b.round, err)
	d.flying = nil
	if b.handover != nil {
		w.adopt(b.handover)
	}
	d.setCrowded(!d.dropping && !d.stopping && d.queue.backlog() > softBound)
	d.considerSnapshot()
	d.mu.Unlock()
}

// write does a batch's I/O.
func (w *writer) write(b batch) (synced bool, err error) {
	log, policy, now := w.log, w.d.policy, w.d.clock.Now()
	switch {
	case b.handover != nil:
		err = log.finish(b.chunks, wordEnd, 0)
	case len(b.chunks) > 0 || w.unsaid && b.round == nil:
		err = log.finish(b.chunks, wordMark, log.synced)
		w.unsaid = false
	}
	if err != nil {
		return false, err
	}
	dirty := log.content > log.synced
	forced := b.round != nil || policy == SyncAlways || now >= w.syncAt ||
		policy == SyncEverySecond && log.size-log.synced >= syncStep
	if b.handover != nil || dirty && forced {
		if err := log.sync(); err != nil {
			return false, err
		}
		dirty, w.unsaid = false, true
	}
	if b.last && w.unsaid {
		// Every record is safe without this mark, so its failure is no loss.
		_ = log.finish(nil, wordMark, log.synced)
	}
	if !dirty {
		w.syncAt = clock.Never
	} else if policy == SyncEverySecond && w.syncAt == clock.Never {
		w.syncAt = now.Add(time.Second - linger)
	}
	return !dirty, nil
}

// adopt makes h's log the current one, unless that would hide lost records. It
// is called under mu.
func (w *writer) adopt(h *handover) {
	d := w.d
	if h.log == nil || d.dropping && !h.resumed {
		h.done <- d.Err()
		return
	}
	w.log, d.dropping = h.log, false
	d.accepted = d.Last() // the snapshot stands in for any that were dropped
	d.content, d.logSize = h.log.content, h.log.size
	d.stats.LogBytes += h.log.size
	h.done <- nil
}

// notify runs callbacks and logs failures, which must not happen under mu.
func (w *writer) notify(last bool) {
	d := w.d
	d.mu.Lock()
	ready := d.ready
	d.ready, d.exited = nil, last
	d.mu.Unlock()
	for _, c := range ready {
		c.fn(c.err)
	}
	err := d.Err()
	if err != nil && !w.warned {
		d.logger.Error("shoal: writes are not being saved", "dir", d.path, "err", err)
	}
	w.warned = err != nil
}
