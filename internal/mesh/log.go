package mesh

import (
	"errors"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/wire"
)

// complainEvery is the least time between two warnings of one kind.
const complainEvery = time.Minute

func (m *Mesh) logChanges(out effects) {
	for _, p := range out.joined {
		m.cfg.Logger.Info("shoal: a member joined", "member", p.Name, "addr", p.Addr)
	}
	for _, r := range out.rerouted {
		if p := r.member; r.relay.ID == 0 {
			m.cfg.Logger.Info("shoal: a member is reached directly again", "member", p.Name, "addr", p.Addr)
		} else {
			m.cfg.Logger.Warn("shoal: a member is reached only through another; check the network between it and this node",
				"member", p.Name, "addr", p.Addr, "relay", r.relay.Name)
		}
	}
	for _, p := range out.lost {
		if p.cause == causeGoodbye {
			m.cfg.Logger.Info("shoal: a member left", "member", p.Name, "addr", p.Addr)
			continue
		}
		m.cfg.Logger.Warn("shoal: gave up on a member", "member", p.Name, "addr", p.Addr,
			"reason", string(p.cause), "reached_by_others", m.roster.Load().has(p.ID))
	}
}

func (r *roster) has(id ID) bool {
	_, ok := r.reaches[id]
	return ok
}

// complain logs a failure that an operator can put right. Timeouts, resets and
// junk are part of life on a network, and pass in silence.
func (m *Mesh) complain(addr string, err error) {
	for _, kind := range [...]error{wire.ErrWrongSecret, wire.ErrWrongCluster, wire.ErrVersion, errMalformed} {
		if errors.Is(err, kind) && m.complaints.allow(kind, m.cfg.Clock.Now()) {
			m.cfg.Logger.Warn("shoal: cannot link with a node", "addr", addr, "error", err)
		}
	}
}

// limiter spaces out warnings. It is keyed by their kind and not by address, so
// that strangers cannot make it grow.
type limiter struct {
	mu   sync.Mutex
	next map[error]clock.Time
}

func (l *limiter) allow(kind error, now clock.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if now < l.next[kind] {
		return false
	}
	if l.next == nil {
		l.next = map[error]clock.Time{}
	}
	l.next[kind] = now.Add(complainEvery)
	return true
}
