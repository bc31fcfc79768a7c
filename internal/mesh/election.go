package mesh

import (
	"context"
	"fmt"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/majority"
)

// Quorum returns how many members make the quorum now. Under [Majority] it is 0
// until some have been agreed.
func (m *Mesh) Quorum() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state.needed()
}

// tellRecord sends this node's record, unless the peer has it. It must precede
// each pong and a goodbye. The caller holds the mesh's mu.
func (s *Session) tellRecord() {
	m := s.mesh
	if m.state.agreement == nil {
		return
	}
	record, serial := m.state.agreement.Record()
	if s.told == serial {
		return
	}
	if m.record.serial != serial {
		m.record.serial = serial
		m.record.body, m.record.err = codec.Marshal(record)
	}
	s.told = serial
	s.insist(opRecord, m.record.body, m.record.err)
}

func (s *Session) hearRecord(body []byte) error {
	m := s.mesh
	if m.cfg.Quorum != Majority {
		return nil
	}
	var r majority.Record
	if err := codec.Unmarshal(body, &r); err != nil {
		return fmt.Errorf("%w: %w", errMalformed, err)
	}
	m.update(func(clock.Time) { m.state.voted(s.Member.ID, s.serial, r) })
	return nil
}

// seekQuorum looks for grounds to found an electorate whenever there is no
// quorum, and says what is missing if that lasts.
func (m *Mesh) seekQuorum() {
	for had := m.cfg.Clock.Now(); wait(m.ctx, nil, m.cfg.FailAfter/8) == nil; {
		m.cfg.Env.Hold(m.ctx.Done())
		now := m.cfg.Clock.Now()
		if m.HasQuorum() {
			had = now
			continue
		}
		if !m.canvass(m.ctx) {
			return
		}
		if now.Sub(had) >= 2*m.cfg.FailAfter && m.complaints.allow(ErrNoQuorum, now) {
			m.logNoMajority()
		}
	}
}

// canvass tells the state where the seeds lead, and whether an outsider has its
// quorum. It reports false once the mesh has stopped.
func (m *Mesh) canvass(ctx context.Context) bool {
	addrs, unresolved, known := m.gossip.Load().Seeds()
	var outsiders []*Session
	m.update(func(now clock.Time) {
		if known {
			m.state.seeded(now, addrs, unresolved)
		}
		for id, s := range m.sessions {
			if p := m.state.peers[id]; p != nil && p.proven && !p.votes {
				outsiders = append(outsiders, s)
			}
		}
	})
	deadline := m.cfg.Clock.Now().Add(m.cfg.FailAfter / 2)
	sponsored := !m.HasQuorum() &&
		slices.ContainsFunc(outsiders, func(s *Session) bool { return m.events.AskQuorum(ctx, deadline, s) })
	return m.update(func(clock.Time) { m.state.sponsored, m.state.stirred = sponsored, true })
}

func (m *Mesh) logNoMajority() {
	m.mu.Lock()
	needed, missing, seeds := m.state.needed(), m.state.missing(), len(m.state.seeds)+m.state.unresolved
	m.mu.Unlock()
	if needed == 0 {
		m.cfg.Logger.Warn("shoal: this node will serve once it reaches a member with a quorum, or most of its seeds; check Config.Seeds for addresses that are gone",
			"seeds", seeds, "members", len(m.View()))
		return
	}
	m.cfg.Logger.Warn("shoal: most of the agreed members are out of reach; if they are gone for good, start nodes at their addresses, or restart the rest with seeds that lead only to live nodes",
		"quorum", needed, "missing", missing)
}
