package memnet

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/shoalcache/shoal/internal/network"
)

// Process is one program's view of the network.
type Process struct {
	net     *Net
	host    *Host
	sockets map[socket]struct{}
	thawed  chan struct{} // nil unless frozen
	crashed bool
}

var _ network.Network = (*Process)(nil)

// socket is what a process holds open. Both methods need Net.mu.
type socket interface {
	wake()  // have blocked calls look again
	abort() // close, and discard whatever is unsent
}

// Host returns the host on which the process runs.
func (p *Process) Host() *Host { return p.host }

// LookupHost returns the records set with [Net.SetDNS].
func (p *Process) LookupHost(ctx context.Context, host string) ([]netip.Addr, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	p.net.mu.Lock()
	defer p.net.mu.Unlock()
	return p.net.lookup(host)
}

// Addrs returns the host's addresses.
func (p *Process) Addrs() ([]netip.Addr, error) { return slices.Clone(p.host.ips), nil }

// Freeze stops the process as SIGSTOP would. Its host still accepts
// connections and buffers bytes, but its reads, writes and accepts block, past
// their deadlines too, until Thaw, Crash or the socket's Close. Peers learn of
// such a Close only after Thaw.
func (p *Process) Freeze() {
	p.net.mu.Lock()
	defer p.net.mu.Unlock()
	if !p.crashed && !p.frozen() {
		p.thawed = make(chan struct{})
	}
}

func (p *Process) frozen() bool { return p.thawed != nil }

// Thaw undoes Freeze.
func (p *Process) Thaw() {
	p.net.mu.Lock()
	defer p.net.mu.Unlock()
	p.thaw()
}

func (p *Process) thaw() {
	if p.frozen() {
		close(p.thawed)
		p.thawed = nil
	}
	for s := range p.sockets {
		s.wake()
	}
	p.net.changed.Broadcast()
}

// Hold blocks while the process is frozen, or until done is closed. It fits
// hook.Env.Hold.
func (p *Process) Hold(done <-chan struct{}) {
	p.net.mu.Lock()
	thawed := p.thawed
	p.net.mu.Unlock()
	if thawed != nil {
		select {
		case <-thawed:
		case <-done:
		}
	}
}

// Crash ends the process as SIGKILL would. Its ports are free again, its
// connections are reset, and nothing more gets out, not even bytes that it has
// written and the peer has not read. The resets cross the network, so a cut
// holds them back.
func (p *Process) Crash() {
	p.net.mu.Lock()
	defer p.net.mu.Unlock()
	p.crashed = true
	for s := range p.sockets {
		s.abort()
	}
	p.thaw()
}

// Sockets returns how many listeners, connections and UDP sockets are open.
func (p *Process) Sockets() int {
	p.net.mu.Lock()
	defer p.net.mu.Unlock()
	return len(p.sockets)
}

// Dial opens a connection. It takes one round trip, and hangs while either
// direction is cut or no host has the address.
func (p *Process) Dial(ctx context.Context, addr string) (net.Conn, error) {
	p.net.mu.Lock()
	defer p.net.mu.Unlock()
	c, err := p.dial(ctx, addr)
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: "tcp", Err: err}
	}
	return c, nil
}

func (p *Process) dial(ctx context.Context, addr string) (*conn, error) {
	n := p.net
	dst, err := n.resolve(addr)
	if err != nil {
		return nil, err
	}
	to, src, err := p.host.route(dst.Addr())
	if err != nil {
		return nil, err
	}
	began := time.Now()
	err = n.await(ctx, func() (bool, time.Time) {
		if p.crashed || p.frozen() || to == nil {
			return p.crashed, time.Time{}
		}
		out, back := n.path(p.host, to), n.path(to, p.host)
		if out.shut {
			return true, time.Time{}
		}
		if l := to.tcp.find(dst); out.cut || back.cut || l != nil && len(l.queue) >= backlog {
			return false, time.Time{}
		}
		answered := began.Add(out.delay + back.delay)
		return passed(answered), answered
	})
	if err != nil {
		return nil, err
	}
	if p.crashed {
		return nil, net.ErrClosed
	}
	l := to.tcp.find(dst)
	if l == nil || n.path(p.host, to).shut {
		return nil, syscall.ECONNREFUSED
	}
	near, far := connect(p, l.proc, netip.AddrPortFrom(src, p.host.ephemeral()), dst)
	l.queue = append(l.queue, far)
	l.wake()
	return near, nil
}

func (n *Net) resolve(addr string) (netip.AddrPort, error) {
	e, err := network.ParseEndpoint(addr)
	if err != nil {
		return netip.AddrPort{}, err
	}
	if e.Wildcard() {
		e.Host = "localhost"
	}
	ips, err := n.lookup(e.Host)
	if err != nil {
		return netip.AddrPort{}, err
	}
	return netip.AddrPortFrom(ips[0], e.Port), nil
}
