package wire

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// Link is one multiplexed connection to a peer. It is safe for concurrent use.
//
// Three goroutines serve it: the reader, which is the caller of Run; the writer;
// and the sweeper, which fails calls. The last two end once the link has.
type Link struct {
	transport *transport
	clock     clock.Clock
	version   int

	done    chan struct{}                // closed when err is set
	wake    chan struct{}                // hands the turn to write to the writer goroutine
	lines   [1 + laneCount]chan struct{} // of callers who wait for room: small calls, then each lane
	sweep   *time.Timer
	workers sync.WaitGroup
	buffers bufferPool
	bodies  sizedPool // of chunked messages
	spare   sync.Pool // of *call

	// corked is set while the reader handles messages. It flushes afterwards,
	// so nobody else needs to. It is cleared only under mu.
	corked atomic.Bool
	// callers counts the calls that have started and whose Wait has not returned.
	callers atomic.Int32
	// owed counts the requests that have been handled and not yet answered.
	owed atomic.Int32
	// batches mirrors queue.batch.
	batches atomic.Uint64
	// congested tells the reader to check the backlog before it takes a call.
	congested atomic.Bool

	// mu is never held while blocking, or while calling a handler or a callback.
	mu          sync.Mutex
	err         error // why the link ended
	draining    bool
	writing     bool          // some goroutine has the turn to write
	changed     chan struct{} // closed when something moves; nil if nobody waits
	sweepAt     clock.Time    // when sweep fires, or Never
	beforeWrite func()        // runs just before the next batch is taken
	queue       queue
	bulk        bulkSender
	calls       callTable
	loan        loan
}

func newLink(t *transport, version int) *Link {
	l := &Link{
		transport: t,
		clock:     t.clock,
		version:   version,
		done:      make(chan struct{}),
		wake:      make(chan struct{}, 1),
		sweep:     time.NewTimer(time.Hour),
		sweepAt:   clock.Never,
		loan:      loan{back: make(chan struct{}, 1)},
	}
	for i := range l.lines {
		l.lines[i] = make(chan struct{}, 1)
	}
	l.sweep.Stop()
	l.workers.Go(l.writeLoop)
	l.workers.Go(l.sweepLoop)
	return l
}

// Run passes the peer's messages to h, and returns why the link ended: ErrClosed
// after Close, io.EOF if the peer hung up. By then the link's other goroutines
// have finished and every pending call has failed. Call it at most once.
// Messages may be sent before it is called.
func (l *Link) Run(h Handler) error {
	r := reader{link: l, handler: h, buf: make([]byte, readSize)}
	l.fail(r.run())
	l.workers.Wait()
	return l.err
}

// Close ends the link at once, and drops whatever is queued. It does not wait,
// so it is safe under a mutex and in a handler, and it may be called again.
func (l *Link) Close() { l.fail(ErrClosed) }

// Done is closed when the link ends.
func (l *Link) Done() <-chan struct{} { return l.done }

// Batches counts the writes begun so far. Until it changes, nothing that was
// queued since it was read has left this node.
func (l *Link) Batches() uint64 { return l.batches.Load() }

// Awaits reports whether any call is waiting for its reply.
func (l *Link) Awaits() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.calls.len() > 0
}

// Heard returns when a byte last arrived.
func (l *Link) Heard() clock.Time { return clock.Time(l.transport.heard.Load()) }

// Traffic returns the bytes that have crossed the connection, the handshake and
// TLS records included.
func (l *Link) Traffic() (sent, received uint64) {
	return l.transport.sent.Load(), l.transport.received.Load()
}

// Version returns the protocol version that the two sides agreed on.
func (l *Link) Version() int { return l.version }

// Drain makes new calls fail with ErrNotSent. It waits until this side's calls
// are answered, the replies that it owes are sent, and the peer has read it all
// or hung up. Notices and replies still flow, and the link stays open. If the
// link ends before everything is written, Drain returns why.
func (l *Link) Drain(ctx context.Context) error {
	l.mu.Lock()
	l.draining = true
	l.announce()
	l.mu.Unlock()
	if err := l.awaitQuiet(ctx); err != nil {
		return err
	}
	// Bytes given to the kernel are not yet safe: closing a socket with unread
	// input discards its output. So the peer confirms them. The first round also
	// brings in the calls that it had on their way, and the second covers the
	// replies to those.
	for range 2 {
		l.mu.Lock()
		if l.err == nil {
			c := l.newCall(clock.Never)
			c.done = func([]byte, error) {}
			l.enqueueCall(c, kindBarrier, 0, nil, "")
		}
		l.unlockAndWake()
		if err := l.awaitQuiet(ctx); err != nil {
			return ctx.Err()
		}
	}
	return nil
}

// awaitQuiet waits until nothing is pending, owed or queued.
func (l *Link) awaitQuiet(ctx context.Context) error {
	for {
		l.mu.Lock()
		err, changed := l.err, l.watch()
		quiet := l.calls.len() == 0 && l.owed.Load() == 0 && !l.writing && l.queue.len() == 0 && l.bulk.empty()
		l.mu.Unlock()
		if err != nil || quiet {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// watch returns a channel that the next announce closes. The caller holds mu.
func (l *Link) watch() <-chan struct{} {
	if l.changed == nil {
		l.changed = make(chan struct{})
	}
	return l.changed
}

// announce wakes whoever waits for room or for quiet. The caller holds mu.
func (l *Link) announce() {
	if l.changed != nil {
		close(l.changed)
		l.changed = nil
	}
}

// fail ends the link, unless it has ended already.
func (l *Link) fail(cause error) {
	l.mu.Lock()
	l.unlockAndFail(cause)
}

func (l *Link) unlockAndFail(cause error) {
	first := l.err == nil
	if first {
		l.err = cause
		close(l.done)
		l.announce()
	}
	l.mu.Unlock()
	if first {
		l.transport.close()
	}
}
