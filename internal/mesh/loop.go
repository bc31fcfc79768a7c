package mesh

import (
	"net/netip"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/majority"
)

// surveyEvery is how often gossip's list is compared with the links.
const surveyEvery = time.Second

// loop is the mesh's one timer: it ticks, and starts the dials that are due.
func (m *Mesh) loop() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	var nextSurvey clock.Time
	for {
		select {
		case <-m.ctx.Done():
			return
		case <-timer.C:
		case <-m.kick:
		}
		m.cfg.Env.Hold(m.ctx.Done())
		var nextTick, nextDial clock.Time
		var slept time.Duration
		active := m.update(func(now clock.Time) {
			if gained := m.suspend.gained(m.cfg.Clock, m.cfg.Env.Wall); gained > max(m.state.pace/64, minSuspend) {
				m.state.suspended(now)
				slept = gained
			}
			if now >= m.state.nextTick {
				m.tick(now)
			}
			nextTick = m.state.nextTick
			detours, stranded := m.state.detoursDue(now)
			m.stranded.Store(stranded)
			for _, d := range detours {
				carrier := m.sessions[d.relay]
				m.running.Go(func() { m.dialThrough(carrier, d) })
			}
			var addrs []string
			addrs, nextDial = m.state.dials(now)
			for _, addr := range addrs {
				m.running.Go(func() { m.dial(addr) })
			}
		})
		if !active {
			return
		}
		if slept >= m.cfg.FailAfter {
			m.cfg.Logger.Info("shoal: the machine was suspended or its clock was set forward; checking with the other members", "by", slept)
		}
		if now := m.cfg.Clock.Now(); now >= nextSurvey {
			m.survey()
			nextSurvey = now.Add(surveyEvery)
		}
		timer.Reset(min(nextTick, nextDial).Sub(m.cfg.Clock.Now()))
	}
}

// tick judges silence and pings every peer. The caller holds mu.
func (m *Mesh) tick(now clock.Time) {
	m.state.tick(now, m.heard)
	ping := number(uint64(now))
	if hops := m.state.question(now); hops > 0 {
		ping = append(ping, hops)
	}
	rests := m.state.rests()
	for id, s := range m.sessions {
		p := m.state.peers[id]
		switch {
		case !s.announced || p == nil || p.link != s.serial:
		case !rests:
			p.pingedAt = now
			s.notify(opPing, ping)
		default:
			if m.state.pingsResting(now, p, func() bool { return s.needed(now, m.state.turn) }) {
				s.notify(opPing, ping)
			}
			s.excusedAt.Store(p.excusedAt)
		}
	}
	if len(m.sightings) > 0 && now.Sub(m.sightedAt) >= m.state.pace/2 {
		m.tellAll(nil)
	}
}

// heard returns when id's link last brought a byte. The caller holds mu.
func (m *Mesh) heard(id ID) clock.Time {
	if s := m.sessions[id]; s != nil {
		return s.Heard()
	}
	return 0
}

// speaksTo reports whether s carries pings and reports. The caller holds mu.
func (m *Mesh) speaksTo(s *Session) bool {
	return s.announced && m.state.current(s.Member.ID, s.serial)
}

// found is gossip's word of one node.
func (m *Mesh) found(id uint64, addr netip.AddrPort) {
	m.update(func(now clock.Time) { m.state.hint(now, ID(id), addr.String()) })
}

// survey renews gossip's hints, and looks for names that are used twice.
func (m *Mesh) survey() {
	g := m.gossip.Load()
	if g == nil {
		return
	}
	known := g.Known() // not under mu, which gossip takes through found
	var clashes [][2]Member
	m.update(func(now clock.Time) {
		for id, addr := range known {
			m.state.hint(now, ID(id), addr.String())
		}
		clashes = m.state.clashes()
	})
	for _, pair := range clashes {
		m.cfg.Logger.Error("shoal: two live members have the same name; give each its own Config.Name",
			"member", pair[0].Name, "addr", pair[0].Addr, "other_addr", pair[1].Addr)
	}
}

// update runs event under mu and carries out its effects. Unless the mesh is
// active it does nothing, and reports false.
func (m *Mesh) update(event func(now clock.Time)) bool {
	m.mu.Lock()
	if m.phase != active {
		m.mu.Unlock()
		return false
	}
	now := m.cfg.Clock.Now() // under mu, so that the state's time never runs back
	event(now)
	out := m.apply(now)
	m.mu.Unlock()
	m.announce(out)
	return true
}

// apply carries out the effects whose order matters. The caller holds mu.
func (m *Mesh) apply(now clock.Time) effects {
	out := m.state.settle(now, m.roster.Load())
	// A node that loses its quorum must stop serving before its view shrinks, and
	// one that wakes must see its new view before it serves.
	valid := m.state.validUntil()
	if valid < m.validUntil.Load() {
		m.validUntil.Store(valid)
	}
	m.quorumUntil.Store(m.state.quorumBound)
	if out.roster != nil {
		m.roster.Store(out.roster)
	}
	if valid > m.validUntil.Load() {
		m.validUntil.Store(valid)
	}
	for _, id := range out.cut {
		m.sessions[id].Close()
	}
	m.report(now, out.report)
	if out.audience != (majority.Audience{}) {
		for id, s := range m.sessions {
			if m.speaksTo(s) && (out.audience.All || out.audience.One == id) {
				s.tellRecord()
			}
		}
	}
	if out.dial {
		m.wake()
	}
	m.broadcast()
	return out
}

// wake has the loop go round now.
func (m *Mesh) wake() {
	select {
	case m.kick <- struct{}{}:
	default:
	}
}

// announce carries out the effects that call other packages' code, which may
// take locks of its own.
func (m *Mesh) announce(out effects) {
	if out.roster != nil {
		m.events.Changed()
	}
	m.noteChanges(out)
	m.logChanges(out)
	for _, addr := range out.found {
		to, err := netip.ParseAddrPort(addr)
		if g := m.gossip.Load(); g != nil && err == nil {
			g.Join(to)
		}
	}
}
