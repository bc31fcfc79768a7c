package endpoint

import (
	"context"
	"time"

	"github.com/shoalcache/shoal/internal/broker"
	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/proto"
)

// briefly bounds a wait for the other members that is only a courtesy.
const briefly = 250 * time.Millisecond

func (s *Server) subscribers() *broker.Subscribers { return s.engine.Messages().Broker().Subscribers() }

func (s *Server) canSubscribe() error {
	if err := s.engine.Running(); err != nil {
		return err
	}
	return s.engine.Shard().Require(proto.Wire2, "messages")
}

// awaitReady waits until the subscriptions that are not nil can miss nothing without a gap.
func (s *Server) awaitReady(ctx context.Context, patience time.Duration, subs ...*messaging.Subscription) error {
	n := s.engine.Shard()
	deadline := n.Within(patience)
	for _, sub := range subs {
		if sub != nil && !n.Await(ctx, deadline, sub.Ready) {
			return proto.ErrUnavailable
		}
	}
	return nil
}

// spreadFilters waits until every owner has heard of this node's changes to its filters,
// which they have once a later pattern is in force.
func (s *Server) spreadFilters(ctx context.Context) {
	if ctx.Err() == nil {
		later := s.subscribers().Subscribe(messaging.NewInbox(), []proto.Filter{patterns.filter(directoryBus, "")})
		defer s.subscribers().Cancel(later)
		_ = s.awaitReady(ctx, briefly, later)
	}
}
