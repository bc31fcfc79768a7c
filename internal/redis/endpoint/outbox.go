package endpoint

import (
	"net"
	"sync"
	"sync/atomic"
)

// maxPushed is how far a client may fall behind with what it did not ask for.
const maxPushed = 32 << 20

// outbox takes a connection's output, and never waits for the client, who may be
// writing a long pipeline before it reads. What the socket does not take at once is
// queued, and a goroutine runs for as long as there is a queue.
//
// While the connection is answering, pushes are held back, to follow the replies. An
// invalidation that passed the reply which it outdates would leave that cached for good.
type outbox struct {
	conn     net.Conn
	direct   func([]byte) int
	account  *account
	written  *atomic.Int64 // by all clients
	fail     func()
	progress chan struct{} // sent after each write from the queue
	writer   sync.WaitGroup

	queued  atomic.Int64 // bytes
	sent    atomic.Int64 // bytes
	holding atomic.Bool  // held is not empty

	mu        sync.Mutex
	queue     [][]byte
	writing   bool
	closed    bool
	answering bool
	held      []byte
	pushed    int // bytes, since nothing was waiting
}

// beginAnswer holds pushes back until the next answer.
func (o *outbox) beginAnswer() {
	o.mu.Lock()
	o.answering = true
	o.mu.Unlock()
}

// answer sends replies, and then the pushes that were held back. If more is set, further
// pushes are held back too. It reports whether it has kept b.
func (o *outbox) answer(b []byte, more bool) (kept bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if kept, o.answering = o.send(b), more; o.held != nil {
		o.send(o.release())
	}
	return kept
}

// takeHeld appends the pushes that were held back to the replies in b.
func (o *outbox) takeHeld(b []byte) []byte {
	if !o.holding.Load() {
		return b
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	return append(b, o.release()...)
}

func (o *outbox) release() (held []byte) {
	held, o.held = o.held, nil
	o.account.charge(-len(held))
	o.holding.Store(false)
	return held
}

// push sends a copy of b between two replies, or reports that the client is too far behind.
func (o *outbox) push(b []byte) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.pushed = min(o.pushed, int(o.queued.Load())+len(o.held)); o.pushed > maxPushed {
		return false
	}
	if o.pushed += len(b); o.answering && !o.closed {
		o.held = append(o.held, b...)
		o.account.charge(len(b))
		o.holding.Store(true)
	} else {
		o.enqueue(b, false)
	}
	return true
}

func (o *outbox) send(b []byte) (kept bool) {
	if len(b) > 0 && !o.writing && o.direct != nil {
		n := o.direct(b)
		o.count(n)
		b = b[n:]
	}
	kept = len(b) > 2*allowance
	o.enqueue(b, kept)
	return kept
}

func (o *outbox) count(bytes int) {
	o.sent.Add(int64(bytes))
	o.written.Add(int64(bytes))
}

func (o *outbox) enqueue(b []byte, keep bool) {
	if len(b) == 0 || o.closed {
		return
	}
	queued := int(o.queued.Add(int64(len(b))))
	if last := len(o.queue) - 1; !keep && last >= 0 && len(b) <= cap(o.queue[last])-len(o.queue[last]) {
		o.queue[last] = append(o.queue[last], b...)
		return
	}
	if !keep {
		b = append(make([]byte, 0, max(len(b), min(2*queued, 2*allowance))), b...)
	}
	o.account.charge(cap(b))
	if o.queue = append(o.queue, b); !o.writing {
		o.writing = true
		o.writer.Go(o.drain)
	}
}

// pieces returns how many buffers are queued.
func (o *outbox) pieces() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.queue)
}

func (o *outbox) next() (b []byte) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.writing = len(o.queue) > 0; o.writing {
		b, o.queue[0], o.queue = o.queue[0], nil, o.queue[1:]
	}
	return b
}

func (o *outbox) drain() {
	const step = 256 << 10
	for b := o.next(); b != nil; b = o.next() {
		for rest := b; len(rest) > 0; {
			n, err := o.conn.Write(rest[:min(len(rest), step)])
			if o.count(n); err != nil {
				n = len(rest)
				o.fail()
			}
			rest = rest[n:]
			o.queued.Add(int64(-n))
			select {
			case o.progress <- struct{}{}:
			default:
			}
		}
		o.account.charge(-cap(b))
	}
}

// close gives back all memory. The connection must have been closed.
func (o *outbox) close() {
	o.mu.Lock()
	o.closed = true
	o.release()
	o.mu.Unlock()
	o.writer.Wait()
}
