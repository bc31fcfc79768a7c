package memnet

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"
)

// conn is one end of a TCP connection.
type conn struct {
	proc          *Process
	local, remote netip.AddrPort
	in, out       *pipe

	readBy, writeBy time.Time
	writing         bool // a Write is under way; others queue, so none interleave
	bounced         bool // a Write has gone to a peer that had closed
	closed          bool
}

func connect(a, b *Process, aAddr, bAddr netip.AddrPort) (*conn, *conn) {
	n := a.net
	ab, ba := &pipe{path: n.path(a.host, b.host)}, &pipe{path: n.path(b.host, a.host)}
	ab.L, ba.L = &n.mu, &n.mu
	near := &conn{proc: a, local: aAddr, remote: bAddr, in: ba, out: ab}
	far := &conn{proc: b, local: bAddr, remote: aAddr, in: ab, out: ba}
	for _, c := range [...]*conn{near, far} {
		c.proc.sockets[c] = struct{}{}
		c.in.path.readers[c] = struct{}{}
	}
	return near, far
}

func (c *conn) Read(b []byte) (int, error) {
	c.proc.net.mu.Lock()
	defer c.proc.net.mu.Unlock()
	for {
		next := c.in.advance()
		switch {
		case c.closed:
			return 0, c.fail("read", net.ErrClosed)
		case c.proc.frozen():
			c.in.wait()
		case passed(c.readBy):
			return 0, c.fail("read", os.ErrDeadlineExceeded)
		case c.in.arrived > 0 || len(b) == 0:
			n := copy(b, c.in.buf.Next(min(len(b), c.in.arrived)))
			c.in.arrived -= n
			c.in.Broadcast()
			return n, nil
		case c.in.ended && errors.Is(c.in.end, io.EOF):
			return 0, io.EOF
		case c.in.ended:
			return 0, c.fail("read", c.in.end)
		default:
			c.in.wait(next, c.readBy)
		}
	}
}

func (c *conn) Write(b []byte) (n int, err error) {
	c.proc.net.mu.Lock()
	defer c.proc.net.mu.Unlock()
	mine := false
	defer func() {
		if mine {
			c.writing = false
			c.out.Broadcast()
		}
	}()
	for {
		next := c.in.advance()
		room := BufferSize - c.out.buf.Len()
		switch {
		case c.closed:
			return n, c.fail("write", net.ErrClosed)
		case c.proc.frozen():
			c.out.wait()
		case passed(c.writeBy):
			return n, c.fail("write", os.ErrDeadlineExceeded)
		case c.in.ended && !errors.Is(c.in.end, io.EOF):
			return n, c.fail("write", c.in.end)
		case c.in.ended && (c.bounced || len(b)-n > room):
			return n, c.fail("write", syscall.EPIPE)
		case c.in.ended:
			// As in TCP, it takes one write to learn that nobody reads.
			c.bounced = true
			return len(b), nil
		case len(b) == 0:
			return 0, nil
		case room == 0 || c.writing && !mine:
			c.out.wait(next, c.writeBy)
		default:
			step := min(room, len(b)-n)
			c.proc.net.tap(b[n : n+step])
			c.out.write(b[n : n+step])
			if n += step; n == len(b) {
				return n, nil
			}
			c.writing, mine = true, true
		}
	}
}

func (c *conn) Close() error {
	c.proc.net.mu.Lock()
	defer c.proc.net.mu.Unlock()
	if c.closed {
		return c.fail("close", net.ErrClosed)
	}
	c.closed = true
	c.wake()
	return nil
}

// wake also completes a Close, which stays pending while the process is frozen.
func (c *conn) wake() {
	if c.closed && !c.proc.frozen() {
		c.release(io.EOF)
	}
	c.in.Broadcast()
	c.out.Broadcast()
}

func (c *conn) abort() {
	c.closed = true
	if c.out.end == nil {
		c.out.discard()
	}
	c.release(syscall.ECONNRESET)
	c.wake()
}

func (c *conn) release(end error) {
	delete(c.proc.sockets, c)
	delete(c.in.path.readers, c)
	if c.out.end == nil {
		c.out.finish(end)
	}
}

// reset breaks both directions at once, as a middlebox would.
func (c *conn) reset() {
	c.in.reset()
	c.out.reset()
}

func (c *conn) fail(op string, err error) error {
	return &net.OpError{Op: op, Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: err}
}

func (c *conn) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(c.local) }
func (c *conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

func (c *conn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

func (c *conn) SetReadDeadline(t time.Time) error  { return c.setDeadline(&c.readBy, c.in, t) }
func (c *conn) SetWriteDeadline(t time.Time) error { return c.setDeadline(&c.writeBy, c.out, t) }

func (c *conn) setDeadline(deadline *time.Time, p *pipe, t time.Time) error {
	c.proc.net.mu.Lock()
	defer c.proc.net.mu.Unlock()
	if c.closed {
		return c.fail("set", net.ErrClosed)
	}
	*deadline = t
	p.Broadcast()
	return nil
}
