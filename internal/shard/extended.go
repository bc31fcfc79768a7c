package shard

import (
	"slices"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
	"github.com/shoalcache/shoal/internal/store"
)

// A node of version 1 cannot hold an extended entry. So a range that has such a
// follower takes no such entry, and a range that has such an entry takes no such
// follower, and so is never transferred to one.

func holdsExtended(l *Link) bool { return l == nil || l.Speaks(proto.Wire2) }

func (r *Range) hasOlderFollower() bool {
	return slices.ContainsFunc(r.leader.Followers(), func(p *replication.Progress[*Link]) bool { return !holdsExtended(p.Link) })
}

// admits returns the test that a follower's link must pass, or nil if any will do.
func (r *Range) admits() func(*Link) bool {
	if slices.ContainsFunc(r.env.Caches(), func(c *Cache) bool { return c.Store.Extended(r.data()) > 0 }) {
		return holdsExtended
	}
	return nil
}

// RequireTags refuses tags while a member cannot hold them.
func (n *Node) RequireTags(tags store.Tags) error {
	if tags == "" {
		return nil
	}
	return n.Require(proto.Wire2, "tags")
}
