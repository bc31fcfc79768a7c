package engine

import (
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/store"
)

// This file puts a caller's write in the terms of its owner's release.

// lacksTags reports whether tags cannot be sent on l. A call is refused beforehand
// while such a member is known of, but one may join at any time.
func lacksTags(l *shard.Link, tags store.Tags) bool { return tags != "" && !l.Speaks(proto.Wire2) }

// outgoing returns m as it is sent on l.
func (c *client) outgoing(l *shard.Link, m proto.Mutation) proto.Mutation {
	switch {
	case lacksTags(l, m.Tags): // it keeps its place in a batch, and does nothing
		return proto.Mutation{Kind: proto.RenewLoad, Key: m.Key}
	case !l.Speaks(proto.Wire2):
		if m.Retag, m.Replicas = false, c.countReplicas(m.Replicas); m.Kind == proto.Renew {
			m.Kind = proto.Swap // which revokes the near copies, but overwrites nothing else
		}
	case m.Kind == proto.Renew:
		m.Value = ""
	}
	return m
}

// countReplicas returns a write's Replicas without InSync.
func (c *client) countReplicas(replicas int) int {
	if replicas&proto.InSync == 0 {
		return replicas
	}
	return max(proto.LeastReplicas(replicas), min(c.node.Config.Copies, len(c.node.View()), proto.MaxReplicas)-1)
}
