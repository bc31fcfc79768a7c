package engine

import (
	"context"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
)

// gates holds a first-come, first-served lock for each key that is busy. A write
// that has to wait for something holds its key's gate rather than its range's
// turn, so other keys go on, and so do reads. The span's mu guards it.
type gates[K comparable] map[K]gate

type gate struct {
	waiters []chan struct{}
	ticket  uint64 // the Update that holds the gate from afar, or zero
}

func (g gates[K]) shut(key K) bool {
	if len(g) == 0 {
		return false
	}
	_, shut := g[key]
	return shut
}

// take shuts a gate that is open.
func (g *gates[K]) take(key K) {
	if *g == nil {
		*g = gates[K]{}
	}
	(*g)[key] = gate{}
}

// leave passes the gate to the next in line, or opens it.
func (g gates[K]) leave(key K) {
	waiters := g[key].waiters
	if len(waiters) == 0 {
		delete(g, key)
		return
	}
	close(waiters[0])
	g[key] = gate{waiters: waiters[1:]}
}

// enter waits for a gate of r's, and reports whether the caller now holds it.
// The caller does not hold r.mu.
func (g *gates[K]) enter(ctx context.Context, deadline clock.Time, r *span, key K) bool {
	r.mu.Lock()
	queue, shut := (*g)[key]
	if !shut {
		g.take(key)
		r.mu.Unlock()
		return true
	}
	turn := make(chan struct{})
	queue.waiters = append(queue.waiters, turn)
	(*g)[key] = queue
	r.mu.Unlock()
	if r.e.await(ctx, deadline, turn) {
		return true
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	queue = (*g)[key]
	if i := slices.Index(queue.waiters, turn); i >= 0 {
		queue.waiters = slices.Delete(queue.waiters, i, i+1)
		(*g)[key] = queue
	} else {
		g.leave(key) // the turn came just too late
	}
	return false
}

func (r *span) leaveGates(keys ...string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, key := range keys {
		r.gates.leave(key)
	}
}
