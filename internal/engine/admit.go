package engine

import (
	"context"
	"errors"
	"time"

	"github.com/shoalcache/shoal/internal/admission"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

// need is the room that a request takes at its owner's gate. The zero value is
// that of a small write.
type need struct {
	lane      admission.Lane // for small requests of its kind
	bytes     int
	confirmed bool // it will wait for replicas
}

func (c *client) needToWrite(lane admission.Lane, bytes, replicas int) need {
	return need{lane: lane, bytes: bytes, confirmed: replicas > 0 || c.node.Config.SyncAlways}
}

// replySize returns the room to take for the reply to a read. It is only a guess,
// so it is never enough to keep a few small reads waiting.
func (c *Cache) replySize(mode proto.ReadMode) int {
	if mode&proto.ReadNoValue != 0 {
		return 0
	}
	return min(c.stored.next(), admission.Window/32)
}

// reach is locate, and then waits for room at the owner's gate. The call keeps that
// room until it pauses, or until release.
func (c *call) reach(id slot.Range, n need) (*shard.Link, error) {
	for {
		l, err := c.locate(id)
		if err != nil {
			return nil, err
		}
		if entered, err := c.enter(l, n); entered || err != nil {
			return l, err
		}
		if err := c.pause(); err != nil {
			return nil, err
		}
	}
}

// enter takes room at the gate to l's peer, or to this node if l is nil, unless the
// call has some. It reports false if the link or the call's time ended first.
func (c *call) enter(l *shard.Link, n need) (bool, error) {
	if c.exempt || c.pass.gate != nil && !c.pass.resting || l == nil && n.lane == admission.Reads {
		return true, nil
	}
	c.pass.leave()
	gs := &c.shedder.own
	if l != nil {
		gs = &connOf(l).gates
	}
	g, now := &gs[n.lane.For(n.bytes)], c.now()
	p := pass{gate: g, call: admission.Call{Bytes: admission.Weight(n.bytes), Began: now, Deadline: c.deadline, Confirmed: n.confirmed}}

	g.mu.Lock()
	switch {
	case !g.state.Clear() && !c.admitted && g.state.Refuses(p.call, now, func() int { return c.shedder.callers(g, now) }):
		g.unlock()
		c.shedder.shed.Add(1)
		c.shedder.shedAt.Store(now)
		return false, proto.ErrOverloaded
	case g.state.Open():
		g.state.Pass(p.call)
	default:
		p.waiter = g.state.Join(p.call, now)
	}
	c.queued = g.state.Busy()
	g.unlock()

	c.pass, c.admitted = p, true
	return p.waiter == nil || c.awaitTurn(), nil
}

func (c *call) awaitTurn() bool {
	c.backoff = max(c.backoff, 1)
	timer := time.NewTimer(c.deadline.Sub(c.node.Clock.Now()))
	defer timer.Stop()
	select {
	case <-c.pass.waiter.Turn:
		return true
	case <-timer.C:
	case <-c.pass.gate.ended():
	case <-c.ctx.Done():
	case <-c.run.ctx.Done():
	}
	return false
}

// AwaitTurn waits for room for n values of the given sizes at key's owner, so that a
// caller can wait before it encodes them. The context that it returns is for one
// write or call, which takes the room over. EndTurn must follow.
func (c *client) AwaitTurn(ctx context.Context, key string, sizes *Sizes, n int) (context.Context, error) {
	t := &turn{Context: ctx, call: c.begin(ctx)}
	if _, err := t.call.reach(slot.RangeOf(key), need{bytes: int(min(int64(n)*int64(sizes.next()), proto.MaxValue))}); err != nil {
		t.call.release()
		return ctx, err
	}
	t.call.backoff = max(t.call.backoff, 1)
	return t, nil
}

// EndTurn gives back the room of AwaitTurn, unless a call has taken it over.
func EndTurn(ctx context.Context) {
	if t, ok := ctx.(*turn); ok {
		t.call.release()
	}
}

// MayLoad reports whether err says that a key's owner is out of reach, so that a
// loader may answer in its place. An owner that is merely busy is not: its excess
// would all go to the source.
func MayLoad(err error) bool {
	return (errors.Is(err, proto.ErrUnavailable) || errors.Is(err, proto.ErrNoQuorum)) &&
		!errors.Is(err, proto.ErrOverloaded) && !errors.Is(err, errCrowded)
}

func (c *Cache) noteRead(it *shard.Item) {
	if it.Value != "" {
		c.stored.Note(len(it.Value))
	}
}
