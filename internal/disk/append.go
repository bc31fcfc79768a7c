package disk

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

const (
	// softBound is the backlog at which Throttle holds writers back.
	softBound = 8 << 20
	// The log fails when its backlog passes either hard bound. Large tails get
	// the wider one, since the cache mostly holds them anyway.
	hardBoundCopied = 128 << 20
	hardBound       = 1 << 30

	maxSpareChunks = 8
)

// queue holds the records that wait for the writer.
type queue struct {
	chunks []chunk
	spare  [][]byte
	// copied and referenced also count the chunks that the writer has taken.
	copied, referenced int64
}

// grow adds a chunk with room for n bytes.
func (q *queue) grow(n int) {
	var buf []byte
	if last := len(q.spare) - 1; last >= 0 && n+controlSize <= chunkSize {
		buf, q.spare[last] = q.spare[last], nil
		q.spare = q.spare[:last]
	} else {
		buf = newChunkBuf(n)
	}
	q.copied += int64(cap(buf))
	q.chunks = append(q.chunks, chunk{buf: buf})
}

// release takes back chunks that were written or dropped.
func (q *queue) release(chunks []chunk) {
	for _, c := range chunks {
		q.copied -= int64(cap(c.buf))
		q.referenced -= int64(len(c.tail))
		if cap(c.buf) == chunkSize && len(q.spare) < maxSpareChunks {
			q.spare = append(q.spare, c.buf[:0])
		}
	}
	clear(chunks)
}

func (q *queue) backlog() int64 { return q.copied + q.referenced }

// round is one sync of the log, shared by all who wait for it.
type round struct {
	upTo    Seq // set when it begins
	waiters int
	fns     []func(error)
	done    chan struct{}
	err     error // set before done is closed
}

// callback is a function given to After, with its outcome.
type callback struct {
	fn  func(error)
	err error
}

// Append adds one atomic record, head followed by tail, and never waits for the
// disk. It copies head, and may keep tail until that is written. While the log
// is failed the record is dropped, and Wait says so.
func (d *Dir) Append(head []byte, tail string) Seq {
	size := int64(len(head)) + int64(len(tail))
	d.mu.Lock()
	defer d.mu.Unlock()
	s := Seq(d.last.Add(1))
	q := &d.queue
	switch {
	case d.dropping || d.stopping:
		return s
	case size > MaxRecord:
		d.fail(errTooLarge)
		return s
	case q.copied > hardBoundCopied || q.backlog() > hardBound:
		d.fail(errBacklog)
		return s
	}

	d.accepted = s
	inline, kept := tail, ""
	if len(tail) > chunkSize/2 {
		inline, kept = "", tail
	}
	first := len(q.chunks) == 0
	if n := frameHead + len(head) + len(inline); first || !q.chunks[len(q.chunks)-1].fits(n) {
		q.grow(n)
	}
	c := &q.chunks[len(q.chunks)-1]
	c.buf = append(append(appendHead(c.buf, uint32(size)), head...), inline...)
	c.tail = kept
	q.referenced += int64(len(kept))
	if q.backlog() > softBound {
		d.setCrowded(true)
	}
	if first || len(q.chunks) >= eagerChunks {
		signal(d.wake)
	}
	return s
}

// Last returns the newest record's number.
func (d *Dir) Last() Seq { return Seq(d.last.Load()) }

// Throttle waits while too much is unwritten. Its error matches ctx's or
// [os.ErrDeadlineExceeded]; a failed log holds no one back.
func (d *Dir) Throttle(ctx context.Context, deadline clock.Time) error {
	if !d.crowded.Load() {
		return nil
	}
	return d.awaitRoom(ctx, deadline)
}

func (d *Dir) awaitRoom(ctx context.Context, deadline clock.Time) error {
	for {
		d.mu.Lock()
		if !d.crowded.Load() {
			d.mu.Unlock()
			return nil
		}
		if d.room == nil {
			d.room = make(chan struct{})
		}
		room := d.room
		d.mu.Unlock()
		if err := d.await(ctx, deadline, room); err != nil {
			return err
		}
	}
}

