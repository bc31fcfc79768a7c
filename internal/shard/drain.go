package shard

import "github.com/shoalcache/shoal/internal/slot"

// SetDrained says whether the plan drains a link's peer. A write would have to wait
// for such a peer's near copies, so it gives them up and is granted no more.
func (n *Node) SetDrained(l *Link, drained bool) {
	if l.drained.Swap(drained) || !drained {
		return
	}
	n.Go(func() {
		ids := make([]slot.Range, len(n.ranges))
		for i := range ids {
			ids[i] = slot.Range(i)
		}
		resume, _ := n.suspendLeases(n.Context(), n.Within(n.Config.FailAfter), nil, ids, l.mask) // if it fails, each write revokes its own key
		resume()
	})
}

// Fill returns the share of its limits that the fullest cache uses, near copies aside.
func (n *Node) Fill() (fill float64) {
	for _, c := range n.Caches() {
		u := c.Store.Usage()
		held := float64(u.Entries - u.NearEntries)
		fill = max(fill, float64(u.Bytes)/float64(u.MaxBytes)*held/float64(max(u.Entries, 1)))
		if u.MaxEntries > 0 {
			fill = max(fill, held/float64(u.MaxEntries))
		}
	}
	return fill
}
