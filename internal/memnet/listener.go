package memnet

import (
	"context"
	"net"
	"net/netip"
)

// backlog is how many connections may wait for Accept. Further dials hang.
const backlog = 4096

type listener struct {
	proc   *Process
	addr   netip.AddrPort
	ready  signal
	queue  []*conn
	closed bool
}

// Listen opens a TCP listener.
func (p *Process) Listen(_ context.Context, addr string) (net.Listener, error) {
	p.net.mu.Lock()
	defer p.net.mu.Unlock()
	local, err := p.host.tcp.choose(p.host, addr)
	if p.crashed {
		err = net.ErrClosed
	}
	if err != nil {
		return nil, &net.OpError{Op: "listen", Net: "tcp", Err: err}
	}
	l := &listener{proc: p, addr: local}
	l.ready.L = &p.net.mu
	p.host.tcp[local] = l
	p.sockets[l] = struct{}{}
	return l, nil
}

func (l *listener) Accept() (net.Conn, error) {
	n := l.proc.net
	n.mu.Lock()
	defer n.mu.Unlock()
	for !l.closed && (l.proc.frozen() || len(l.queue) == 0) {
		l.ready.wait()
	}
	if l.closed {
		return nil, &net.OpError{Op: "accept", Net: "tcp", Addr: l.Addr(), Err: net.ErrClosed}
	}
	if len(l.queue) >= backlog {
		n.changed.Broadcast()
	}
	c := l.queue[0]
	l.queue[0], l.queue = nil, l.queue[1:]
	return c, nil
}

func (l *listener) Close() error {
	l.proc.net.mu.Lock()
	defer l.proc.net.mu.Unlock()
	if l.closed {
		return net.ErrClosed
	}
	l.abort()
	return nil
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.addr) }

func (l *listener) wake() { l.ready.Broadcast() }

func (l *listener) abort() {
	l.closed = true
	delete(l.proc.host.tcp, l.addr)
	delete(l.proc.sockets, l)
	for _, c := range l.queue {
		c.abort()
	}
	l.queue = nil
	l.wake()
	l.proc.net.changed.Broadcast()
}
