package cluster

import (
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
)

const (
	// minStall is the least delay of a timer that counts.
	minStall = 30 * time.Millisecond
	// A drained member stays so until it has been well for a back-off. That starts
	// at firstBackoff spans, and doubles with each relapse up to maxBackoff.
	firstBackoff = 4
	maxBackoff   = 32 * firstBackoff
)

// Monitor judges a node's health by how late its timer fires. Go runs a timer's
// goroutine ahead of those that are queued, so the timer is late when the process
// gets no CPU, and hardly at all when it merely has a lot to do.
type Monitor struct {
	tick time.Duration
	span time.Duration // FailAfter, but long enough to hold several stalls
	last clock.Time

	// Both debts grow with each stall, and are paid off while the node runs: the
	// first if it stalls for under a fifth of the time, the second under a sixteenth.
	heavy, light time.Duration

	drained  bool
	backoff  time.Duration
	slowAt   clock.Time // when it was last slow
	returned clock.Time // when it last stopped being drained
}

// NewMonitor returns the monitor of a node that is well.
func NewMonitor(cfg Config) *Monitor {
	return &Monitor{tick: cfg.Tick, span: max(cfg.FailAfter, time.Second)}
}

// Tick takes a firing of the node's timer, and whether the plan drains the node.
func (m *Monitor) Tick(now clock.Time, drained bool) proto.Health {
	var ran, stall time.Duration
	if m.last != 0 {
		if ran = now.Sub(m.last); ran >= m.tick+minStall {
			ran, stall = m.tick, ran-m.tick
		}
	}
	m.last = now
	// One stall, however long, is not enough to be slow.
	most := m.span / 3
	m.heavy = min(max(m.heavy-ran/4, 0)+min(stall, most), 2*most)
	m.light = min(max(m.light-ran/15, 0)+stall, m.span/4)

	switch {
	case drained == m.drained:
	case !drained:
		m.returned = now
	case m.backoff == 0 || now.Sub(m.returned) > maxBackoff*m.span:
		m.backoff = firstBackoff * m.span
	default:
		m.backoff = min(2*m.backoff, maxBackoff*m.span)
	}
	m.drained = drained

	switch {
	case m.heavy >= m.span/2:
		m.slowAt = now
		return proto.Slow
	case drained && now < m.slowAt.Add(m.backoff):
		return proto.Recovering
	case m.light >= m.span/8:
		return proto.Strained
	}
	return proto.Well
}
