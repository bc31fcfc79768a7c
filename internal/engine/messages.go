package engine

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/shoalcache/shoal/internal/broker"
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

// Messages is how a node's callers publish, subscribe and watch.
type Messages struct{ c *client }

// Messages returns the node's.
func (c *client) Messages() Messages { return Messages{c} }

func newBroker(n *shard.Node) *broker.Broker {
	return broker.New(n, func(l *shard.Link, op proto.Op, head []byte, tail string) ([]byte, error) {
		resp, err := connOf(l).Call(context.Background(), clock.Never, op, head, tail)
		defer resp.Release()
		return append(head[:0], resp.Bytes()...), err
	})
}

// Broker returns what counts the cluster's subscriptions, and holds this node's.
func (m Messages) Broker() *broker.Broker { return m.c.broker }

// Publish hands a message to its topic's owner, and counts the subscriptions that it goes to.
func (m Messages) Publish(ctx context.Context, topic proto.Key, payload string) (subscriptions int, err error) {
	c := m.c
	if len(topic.Name) > proto.MaxKey || len(payload) > proto.MaxValue {
		return 0, fmt.Errorf("%w (a topic of %d bytes, with a message of %d)", proto.ErrTooLarge, len(topic.Name), len(payload))
	}
	if err := c.node.Require(proto.Wire2, "messages"); err != nil {
		return 0, err
	}
	id, p := slot.RangeOf(topic.Name), proto.Publication{Topic: topic, Payload: payload}
	if c.node.Owns(id) && c.run.running() == nil && ctx.Err() == nil {
		if res := c.broker.Publish(id, &p); res.Status == proto.OK {
			return int(res.Number), nil
		}
	}
	var res proto.Result
	var lostTo proto.MemberID
	call := c.begin(ctx)
	// A caller who is alone on the link is quicker by itself.
	if l := c.node.Route(id); l != nil && l.Speaks(proto.Wire2) && call.admit() == nil {
		call.asking(l)
		bundler := &connOf(l).bundler
		defer bundler.callers.Add(-1)
		if bundler.callers.Add(1) > 1 {
			if res = bundler.publish(ctx, c.node, connOf(l).Link, id, &p, call.start); res.Status == proto.OK {
				return int(res.Number), nil
			}
			lostTo, call.backoff = l.Peer(), 1
		}
	}
	_, err = call.deliver(id, &p.Delivery, delivering{identified: true, bytes: len(payload)}, func(l *shard.Link) proto.Status {
		switch {
		case p.Resent && (l == nil || l.Peer() != lostTo): // a message is in no log, so no other node can tell
			return proto.Forgotten
		case l == nil:
			res = c.broker.Publish(id, &p)
		case !l.Speaks(proto.Wire2):
			return proto.Upgrading
		default:
			res, lostTo = publishTo(&call, l, &p), l.Peer()
		}
		return res.Status
	})
	return int(res.Number), err
}

func publishTo(call *call, l *shard.Link, p *proto.Publication) proto.Result {
	var buf [128]byte
	resp, err := connOf(l).Call(call.ctx, call.deadline, proto.OpPublish, p.AppendHead(buf[:0]), p.Payload)
	defer resp.Release()
	p.Resent = p.Resent || errors.Is(err, proto.ErrLost)
	in := proto.NewReader(resp.Bytes())
	return in.Result()
}

// Subscribe has the messages that match any of the filters put in inbox, and returns
// once none can be missed without a gap. The filters must differ from each other.
// Unless it fails, [broker.Subscribers.Cancel] must follow.
func (m Messages) Subscribe(ctx context.Context, inbox *messaging.Inbox, filters []proto.Filter) (*messaging.Subscription, error) {
	n := m.c.node
	for _, f := range filters {
		if f.Kind == proto.PatternFilter && len(f.Text) > proto.MaxPattern {
			return nil, fmt.Errorf("%w (a pattern may have %d bytes, and this has %d)", proto.ErrTooLarge, proto.MaxPattern, len(f.Text))
		}
		if err := proto.CheckKey(f.Text); err != nil {
			return nil, err
		}
	}
	call := m.c.begin(ctx)
	call.deadline = min(call.deadline, call.start.Add(n.Config.Timeout)) // ctx is for the subscription's whole life
	if err := call.admit(); err != nil {
		return nil, err
	}
	if err := n.Require(proto.Wire2, "messages"); err != nil {
		return nil, err
	}
	subscribers := m.c.broker.Subscribers()
	sub := subscribers.Subscribe(inbox, filters)
	if n.Await(ctx, call.deadline, sub.Ready) {
		return sub, nil
	}
	subscribers.Cancel(sub)
	if err := n.Require(proto.Wire2, "messages"); err != nil {
		return nil, err
	}
	return nil, call.failure()
}

// Listen subscribes, and sends each message and gap on a channel as convert makes it,
// until ctx ends or the node stops.
func Listen[T any](ctx context.Context, m Messages, filters []proto.Filter, convert func(*messaging.Message) T) (<-chan T, error) {
	inbox := messaging.NewInbox()
	sub, err := m.Subscribe(ctx, inbox, filters)
	if err != nil {
		return nil, err
	}
	run, subscribers := m.c.run, m.c.broker.Subscribers()
	o := outbound[T]{ch: make(chan T, 128), run: run}
	if !run.Go(func() {
		defer close(o.ch)
		defer subscribers.Cancel(sub)
		for taken := subscribers.Take(ctx, inbox, nil); len(taken) > 0; taken = subscribers.Take(ctx, inbox, taken[:0]) {
			for i := range taken {
				if taken[i].Kind != proto.KeyRetimed && !o.send(ctx, convert(&taken[i]), taken[i].Size()) {
					return
				}
			}
			clear(taken)
		}
	}) {
		subscribers.Cancel(sub)
		return nil, run.running()
	}
	return o.ch, nil
}

// outbound is a channel whose buffer is bounded in bytes too.
type outbound[T any] struct {
	ch      chan T
	run     *runner
	largest int // of the messages since the buffer was last seen empty
}

// send reports false if ctx ends or the node stops first.
func (o *outbound[T]) send(ctx context.Context, v T, size int) bool {
	const maxBuffered = 4 << 20
	// Nothing tells a sender that a buffer has drained, so it has to look.
	for wait := time.Duration(0); len(o.ch) > maxBuffered/max(o.largest, 1); wait = min(2*wait+50*time.Microsecond, maxBackoff) {
		if runtime.Gosched(); wait > 0 {
			o.run.Await(ctx, o.run.clock.Now().Add(wait), nil)
		}
		if ctx.Err() != nil || o.run.stopping() {
			return false
		}
	}
	if o.largest = max(o.largest, size); len(o.ch) == 0 {
		o.largest = size
	}
	select {
	case o.ch <- v:
		return true
	default:
	}
	select {
	case o.ch <- v:
		return true
	case <-ctx.Done():
	case <-o.run.ctx.Done():
	}
	return false
}
