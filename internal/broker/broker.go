// Package broker puts locks and tasks around the state machines of package
// messaging. Like package shard it has no sockets or timers of its own.
package broker

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/stats"
)

// Call sends head and tail on l as one request, and appends the reply to head[:0]. It
// waits for as long as the link lasts.
type Call func(l *shard.Link, op proto.Op, head []byte, tail string) ([]byte, error)

// Broker is one node's part in publishing, subscribing and watching.
type Broker struct {
	node *shard.Node
	call Call

	receipts  replication.Receipts // of publications; guarded by the outlet's lock
	forgetAt  clock.Time           // likewise
	published uint64               // likewise

	ownTurn   sync.Mutex // held while a batch goes to this node's own subscribers
	ownResult sendResult // of the last

	buses      sync.Map // the ids of those that this node's program has made
	subscribed sync.Once
	home       atomic.Pointer[home] // nil until the first subscription
}

// home is the subscribers' side. Behind an interface, it is linked only into
// programs that subscribe.
type home interface {
	receive(from proto.MemberID, at proto.FeedPosition, items []byte, onReader bool) (a proto.FeedReply, ok bool)
	linked(l *shard.Link)
	fill(*stats.Messages)
	tick(now clock.Time, view []proto.Member)
}

// New returns a broker that runs nothing until somebody subscribes.
func New(n *shard.Node, call Call) *Broker { return &Broker{node: n, call: call} }

// Publish queues a message for its subscribers, if this node owns the topic. The
// result's number counts them.
func (b *Broker) Publish(id slot.Range, p *proto.Publication) (res proto.Result) {
	n := b.node
	it := proto.FeedItem{Range: id, Key: p.Topic, Payload: p.Payload}
	encoded, now := messaging.Encode(&it), n.Clock.Now()
	n.Outlet.With(func(s *messaging.Source) {
		if p.Resent {
			if res = b.past(p, now); res.Status != proto.Retry {
				return
			}
		}
		if !n.Owns(id) || !n.Valid(now) {
			return
		}
		if count, ok := s.Emit(&it, encoded); ok {
			b.published++
			if res = (proto.Result{Status: proto.OK, Number: int64(count)}); p.ID != 0 {
				b.receipts.Keep(p.ID, proto.Receipt{Number: res.Number}, now)
			}
		}
	})
	return res
}

// Stats returns nil until this node has had a subscriber, or owned a topic with a message.
func (b *Broker) Stats() *stats.Messages {
	var m stats.Messages
	b.node.Outlet.With(func(*messaging.Source) { m.Published = b.published })
	if h := b.home.Load(); h != nil {
		(*h).fill(&m)
	} else if m.Published == 0 {
		return nil
	}
	return &m
}

// past returns what an earlier attempt came to, or Retry if none was queued.
func (b *Broker) past(p *proto.Publication, now clock.Time) proto.Result {
	sent := now.Add(-p.Age - b.node.Config.FailAfter) // Age leaves out the time that this attempt spent on its way
	rc, past := b.receipts.Find(p.ID, sent)
	if past == replication.Applied {
		return proto.Result{Status: proto.OK, Number: rc.Number}
	}
	if past == replication.NotApplied && p.Bundle != 0 {
		rc, past = b.receipts.Find(p.Bundle, sent)
	}
	if past == replication.Forgotten {
		return proto.Result{Status: proto.Forgotten}
	}
	return proto.OutcomeAt(rc.Text, p.Place)
}

// ServeBundle answers OpPublishBundle.
func (b *Broker) ServeBundle(body []byte) (outcomes []byte) {
	n, in := b.node, proto.NewReader(body)
	id, now := in.BundleID(), n.Clock.Now()
	if len(body) > proto.MaxBundle || !n.Valid(now) {
		return nil
	}
	outcomes = make([]byte, 0, 128)
	n.Outlet.With(func(s *messaging.Source) {
		for in.More() {
			count, ok := 0, false
			if it := in.FeedItem(); !in.Bad() && it.Kind == proto.Published && n.Owns(it.Range) {
				count, ok = s.Emit(&it, nil)
			}
			outcomes = proto.AppendOutcome(outcomes, count, ok)
		}
		b.receipts.Keep(id, proto.Receipt{Text: proto.View(outcomes)}, now)
	})
	return outcomes
}

// ServePublish answers OpPublish.
func (b *Broker) ServePublish(body []byte) proto.Result {
	in := proto.NewReader(body)
	p := in.Publication()
	if in.Bad() {
		return proto.Result{}
	}
	return b.Publish(slot.RangeOf(p.Topic.Name), &p)
}

// ServeInterest answers OpInterest.
func (b *Broker) ServeInterest(from proto.MemberID, body []byte) proto.Status {
	in := proto.NewReader(body)
	q := in.Interest()
	if in.Bad() {
		return proto.Retry
	}
	var started *messaging.Feed
	var ok bool
	if b.node.Outlet.With(func(s *messaging.Source) { started, ok = s.Hear(from, &q) }); !ok {
		return proto.Miss
	}
	if started != nil {
		b.node.Go(func() { b.send(started) })
	}
	return proto.OK
}

// ServeFeed answers OpFeed, and appends the reply to out. On a link's reader it
// reports false, and does nothing, if the batch might take long.
func (b *Broker) ServeFeed(from proto.MemberID, body, out []byte, onReader bool) (reply []byte, ok bool) {
	in, h := proto.NewReader(body), b.home.Load()
	at := in.FeedPosition()
	if h == nil || in.Bad() {
		return nil, true
	}
	a, ok := (*h).receive(from, at, in.Rest(), onReader)
	return a.Append(out), ok
}

