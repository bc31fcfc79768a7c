package engine

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/wire"
)

// bundler lets the small messages that are published to one owner at once share a
// request. One bundle is in flight at a time, and the next gathers meanwhile.
type bundler struct {
	callers atomic.Int32 // who are publishing on the link, in a bundle or not

	mu      sync.Mutex
	next    *bundle
	sending bool   // a task is at work
	body    []byte // of next
	lanes   replication.Lanes
}

type bundle struct {
	id       uint64
	count    int
	deadline clock.Time

	done     chan struct{} // closed once outcomes or lost is set
	outcomes string
	lost     bool
}

// publish makes a first attempt at p. Unless that succeeds, p is ready for the next.
func (b *bundler) publish(ctx context.Context, n *shard.Node, l *wire.Link, id slot.Range, p *proto.Publication, now clock.Time) proto.Result {
	const overhead = 32
	b.mu.Lock()
	if len(b.body)+len(p.Topic.Name)+len(p.Payload)+overhead > proto.MaxBundle {
		b.mu.Unlock()
		return proto.Result{}
	}
	if b.next == nil {
		b.next = &bundle{id: b.lanes.Take(n.Config.Random), deadline: now.Add(n.Config.Timeout), done: make(chan struct{})}
		b.body = proto.AppendBundleID(b.body, b.next.id)
	}
	mine, place, at, start := b.next, b.next.count, len(b.body), !b.sending
	it := proto.FeedItem{Range: id, Key: p.Topic, Payload: p.Payload}
	b.body, b.sending, mine.count = it.Append(b.body), true, place+1
	if b.mu.Unlock(); start && !n.Go(func() { b.send(l) }) {
		b.send(l) // the node is stopping, so this is brief
	}

	if ctx.Done() == nil {
		<-mine.done
	} else {
		select {
		case <-mine.done:
		case <-ctx.Done():
			if !b.withdraw(mine, at) {
				p.Resent = true
			}
			return proto.Result{}
		}
	}
	if mine.lost {
		p.Delivery, p.Bundle, p.Place = proto.Delivery{Resent: true, Tracked: true, Since: now}, mine.id, place
	}
	return proto.OutcomeAt(mine.outcomes, place)
}

// withdraw takes a message out of its bundle, unless that has been sent. Either way
// its publisher's next message cannot overtake it.
func (b *bundler) withdraw(from *bundle, at int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.next == from {
		b.body[at] = proto.Withdrawn
	}
	return b.next == from
}

// send sends bundles until none is waiting.
func (b *bundler) send(l *wire.Link) {
	l.Crowd(true)
	defer l.Crowd(false)
	var last *bundle
	for {
		runtime.Gosched() // the callers of the last bundle tend to publish again
		b.mu.Lock()
		if last != nil && !last.lost { // the receipt of a lost one must stay
			b.lanes.Return(last.id)
		}
		sent := b.next
		if b.sending = sent != nil; sent == nil {
			b.mu.Unlock()
			return
		}
		l.Go(sent.deadline, proto.OpPublishBundle, b.body, func(reply []byte, err error) {
			sent.outcomes, sent.lost = string(reply), errors.Is(err, proto.ErrLost)
			close(sent.done)
		})
		b.next, b.body, last = nil, b.body[:0], sent
		b.mu.Unlock()
		<-sent.done
	}
}
