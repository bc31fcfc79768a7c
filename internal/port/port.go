// Package port opens a node's one port, and shares it between gossip and links.
package port

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/network"
)

// GossipByte opens every stream of a memberlist that has a label.
const GossipByte = 244

const (
	// A connection has routeTimeout to send a byte and be taken, and at most
	// maxUnrouted wait at a time.
	routeTimeout = 5 * time.Second
	maxUnrouted  = 128

	bindTries   = 16
	acceptPause = 50 * time.Millisecond
)

// Port is a TCP listener and a UDP socket on one number.
type Port struct {
	addr   netip.AddrPort // as advertised at the start
	name   *name          // nil unless that came from one
	tcp    net.Listener
	udp    net.PacketConn
	links  chan net.Conn
	gossip chan net.Conn

	cancel context.CancelFunc
	wg     sync.WaitGroup
}

// Open binds addr, which is Config.Addr; port 0 picks one. advertise is
// Config.Advertise, and what it leaves out is worked out. ctx bounds only this
// call. A nil n is the real network.
func Open(ctx context.Context, n network.Network, addr, advertise string) (*Port, error) {
	if n == nil {
		n = network.Host{}
	}
	local, err := parseAddr(addr)
	if err != nil {
		return nil, err
	}
	public, err := parseAdvertise(advertise)
	if err != nil {
		return nil, err
	}
	if local.Host, err = bindHost(ctx, n, local); err != nil {
		return nil, err
	}
	p := &Port{links: make(chan net.Conn), gossip: make(chan net.Conn)}
	if err := p.bind(ctx, n, local); err != nil {
		return nil, fmt.Errorf("shoal: Config.Addr %q: %w; %s", addr, err, remedy(err))
	}
	var life context.Context
	life, p.cancel = context.WithCancel(context.Background())
	if p.addr, err = advertised(ctx, n, network.AddrPort(p.tcp.Addr()), public); err != nil {
		_ = p.Close()
		return nil, err
	}
	if _, literal := public.IP(); public.Host != "" && !literal {
		p.name = &name{network: n, want: public, addr: p.addr, foreign: foreign(n, p.addr.Addr())}
	}
	p.wg.Go(func() { p.accept(life) })
	return p, nil
}

// bind takes TCP first. A number that the system picks for it may be taken for
// UDP, and then another is tried.
func (p *Port) bind(ctx context.Context, n network.Network, local network.Endpoint) (err error) {
	for range bindTries {
		if p.tcp, err = n.Listen(ctx, local.String()); err != nil {
			return err
		}
		same := local
		same.Port = network.AddrPort(p.tcp.Addr()).Port()
		if p.udp, err = n.ListenPacket(ctx, same.String()); err == nil {
			return nil
		}
		_ = p.tcp.Close()
		if local.Port != 0 {
			break
		}
	}
	return err
}

func remedy(err error) string {
	switch {
	case network.InUse(err):
		return "stop what holds the port (both TCP and UDP are needed), or choose another; port 0 picks a free one"
	case errors.Is(err, os.ErrPermission):
		return "choose a port above 1023 that this process may open"
	}
	return `use an address of this host, or only a port as in ":7946", and put any outside address in Config.Advertise`
}

// Addr returns the address that peers were to dial when the port was opened.
func (p *Port) Addr() netip.AddrPort { return p.addr }

// Links delivers the streams that are not memberlist's, with nothing consumed
// and no deadline set. The receiver must close them. Each has a method
// Unwrap() net.Conn, and is a [syscall.Conn] if the accepted connection is.
// The channel is never closed.
func (p *Port) Links() <-chan net.Conn { return p.links }

// Gossip delivers memberlist's streams, as Links does the others.
func (p *Port) Gossip() <-chan net.Conn { return p.gossip }

// Packets returns the UDP socket. Its user may close it before the port.
func (p *Port) Packets() net.PacketConn { return p.udp }

// Close frees the port, and closes the streams that were not yet delivered. It
// may be repeated.
func (p *Port) Close() error {
	p.cancel()
	var errs []error
	for _, socket := range []io.Closer{p.tcp, p.udp} {
		if err := socket.Close(); !errors.Is(err, net.ErrClosed) {
			errs = append(errs, err)
		}
	}
	p.wg.Wait()
	return errors.Join(errs...)
}

func (p *Port) accept(ctx context.Context) {
	lobby := NewLobby(maxUnrouted)
	for ctx.Err() == nil {
		conn, err := p.tcp.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // out of descriptors, say, which passes
			select {
			case <-time.After(acceptPause):
			case <-ctx.Done():
			}
			continue
		}
		stay, leave := lobby.Admit(ctx, conn)
		p.wg.Go(func() {
			defer leave()
			if !p.route(stay, conn) {
				_ = conn.Close()
			}
		})
	}
}

// route hands conn to whoever its first byte names.
func (p *Port) route(ctx context.Context, conn net.Conn) (delivered bool) {
	deadline := time.Now().Add(routeTimeout)
	if conn.SetReadDeadline(deadline) != nil {
		return false
	}
	var first [1]byte
	if _, err := io.ReadFull(conn, first[:]); err != nil || conn.SetReadDeadline(time.Time{}) != nil {
		return false
	}
	to := p.links
	if first[0] == GossipByte {
		to = p.gossip
	}
	select {
	case to <- replay(conn, first[0]):
		return true
	case <-time.After(time.Until(deadline)):
	case <-ctx.Done():
	}
	return false
}
