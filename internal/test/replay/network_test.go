package replay_test

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// path is one direction between two machines.
type path struct {
	cut   bool // what is sent waits, as TCP would retransmit it
	delay time.Duration
}

// conn is one end of a connection. It implements shard.Conn.
type conn struct {
	p     *process
	far   *conn
	from  *path // on which the far end's messages come
	link  *shard.Link
	inbox []message

	heard     clock.Time
	confirmed clock.Cell
	heldUntil clock.Cell
	left      bool
	closed    bool
	done      chan struct{}
	calls     []*call // that have no reply yet
}

type message struct {
	at     clock.Time
	handle func(to *conn)
}

type call struct {
	done    func(reply []byte, err error)
	timeout *timer
}

func connect(a, b *process) (near, far *conn) {
	near = &conn{p: a, from: a.w.path(b.machine, a.machine), done: make(chan struct{})}
	far = &conn{p: b, from: a.w.path(a.machine, b.machine), done: make(chan struct{}), far: near}
	near.far = far
	a.sources = append(a.sources, near, far)
	return near, far
}

func (c *conn) due(now clock.Time) clock.Time {
	switch {
	case c.p.paused:
		return clock.Never
	case c.closed || c.p.stopped:
		return now
	case len(c.inbox) == 0 || c.from.cut:
		return clock.Never
	}
	return c.inbox[0].at
}

// run is the connection's reader.
func (c *conn) run() bool {
	if c.closed || c.p.stopped {
		c.close()
		for len(c.calls) > 0 {
			c.finish(c.calls[0], nil, proto.ErrLost)
		}
		c.p.unlinked(c)
		return false
	}
	m := c.inbox[0]
	c.inbox, c.heard = c.inbox[1:], c.p.time()
	m.handle(c)
	return true
}

func (c *conn) send(handle func(to *conn)) {
	if !c.closed && !c.p.stopped {
		c.post(handle)
	}
}

func (c *conn) post(handle func(to *conn)) {
	delay := c.far.from.delay
	c.far.inbox = append(c.far.inbox, message{c.p.now.Add(delay/2 + c.p.upTo(delay)), handle})
}

// close ends this side at once. The far end finds out after what was sent before,
// some of which may never have left.
func (c *conn) close() {
	if c.closed {
		return
	}
	c.closed = true
	close(c.done)
	if unsent := slices.IndexFunc(c.far.inbox, func(m message) bool { return m.at > c.p.now }); unsent >= 0 && !c.p.w.calm {
		c.far.inbox = c.far.inbox[:unsent+c.p.rand.IntN(len(c.far.inbox)-unsent+1)]
	}
	c.post((*conn).close)
}

func (c *conn) finish(k *call, reply []byte, err error) {
	if i := slices.Index(c.calls, k); i >= 0 {
		c.calls, k.timeout.cancelled = slices.Delete(c.calls, i, i+1), true
		k.done(reply, err)
	}
}

func (c *conn) Notify(op proto.Op, body []byte) error {
	if c.closed {
		return proto.ErrNotSent
	}
	if op != proto.OpHeat { // hits are sampled at random, and heat only guides eviction
		body := bytes.Clone(body)
		c.send(func(to *conn) {
			to.p.w.trace(to, op, body)
			to.p.control.Hear(to.link, op, body)
		})
	}
	return nil
}

func (c *conn) Offer(op proto.Op, head []byte, tail string) bool {
	return !c.p.oneIn(16) && c.Notify(op, append(head, tail...)) == nil
}

func (c *conn) Go(deadline clock.Time, op proto.Op, body []byte, done func([]byte, error)) {
	k := &call{done: done, timeout: &timer{host: c.p.host, at: deadline.Add(time.Duration(c.p.skew))}}
	k.timeout.fn = func() { c.finish(k, nil, proto.ErrLost) }
	if c.calls, c.p.sources = append(c.calls, k), append(c.p.sources, k.timeout); c.closed || c.left || c.p.gone {
		k.timeout.at, k.timeout.fn = c.p.now, func() { c.finish(k, nil, proto.ErrNotSent) }
		return
	}
	body = bytes.Clone(body)
	c.send(func(to *conn) {
		to.p.w.trace(to, op, body)
		to.p.serve(to.link, op, body, func(reply []byte) {
			to.send(func(*conn) { c.finish(k, reply, nil) })
		})
	})
}

func (c *conn) AskWith(ctx context.Context, deadline clock.Time, op proto.Op, head []byte, tail string) ([]byte, error) {
	return c.Ask(ctx, deadline, op, append(head[:len(head):len(head)], tail...))
}

func (c *conn) Ask(ctx context.Context, deadline clock.Time, op proto.Op, body []byte) (reply []byte, err error) {
	done := make(chan struct{})
	err = proto.ErrLost
	c.Go(deadline, op, body, func(r []byte, e error) {
		reply, err = r, e
		close(done)
	})
	c.p.Await(ctx, clock.Never, done)
	return reply, err
}

func (c *conn) Reset(error) {
	if !c.left && !c.p.gone {
		c.close()
	}
}

func (c *conn) Heard() clock.Time      { return c.heard }
func (c *conn) Confirmed() clock.Time  { return c.confirmed.Load() }
func (c *conn) HeldUntil() *clock.Cell { return &c.heldUntil }
func (c *conn) Rely()                  {}
func (c *conn) Leasable() bool         { return true }
func (c *conn) Version() int           { return proto.Wire2 }
func (c *conn) Released() bool         { return c.left }
func (c *conn) Left() bool             { return c.left }
func (c *conn) Done() <-chan struct{}  { return c.done }
