package endpoint

import (
	"context"
	"sync"

	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/proto"
)

// keyEvents is the server's watch on the whole cluster's changes to keys, which serves
// both tracking and keyspace notifications. A cache is watched only while somebody needs it.
type keyEvents struct {
	mu      sync.Mutex // nothing waits under it
	watches map[proto.CacheID]*watch
	active  int // watches with a subscription
	inbox   *messaging.Inbox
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
		if k.active++; k.active == 1 {
			ctx, stop := context.WithCancel(s.ctx)
			inbox := messaging.NewInbox()
			k.inbox, k.stop = inbox, stop
			s.workers.Go(func() { s.pumpEvents(ctx, inbox) })
		}
		w.sub = s.subscribers().Subscribe(k.inbox, []proto.Filter{{Space: id, Kind: proto.PrefixFilter}})
	case !wanted && w.sub != nil:
		s.subscribers().Cancel(w.sub)
		if w.sub, k.active = nil, k.active-1; k.active == 0 {
			k.stop()
		}
	}
	return w.sub
}

func (s *Server) pumpEvents(ctx context.Context, inbox *messaging.Inbox) {
	subscribers := s.subscribers()
	for taken := subscribers.Take(ctx, inbox, nil); len(taken) > 0; taken = subscribers.Take(ctx, inbox, taken[:0]) {
		s.handleEvents(taken)
		clear(taken)
	}
}

func (s *Server) handleEvents(events []messaging.Message) {
	k := &s.events
	k.mu.Lock()
	defer k.mu.Unlock()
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
}