// setCrowded is called under mu.
func (d *Dir) setCrowded(crowded bool) {
	d.crowded.Store(crowded)
	if !crowded && d.room != nil {
		close(d.room)
		d.room = nil
	}
}

// Wait returns once record s is synced, and forces a sync under any setting. It
// fails at once while saving is failing.
func (d *Dir) Wait(ctx context.Context, deadline clock.Time, s Seq) error {
	d.mu.Lock()
	r, err := d.roundFor(s)
	d.mu.Unlock()
	if r == nil {
		return err
	}
	if err := d.await(ctx, deadline, r.done); err != nil {
		return err
	}
	return r.err
}

// After is Wait without a waiting goroutine. It calls fn exactly once, on
// another goroutine and with no lock held. fn must not block.
func (d *Dir) After(s Seq, fn func(error)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch r, err := d.roundFor(s); {
	case r != nil:
		r.fns = append(r.fns, fn)
	case d.running && !d.exited:
		d.ready = append(d.ready, callback{fn, err})
		signal(d.wake)
	default:
		go fn(err)
	}
}

// roundFor returns the round that will sync s, or else the outcome that is
// already known. It is called under mu.
func (d *Dir) roundFor(s Seq) (*round, error) {
	switch err := d.Err(); {
	case err != nil:
		return nil, err
	case s <= d.synced:
		return nil, nil
	case d.flying != nil && s <= d.flying.upTo:
		return d.flying, nil
	case d.stopping && s > d.accepted:
		return nil, ErrClosed
	case !d.running:
		return nil, errNotReplayed
	}
	return d.nextRound(), nil
}

// nextRound asks for a sync of all that was appended. It is called under mu.
func (d *Dir) nextRound() *round {
	if d.next == nil {
		d.next = &round{done: make(chan struct{})}
		signal(d.wake)
	}
	d.next.waiters++
	return d.next
}

// settle ends r, if there is one. It is called under mu.
func (d *Dir) settle(r *round, err error) {
	if r == nil {
		return
	}
	r.err = err
	close(r.done)
	for _, fn := range r.fns {
		d.ready = append(d.ready, callback{fn, err})
	}
}

func (d *Dir) await(ctx context.Context, deadline clock.Time, done <-chan struct{}) error {
	var late <-chan time.Time
	if deadline != clock.Never {
		t := time.NewTimer(deadline.Sub(d.clock.Now()))
		defer t.Stop()
		late = t.C
	}
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-late:
		return fmt.Errorf("shoal: the disk under %s is too slow: %w", d.path, os.ErrDeadlineExceeded)
	}
}

// fail gives up the current log, so that it stays a prefix of what was
// appended. It is called under mu.
func (d *Dir) fail(cause error) {
	if d.dropping {
		return
	}
	err := d.explain("cannot save to", cause)
	if d.Err() == nil {
		d.pace.failedAt = d.clock.Now()
	}
	d.failure.Store(&err)
	d.count(err)
	d.dropRecords()
	d.considerSnapshot()
}

// dropRecords makes the writer close the current log. It is called under mu,
// with failure set.
func (d *Dir) dropRecords() {
	d.dropping = true
	d.queue.release(d.queue.chunks)
	d.queue.chunks = nil
	d.setCrowded(false)
	d.settle(d.next, d.Err())
	d.next = nil
	signal(d.wake)
}

func (d *Dir) count(err error) {
	d.stats.Errors++
	d.stats.LastError = err.Error()
}

func (d *Dir) explain(what string, cause error) error {
	remedy := "check the volume"
	if isFull(cause) {
		remedy = "free space on the volume"
	}
	return fmt.Errorf("shoal: %s %s: %w; %s, and saving resumes by itself", what, d.path, cause, remedy)
}
