package engine

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/shoalcache/shoal/internal/meter"
)

// How long an Update that has met a conflict may keep others off its key. It
// starts short, in case the caller dies, and grows for a slow function.
const (
	firstClaim = 100 * time.Millisecond
	maxClaim   = 2 * time.Second
)

// Update replaces a key's value by what fn makes of it, with w's key and options.
// Within a process, calls on one key take turns. Between processes the first
// attempt is optimistic, and later ones queue at the owner, so that a caller far
// from the owner is not starved by those on it.
func (c *Cache) Update(ctx context.Context, w Write, fn func(old *Item) (string, error)) error {
	if err := CheckKey(w.Key); err != nil {
		return err
	}
	call := c.e.begin(ctx)
	defer call.end(meter.OpUpdate, c.name, w.Key)
	r, key := c.e.spanOf(w.Key), cacheKey{c, w.Key}
	if !r.turns.enter(ctx, call.deadline, r, key) {
		return call.failure()
	}
	defer func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.turns.leave(key)
	}()

	var hold time.Duration
	for {
		call.backoff = 1 // time has passed since call.start
		attempt := w
		if err := c.updateOnce(&call, r, &attempt, hold, fn); err != nil || attempt.Applied() {
			c.countWrite(&attempt)
			return err
		}
		if c.e.clock.Now() >= call.deadline {
			return call.failure()
		}
		hold = min(max(2*hold, firstClaim), maxClaim)
	}
}

func (c *Cache) updateOnce(call *call, r *span, w *Write, hold time.Duration, fn func(*Item) (string, error)) error {
	if hold > 0 {
		w.ticket = rand.Uint64() | 1
		err := c.write(call, r, &Write{Kind: claimKey, Key: w.Key, ticket: w.ticket, Number: int64(hold)})
		if errors.Is(err, ErrUnknownOutcome) { // of the claim; the update has not been sent
			return call.failure()
		} else if err != nil {
			return err
		}
	}
	old, err := c.read(call, r.id, w.Key, readOwner)
	if err == nil {
		if old.Hit() {
			w.expect = old.Version
		}
		w.Value, err = fn(&old)
	}
	if err != nil {
		if w.ticket != 0 {
			_ = c.write(call, r, &Write{Kind: unclaimKey, Key: w.Key, ticket: w.ticket}) // else it lapses
		}
		return err
	}
	w.Kind = swap
	return c.write(call, r, w)
}

// holdFor keeps a gate that the caller holds shut for ticket, for a while.
func (r *span) holdFor(key string, ticket uint64, d time.Duration) status {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.serving() {
		r.gates.leave(key)
		return statusRetry
	}
	g := r.gates[key]
	g.ticket = ticket
	r.gates[key] = g
	time.AfterFunc(min(d, maxClaim), func() {
		if r.redeem(key, ticket) {
			r.leaveGates(key)
		}
	})
	return statusOK
}

// redeem reports whether ticket holds key's gate. If so the caller now does.
func (r *span) redeem(key string, ticket uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	g := r.gates[key]
	if g.ticket != ticket {
		return false
	}
	g.ticket = 0
	r.gates[key] = g
	return true
}
