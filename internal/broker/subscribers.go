package broker

import (
	"context"
	"slices"
	"sync"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/stats"
)

// Subscribers is the subscriptions of one node.
type Subscribers struct {
	broker *Broker
	node   *shard.Node

	mu      sync.Mutex // guards the inboxes too; no other lock is taken under it
	sink    *messaging.Sink
	links   map[proto.MemberID]*shard.Link // the last to each member, which knows whether it said goodbye
	probeAt clock.Time
}

// Subscribers returns the node's, and makes them on the first call.
func (b *Broker) Subscribers() *Subscribers {
	b.subscribed.Do(func() {
		var h home = &Subscribers{broker: b, node: b.node, sink: messaging.NewSink(b.node.Config.FailAfter), links: map[proto.MemberID]*shard.Link{}}
		b.home.Store(&h)
	})
	return (*b.home.Load()).(*Subscribers)
}

// Subscribe adds a subscription, whose filters differ from each other. Cancel must follow.
func (s *Subscribers) Subscribe(inbox *messaging.Inbox, filters []proto.Filter) *messaging.Subscription {
	view := s.node.View()
	s.mu.Lock()
	defer s.mu.Unlock()
	sub := s.sink.Subscribe(inbox, filters)
	for _, m := range view {
		s.meet(m.ID)
	}
	return sub
}

// Cancel ends a subscription. Its inbox may still hold messages for it.
func (s *Subscribers) Cancel(sub *messaging.Subscription) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sink.Cancel(sub)
}

// Take waits for an inbox's oldest messages, and appends them to to. It appends none
// if ctx ends or the node stops.
func (s *Subscribers) Take(ctx context.Context, inbox *messaging.Inbox, to []messaging.Message) []messaging.Message {
	for before := len(to); ctx.Err() == nil && s.node.Context().Err() == nil; s.node.Await(ctx, clock.Never, inbox.Wake) {
		if to = s.Poll(inbox, to); len(to) > before {
			break
		}
	}
	return to
}

// Poll is Take that does not wait.
func (s *Subscribers) Poll(inbox *messaging.Inbox, to []messaging.Message) []messaging.Message {
	s.mu.Lock()
	defer s.mu.Unlock()
	return inbox.Take(to)
}

// CatchUp puts in the inboxes now what this node has emitted for its own subscriptions,
// up to one batch. It does nothing while the readers are behind.
func (s *Subscribers) CatchUp() {
	b := s.broker
	var own *messaging.Feed
	s.node.Outlet.With(func(source *messaging.Source) {
		for _, f := range source.Feeds() {
			if f.Member == s.node.Config.Self.ID {
				own = f
			}
		}
	})
	b.ownTurn.Lock()
	defer b.ownTurn.Unlock()
	if own != nil && b.ownResult != pressing && b.ownResult != refused {
		b.ownResult = b.sendBatch(own, nil)
	}
}

// meet makes sure that a member is told of the filters. The caller holds mu.
func (s *Subscribers) meet(id proto.MemberID) *messaging.Upstream {
	u := s.sink.Member(id)
	if u == nil {
		u = s.sink.Meet(id)
		s.links[id] = s.node.LinkTo(id)
		s.node.Go(func() { s.tell(u) })
	}
	return u
}

// tell sends a member each change to the filters, until it has left.
func (s *Subscribers) tell(u *messaging.Upstream) {
	n, self := s.node, u.Member == s.node.Config.Self.ID
	for n.Context().Err() == nil {
		var q proto.Interest
		var due bool
		s.mu.Lock()
		l, closed := n.LinkTo(u.Member), u.Closed()
		if self || l != nil {
			q, due = s.sink.Interest(u)
		}
		if s.mu.Unlock(); closed {
			return
		}
		if !due {
			n.Await(context.Background(), clock.Never, u.Wake)
			continue
		}
		st := s.ask(l, q.Append(nil))
		s.mu.Lock()
		s.sink.Told(u, &q, st)
		if s.mu.Unlock(); st == proto.Retry {
			n.Sleep(n.Config.Tick() / 8)
		}
	}
}

// ask sends an interest on l, or serves it here if l is nil.
func (s *Subscribers) ask(l *shard.Link, body []byte) proto.Status {
	if l == nil {
		return s.broker.ServeInterest(s.node.Config.Self.ID, body)
	}
	reply, _ := s.broker.call(l, proto.OpInterest, body, "") // no reply reads as Retry
	in := proto.NewReader(reply)
	return in.Status()
}

func (s *Subscribers) receive(from proto.MemberID, at proto.FeedPosition, items []byte, onReader bool) (a proto.FeedReply, ok bool) {
	const quick = 64 << 10 // bytes of items, times the subscriptions that each may go to
	if !onReader {
		s.mu.Lock()
	} else if !s.mu.TryLock() {
		return a, false
	}
	defer s.mu.Unlock()
	if onReader && len(items) > quick/max(s.sink.Subscriptions(), 1) {
		return a, false
	}
	if u := s.sink.Member(from); u != nil {
		a = s.sink.Receive(u, at, items, s.node.Clock.Now())
	}
	return a, true
}

func (s *Subscribers) fill(m *stats.Messages) {
	s.mu.Lock()
	defer s.mu.Unlock()
	m.Subscriptions, m.Gaps = s.sink.Subscriptions(), s.sink.Gaps()
}

func (s *Subscribers) linked(l *shard.Link) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.meet(l.Peer()).Probe()
	s.links[l.Peer()] = l
}

func (s *Subscribers) tick(now clock.Time, view []proto.Member) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, u := range slices.Clone(s.sink.Members()) {
		if l := s.links[u.Member]; !has(view, u.Member) && (l == nil || l.Ended() || l.Left()) {
			s.sink.Forget(u, l != nil && l.Left())
			delete(s.links, u.Member)
		}
	}
	// A member forgets a node that has left its view, however briefly.
	probe := now >= s.probeAt && s.sink.Subscriptions() > 0
	if probe {
		s.probeAt = now.Add(s.node.Config.FailAfter)
	}
	for _, m := range view {
		if u := s.meet(m.ID); probe {
			u.Probe()
		}
	}
	s.sink.Tick(now)
}
