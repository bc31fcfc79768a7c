package engine

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/broker"
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/observe"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

const (
	firstBackoff = time.Millisecond
	maxBackoff   = 32 * time.Millisecond
)

var errCrowded = errors.New("many calls are waiting")

// client is what a caller on this node needs to reach an owner.
type client struct {
	observe.Hook
	node   *shard.Node
	run    *runner
	mesh   atomic.Pointer[mesh.Mesh] // nil on a lone node
	broker *broker.Broker
	meter  *meter.Node

	shedder *shedder

	checkedBudget atomic.Int64 // the sum of the budgets that was last held against the memory limit
	resizing      sync.Mutex   // held by SetMaxBytes
}

// Cache is one cache, as this node's callers use it.
type Cache struct {
	*client
	node     *shard.Node     // the client's, one load nearer for a hit
	renewals *shard.Renewals // nil unless hits renew entries
	Local    *shard.Cache
	Advice   *Advice
	// Gather takes a []shoal.WriteOption, for the packages that build on the public one.
	Gather func(opts any) (proto.Options, error)
	stored Sizes // of the values that were read from other nodes, or loaded
}

// call is a caller's search for an owner that will answer. A node never passes
// a request on: it says "ask again", and the caller waits for the routes to change.
// So no request can go round in circles.
type call struct {
	*client
	ctx      context.Context
	start    clock.Time
	deadline clock.Time
	backoff  time.Duration // not zero once time has passed since start
	toLoad   bool          // a loader can answer in the owner's place
	latest   clock.Time    // the deadline, should no loader be allowed to

	pass     pass
	queued   bool // its gate was busy when it came
	admitted bool // it has waited or been sent, so it is no longer refused
	exempt   bool // it passes no gate
}

// turn is the context of a call that was begun before its value was encoded.
type turn struct {
	context.Context
	call call
}

// begin starts a call that lasts until ctx's deadline, or else for Timeout.
func (c *client) begin(ctx context.Context) call {
	if t, ok := ctx.(*turn); ok {
		call := t.call
		t.call.pass = pass{} // the room is this call's now
		return call
	}
	now, limit := c.node.Clock.Now(), c.node.Config.Timeout
	if deadline, ok := ctx.Deadline(); ok {
		limit = time.Until(deadline)
	}
	return call{client: c, ctx: ctx, start: now, deadline: now.Add(limit)}
}

// beginRead starts a read. One for GetOrLoad leaves half of ctx's time to the loader.
func (c *client) beginRead(ctx context.Context, mode proto.ReadMode) call {
	call := c.begin(ctx)
	if mode&proto.ReadToLoad == 0 {
		return call
	}
	call.toLoad, call.latest = true, call.deadline
	if _, ok := ctx.Deadline(); ok {
		left := call.deadline.Sub(call.start)
		call.deadline = call.start.Add(min(max(left/2, min(left, 20*time.Millisecond)), c.node.Config.Timeout))
	}
	return call
}

// end records how long the call took.
func (c *call) end(op meter.Op, name, key string) {
	c.release()
	c.meter.Observe(op, c.node.Clock.Now().Sub(c.start), name, key)
}

// release gives back the call's room at its gate. Its next request is a new one.
func (c *call) release() {
	c.pass.leave()
	c.admitted = false
}

// now returns the time, with no look at the clock for a first attempt.
func (c *call) now() clock.Time {
	if c.backoff == 0 {
		return c.start
	}
	return c.node.Clock.Now()
}

// locate returns the link to a range's owner, or nil if that is this node.
func (c *call) locate(id slot.Range) (*shard.Link, error) {
	for {
		if err := c.admit(); err != nil {
			return nil, err
		}
		if c.node.Owns(id) {
			return nil, nil
		}
		if l := c.node.Route(id); l != nil {
			c.asking(l)
			return l, nil
		}
		c.pass.leave() // those who wait for a failover load nobody
		if err := c.pause(); err != nil {
			return nil, err
		}
	}
}

// asking notes in the call's trace, if it has one, that it needs l's peer.
func (c *call) asking(l *shard.Link) {
	if c.Observed() {
		observe.From(c.ctx).Asked(l.Member.Name)
	}
}

