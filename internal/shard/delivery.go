package shard

import (
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// This file sees to it that a write which is sent again is applied once.

// Stamp readies d for an attempt on a range's owner, which is this node if to is
// nil. Delivered must follow. It reports false if an earlier attempt may have been
// applied and this owner could not tell.
func (n *Node) Stamp(id slot.Range, d *proto.Delivery, to *Link, now clock.Time) bool {
	if d.ID == 0 {
		r := &n.ranges[id]
		r.mu.Lock()
		d.ID = r.lanes.Take(n.Config.Random)
		r.mu.Unlock()
	}
	if !d.Resent {
		d.Tracked, d.Since = true, now
	}
	d.Tracked, d.Age = d.Tracked && (to == nil || to.Speaks(proto.Wire2)), now.Sub(d.Since)
	return d.Tracked || !d.Resent
}

// Delivered says that no attempt of d will be repeated.
func (n *Node) Delivered(id slot.Range, d *proto.Delivery) {
	if d.ID != 0 {
		r := &n.ranges[id]
		r.mu.Lock()
		r.lanes.Return(d.ID)
		r.mu.Unlock()
		d.ID, d.Tracked = 0, false
	}
}

// forgetReceipts drops those that are old, and younger ones while they take too much room.
func (n *Node) forgetReceipts(now clock.Time) {
	longest := max(30*time.Second, 8*n.Config.FailAfter)
	for keep := longest; ; keep /= 2 {
		var total int64
		for r := range n.Ranges {
			r.mu.Lock()
			if keep == longest {
				r.lanes.Trim()
			}
			r.log.Receipts.Forget(now - clock.Time(keep))
			total += r.log.Receipts.Bytes()
			r.mu.Unlock()
		}
		if n.Totals.receipts.Store(total); total <= n.receiptLimit()*3/4 || keep < n.Config.Tick() {
			return
		}
	}
}
