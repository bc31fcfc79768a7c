package engine

import (
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/slot"
)

// The coordinator keeps no state that matters. Whatever is wrong with a range,
// be it no owner, two, or a stray copy, it asks every member what it holds,
// picks the copy to go on from, and has the others dropped.

// lead is one round of the coordinator's loop. On other nodes it does nothing.
func (e *Engine) lead() {
	for backoff := firstBackoff; e.ctx.Err() == nil; backoff = min(2*backoff, e.tick()) {
		in, wait := e.review()
		if in == nil && wait == 0 {
			return
		}
		if in == nil || !in.run() {
			e.await(e.ctx, e.within(max(wait, backoff)), nil)
		}
	}
}

// inquiry is one attempt to put ranges right.
type inquiry struct {
	e       *Engine
	token   uint64
	view    uint64
	members []witness
	ranges  []slot.Range
	last    map[slot.Range]claim // what each range's last owner claimed, if known
	family  uint64               // of the cluster's other ranges, if there are any
	debtors int                  // members whose copies owe changes
	patient bool                 // start no range empty yet
}

// witness is a member, as one inquiry sees it.
type witness struct {
	id      mesh.ID
	link    *link // nil for this node
	copies  []copyReport
	debts   debtsRequest
	owed    []*purge // where the answers to debts go
	verdict verdict
	taken   []slot.Range
}

// review returns the inquiry that is due, or how long to wait for one. If all is
// well it sees that there is a plan.
func (e *Engine) review() (*inquiry, time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	now := e.clock.Now()
	e.readView(now)
	if e.coordinator() != e.self || !e.valid(now) || len(e.peers) != len(e.members) || !e.allPresent() {
		return nil, 0
	}
	in := &inquiry{e: e, patient: e.awaitingDisks(now)}
	whole := true
	for i := range e.table {
		rt := &e.table[i]
		whole = whole && rt.owner != nil && !rt.disputed
		if rt.claim.Line != 0 {
			in.family = rt.claim.Origin.Family
		}
		switch {
		case rt.owner != nil && !rt.disputed && !rt.orphans:
		case rt.owner == nil && !rt.orphans && in.patient:
		case rt.owner == nil && rt.former != nil && e.peers[rt.former.ID] != nil && now.Sub(rt.vacantAt) < e.tick():
			// A hand-over: the heir's claim is on its way.
		default:
			in.ranges = append(in.ranges, slot.Range(i))
		}
	}
	if whole && e.currentPlan() == nil {
		e.makePlan()
	}
	if len(in.ranges) == 0 {
		return nil, 0
	}
	// A lost member may be behind a firewall, and serve until its quorum lapses.
	if wait := e.lostAt.Add(e.cfg.FailAfter * 3 / 8).Sub(now); e.cfg.Quorum > 1 && e.lostAt != 0 && wait > 0 {
		return nil, wait
	}
	in.token, in.last = rand.Uint64()|1, make(map[slot.Range]claim, len(in.ranges))
	var view digest
	for _, p := range e.members {
		view.add(uint64(p.ID))
		in.members = append(in.members, witness{id: p.ID, link: p.link})
	}
	in.view = uint64(view)
	for _, id := range in.ranges {
		in.last[id] = e.table[id].claim
	}
	return in, 0
}

// all runs fn for every member at once, and reports whether it succeeded for each.
func (in *inquiry) all(fn func(w *witness) bool) bool {
	ok := make([]bool, len(in.members))
	var wg sync.WaitGroup
	for i := range in.members {
		wg.Go(func() { ok[i] = fn(&in.members[i]) })
	}
	wg.Wait()
	return !slices.Contains(ok, false)
}

func (in *inquiry) run() bool {
	e := in.e
	began := e.clock.Now()
	deadline := began.Add(e.cfg.FailAfter)
	ok := in.all(func(w *witness) bool {
		a, err := ask(e.ctx, deadline, w.link, opSurvey, surveyRequest{Token: in.token, View: in.view, Ranges: in.ranges}, e.serveSurvey)
		w.copies = a.Copies
		return err == nil && a.Agreed
	})
	if ok {
		in.judge(e.clock.Now().Sub(began))
		deadline = e.within(e.cfg.FailAfter)
		ok = in.all(func(w *witness) bool { return in.collect(w, deadline) })
	}
	judged := ok
	ok = ok && in.all(in.appoint)

	// A copy is dropped only once its range's base has absorbed what it must of it.
	untaken := map[slot.Range]bool{}
	for _, w := range in.members {
		for _, t := range w.verdict.Takes {
			untaken[t.Range] = true
		}
		for _, id := range w.taken {
			delete(untaken, id)
		}
	}
	in.all(func(w *witness) bool {
		end := verdict{Token: in.token, Release: in.ranges, Settled: ok}
		if judged {
			end.Drops = slices.DeleteFunc(w.verdict.Drops, func(d drop) bool { return untaken[d.Range] })
		}
		_, err := ask(e.ctx, e.within(e.lease), w.link, opVerdict, end, e.serveVerdict)
		return err == nil
	})
	return ok
}

// collect fetches the changes that w's losing copies owe.
func (in *inquiry) collect(w *witness, deadline clock.Time) bool {
	if len(w.owed) == 0 {
		return true
	}
	const maxKeys = 5 << 20 // of all members, as one message may have to carry them
	w.debts.MaxKeys = maxKeys / in.debtors
	a, err := ask(in.e.ctx, deadline, w.link, opDebts, w.debts, in.e.serveDebts)
	if err != nil || len(a.Changes) != len(w.owed) {
		return false
	}
	for i, p := range w.owed {
		p.Changes = a.Changes[i]
	}
	return true
}

// appoint has w take the ranges of which its copy is the base.
func (in *inquiry) appoint(w *witness) bool {
	if len(w.verdict.Takes) == 0 {
		return true
	}
	e := in.e
	e.mu.Lock()
	e.replan = true
	e.mu.Unlock()
	q := verdict{Token: in.token, View: in.view, Takes: w.verdict.Takes}
	a, err := ask(e.ctx, e.within(time.Minute), w.link, opVerdict, q, e.serveVerdict)
	w.taken = a.Taken
	return err == nil && len(a.Taken) == len(q.Takes)
}
