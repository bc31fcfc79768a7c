package mesh

import (
	"github.com/shoalcache/shoal/internal/clock"
)

// Each new link is news for every peer. So in a large cluster sightings gather, until a
// peer pings or has doubts of its own, or for FailAfter/2. The caller of all that
// follows holds mu.

// report tells the peers of changes.
func (m *Mesh) report(now clock.Time, r report) {
	switch {
	case len(r.Dropped)+len(r.Doubted) > 0 || len(r.Reached) > 0 && !m.state.crowded():
		m.tellAll(&r)
	case len(m.sightings) == 0:
		m.sightings, m.sightedAt = r.Reached, now
	default:
		m.sightings = append(m.sightings, r.Reached...)
	}
}

// tellAll sends every peer the sightings that it lacks, and then latest, unless that is nil.
func (m *Mesh) tellAll(latest *report) {
	bodies := map[int][]byte{}
	var last []byte
	var err error
	if latest != nil {
		last, err = m.messages.Marshal(*latest)
	}
	for _, s := range m.sessions {
		from := s.sighted
		if s.sighted = 0; !m.speaksTo(s) {
			continue
		}
		if from < len(m.sightings) {
			if bodies[from] == nil && err == nil {
				bodies[from], err = m.messages.Marshal(report{Reached: m.sightings[from:]})
			}
			s.insist(opReport, bodies[from], err)
		}
		if latest != nil {
			s.insist(opReport, last, err)
		}
	}
	m.sightings = nil
}

// tellSightings sends one peer the sightings that it lacks.
func (s *Session) tellSightings() {
	if m := s.mesh; s.sighted < len(m.sightings) && m.speaksTo(s) {
		body, err := m.messages.Marshal(report{Reached: m.sightings[s.sighted:]})
		s.insist(opReport, body, err)
		s.sighted = len(m.sightings)
	}
}
