package engine

import (
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/mesh"
)

// How often a node with nothing to move looks over its ranges: while it is being
// written to or has something waiting to lapse, and otherwise.
const (
	quietRound = 500 * time.Millisecond
	idleRound  = 4 * time.Second
)

// stir has the control loop look over the ranges now.
func (e *Engine) stir() {
	e.stirred.Store(true)
	e.wakeControl.send()
}

// control is one round of the loop that every node runs: it reads the view,
// takes each range one step towards the plan, and publishes what has changed.
func (e *Engine) control() {
	e.mu.Lock()
	defer e.mu.Unlock()
	now := e.clock.Now()
	// A peer names the members that it reaches before it answers a ping, so the
	// view must be read after the quorum.
	quorate := e.suspiciousAt != 0 && e.mesh.Load().HasQuorum()
	e.readView(now)
	e.forgetLapsed(now)
	if quorate {
		e.clearSuspicion()
	}
	every := idleRound
	if e.lapsing || clock.Time(e.totals.lastAck.Load()) >= e.lastRound {
		every = quietRound
	}
	if stirred := e.stirred.Swap(false); !stirred && e.converged && now < e.lastRound.Add(every) {
		return
	}
	e.lastRound, e.lapsing = now, false

	p := e.currentPlan()
	round := convergence{e: e, plan: p, now: now, done: p != nil}
	var n news
	var journal int64
	for i := range e.spans {
		r := &e.spans[i]
		if rt := &e.table[i]; rt.doubtTill != 0 {
			if round.done = false; now > rt.doubtTill {
				e.endDoubt(r)
			}
		}
		r.mu.Lock()
		r.lapse(now)
		e.lapsing = e.lapsing || len(r.ghosts) > 0 || len(r.refusals) > 0 || r.loads.Len() > 0
		round.done = round.done && r.fence == 0
		switch r.role {
		case roleOwner:
			round.lead(r)
		case roleReplica, roleCopying:
			round.follow(r)
		}
		journal += int64(r.journal.Size())
		n.gather(r)
		r.mu.Unlock()
	}
	e.converged = round.done
	e.controlOnAck.Store(round.again)
	e.totals.journal.Store(journal)
	e.publish(&n)
	for heir, spans := range round.moves {
		e.spawn(func() { e.handOver(heir, spans) })
	}
	if e.short > 0 && e.converged {
		slots, took := slotsIn(e.short), now.Sub(e.lostAt)
		e.spawn(func() { e.log.Info("shoal: finished rebuilding lost copies", "slots", slots, "took", took) }) // not under mu
		e.short = 0
	}
}

// view returns everyone alive, oldest first.
func (e *Engine) view() []mesh.Member {
	if m := e.mesh.Load(); m != nil {
		return m.View()
	}
	return []mesh.Member{{ID: e.self.ID, Name: e.cfg.Name, Zone: e.cfg.Zone}}
}

// readView brings peers in line with the mesh's view. The caller holds e.mu.
func (e *Engine) readView(now clock.Time) {
	view := e.view()
	changed := !slices.EqualFunc(view, e.members, func(m mesh.Member, p *peer) bool { return m == p.Member })
	if changed {
		e.members = e.members[:0]
		for _, m := range view {
			p := e.peer(m)
			if p == e.self {
				p.Addr, p.Host, p.Born = m.Addr, m.Host, m.Born
			}
			e.members = append(e.members, p)
		}
		e.replan = true // the members may be ones that an outdated plan was made for
		e.changed.fire()
		e.wakeLeader.send()
		e.stir()
	}
	if len(e.peers) == len(e.members) {
		return
	}
	for id, p := range e.peers {
		// A link that is still up will end, or its member will be back.
		if p == e.self || p.link != nil || slices.Contains(e.members, p) {
			continue
		}
		delete(e.peers, id)
		if p.last == nil || !p.last.Left() {
			e.lostAt = now
		}
		e.prolongDisputes(p)
		e.rerouteClaims(p.claims)
		e.stir()
	}
}

// lapse ends whatever has outlived its time. The caller holds mu.
func (r *span) lapse(now clock.Time) {
	if r.fence != 0 && now > r.fenceUntil {
		r.fence = 0
		r.refresh()
	}
	for key, g := range r.ghosts {
		if now > g.until {
			delete(r.ghosts, key)
		}
	}
	if len(r.ghosts) == 0 {
		r.ghosts = nil
	}
	if r.loads.Len() > 0 || r.watchers != nil {
		r.loads.Sweep(now.Sub(0))
		if r.loads.Len() == 0 {
			r.watchers = nil
		}
	}
	if len(r.gates) == 0 && len(r.turns) == 0 && now.Sub(r.lastWrite) > time.Second {
		r.gates, r.turns = nil, nil
	}
}

// startLeaving asks the coordinator to plan without this node.
func (e *Engine) startLeaving() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.self.leaving = true
	announce(opClaims, claimsNotice{Leaving: true}, e.links()...)
	e.stir()
	e.wakeLeader.send()
}

// remaining counts the ranges that this node owns, those that it holds at all,
// and the members that could take them.
func (e *Engine) remaining() (owned, held, heirs int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for i := range e.spans {
		r := &e.spans[i]
		r.mu.Lock()
		if r.role == roleOwner {
			owned++
		}
		if r.role >= roleReplica {
			held++
		}
		r.mu.Unlock()
	}
	for _, p := range e.peers {
		if !p.leaving {
			heirs++
		}
	}
	return owned, held, heirs
}
