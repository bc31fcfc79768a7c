package engine

import "github.com/shoalcache/shoal/internal/proto"

// count counts a write that ended in st. One whose purpose is to end its key is a delete.
func (c *Cache) count(m *proto.Mutation, st proto.Status) {
	kind := m.Kind
	if (kind == proto.Expire || kind == proto.Swap) && m.TTL < 0 && !m.KeepTTL {
		kind = proto.Remove
	}
	c.Local.Count(kind, st)
}