// admit waits until this node may take part in calls.
func (c *call) admit() error {
	if c.run.running() != nil || c.ctx.Err() != nil {
		return c.failure()
	}
	m := c.mesh.Load()
	if m == nil || c.start < m.ValidUntil() && c.backoff == 0 {
		return nil
	}
	switch err := m.Await(c.ctx, c.deadline); {
	case err == nil:
		return nil
	case errors.Is(err, proto.ErrNoQuorum):
		return proto.ErrNoQuorum
	case !m.HasQuorum() && c.run.running() == nil:
		return fmt.Errorf("%w (%w)", proto.ErrNoQuorum, c.cause())
	}
	return c.failure()
}

// pause waits a little, or for a change of routes, before another attempt.
// While a member is known to be out of reach, a read for GetOrLoad waits only
// about as long as a transfer takes.
func (c *call) pause() error {
	c.pass.rest()
	if c.admitted = true; c.toLoad && c.node.Clock.Now() >= c.deadline && c.crowded() {
		c.toLoad, c.deadline = false, c.latest
	}
	if m := c.mesh.Load(); c.toLoad && c.backoff == maxBackoff && m != nil && m.Stranded() {
		return c.failure()
	}
	c.backoff = min(max(2*c.backoff, firstBackoff), maxBackoff)
	c.run.Await(c.ctx, min(c.node.Within(c.backoff), c.deadline), c.node.Rerouted.Next())
	if c.run.running() != nil || c.ctx.Err() != nil || c.node.Clock.Now() >= c.deadline {
		return c.failure()
	}
	return nil
}

// crowded reports whether it is load that has held the call up, rather than an
// owner that is out of reach.
func (c *call) crowded() bool {
	// A call that learns this late of its deadline has been waiting for a core, and
	// so has the link's reader.
	const starved = 50 * time.Millisecond
	now, g := c.node.Clock.Now(), c.pass.gate
	if c.queued && (now.Sub(c.deadline) > starved || g != nil && now >= c.deadline && g.heardSince(c.start.Add(now.Sub(c.start)/2))) {
		c.shedder.shedAt.Store(now)
	}
	return c.shedder.shedding(c.start)
}

// again reports whether a call that met st should pause and try again. Replicas
// that are being rebuilt get a moment to catch up.
func (c *call) again(st proto.Status) bool {
	if cfg := &c.node.Config; st == proto.NoReplicas && !cfg.Lone {
		return c.node.Clock.Now() < c.start.Add(min(cfg.FailAfter/4, c.deadline.Sub(c.start)/2))
	}
	return st == proto.Retry
}

// allowance returns how long an owner may work on the call, leaving time for
// its answer to come back.
func (c *call) allowance() time.Duration {
	now := c.start
	if c.backoff != 0 {
		now = c.node.Clock.Now()
	}
	left := c.deadline.Sub(now)
	return left - min(left/10, 100*time.Millisecond)
}

// cause returns what ended a call that did not finish.
func (c *call) cause() error {
	if err := c.ctx.Err(); err != nil {
		return err
	}
	return context.DeadlineExceeded
}

// failure returns the error of a call that ended with nothing applied.
func (c *call) failure() error {
	if err := c.run.running(); err != nil {
		return err
	}
	if c.crowded() {
		return fmt.Errorf("%w (%w: %w)", proto.ErrUnavailable, errCrowded, c.cause())
	}
	return fmt.Errorf("%w (%w)", proto.ErrUnavailable, c.cause())
}

// unknown returns the error of a write whose reply did not come.
func (c *call) unknown() error {
	if c.ctx.Err() != nil || c.node.Clock.Now() >= c.deadline {
		return fmt.Errorf("%w (%w)", proto.ErrUnknownOutcome, c.cause())
	}
	return fmt.Errorf("%w (the link to its owner broke)", proto.ErrUnknownOutcome)
}

// outcome returns the error for a final status.
func (c *call) outcome(st proto.Status) error {
	if st == proto.Unconfirmed && c.ctx.Err() != nil {
		return c.unknown()
	}
	return st.Err()
}
