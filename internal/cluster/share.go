package cluster

import (
	"maps"
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/placement"
	"github.com/shoalcache/shoal/internal/proto"
)

const (
	// Weights that are within this share of each other count as the same.
	tolerance = 0.1
	// A cache that is so many times smaller than the largest has no say in the weights.
	minorCache = 8
	// contrast is how many times as much as the others a member must stall to be drained.
	contrast = 3
	// maxFill is the share of their budgets that a drain may fill on the other members.
	maxFill = 0.9
)

// shares says how much each of the members that are staying should be given.
func shares[L Link](staying []*Peer[L], cfg *Config, now clock.Time) []placement.Share {
	weights, drained := weigh(staying), toDrain(staying, now.Add(-cfg.LeaseTerm))
	total := 0.0
	for _, w := range weights {
		total += w
	}
	all, left := make([]placement.Share, len(staying)), total
	for i, p := range staying {
		all[i] = placement.Share{Weight: weights[i], Standby: slices.Contains(drained, p)}
		// Rather than make the others evict, a drained member keeps its copies, and owns
		// those that no healthy member has. With one copy that would be no drain at all.
		crowded := p.Condition.Fill > maxFill*(left-weights[i])/total && cfg.Copies > 1
		if all[i].Standby && !crowded {
			all[i].Weight, left = 0, left-weights[i]
		}
	}
	return all
}

// toDrain picks the members that are to own nothing. That is never more than half
// of them, and a slow member is added only if half of those that report stall far
// less: otherwise there is nowhere better for its slots. A peer's word for that
// counts only if it has answered a ping that was sent since fresh.
func toDrain[L Link](staying []*Peer[L], fresh clock.Time) []*Peer[L] {
	standsOut := func(slow *Peer[L]) bool {
		better, reporting := 0, 0
		for _, p := range staying {
			if p.Condition.Health != 0 {
				reporting++
			}
			if p.Condition.Health == proto.Well && contrast*p.Condition.Stalled <= slow.Condition.Stalled && (!p.linked() || p.Link.Confirmed() >= fresh) {
				better++
			}
		}
		return 2*better >= reporting
	}
	var still, more []*Peer[L]
	for _, p := range staying {
		switch h := p.Condition.Health; {
		case p.Drained && (h == proto.Slow || h == proto.Recovering):
			still = append(still, p)
		case h == proto.Slow && standsOut(p):
			more = append(more, p)
		}
	}
	return append(still, more...)[:min(len(still)+len(more), len(staying)/2)]
}

// weigh gives each member's budget as a share of the largest. It counts only the
// caches that are declared with different budgets, and each only for the members
// that have declared it. So declaring one more, on one node after another, moves
// nothing unless its budgets tell something new.
func weigh[L Link](staying []*Peer[L]) []float64 {
	type spread struct{ least, most float64 }
	spreads, largest := map[proto.CacheID]spread{}, 0.0
	for _, p := range staying {
		for id, n := range p.caches {
			if b := float64(n.Settings.MaxBytes); n.Declared && !strings.HasPrefix(n.Settings.Name, proto.Reserved) {
				s, ok := spreads[id]
				if !ok {
					s.least = b
				}
				spreads[id], largest = spread{min(s.least, b), max(s.most, b)}, max(largest, b)
			}
		}
	}
	maps.DeleteFunc(spreads, func(_ proto.CacheID, s spread) bool { return near(s.least, s.most) || s.most < largest/minorCache })
	ids := slices.Sorted(maps.Keys(spreads))

	weights := make([]float64, len(staying))
	for i, p := range staying {
		weights[i] = 1
		// A member that has declared none of them holds them with budgets that it has heard of.
		for _, declared := range []bool{false, true} {
			own, most := 0.0, 0.0
			for _, id := range ids {
				if n, ok := p.caches[id]; ok && n.Declared == declared {
					own, most = own+float64(n.Settings.MaxBytes), most+spreads[id].most
				}
			}
			if most > 0 {
				weights[i] = own / most
			}
		}
	}
	return weights
}

func near(a, b float64) bool { return min(a, b) >= (1-tolerance)*max(a, b) }
