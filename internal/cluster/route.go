package cluster

import (
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// Route is what the claims say of one range.
type Route[L Link] struct {
	Owner *Peer[L]    // nil if nobody claims it
	Claim proto.Claim // the owner's, or the last one's

	disputed  bool // histories that have parted both lay claim to it
	orphans   bool // there are copies that no owner is feeding
	claimants []*Peer[L]
	former    *Peer[L]
	vacantAt  clock.Time

	// A claim with this root, or with any if it is zero, is not believed until then.
	quarantinedRoot  uint64
	quarantinedUntil clock.Time
}

// healthy reports whether the range needs no recovery.
func (rt *Route[L]) healthy() bool { return rt.Owner != nil && !rt.disputed && !rt.orphans }

// update works out who answers for the range. Within one timeline the higher epoch
// wins. Between timelines nobody does, and calls wait for the coordinator to merge them.
func (rt *Route[L]) update(id slot.Range, now clock.Time) {
	type word struct {
		by *Peer[L]
		proto.Claim
	}
	var buf [4]word
	words := buf[:0]
	rt.claimants = slices.DeleteFunc(rt.claimants, func(p *Peer[L]) bool {
		c, ok := p.claims[id]
		if ok {
			words = append(words, word{p, c})
		}
		return !ok
	})
	var best word
	for _, w := range words {
		switch {
		case w.Orphan:
		case best.by == nil:
			best = w
		case w.by.current != best.by.current: // a claim from a link that has ended may be out of date
			if w.by.current {
				best = w
			}
		case w.Epoch > best.Epoch:
			best = w
		}
	}
	switch {
	case best.by != nil:
		rt.Claim, rt.former, rt.vacantAt = best.Claim, nil, 0
	case rt.Owner != nil:
		rt.former, rt.vacantAt = rt.Owner, now
	}
	rt.Owner, rt.orphans = best.by, false
	rt.disputed = best.by != nil && rt.quarantinedUntil != 0 && (rt.quarantinedRoot == 0 || rt.quarantinedRoot == best.Root)
	for _, w := range words {
		// A new owner lists the replicas that it has inherited before it calls them.
		rt.orphans = rt.orphans || w.Orphan && w.by.current && !slices.Contains(best.Replicas, w.by.ID)
		if best.by != nil && w.Timeline != best.Timeline {
			rival := w.by.current && !w.Orphan
			warmCopy := w.by.current && w.Root != best.Root // of a range that the owner may have started empty
			successor := w.Epoch > best.Epoch
			rt.disputed = rt.disputed || rival || warmCopy || successor
		}
	}
}
