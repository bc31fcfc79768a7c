package mesh

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/codec"
)

// resolveEvery is how often a name in Advertise is looked up again.
const resolveEvery = 5 * time.Second

// whereabouts is where a node is to be dialled now. A Member's Addr is where it
// was at its start, which differs if it advertises a name whose record was stale.
type whereabouts struct {
	At string `msgpack:"At"`
	// Doubtful says that At came from a name, and is no address of the node's host.
	Doubtful bool `msgpack:"Doubtful"`
}

// located takes a peer's word of where it is.
func (s *state) located(now clock.Time, p *peer, w whereabouts) {
	if w.At != p.at {
		p.at, p.verified, s.dirty = w.At, false, true
	}
	if p.doubtful = w.Doubtful; p.via != 0 || p.unverified() {
		s.target(now, p.at).awaited = false
	}
}

// unverified reports whether p's address may be another host's. Then it is dialled
// until p answers there, and meanwhile no other answer says anything of p.
func (p *peer) unverified() bool { return p.doubtful && !p.verified }

// Addr returns where a member in the view, which may be this node, is dialled. It
// takes no lock.
func (m *Mesh) Addr(member Member) string {
	if at, ok := m.roster.Load().moved[member.ID]; ok {
		return at
	}
	return member.Addr
}

// followName keeps this node's address up with the name that it advertises.
func (m *Mesh) followName() {
	for wait(m.ctx, nil, resolveEvery) == nil {
		ctx, cancel := context.WithTimeout(m.ctx, resolveEvery)
		moved := m.port.Resolve(ctx)
		cancel()
		if !moved {
			continue
		}
		at, _ := m.port.Advertised()
		m.update(func(clock.Time) {
			m.state.at, m.state.dirty = at.String(), true
			for _, s := range m.sessions {
				if m.speaksTo(s) {
					s.tellWhereabouts()
				}
			}
		})
		m.cfg.Logger.Info("shoal: the name in Config.Advertise now leads to another address", "addr", at.String())
	}
}

// tellWhereabouts is for a node that advertises a name. The caller holds the mesh's mu.
func (s *Session) tellWhereabouts() {
	if p := s.mesh.port; p.Named() {
		at, doubtful := p.Advertised()
		body, err := codec.Marshal(whereabouts{at.String(), doubtful})
		s.insist(opWhereabouts, body, err)
	}
}

func (s *Session) hearWhereabouts(body []byte) error {
	var w whereabouts
	if err := codec.Unmarshal(body, &w); err != nil {
		return fmt.Errorf("%w: %w", errMalformed, err)
	}
	if _, err := netip.ParseAddrPort(w.At); err != nil {
		return fmt.Errorf("%w: a member's address: %w", errMalformed, err)
	}
	m := s.mesh
	m.update(func(now clock.Time) {
		if m.state.current(s.Member.ID, s.serial) {
			m.state.located(now, m.state.peers[s.Member.ID], w)
		}
	})
	return nil
}
