package mesh

import (
	"context"
	"io"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/wire"
)

// Relayed names the members that are reached through another, each with its
// relay. It is nil if there are none.
func (m *Mesh) Relayed() (relays map[string]string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, s := range m.sessions {
		if s.carrier != nil && m.speaksTo(s) {
			if relays == nil {
				relays = map[string]string{}
			}
			relays[s.Member.Name] = s.carrier.Member.Name
		}
	}
	return relays
}

// AskRelayed returns what [Mesh.Relayed] does on the peer.
func (s *Session) AskRelayed(ctx context.Context, deadline clock.Time) (relays map[string]string, _ error) {
	if !s.relays {
		return relays, nil
	}
	reply, err := s.Call(ctx, deadline, opRelayed, nil, "")
	if err != nil {
		return nil, err
	}
	defer reply.Release()
	err = codec.Unmarshal(reply.Bytes(), &relays)
	return relays, err
}

// Stranded reports whether some member that others reach has been given up
// here, and no relay has helped. It takes no lock.
func (m *Mesh) Stranded() bool { return m.stranded.Load() }

// dialThrough tries a detour, and serves the link if one comes of it. carrier
// is the session with the relay.
func (m *Mesh) dialThrough(carrier *Session, d detour) {
	var link *wire.Link
	var theirs hello
	if t := carrier.openTunnel(d.far, d.directOnly); t != nil {
		link, theirs, _ = m.greet(t) // a failure may be the relay's, so it proves nothing
	}
	m.serveDialed(link, theirs, carrier, func(clock.Time) { m.state.detoured(d.far) })
}

// hearTunnel handles a notice about a tunnel, on the session's reader.
func (s *Session) hearTunnel(op wire.Op, body []byte) error {
	id, err := parseNumber(body)
	if err != nil {
		return err
	}
	if op != opTunnel {
		return s.tunnels.hear(op, id, body[8:])
	}
	request, err := parseTunnelRequest(body[8:])
	if err != nil {
		return err
	}
	m := s.mesh
	switch t := s.acceptTunnel(id); {
	case t == nil:
	case request.far == m.cfg.Self.ID:
		m.running.Go(func() {
			if link, theirs := m.accept(m.ctx, t); link != nil {
				m.serve(link, theirs, s, func() {})
			}
		})
	default:
		m.relay(t, request)
	}
	return nil
}

// relay joins from to a tunnel to the member that it asks for, or closes it.
// Each direction is read only as fast as it can be written.
func (m *Mesh) relay(from *tunnel, r tunnelRequest) {
	var to *tunnel
	m.mu.Lock()
	s := m.sessions[r.far]
	if m.phase == active && s != from.carrier && m.state.carries(m.cfg.Clock.Now(), r.far, r.directOnly) {
		to = s.openTunnel(r.far, false)
	}
	m.mu.Unlock()
	if to == nil {
		_ = from.Close()
		return
	}
	for dst, src := range map[*tunnel]*tunnel{to: from, from: to} {
		m.running.Go(func() {
			_, _ = io.Copy(dst, src) // the link inside sees any failure as its end
			_ = dst.Close()
		})
	}
}

// partRiders ends, with no call lost, the links that carrier carries for this node.
func (m *Mesh) partRiders(carrier *Session) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, s := range m.sessions {
		if s.carrier == carrier {
			s.part()
		}
	}
}

// partRelayed makes way for a direct link with id. It waits for the calls on a
// relayed one, for at most FailAfter/2.
func (m *Mesh) partRelayed(id ID) {
	m.mu.Lock()
	s := m.sessions[id]
	m.mu.Unlock()
	if s != nil && s.carrier != nil {
		s.part()
		<-s.ended
	}
}
