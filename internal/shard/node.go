package shard

import (
	"context"
	"errors"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/prefetch"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// Node is all the ranges and caches of one node.
type Node struct {
	env
	ranges   []Range
	messages codec.Messages
	integers *codec.Codec[int64]
	walks    walks
	scratch  sync.Pool // of *kind.Scratch

	// catalogMu is held to change the caches or the links, so that every link
	// hears of every cache before any record of it.
	catalogMu sync.Mutex
}

// New returns a node that holds nothing.
func New(cfg Config, s Scheduler) (*Node, error) {
	n := &Node{ranges: make([]Range, cfg.Ranges)}
	n.Config, n.Clock, n.Scheduler, n.Control = cfg, cfg.Clock, s, NewNudge()
	n.term, n.seed = lease.Term(cfg.LeaseTerm()), cfg.Random()
	n.scratch.New = func() any { return new(kind.Scratch) }
	n.caches.Store(&catalog{})
	n.links.Store(&[]*Link{})
	for i := range n.ranges {
		n.ranges[i] = Range{env: &n.env, id: slot.Range(i), log: replication.NewLog(cfg.Lone)}
	}
	var recordsErr, integersErr error
	n.records, recordsErr = proto.NewRecordCodec(func(id proto.CacheID) (boxed, known bool) {
		c := n.Cache(id)
		return c != nil && c.boxed(), c != nil
	})
	n.records.BeforeEntry = func(key proto.Key, size int) {
		if size > hugeValue {
			n.Cache(key.Cache).evictFor(key.Name, size, n.Clock.Now())
		}
	}
	n.integers, integersErr = codec.For[int64](nil)
	return n, errors.Join(recordsErr, integersErr)
}

// Range returns a range. An id from a peer that is too large wraps round.
func (n *Node) Range(id slot.Range) *Range { return &n.ranges[int(id)%len(n.ranges)] }

// Ranges yields every range.
func (n *Node) Ranges(yield func(*Range) bool) {
	for i := range n.ranges {
		if !yield(&n.ranges[i]) {
			return
		}
	}
}

// Select yields the ranges with the given ids.
func (n *Node) Select(ids []slot.Range) iter.Seq[*Range] {
	return func(yield func(*Range) bool) {
		for _, id := range ids {
			if !yield(n.Range(id)) {
				return
			}
		}
	}
}

func (n *Node) rangeOf(key string) *Range { return &n.ranges[slot.RangeOf(key)] }

// prefetch starts to fetch what a write to key will touch, and returns its range.
func (n *Node) prefetch(c *Cache, part store.Part, key string) *Range {
	r := &n.ranges[part.Range()]
	prefetch.ToWrite(&r.mu)
	prefetch.Struct(r)
	c.Store.PrefetchAccounts(part)
	c.Store.Prefetch(part, key, store.ToReplace)
	return r
}

// Stop ends all serving, near copies included, for good.
func (n *Node) Stop() {
	n.stopped.Store(true)
	for r := range n.Ranges {
		r.SetRoute(nil, false)
	}
	n.Rerouted.Fire()
}

// Link takes up a new connection, and tells its peer of every cache.
func (n *Node) Link(conn Conn, peer proto.Member) *Link {
	n.catalogMu.Lock()
	defer n.catalogMu.Unlock()
	links := *n.links.Load()
	var users [lease.MaskBits]int
	for i := range users {
		for _, other := range links {
			users[i] += int(other.mask >> i & 1)
		}
	}
	l := &Link{Conn: conn, Member: peer, Messages: &n.messages, heldUntil: conn.HeldUntil(), mask: 1 << slices.Index(users[:], slices.Min(users[:]))}
	l.queue.wake, l.queue.hurry = NewNudge(), NewNudge()
	links = append(slices.Clone(links), l)
	n.links.Store(&links)
	for _, c := range n.Caches() {
		Announce(proto.OpCache, c.Notice(), l)
	}
	return l
}

// ForgetLinks drops the links that have ended and whose leases have lapsed.
func (n *Node) ForgetLinks(now clock.Time) {
	lapsed := func(l *Link) bool { return l.unlinked.Load() && now > n.term.LapsesAt(l.Heard()) }
	if slices.ContainsFunc(*n.links.Load(), lapsed) {
		n.catalogMu.Lock()
		defer n.catalogMu.Unlock()
		links := slices.DeleteFunc(slices.Clone(*n.links.Load()), lapsed)
		n.links.Store(&links)
	}
}

// Lag returns the age of the oldest record that a replica has yet to acknowledge.
func (n *Node) Lag(now clock.Time) (lag time.Duration) {
	for _, l := range *n.links.Load() {
		lag = max(lag, l.queue.lag(now))
	}
	return lag
}

// Flush waits until the ranges' followers hold all that has been logged so far,
// and reports whether they did in time. With a link, it passes over the ranges of
// which that link's peer has everything.
func (n *Node) Flush(ctx context.Context, deadline clock.Time, ranges iter.Seq[*Range], to *Link) bool {
	type wait struct {
		r *Range
		ack
	}
	behind := func(r *Range) bool {
		p := r.leader.Follower(to.Peer())
		return p != nil && p.Promotable() && p.Acked() < r.log.Offset()
	}
	var waits []wait
	for r := range ranges {
		r.mu.Lock()
		if to == nil || behind(r) {
			waits = append(waits, wait{r, ack{waiter: r.ackFor(0, true).waiter}})
		}
		r.mu.Unlock()
	}
	ok := true
	for _, w := range waits {
		ok = w.r.confirm(ctx, deadline, proto.OK, w.ack) == proto.OK && ok
	}
	return ok
}
