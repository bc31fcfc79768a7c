package engine

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"
)

// settleRequest asks a member whether it is done, and sees what the asker sees.
type settleRequest struct {
	fromCaller   `msgpack:"-"`
	Plan, Routes uint64
}

type settleReply struct{ Settled bool }

// WaitSettled returns once every member has carried out the plan, agrees on who
// holds what, and has replicated all that was written before the call.
func (e *Engine) WaitSettled(ctx context.Context) error {
	for backoff := firstBackoff; ; backoff = min(2*backoff, e.tick()/2) {
		if err := e.running(); err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return fmt.Errorf("shoal: the cluster has not settled yet: %w", err)
		}
		if q, links, ok := e.settlement(); ok && e.allSettled(ctx, q, links) {
			return nil
		}
		e.await(ctx, e.within(backoff), nil)
	}
}

// settlement returns what this node sees, if it has nothing left to do.
func (e *Engine) settlement() (q settleRequest, links []*link, ok bool) {
	e.control()
	e.mu.Lock()
	defer e.mu.Unlock()
	p := e.currentPlan()
	if p == nil || !e.converged || e.replan && e.coordinator() == e.self || !e.valid(e.clock.Now()) {
		return q, nil, false
	}
	var routes digest
	for i := range e.table {
		rt := &e.table[i]
		if rt.owner == nil || rt.disputed || rt.orphans {
			return q, nil, false
		}
		routes.add(uint64(rt.owner.ID))
		for _, id := range rt.claim.Replicas {
			routes.add(uint64(id))
		}
	}
	for _, m := range e.members {
		if !e.present(m) || m.leaving && m != e.self {
			return q, nil, false
		}
		links = append(links, m.link)
	}
	return settleRequest{Plan: p.ID, Routes: uint64(routes)}, links, true
}

func (e *Engine) allSettled(ctx context.Context, q settleRequest, links []*link) bool {
	settled := make([]bool, len(links))
	var wg sync.WaitGroup
	for i, l := range links {
		wg.Go(func() {
			a, err := ask(ctx, e.within(2*e.cfg.FailAfter), l, opSettle, q, e.serveSettle)
			settled[i] = err == nil && a.Settled
		})
	}
	wg.Wait()
	return !slices.Contains(settled, false)
}

func (e *Engine) serveSettle(q settleRequest) settleReply {
	own, _, ok := e.settlement()
	if !ok || own != q {
		return settleReply{}
	}
	var behind []*span
	for i := range e.spans {
		r := &e.spans[i]
		r.mu.Lock()
		if r.backlog.Bytes() > 0 {
			behind = append(behind, r)
		}
		r.mu.Unlock()
	}
	// The wait is short, as the asker's context cannot end it.
	return settleReply{Settled: e.flush(behind, e.within(min(e.cfg.FailAfter, 500*time.Millisecond)))}
}
