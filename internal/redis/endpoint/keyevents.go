package endpoint

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/proto"
)

// keyEvents is the server's watch on the whole cluster's changes to keys, which serves
// both tracking and keyspace notifications. A cache is watched only while somebody needs it.
type keyEvents struct {
	mu      sync.Mutex // nothing waits under it
	watches map[proto.CacheID]*watch
	active  atomic.Int32 // watches with a subscription
	inbox   *messaging.Inbox
	taken   []messaging.Message // room for those of the inbox
	stop    context.CancelFunc

	classes   string        // of notifications, in notify-keyspace-events
	listeners map[*conn]int // by how many needs each has
	tracked   trackingTable
}

// watch is the need for one database's events.
type watch struct {
	db                  database
	trackers, listeners int
	sub                 *messaging.Subscription
}

// need changes how many need a database's events, and returns the subscription to them if
// there is one. The caller holds the lock.
func (s *Server) need(db database, trackers, listeners int) *messaging.Subscription {
	k, id := &s.events, proto.CacheIDOf(string(db))
	w := k.watches[id]
	if w == nil {
		w = &watch{db: db}
		k.watches[id] = w
	}
	if w.trackers, w.listeners = w.trackers+trackers, w.listeners+listeners; w.trackers+w.listeners == 0 {
		delete(k.watches, id)
	}
	switch wanted := w.trackers > 0 || w.listeners > 0 && k.notifying(); {
	case wanted && w.sub == nil:
		if k.active.Add(1) == 1 {
			ctx, stop := context.WithCancel(s.ctx)
			inbox := messaging.NewInbox()
			k.inbox, k.stop = inbox, stop
			s.workers.Go(func() { s.pumpEvents(ctx, inbox) })
		}
		w.sub = s.subscribers().Subscribe(k.inbox, []proto.Filter{{Space: id, Kind: proto.PrefixFilter}})
	case !wanted && w.sub != nil:
		s.subscribers().Cancel(w.sub)
		if w.sub = nil; k.active.Add(-1) == 0 {
			k.stop()
		}
	}
	return w.sub
}

func (s *Server) pumpEvents(ctx context.Context, inbox *messaging.Inbox) {
	for node := s.engine.Shard(); ctx.Err() == nil && node.Context().Err() == nil; {
		if !s.handleEvents() {
			node.Await(ctx, clock.Never, inbox.Wake)
		}
	}
}

// catchUp handles the events of what has been written on this node, so that, as in Redis,
// clients have been told of a change by the time that its writer gets the reply.
func (s *Server) catchUp() {
	if s.events.active.Load() > 0 {
		s.subscribers().CatchUp()
		s.handleEvents()
	}
}

// handleEvents takes the oldest from the inbox, and reports whether there were any.
func (s *Server) handleEvents() bool {
	k := &s.events
	k.mu.Lock()
	defer k.mu.Unlock()
	events := s.subscribers().Poll(k.inbox, k.taken[:0])
	for i := range events {
		m := &events[i]
		if m.Gap() {
			k.tracked.flush()
			for c := range k.listeners {
				if k.notifying() {
					c.drop(lostMessages)
				}
			}
			continue
		}
		names, origin := readEvent(m)
		k.tracked.invalidate(m.Name, origin)
		if w := k.watches[m.For.Filters[0].Space]; w != nil && w.sub == m.For && w.listeners > 0 {
			s.notify(w.db, m.Name, names)
		}
	}
	k.tracked.sendGathered()
	clear(events)
	k.taken = events
	return len(events) > 0
}
