package shard

import (
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// Only an owner sees the reads, so a new copy or a new owner is told of them. It
// would otherwise evict hot keys and cold ones alike.

// SendHeat tells a follower how much each entry of some ranges is used. It passes
// over the caches that are far from evicting, and gives up at the first failure.
func (n *Node) SendHeat(to *Link, ids []slot.Range) {
	const maxReport = 24 << 10
	for _, c := range n.Caches() {
		if u := c.Store.Usage(); !to.Speaks(proto.Wire2) || u.Bytes < u.MaxBytes/8 && (u.MaxEntries == 0 || u.Entries < u.MaxEntries/8) {
			continue
		}
		var found []*store.Entry
		body := c.ID.Append(nil)
		head := len(body)
		send := func() bool {
			_, err := to.Conn.Ask(n.Context(), n.Within(n.Config.LeaseTerm()), proto.OpRangeHeat, body)
			body = body[:head]
			return err == nil
		}
		for r := range n.Select(ids) {
			for cursor, first := uint64(0), true; first || cursor != 0; first = false {
				r.mu.Lock()
				found, cursor = r.scan(selection{cache: c}, cursor, found[:0])
				r.mu.Unlock()
				for _, en := range found {
					if body = (proto.Heat{Key: en.Key(), Report: c.Store.Heat(en)}).Append(body); len(body) > maxReport && !send() {
						return
					}
				}
			}
		}
		if len(body) > head && !send() {
			return
		}
	}
}

// hearRangeHeat takes up an owner's word on entries that this node does not answer for.
func (n *Node) hearRangeHeat(in *proto.Reader) {
	for c := n.Cache(in.CacheID()); c != nil && in.More(); {
		heat := in.Heat()
		if id := slot.RangeOf(heat.Key); !in.Bad() && !n.Owns(id) {
			if en := c.Store.Get(store.Data(id), heat.Key); en != nil {
				c.Store.SetHeat(en, heat.Report)
			}
		}
	}
}
