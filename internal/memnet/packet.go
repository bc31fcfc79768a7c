package memnet

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/shoalcache/shoal/internal/network"
)

const (
	maxPacket  = 65507
	maxPackets = 256 // unread on one socket; more are dropped
)

type packet struct {
	data []byte
	from netip.AddrPort
	due  time.Time
}

type packetConn struct {
	proc            *Process
	addr            netip.AddrPort
	ready           signal
	queue           []packet // soonest first
	readBy, writeBy time.Time
	closed          bool
}

// ListenPacket opens a UDP socket.
func (p *Process) ListenPacket(_ context.Context, addr string) (net.PacketConn, error) {
	p.net.mu.Lock()
	defer p.net.mu.Unlock()
	local, err := p.host.udp.choose(p.host, addr)
	if p.crashed {
		err = net.ErrClosed
	}
	if err != nil {
		return nil, &net.OpError{Op: "listen", Net: "udp", Err: err}
	}
	c := &packetConn{proc: p, addr: local}
	c.ready.L = &p.net.mu
	p.host.udp[local] = c
	p.sockets[c] = struct{}{}
	return c, nil
}

func (c *packetConn) ReadFrom(b []byte) (int, net.Addr, error) {
	c.proc.net.mu.Lock()
	defer c.proc.net.mu.Unlock()
	for {
		switch {
		case c.closed:
			return 0, nil, c.fail("read", net.ErrClosed)
		case c.proc.frozen():
			c.ready.wait()
		case passed(c.readBy):
			return 0, nil, c.fail("read", os.ErrDeadlineExceeded)
		case len(c.queue) == 0:
			c.ready.wait(c.readBy)
		case !passed(c.queue[0].due):
			c.ready.wait(c.readBy, c.queue[0].due)
		default:
			p := c.queue[0]
			c.queue = slices.Delete(c.queue, 0, 1)
			return copy(b, p.data), net.UDPAddrFromAddrPort(p.from), nil
		}
	}
}

func (c *packetConn) WriteTo(b []byte, addr net.Addr) (int, error) {
	n := c.proc.net
	n.mu.Lock()
	defer n.mu.Unlock()
	for c.proc.frozen() && !c.closed {
		c.ready.wait()
	}
	dst := network.AddrPort(addr)
	to, src, err := c.proc.host.route(dst.Addr())
	switch {
	case c.closed:
		err = net.ErrClosed
	case passed(c.writeBy):
		err = os.ErrDeadlineExceeded
	case len(b) > maxPacket:
		err = syscall.EMSGSIZE
	}
	if err != nil {
		return 0, c.fail("write", err)
	}
	if to == nil {
		return len(b), nil
	}
	if !c.addr.Addr().IsUnspecified() {
		src = c.addr.Addr()
	}
	path, peer := n.path(c.proc.host, to), to.udp.find(dst)
	n.tap(b)
	if peer != nil && !path.cut && n.rand.Float64() >= max(n.loss, path.loss) {
		peer.deliver(packet{bytes.Clone(b), netip.AddrPortFrom(src, c.addr.Port()), time.Now().Add(path.delay)})
	}
	return len(b), nil
}

func (c *packetConn) deliver(p packet) {
	i := len(c.queue)
	if i >= maxPackets {
		return
	}
	for i > 0 && c.queue[i-1].due.After(p.due) {
		i--
	}
	c.queue = slices.Insert(c.queue, i, p)
	c.wake()
}

func (c *packetConn) Close() error {
	c.proc.net.mu.Lock()
	defer c.proc.net.mu.Unlock()
	if c.closed {
		return c.fail("close", net.ErrClosed)
	}
	c.abort()
	return nil
}

func (c *packetConn) wake() { c.ready.Broadcast() }

func (c *packetConn) abort() {
	c.closed, c.queue = true, nil
	delete(c.proc.host.udp, c.addr)
	delete(c.proc.sockets, c)
	c.wake()
}

func (c *packetConn) fail(op string, err error) error {
	return &net.OpError{Op: op, Net: "udp", Source: c.LocalAddr(), Err: err}
}

func (c *packetConn) LocalAddr() net.Addr { return net.UDPAddrFromAddrPort(c.addr) }

func (c *packetConn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

func (c *packetConn) SetReadDeadline(t time.Time) error  { return c.setDeadline(&c.readBy, t) }
func (c *packetConn) SetWriteDeadline(t time.Time) error { return c.setDeadline(&c.writeBy, t) }

func (c *packetConn) setDeadline(deadline *time.Time, t time.Time) error {
	c.proc.net.mu.Lock()
	defer c.proc.net.mu.Unlock()
	if c.closed {
		return c.fail("set", net.ErrClosed)
	}
	*deadline = t
	c.wake()
	return nil
}
