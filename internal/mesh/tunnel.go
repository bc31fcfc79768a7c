package mesh

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/wire"
)

const (
	// tunnelWindow is how many bytes a tunnel may have sent that the other end has
	// not read. With maxTunnels it keeps a link's queue to half of what closes it.
	tunnelWindow = 64 << 10
	maxTunnels   = 128
	// tunnelPiece is the most that one notice carries.
	tunnelPiece = 8 << 10
)

// tunnels holds the byte streams that one session carries. They never move to
// another, so a link rests only on links older than itself and no loop can form.
type tunnels struct {
	mu     sync.Mutex // guards the tunnels too
	open   map[uint64]*tunnel
	opened uint64        // by this side
	sealed bool          // no more may open
	empty  chan struct{} // closed with the last one; nil if nobody waits
}

// tunnel is a [net.Conn] to a session's peer, made of notices.
type tunnel struct {
	carrier *Session
	id      uint64

	changed sync.Cond
	in      bytes.Buffer // arrived and not yet read
	read    int          // bytes read that the peer has not been told of
	sent    int          // bytes sent that the peer has not said it has read
	ended   bool
}

// openTunnel asks the peer for a tunnel to far, which may be the peer itself.
// A refusal shows as the end of the stream. It returns nil if there is no room.
func (s *Session) openTunnel(far ID, directOnly bool) *tunnel {
	ts := &s.tunnels
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.opened++
	id := ts.opened << 1
	if s.mesh.cfg.Self.ID < s.Member.ID {
		id++ // so that the two sides never pick the same
	}
	t := s.addTunnel(id)
	if t != nil {
		s.notify(opTunnel, tunnelRequest{far, directOnly}.appendTo(number(id)))
	}
	return t
}

// acceptTunnel takes the peer's request, or refuses it and returns nil.
func (s *Session) acceptTunnel(id uint64) *tunnel {
	s.tunnels.mu.Lock()
	defer s.tunnels.mu.Unlock()
	t := s.addTunnel(id)
	if t == nil {
		s.notify(opTunnelEnd, number(id))
	}
	return t
}

// addTunnel returns nil if there is no room. The caller holds the tunnels' mu.
func (s *Session) addTunnel(id uint64) *tunnel {
	ts := &s.tunnels
	if !s.relays || ts.sealed || len(ts.open) >= maxTunnels || ts.open[id] != nil {
		return nil
	}
	if ts.open == nil {
		ts.open = map[uint64]*tunnel{}
	}
	t := &tunnel{carrier: s, id: id}
	t.changed.L, ts.open[id] = &ts.mu, t
	return t
}

// hear handles a notice for an open tunnel, and never blocks.
func (ts *tunnels) hear(op wire.Op, id uint64, body []byte) error {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	t := ts.open[id]
	if t == nil {
		return nil // it crossed this side's Close
	}
	switch op {
	case opTunnelData:
		if t.in.Len()+t.read+len(body) > tunnelWindow {
			return fmt.Errorf("%w: a tunnel overran its window", errMalformed)
		}
		t.in.Write(body)
	case opTunnelRead:
		n, err := parseNumber(body)
		if err != nil || n > uint64(t.sent) {
			return fmt.Errorf("%w: a tunnel read more than was sent", errMalformed)
		}
		t.sent -= int(n)
	default:
		t.end()
	}
	t.changed.Broadcast()
	return nil
}

// drain lets no more tunnels open, and waits for the rest to end, or for ctx.
func (ts *tunnels) drain(ctx context.Context) {
	ts.mu.Lock()
	if ts.sealed = true; len(ts.open) == 0 {
		ts.mu.Unlock()
		return
	}
	empty := make(chan struct{})
	ts.empty = empty
	ts.mu.Unlock()
	select {
	case <-empty:
	case <-ctx.Done():
	}
}

// close ends every tunnel, once their session has ended.
func (ts *tunnels) close() {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.sealed = true
	for _, t := range ts.open {
		t.end()
	}
}

// end is called once, with the tunnels' mu held.
func (t *tunnel) end() {
	ts := &t.carrier.tunnels
	t.ended = true
	t.changed.Broadcast()
	if delete(ts.open, t.id); len(ts.open) == 0 && ts.empty != nil {
		close(ts.empty)
	}
}

// Read gives what has arrived even after the end, so last words get through a relay.
func (t *tunnel) Read(p []byte) (int, error) {
	t.changed.L.Lock()
	defer t.changed.L.Unlock()
	for t.in.Len() == 0 {
		if t.ended {
			return 0, io.EOF
		}
		t.changed.Wait()
	}
	n, err := t.in.Read(p)
	if t.read += n; t.read >= tunnelWindow/4 {
		t.carrier.notify(opTunnelRead, append(number(t.id), number(uint64(t.read))...))
		t.read = 0
	}
	return n, err
}

// Write waits for room in the window.
func (t *tunnel) Write(p []byte) (n int, _ error) {
	t.changed.L.Lock()
	defer t.changed.L.Unlock()
	for n < len(p) {
		switch size := min(len(p)-n, tunnelWindow-t.sent, tunnelPiece); {
		case t.ended:
			return n, net.ErrClosed
		case size == 0:
			t.changed.Wait()
		default:
			t.carrier.notify(opTunnelData, append(number(t.id), p[n:n+size]...))
			t.sent += size
			n += size
		}
	}
	return n, nil
}

// Close ends both directions. It does not wait.
func (t *tunnel) Close() error {
	t.changed.L.Lock()
	defer t.changed.L.Unlock()
	if !t.ended {
		t.carrier.notify(opTunnelEnd, number(t.id))
		t.end()
	}
	return nil
}

func (t *tunnel) LocalAddr() net.Addr  { return tunnelAddr(t.carrier.mesh.cfg.Self.Addr) }
func (t *tunnel) RemoteAddr() net.Addr { return tunnelAddr(t.carrier.Member.Addr) }

// SetDeadline can only clear the deadline: a link ends a wait by closing its connection.
func (t *tunnel) SetDeadline(at time.Time) error {
	if !at.IsZero() {
		return errors.ErrUnsupported
	}
	return nil
}

func (t *tunnel) SetReadDeadline(at time.Time) error  { return t.SetDeadline(at) }
func (t *tunnel) SetWriteDeadline(at time.Time) error { return t.SetDeadline(at) }

type tunnelAddr string

func (tunnelAddr) Network() string  { return "tunnel" }
func (a tunnelAddr) String() string { return string(a) }
