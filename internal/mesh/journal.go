package mesh

import "github.com/shoalcache/shoal/stats"

// Waking reports whether this node has been paused, and has yet to hear from its peers since.
func (m *Mesh) Waking() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state.lastTick != 0 && (m.state.waking || m.state.asleep(m.cfg.Clock.Now()))
}

func (m *Mesh) noteChanges(out effects) {
	j := m.cfg.Journal
	for _, p := range out.joined {
		// Those that a new node finds have not joined just now.
		if p.Born > m.cfg.Self.Born || m.cfg.Env.Wall().UnixNano()-m.cfg.Self.Born > int64(m.cfg.FailAfter) {
			j.Note(stats.EventJoined, p.Name)
		}
	}
	for _, r := range out.rerouted {
		if r.relay.ID == 0 {
			j.Note(stats.EventDirect, r.member.Name)
		} else {
			j.Note(stats.EventRelayed, r.member.Name)
		}
	}
	for _, p := range out.gone {
		switch p.cause {
		case causeGoodbye:
			j.Note(stats.EventLeft, p.Name)
		case causeRefused, causeReplaced:
			j.Note(stats.EventCrashed, p.Name)
		default:
			j.Note(stats.EventSilent, p.Name)
		}
	}
	if out.paused > 0 {
		j.Add(stats.Event{Kind: stats.EventPaused, Member: m.cfg.Self.Name, Took: out.paused})
	}
}
