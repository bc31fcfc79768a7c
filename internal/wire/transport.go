package wire

import (
	"net"
	"sync"
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/clock"
)

// maxWrite is how many bytes are encrypted ahead of one write to the socket.
const maxWrite = 64 << 10

// transport turns frames into bytes on a connection. It splits encrypting from
// writing, so that several TLS records share a system call, and so that a write
// which would block can be finished by another goroutine.
//
// One goroutine at a time may read, and one at a time may write.
type transport struct {
	conn   net.Conn
	stream net.Conn // plain text: a tap on conn, or TLS over that tap
	socket *socket  // nil unless conn can be written without blocking
	clock  clock.Clock

	established bool // the handshake is over
	heard       atomic.Int64
	sent        atomic.Uint64
	received    atomic.Uint64

	buffers bufferPool
	mu      sync.Mutex // TLS may send an alert from the reading goroutine
	sealed  *buffer    // what the tap has collected; guarded by mu
	unsent  *buffer    // what tryWrite left over; belongs to the writing goroutine
}

func newTransport(conn net.Conn, c clock.Clock) *transport {
	t := &transport{conn: conn, clock: c}
	t.stream = tap{conn, t}
	return t
}

// establish ends the handshake. Any bytes that a wrapper had to replay have
// been read by now, so the socket beneath it can be used directly.
func (t *transport) establish() {
	t.established = true
	conn := t.conn
	for {
		wrapper, ok := conn.(interface{ Unwrap() net.Conn })
		if !ok {
			break
		}
		conn = wrapper.Unwrap()
	}
	t.socket = newSocket(conn)
}

// close sends no TLS alert, which could block. Frames carry their own lengths,
// so a stream that is cut short cannot pass for a whole message.
func (t *transport) close() { _ = t.conn.Close() }

// tryWrite writes as much of p as the socket takes at once, and reports whether
// that was all. If not, finish must be called next: it sends the rest, or meets
// the same error.
func (t *transport) tryWrite(p []byte) bool {
	b, err := t.seal(p)
	if err != nil {
		t.close()
		return false
	}
	n := t.socket.tryWrite(b.b)
	t.sent.Add(uint64(n))
	if n < len(b.b) {
		b.b = b.b[:copy(b.b, b.b[n:])]
		t.unsent = b
		return false
	}
	t.buffers.put(b)
	return true
}

// finish sends what tryWrite left over, blocking if need be.
func (t *transport) finish() error {
	b := t.unsent
	if b == nil {
		return nil
	}
	t.unsent = nil
	return t.send(b)
}

// write sends p, blocking if need be.
func (t *transport) write(p []byte) error {
	for len(p) > 0 {
		n := len(p)
		if n > maxWrite+maxWrite/2 { // A short remainder is not worth its own write.
			n = maxWrite
		}
		b, err := t.seal(p[:n])
		if err != nil {
			return err
		}
		if err := t.send(b); err != nil {
			return err
		}
		p = p[n:]
	}
	return nil
}

// seal returns the bytes that carry p, which must not be empty.
func (t *transport) seal(p []byte) (*buffer, error) {
	_, err := t.stream.Write(p)
	t.mu.Lock()
	b := t.sealed
	t.sealed = nil
	t.mu.Unlock()
	return b, err
}

func (t *transport) send(b *buffer) error {
	defer t.buffers.put(b)
	rest := b.b
	if t.socket != nil {
		n := t.socket.tryWrite(rest)
		t.sent.Add(uint64(n))
		if rest = rest[n:]; len(rest) == 0 {
			return nil
		}
	}
	n, err := t.conn.Write(rest)
	t.sent.Add(uint64(n))
	return err
}

// tap sits between TLS and the connection. It counts traffic, and once the
// handshake is over it collects writes instead of making them.
type tap struct {
	net.Conn
	t *transport
}

func (c tap) Read(p []byte) (n int, err error) {
	t := c.t
	switch {
	case t.socket != nil:
		n, err = t.socket.read(p)
	case !t.established && t.received.Load() > maxHandshake:
		err = violation("handshake of over %d bytes", maxHandshake)
	default:
		n, err = t.conn.Read(p)
	}
	if n > 0 {
		t.heard.Store(int64(t.clock.Now()))
		t.received.Add(uint64(n))
	}
	return n, err
}

func (c tap) Write(p []byte) (int, error) {
	t := c.t
	if !t.established {
		n, err := t.conn.Write(p)
		t.sent.Add(uint64(n))
		return n, err
	}
	t.mu.Lock()
	if t.sealed == nil {
		t.sealed = t.buffers.get()
	}
	t.sealed.b = append(t.sealed.b, p...)
	t.mu.Unlock()
	return len(p), nil
}