// send sends a feed, one batch at a time, until it closes. While one is on its way the next gathers.
func (b *Broker) send(f *messaging.Feed) {
	n, ctx, head := b.node, b.node.Context(), make([]byte, 0, 32)
	own := f.Member == n.Config.Self.ID
	for backoff := time.Duration(0); ctx.Err() == nil; {
		if own {
			b.ownTurn.Lock()
		}
		result := b.sendBatch(f, head)
		if own {
			b.ownResult = result
			b.ownTurn.Unlock()
		}
		if result != refused {
			backoff = 0
		}
		switch result {
		case closed:
			return
		case drained:
			n.Await(context.Background(), clock.Never, f.Wake)
		case refused:
			backoff = min(2*backoff+time.Millisecond/2, n.Config.Tick()/4)
			n.Sleep(backoff)
		case pressing:
			n.Sleep(time.Millisecond)
		case taken:
		}
	}
}

// sendResult is what came of trying to send a feed's next batch.
type sendResult uint8

const (
	drained  sendResult = iota // there was none
	taken                      // all of it was
	pressing                   // likewise, but its readers need a pause
	refused                    // some of it must be sent again
	closed                     // the feed has
)

func (b *Broker) sendBatch(f *messaging.Feed, head []byte) (result sendResult) {
	var at proto.FeedPosition
	var items []byte
	b.node.Outlet.With(func(*messaging.Source) {
		if at, items = f.Next(); f.Closed() {
			result = closed
		}
	})
	if items == nil {
		return result
	}
	a := b.ship(f.Member, at, items, head)
	b.node.Outlet.With(func(*messaging.Source) {
		switch whole := f.Acked(at, a.Offset); {
		case result == closed:
		case !whole:
			result = refused
		case a.Ease:
			result = pressing
		default:
			result = taken
		}
	})
	return result
}

// ship takes a batch to its member. If that fails, the reply is zero.
func (b *Broker) ship(to proto.MemberID, at proto.FeedPosition, items, head []byte) (a proto.FeedReply) {
	if to == b.node.Config.Self.ID {
		a, _ = (*b.home.Load()).receive(to, at, items, false)
	} else if l := b.node.LinkTo(to); l != nil {
		reply, _ := b.call(l, proto.OpFeed, at.Append(head), proto.View(items))
		in := proto.NewReader(reply)
		a = in.FeedReply()
	}
	return a
}

// Linked is told of each new link.
func (b *Broker) Linked(l *shard.Link) {
	if h := b.home.Load(); h != nil {
		(*h).linked(l)
	}
}

// Tick does the chores that are due on each tick.
func (b *Broker) Tick(now clock.Time) {
	n := b.node
	var idle bool
	n.Outlet.With(func(s *messaging.Source) {
		if keep := max(30*time.Second, 8*n.Config.FailAfter); now >= b.forgetAt {
			b.receipts.Forget(now - clock.Time(keep))
			b.forgetAt = now.Add(keep / 8)
		}
		idle = len(s.Feeds()) == 0
	})
	h := b.home.Load()
	if idle && h == nil {
		return
	}
	view := n.View()
	n.Outlet.With(func(s *messaging.Source) {
		s.Tick(now, func(id proto.MemberID) bool { return has(view, id) || n.LinkTo(id) != nil })
		for _, f := range s.Feeds() {
			l := n.LinkTo(f.Member)
			f.Silent = f.Member != n.Config.Self.ID && (l == nil || now.Sub(l.Heard()) > n.Config.LeaseTerm())
		}
	})
	if h != nil {
		(*h).tick(now, view)
	}
}

func has(view []proto.Member, id proto.MemberID) bool {
	return slices.ContainsFunc(view, func(m proto.Member) bool { return m.ID == id })
}

// Flush waits until the other members have been sent all that was queued for them,
// as a node that is leaving must. What it gives up on is a gap.
func (b *Broker) Flush(ctx context.Context) {
	n := b.node
	for deadline := n.Within(n.Config.Timeout); ctx.Err() == nil && n.Context().Err() == nil && n.Clock.Now() < deadline; {
		var flushed bool
		if n.Outlet.With(func(s *messaging.Source) { flushed = s.Flushed(n.Config.Self.ID) }); flushed {
			return
		}
		n.Await(ctx, n.Within(time.Millisecond), nil)
	}
}

// Subscriptions counts those of the whole cluster to a filter.
func (b *Broker) Subscriptions(f proto.Filter) (count int) {
	b.node.Outlet.With(func(s *messaging.Source) { count = s.Subscriptions(f) })
	return count
}

// Filters returns the topics, patterns or prefixes that anyone in the cluster subscribes to in a space.
func (b *Broker) Filters(space proto.CacheID, kind proto.FilterKind) (texts []string) {
	b.node.Outlet.With(func(s *messaging.Source) { texts = s.Filters(space, kind) })
	return texts
}

// NoteBus records that this node's program uses a bus.
func (b *Broker) NoteBus(id proto.CacheID) { b.buses.Store(id, struct{}{}) }

// KnowsBus reports whether this node's program uses a bus, or anyone subscribes to it.
func (b *Broker) KnowsBus(id proto.CacheID) bool {
	_, noted := b.buses.Load(id)
	return noted || len(b.Filters(id, proto.TopicFilter))+len(b.Filters(id, proto.PatternFilter)) > 0
}
