package wire

import (
	"runtime"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

const (
	// smallBatch is the size under which a batch is worth holding back for more.
	smallBatch = 8 << 10
	// A batch is held back for at most maxYields turns of the scheduler, and for
	// no further turn after maxGather.
	maxYields = 8
	maxGather = 100 * time.Microsecond
	// quietAfter is the pause after which a frame is unlikely to get company.
	quietAfter = time.Millisecond
	// lastWords is how long the reader may go on after a write has failed.
	lastWords = 100 * time.Millisecond
)

// writer is the state of the goroutine that may block on the connection.
type writer struct {
	link *Link
	last clock.Time // when it last began a batch
}

func (l *Link) writeLoop() {
	w := writer{link: l}
	for {
		select {
		case <-l.wake:
		case <-l.done:
			return
		}
		if err := w.turn(); err != nil {
			// A peer that hangs up may have sent replies or a goodbye first, so
			// the reader gets a moment to find the end for itself. The turn is
			// kept, and what is queued meanwhile fails as not sent.
			select {
			case <-l.done:
			case <-time.After(lastWords):
				l.fail(err)
			}
			return
		}
	}
}

// BeforeWrite has the link's writer call fn just before it takes its next batch,
// in place of any function that has yet to be called. fn must not block.
func (l *Link) BeforeWrite(fn func()) {
	l.mu.Lock()
	l.beforeWrite = fn
	l.unlockAndWake()
}

// turn writes until nothing is left.
func (w *writer) turn() error {
	l := w.link
	if err := l.transport.finish(); err != nil {
		return err
	}
	for {
		if b := w.gather(); b != nil {
			if err := l.transport.write(b.b); err != nil {
				return err
			}
			l.buffers.put(b)
		}
		if !l.keepTurn() {
			return nil
		}
	}
}

// gather returns the next batch, or nil. A write costs as much as dozens of
// frames, so on a busy link it first lets the goroutines that are ready to run
// add theirs. It never waits for one that is not.
func (w *writer) gather() *buffer {
	l := w.link
	start := l.clock.Now()
	more := start.Sub(w.last) < quietAfter || l.callers.Load() > 1
	w.last = start
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := 0; more && i < maxYields && l.queue.len() < smallBatch && !l.bulk.ready(); i++ {
		before := l.queue.len()
		l.mu.Unlock()
		runtime.Gosched()
		inTime := l.clock.Now().Sub(start) < maxGather
		l.mu.Lock()
		// Callers who have their replies and have yet to run tend to call again.
		more = inTime && (l.queue.len() > before || int(l.callers.Load()) > l.calls.len())
	}
	if last := l.beforeWrite; last != nil {
		l.beforeWrite = nil
		l.mu.Unlock()
		last()
		l.mu.Lock()
	}
	if l.err != nil || l.queue.frames == nil && !l.bulk.ready() {
		return nil
	}
	return l.takeBatch()
}
