package cluster

import (
	"math"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
)

const (
	// late is the least delay of a timer that counts as a stall.
	late = 50 * time.Millisecond
	// A node is slow once it is stalled for this share of the time, and well again at half of it.
	slowShare = 3.0 / 8
	// newsworthy is the least change in that share that is announced.
	newsworthy = 0.05
	// A drained member stays so until it has been well for a back-off. That starts
	// at firstBackoff spans, and doubles with each relapse up to maxBackoff.
	firstBackoff = 3
	maxBackoff   = 32 * firstBackoff
)

// Monitor judges a node's health by how late it wakes from its sleeps. Go runs a
// timer's goroutine ahead of those that are queued, so it is late when the process
// gets no CPU, and hardly at all when the process merely has a lot to do.
type Monitor struct {
	tick time.Duration
	span time.Duration // FailAfter, but long enough to hold several stalls

	stalled float64 // the share of about the last span that went on sleeps which ended late
	told    float64

	drained  bool
	backoff  time.Duration
	unwellAt clock.Time // when it last was not well
	returned clock.Time // when it last stopped being drained
}

// NewMonitor returns the monitor of a node that is well.
func NewMonitor(cfg Config) *Monitor {
	return &Monitor{tick: cfg.Tick, span: max(cfg.FailAfter, time.Second)}
}

// Woke takes how long a sleep of one tick took, and whether the plan drains the
// node. It returns what to say of the node.
func (m *Monitor) Woke(took time.Duration, drained bool, now clock.Time) (_ proto.Health, stalled float64) {
	// One stall, however long, weighs too little to make a node slow.
	kept := math.Exp(-float64(min(took, m.span/3)) / float64(m.span))
	if m.stalled *= kept; took >= m.tick+late {
		m.stalled += 1 - kept
	}
	if math.Abs(m.stalled-m.told) >= newsworthy {
		m.told = m.stalled
	}
	if m.stalled >= slowShare/2 {
		m.unwellAt = now
	}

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
	case m.stalled >= slowShare:
		return proto.Slow, m.told
	case drained && now < m.unwellAt.Add(m.backoff):
		return proto.Recovering, m.told
	}
	return proto.Well, m.told
}
