package engine

import (
	"math/rand/v2"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/replicate"
)

// This file is a member's side of the coordinator's inquiries.

type surveyRequest struct {
	fromCluster `msgpack:"-"`
	Token, View uint64
	Ranges      []slot.Range
}

type surveyReply struct {
	// Agreed is false if the member sees other members than the coordinator
	// does. It may still reach an owner that the coordinator has given up.
	Agreed bool
	Copies []copyReport
}

type copyReport struct {
	Range  slot.Range
	Copy   lineage.Copy
	Orphan bool
}

// serveSurvey describes this node's copies and holds the ranges still. It also
// ends its near copies of them, so that a new owner has no leases to wait out.
func (e *Engine) serveSurvey(q surveyRequest) (a surveyReply) {
	if a.Agreed = q.View == e.viewDigest(); !a.Agreed {
		return a
	}
	now := e.clock.Now()
	for _, id := range q.Ranges {
		r := &e.spans[id%slot.Ranges]
		r.mu.Lock()
		r.fence, r.fenceUntil = q.Token, now.Add(e.cfg.FailAfter*3/2)
		r.refresh()
		r.near.offTill = now.Add(3 * e.cfg.FailAfter)
		r.dropAllNear()
		if r.role >= roleReplica {
			a.Copies = append(a.Copies, copyReport{Range: r.id, Orphan: r.orphaned, Copy: lineage.Copy{
				Position: r.at, Owner: r.role == roleOwner, Recovered: r.recovered, Entries: r.entries(),
				Idle: now.Sub(r.lastWrite), Age: now.Sub(r.lineBegan),
			}})
		}
		r.mu.Unlock()
	}
	e.stir()
	return a
}

type debtsRequest struct {
	fromCluster `msgpack:"-"`
	Debts       []rangeDebt
	MaxKeys     int // in the whole reply; ranges past that are said to have changed entirely
}

type rangeDebt struct {
	Range slot.Range
	Debt  lineage.Divergence
}

type debtsReply struct{ Changes []replicate.Changes }

func (e *Engine) serveDebts(q debtsRequest) (a debtsReply) {
	for _, d := range q.Debts {
		r := &e.spans[d.Range%slot.Ranges]
		r.mu.Lock()
		changes := r.changesFor(d.Debt)
		r.mu.Unlock()
		size := len(changes.Keys)
		for _, p := range changes.Prefixes {
			size += 8 + len(p.Text)/4
		}
		if q.MaxKeys -= size; q.MaxKeys < 0 {
			changes = replicate.Changes{All: true}
		}
		a.Changes = append(a.Changes, changes)
	}
	return a
}

// changesFor lists what this copy has changed. The caller holds mu.
func (r *span) changesFor(d lineage.Divergence) replicate.Changes {
	if r.role == roleOwner && r.backlogCovers(d.Since) {
		return r.backlogSince(d.Since)
	}
	changes, mark, ok := r.journal.Since(d.Since)
	if d.Tail != 0 && (!ok || mark < d.Tail) {
		return replicate.Changes{}
	}
	changes.All = changes.All || !ok
	return changes
}

// verdict is sent twice: first with Takes, and once those are all done, with
// Drops and Release.
type verdict struct {
	fromCluster `msgpack:"-"`
	Token, View uint64
	Takes       []take
	Drops       []drop
	Release     []slot.Range
	Settled     bool // the inquiry succeeded
}

// take makes a member the owner of a range, on a new line.
type take struct {
	Range     slot.Range
	Found     *lineage.History // set if the range starts empty
	Epoch     uint32
	Followers []mesh.ID
	Purges    []*purge
}

// drop discards a copy, provided that it has not changed since the survey.
type drop struct {
	Range        slot.Range
	Line, Writes uint64
}

type verdictReply struct{ Taken []slot.Range }

func (e *Engine) serveVerdict(v verdict) (a verdictReply) {
	taken, count := e.enact(v)
	count.report(e)
	for _, t := range taken {
		a.Taken = append(a.Taken, t.Range)
		if len(t.Purges) > 0 {
			e.spans[t.Range].purge(t.Purges)
		}
	}
	e.changed.fire()
	e.stir()
	return a
}

