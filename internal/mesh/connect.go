package mesh

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/network"
	"github.com/shoalcache/shoal/internal/port"
	"github.com/shoalcache/shoal/internal/wire"
)

// maxHandshakes bounds the incoming connections that have yet to prove who they are.
const maxHandshakes = 128

// handshakeTimeout bounds a handshake, and then the wait for the link to be
// chosen. The floor lets a busy host finish TLS under a short FailAfter.
func (m *Mesh) handshakeTimeout() time.Duration { return max(m.cfg.FailAfter, time.Second) }

// listen answers the connections that come in.
func (m *Mesh) listen() {
	lobby := port.NewLobby(maxHandshakes)
	for {
		select {
		case <-m.ctx.Done():
			return
		case conn := <-m.port.Links():
			stay, leave := lobby.Admit(m.ctx, conn)
			m.running.Go(func() {
				link, theirs := m.accept(stay, conn)
				leave() // an eviction has closed conn, which ends the link like any reset
				if link != nil {
					m.serve(link, theirs, nil, func() {})
				}
			})
		}
	}
}

// accept answers a handshake. The link is nil if it failed.
func (m *Mesh) accept(ctx context.Context, conn net.Conn) (*wire.Link, hello) {
	ctx, cancel := context.WithTimeout(ctx, m.handshakeTimeout())
	defer cancel()
	var theirs hello
	var malformed error
	link, _, err := wire.Accept(ctx, conn, m.security, m.cfg.Clock, func(data []byte) ([]byte, bool) {
		theirs, malformed = parseHello(&m.messages, data)
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.phase == leaving {
			return m.farewell, false
		}
		return m.hello, malformed == nil && m.phase == active && m.state.admits(theirs.Member.ID)
	})
	if err != nil {
		m.complain(conn.RemoteAddr().String(), errors.Join(malformed, err))
		return nil, hello{}
	}
	return link, theirs
}

// dial tries addr, and serves the link if one comes of it.
func (m *Mesh) dial(addr string) {
	link, theirs, err := m.connect(addr)
	m.complain(addr, err)
	m.serveDialed(link, theirs, nil, func(now clock.Time) {
		m.state.dialed(now, addr, outcome{
			refused: network.Refused(err),
			foreign: errors.Is(err, wire.ErrWrongCluster),
			who:     theirs.Member.ID,
		})
	})
}

// serveDialed serves the link that a dial made, if any, and tells the state once
// through done.
func (m *Mesh) serveDialed(link *wire.Link, theirs hello, carrier *Session, done func(now clock.Time)) {
	// The dial counts as running until the link is chosen or turned down, so that
	// no second one is started meanwhile.
	finish := sync.OnceFunc(func() {
		m.update(func(now clock.Time) {
			if theirs.Leaving {
				m.state.goodbye(theirs.Member)
			}
			done(now)
		})
	})
	if link != nil {
		m.serve(link, theirs, carrier, finish)
	}
	finish()
}

// connect dials addr and shakes hands.
func (m *Mesh) connect(addr string) (*wire.Link, hello, error) {
	// A lost SYN must leave time for another try before the member is given up.
	ctx, cancel := context.WithTimeout(m.ctx, m.cfg.FailAfter/2)
	defer cancel()
	conn, err := m.cfg.Env.Network.Dial(ctx, addr)
	if err != nil {
		return nil, hello{}, err
	}
	return m.greet(conn)
}

// greet shakes hands as the dialer. A node that declines still gives its hello.
func (m *Mesh) greet(conn net.Conn) (*wire.Link, hello, error) {
	ctx, cancel := context.WithTimeout(m.ctx, m.handshakeTimeout())
	defer cancel()
	link, data, err := wire.Dial(ctx, conn, m.security, m.cfg.Clock, m.hello)
	if err != nil && !errors.Is(err, wire.ErrRefused) {
		return nil, hello{}, err
	}
	theirs, malformed := parseHello(&m.messages, data)
	if malformed != nil {
		if link != nil {
			link.Close()
			_ = link.Run(&receiver{session: &Session{Link: link}}) // waits for its goroutines
		}
		return nil, hello{}, malformed
	}
	return link, theirs, err
}

// serve runs a link until it ends. Both sides dial, so a pair may have several
// connections. The node with the lower boot id chooses one and says so in its
// first message; the other holds each connection unannounced until it is
// chosen or closed. So the loser of two crossed dials is never a session on
// either side. chosen is called if the link becomes one. carrier is the session
// with its relay, or nil.
func (m *Mesh) serve(link *wire.Link, theirs hello, carrier *Session, chosen func()) {
	peer, direct := theirs.Member, carrier == nil
	s := &Session{
		Link: link, Member: peer, relays: theirs.relays, failAfter: theirs.failAfter,
		mesh: m, carrier: carrier, ended: make(chan struct{}), drained: make(chan struct{}, 1),
	}
	r := &receiver{session: s, chosen: chosen}
	switch {
	case !m.update(func(clock.Time) { m.links[link] = direct }):
		link.Close()
	case m.cfg.Self.ID < peer.ID:
		if direct {
			m.partRelayed(peer.ID)
		}
		r.open(0)
	default:
		r.unchosen = time.AfterFunc(m.handshakeTimeout(), link.Close)
		defer r.unchosen.Stop()
	}
	_ = link.Run(r)
	s.tunnels.close()

	// The quorum bound drops before the engine hears of it.
	m.update(func(now clock.Time) {
		if s.serial != 0 {
			m.state.unlinked(now, peer.ID, s.serial, link.Heard())
		}
	})
	if r.engine != nil {
		m.events.Unlinked(s)
	}
	m.mu.Lock()
	if m.sessions[peer.ID] == s {
		delete(m.sessions, peer.ID)
	}
	delete(m.links, link)
	if direct {
		sent, received := link.Traffic()
		m.sent, m.received = m.sent+sent, m.received+received
	}
	m.mu.Unlock()
	close(s.ended)
}

// adopt makes s the peer's session, and puts the peer in the view. serial is
// the peer's choice, or 0 if it falls to this node. It returns once the session
// before s has been Unlinked.
func (m *Mesh) adopt(s *Session, serial uint64) (adopted bool) {
	id := s.Member.ID
	var previous *Session
	m.update(func(now clock.Time) {
		choosing := serial == 0
		if choosing {
			var ok bool
			var heard clock.Time
			if open := m.sessions[id]; open != nil {
				heard = open.Link.Heard()
			}
			if serial, ok = m.state.choose(now, id, heard); !ok {
				return
			}
		}
		if adopted = m.state.linked(now, s.Member, serial); !adopted {
			return
		}
		var relay Member
		if s.carrier != nil {
			relay = s.carrier.Member
		}
		m.state.routed(now, id, relay, s.relays)
		m.state.peers[id].stated = s.failAfter
		s.serial = serial
		s.leasable.Store(m.state.mayLease(m.state.peers[id]))
		previous, m.sessions[id] = m.sessions[id], s
		if choosing {
			s.notify(opKeep, number(serial))
		}
	})
	if previous == nil {
		return adopted
	}
	previous.Close()
	<-previous.ended
	// Its reader may have found a goodbye among its last bytes.
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state.current(id, serial)
}
