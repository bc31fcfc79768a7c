package engine

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/slot"
)

const (
	firstBackoff = time.Millisecond
	maxBackoff   = 32 * time.Millisecond
)

// call is a caller's search for an owner that will answer. A node never passes
// a request on: it says "ask again", and the caller waits for news. So no
// request can go round in circles.
type call struct {
	e        *Engine
	ctx      context.Context
	start    clock.Time
	deadline clock.Time
	backoff  time.Duration
}

// begin starts a call that lasts until ctx's deadline, or else for Timeout.
func (e *Engine) begin(ctx context.Context) call {
	now := e.clock.Now()
	limit := e.cfg.Timeout
	if deadline, ok := ctx.Deadline(); ok {
		limit = time.Until(deadline)
	}
	return call{e: e, ctx: ctx, start: now, deadline: now.Add(limit)}
}

// end records how long the call took.
func (c *call) end(op meter.Op, name, key string) {
	c.e.meter.Observe(op, c.e.clock.Now().Sub(c.start), name, key)
}

// locate returns the link to r's owner, or nil if that is this node.
func (c *call) locate(r slot.Range) (*link, error) {
	for {
		if err := c.admit(); err != nil {
			return nil, err
		}
		if c.e.owns(r) {
			return nil, nil
		}
		if l := c.e.routes[r].Load(); l != nil {
			return l, nil
		}
		if err := c.pause(); err != nil {
			return nil, err
		}
	}
}

// admit waits until this node may take part in calls.
func (c *call) admit() error {
	if c.e.running() != nil || c.ctx.Err() != nil {
		return c.failure()
	}
	m := c.e.mesh.Load()
	if m == nil || c.start < m.ValidUntil() && c.backoff == 0 {
		return nil
	}
	switch err := m.Await(c.ctx, c.deadline); {
	case err == nil:
		return nil
	case errors.Is(err, mesh.ErrNoQuorum):
		return ErrNoQuorum
	case !m.HasQuorum() && c.e.running() == nil:
		return fmt.Errorf("%w (%w)", ErrNoQuorum, c.cause())
	}
	return c.failure()
}

// pause waits a little, or for news of the cluster, before another attempt.
func (c *call) pause() error {
	c.backoff = min(max(2*c.backoff, firstBackoff), maxBackoff)
	c.e.await(c.ctx, min(c.e.within(c.backoff), c.deadline), c.e.changed.wait())
	if c.e.running() != nil || c.ctx.Err() != nil || c.e.clock.Now() >= c.deadline {
		return c.failure()
	}
	return nil
}

// again reports whether a call that met st should pause and try again. Replicas
// that are being rebuilt get a moment to catch up.
func (c *call) again(st status) bool {
	if st == statusNoReplicas && c.e.mesh.Load() != nil {
		patience := min(c.e.cfg.FailAfter/4, c.deadline.Sub(c.start)/2)
		return c.e.clock.Now() < c.start.Add(patience)
	}
	return st == statusRetry
}

// allowance returns how long an owner may work on the call, leaving time for
// its answer to come back.
func (c *call) allowance() time.Duration {
	now := c.start
	if c.backoff != 0 {
		now = c.e.clock.Now()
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
	if err := c.e.running(); err != nil {
		return err
	}
	return fmt.Errorf("%w (%w)", ErrUnavailable, c.cause())
}

// unknown returns the error of a write whose reply did not come.
func (c *call) unknown() error {
	if c.ctx.Err() != nil || c.e.clock.Now() >= c.deadline {
		return fmt.Errorf("%w (%w)", ErrUnknownOutcome, c.cause())
	}
	return fmt.Errorf("%w (the link to its owner broke)", ErrUnknownOutcome)
}

// outcome returns the error for a final status.
func (c *call) outcome(st status) error {
	if st == statusUnconfirmed && c.ctx.Err() != nil {
		return c.unknown()
	}
	return st.err()
}
