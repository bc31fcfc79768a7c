package shard

import (
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// A renewal moves an entry's deadline in place. The entry keeps its version and its
// leases, since a near copy that ends early is not stale.

// overdue notes a hit, and reports whether it must wait for a renewal.
func (n *Node) overdue(s *Renewals, en *store.Entry, now clock.Time) bool {
	return s != nil && !n.slideEntry(s, en, now)
}

func (n *Node) slideEntry(s *Renewals, en *store.Entry, now clock.Time) bool {
	deadline := en.Deadline()
	return deadline == 0 || n.Slide(s, en, deadline.Sub(now))
}

// Slide notes a hit in a sliding cache, on an entry with so long left. It reports
// false if the hit must wait for a renewal.
func (n *Node) Slide(s *Renewals, en *store.Entry, left time.Duration) bool {
	switch {
	case !s.due(left):
	case s.Overdue(left):
		return false
	case en != nil:
		s.add(uint64(n.hash(en.Key())), en)
	}
	return true
}

// renew carries out a Renew. It is logged, but is no write: it makes no key dirty,
// and voids no load.
func (r *Range) renew(c *Cache, m *proto.Mutation) proto.Result {
	en, now := c.Store.Get(r.data(), m.Key), r.env.Clock.Now()
	switch {
	case en == nil || !en.Fresh(now):
		return proto.Result{Status: proto.Miss}
	case en.Version() != m.Expect && m.Number == 0:
		return proto.Result{Status: proto.Refused}
	case en.Deadline() == 0:
		return proto.Result{Status: proto.OK}
	}
	if en.Deadline().Sub(now) < m.TTL-m.TTL/32 { // else another node has just renewed it
		en.Prolong(now.Add(m.TTL))
		ed := edit{Change: proto.Change{Key: c.Key(en.Key()), Entry: en}}
		if en.IsTree() {
			ed.delta = newDelta(en)
		}
		r.append(&proto.Record{Kind: proto.RecordEvict, First: proto.Change{Key: ed.Key, Entry: ed.logged()}}, now)
	}
	if en.Version() != m.Expect {
		return proto.Result{Status: proto.OK}
	}
	return proto.Result{Status: proto.OK, Number: int64(en.Deadline().Sub(now))}
}

// NearCopy returns this node's near copy of one version of a key, or nil.
func (c *Cache) NearCopy(key string, version uint64) *store.Entry {
	if en := c.Store.Get(store.Near(slot.RangeOf(key)), key); en != nil && en.Version() == version {
		return en
	}
	return nil
}

// Prolong gives a near copy the deadline of a renewal that was sent after NearCopy
// had returned it. If its lease has ended since, it is no longer read anyway.
func (n *Node) Prolong(en *store.Entry, deadline clock.Time) {
	r := n.rangeOf(en.Key())
	r.mu.Lock()
	defer r.mu.Unlock()
	en.Prolong(deadline)
}
