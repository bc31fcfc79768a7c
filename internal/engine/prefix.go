package engine

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/wire"
	"github.com/shoalcache/shoal/replicate"
)

type cutRequest struct {
	fromCaller `msgpack:"-"`
	Cache      uint64
	Prefix     string
	Ranges     []slot.Range
	Allowed    time.Duration
}

type cutReply struct {
	Done    []slot.Range // cleared on every copy
	Touched bool         // something may have been removed
	Status  status       // why the rest were not, if asking again will not help
}

// DeletePrefix removes every key with the prefix from every copy.
func (c *Cache) DeletePrefix(ctx context.Context, prefix string) error {
	if err := CheckKey(prefix); err != nil {
		return err
	}
	call := c.e.begin(ctx)
	defer call.end(meter.OpBatch, c.name, prefix)
	var total cutReply
	for todo := allRanges(); ; {
		err := call.admit()
		if err == nil {
			total.Status = statusRetry
			c.cutRound(&call, prefix, todo, &total)
			if todo = slices.DeleteFunc(todo, func(id slot.Range) bool { return slices.Contains(total.Done, id) }); len(todo) == 0 {
				return nil
			}
			if err = total.Status.err(); call.again(total.Status) {
				err = call.pause()
			}
		}
		if err != nil && total.Touched && !errors.Is(err, ErrUnknownOutcome) {
			return call.unknown()
		}
		if err != nil {
			return err
		}
	}
}

// cutRound asks the owners of the ranges, all at once.
func (c *Cache) cutRound(call *call, prefix string, ranges []slot.Range, total *cutReply) {
	e := c.e
	shares := map[*link][]slot.Range{}
	for _, id := range ranges {
		if l := e.routes[id].Load(); l != nil || e.spans[id].serving() {
			shares[l] = append(shares[l], id)
		}
	}
	var mu sync.Mutex
	var wg sync.WaitGroup
	for l, ranges := range shares {
		q := cutRequest{Cache: uint64(c.id), Prefix: prefix, Ranges: ranges, Allowed: call.allowance()}
		wg.Go(func() {
			a, err := ask(call.ctx, call.deadline, l, opCut, q, func(q cutRequest) cutReply { return e.cut(call.ctx, q) })
			mu.Lock()
			defer mu.Unlock()
			total.Done = append(total.Done, a.Done...)
			total.Touched = total.Touched || a.Touched || errors.Is(err, wire.ErrLost)
			total.Status = max(total.Status, a.Status)
		})
	}
	wg.Wait()
}

func (e *Engine) serveCut(q cutRequest) cutReply { return e.cut(e.ctx, q) }

func (e *Engine) cut(ctx context.Context, q cutRequest) (a cutReply) {
	c, deadline := e.cache(cacheID(q.Cache)), e.within(q.Allowed)
	if c == nil {
		return a
	}
	spans := make([]*span, len(q.Ranges))
	for i, id := range q.Ranges {
		spans[i] = &e.spans[id%slot.Ranges]
	}
	resume, ok := e.suspendLeases(ctx, deadline, c, spans)
	defer resume()
	if !ok {
		return a
	}
	statuses, receipts := make([]status, len(spans)), make([]*receipt, len(spans))
	for i, r := range spans {
		if ctx.Err() == nil && e.clock.Now() < deadline && e.throttle(ctx, deadline) {
			statuses[i], receipts[i] = r.cut(ctx, deadline, c, q.Prefix, &a.Touched)
		}
	}
	for i, r := range spans {
		switch st := r.confirm(ctx, deadline, statuses[i], receipts[i]); st {
		case statusOK:
			a.Done = append(a.Done, r.id)
		case statusNoReplicas, statusUnsaved:
			a.Status = max(a.Status, st)
		}
	}
	return a
}

// cut removes a range's keys with the prefix, while its leases are suspended.
func (r *span) cut(ctx context.Context, deadline clock.Time, c *Cache, prefix string, touched *bool) (status, *receipt) {
	e := r.e
	r.mu.Lock()
	now, tenure, below := e.clock.Now(), r.tenure, r.at.Offset+1
	st := statusRetry
	if r.writable(now) {
		st = r.prepare(nil, now)
	}
	for key := range r.loads.All() {
		if key.cache == c && strings.HasPrefix(key.key, prefix) {
			r.endLoad(key, false)
		}
	}
	r.mu.Unlock()
	if st != statusOK {
		return st, nil
	}

	*touched = true
	proceed := func() bool {
		now = e.clock.Now()
		return r.tenure == tenure && r.writable(now) && now < deadline && ctx.Err() == nil
	}
	var busy []*Write // a function may have read these, so they wait their turn
	if !r.sweep(c, proceed,
		func(en *store.Entry) bool { return strings.HasPrefix(en.Key(), prefix) },
		func(en *store.Entry) bool {
			if r.gates.shut(en.Key()) {
				busy = append(busy, &Write{Kind: Remove, Key: en.Key()})
			} else {
				r.expel(c, en, now)
			}
			return true
		},
	) {
		return statusRetry, nil
	}
	c.performAll(ctx, deadline, busy)

	r.mu.Lock()
	defer r.mu.Unlock()
	if !proceed() || slices.ContainsFunc(busy, func(w *Write) bool { return !w.Applied() }) {
		return statusRetry, nil
	}
	r.appendNote(note{Cut: &prefixCut{Prefix: replicate.Prefix{Cache: uint64(c.id), Text: prefix}, Below: below}}, now)
	return statusOK, r.receiptFor(0, true)
}