func (e *Engine) enact(v verdict) (taken []take, count takeovers) {
	e.mu.Lock()
	defer e.mu.Unlock()
	now := e.clock.Now()
	var n news
	// A member that has appeared since the survey may be the old owner. If it
	// appears later, Linked tells it of these claims before it can serve.
	if len(v.Takes) > 0 && v.View == e.viewDigest() && e.valid(now) {
		taken, count = e.takeAll(v, &n, now)
	}
	for _, d := range v.Drops {
		r := &e.spans[d.Range%slot.Ranges]
		r.mu.Lock()
		if r.at.History.Current().ID == d.Line && r.at.Writes == d.Writes && (r.fence == v.Token || r.orphaned || !r.undisputed && r.role == roleOwner) {
			r.discard()
			n.gather(r)
		}
		r.mu.Unlock()
	}
	e.publish(&n)
	for _, id := range v.Release {
		r := &e.spans[id%slot.Ranges]
		r.mu.Lock()
		if r.fence == v.Token {
			r.fence, r.near.offTill = 0, now
			r.refresh()
		}
		r.mu.Unlock()
		if v.Settled {
			e.endDoubt(r)
		}
	}
	return taken, count
}

func (e *Engine) takeAll(v verdict, n *news, now clock.Time) (taken []take, count takeovers) {
	for _, t := range v.Takes {
		t.Range %= slot.Ranges
		r := &e.spans[t.Range]
		r.mu.Lock()
		if r.fence == v.Token && !r.moving && (t.Found != nil) == (r.role < roleReplica) && !slices.Contains(t.Purges, nil) {
			switch cause := r.take(t, now); {
			case len(t.Purges) > 0:
				count.merged++
			case cause == lineage.Failover:
				count.failedOver++
			case cause == lineage.Founded && t.Found.Origin.Depth > 0:
				count.emptied++
			}
			taken = append(taken, t)
			n.gather(r)
		}
		r.mu.Unlock()
	}
	e.short += count.failedOver
	return taken, count
}

// takeovers counts the ranges that one verdict gave this node.
type takeovers struct{ failedOver, emptied, merged int }

// report is called with no lock held, as a log handler may do anything.
func (c takeovers) report(e *Engine) {
	e.totals.failovers.Add(uint64(c.failedOver))
	e.totals.merges.Add(uint64(c.merged))
	if c.failedOver > 0 {
		e.log.Warn("shoal: took over slots whose owner is gone", "slots", slotsIn(c.failedOver))
	}
	if c.emptied > 0 {
		e.log.Warn("shoal: no copy of some slots is in reach, so they start empty", "slots", slotsIn(c.emptied))
	}
	if c.merged > 0 {
		e.log.Warn("shoal: merged slots with copies that were written apart; the keys changed there are now misses", "slots", slotsIn(c.merged))
	}
}

// take makes this node the owner. It stays fenced until the inquiry ends. The
// caller holds e.mu and mu.
func (r *span) take(t take, now clock.Time) lineage.Cause {
	if t.Found != nil {
		r.found(*t.Found, now)
		return lineage.Founded
	}
	line := lineage.Timeline{ID: rand.Uint64() | 1, Cause: lineage.Merge, Fork: r.at.Offset, Writes: r.at.Writes, Start: replicate.FirstOf(t.Epoch)}
	n := note{Line: &line}
	if r.role != roleOwner {
		if line.Cause = lineage.Failover; r.recovered {
			line.Cause = lineage.Recovery
		}
		n.Mark = &replicate.Mark{From: r.at.Offset} // the old owner may yet return
		r.recent, r.inherited = nil, r.recent
		r.become(roleOwner, nil)
		r.inherit(t.Followers)
	}
	r.append(&record{kind: kindNote, offset: max(line.Start, r.at.Offset+1), note: &n}, now)
	if len(t.Purges) > 0 {
		r.tenure++
		r.mute = true
		r.refresh()
	}
	return line.Cause
}

func (r *span) found(h lineage.History, now clock.Time) {
	r.discard()
	r.become(roleOwner, nil)
	r.at = lineage.Position{History: h, Offset: h.Current().Start}
	r.lastWrite, r.lineBegan = now, now
	r.mark(replicate.Mark{}, now) // a copy with a past may turn up
	r.inherit(nil)
	r.save(r.head(now))
	r.save(&record{kind: kindEnd, span: r.id, offset: r.at.Offset})
}
