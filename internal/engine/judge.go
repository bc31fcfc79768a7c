package engine

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/slot"
)

// holding is one member's copy of a range.
type holding struct {
	by *witness
	copyReport
}

// judge writes every member's verdict.
func (in *inquiry) judge(slack time.Duration) {
	held := map[slot.Range][]holding{}
	j := lineage.Judge{Warmth: map[uint64]int{}, Slack: slack, Exclusive: in.e.cfg.Quorum > len(in.members)/2}
	type share struct {
		r      slot.Range
		family uint64
	}
	counted := map[share]int{}
	for i := range in.members {
		w := &in.members[i]
		for _, c := range w.copies {
			held[c.Range] = append(held[c.Range], holding{w, c})
			s := share{c.Range, c.Copy.Position.History.Origin.Family}
			if more := c.Copy.Entries - counted[s]; more > 0 {
				counted[s], j.Warmth[s.family] = c.Copy.Entries, j.Warmth[s.family]+more
			}
			if in.family == 0 {
				in.family = s.family
			}
		}
	}
	first := lineage.Origin{Family: in.family, Depth: lineage.UnknownDepth}
	if in.family == 0 {
		first = lineage.Origin{Family: rand.Uint64() | 1}
	}
	self := &in.members[slices.IndexFunc(in.members, func(w witness) bool { return w.id == in.e.self.ID })]
	for _, id := range in.ranges {
		if len(held[id]) > 0 {
			judgeRange(j, held[id], in.last[id].Epoch)
		} else if !in.patient {
			origin, last := first, in.last[id]
			if last.Line != 0 {
				origin = lineage.Origin{Family: last.Origin.Family, Depth: last.Origin.Depth + 1}
			}
			h := lineage.Found(rand.Uint64()|1, origin, last.Epoch)
			self.verdict.Takes = append(self.verdict.Takes, take{Range: id, Found: &h})
		}
	}
	for _, w := range in.members {
		in.debtors += min(len(w.owed), 1)
	}
}

// judgeRange picks a base, whose epoch is to pass any that a copy or the last
// known owner has used.
func judgeRange(j lineage.Judge, held []holding, lastEpoch uint32) {
	copies := make([]lineage.Copy, len(held))
	for i, h := range held {
		copies[i] = h.Copy
	}
	base := held[j.Base(copies)]
	at := base.Copy.Position
	t := take{Range: base.Range, Epoch: max(at.Offset.Epoch(), lastEpoch) + 1}
	renew := !base.Copy.Owner
	for _, h := range held {
		if h.by == base.by {
			continue
		}
		other := h.Copy.Position
		t.Epoch = max(t.Epoch, other.Offset.Epoch()+1)
		renew = renew || h.Copy.Owner || other.Offset.Epoch() > at.Offset.Epoch()
		if debt, owes := j.Diverged(base.Copy, h.Copy); owes {
			p := &purge{}
			if debt.Older {
				p.UpTo = debt.Since
			}
			t.Purges, renew = append(t.Purges, p), true
			h.by.debts.Debts, h.by.owed = append(h.by.debts.Debts, rangeDebt{Range: h.Range, Debt: debt}), append(h.by.owed, p)
		}
		switch {
		case h.Copy.Owner || !other.Within(at) || h.Orphan && base.Copy.Owner:
			h.by.verdict.Drops = append(h.by.verdict.Drops, drop{Range: h.Range, Line: other.History.Current().ID, Writes: other.Writes})
		case !base.Copy.Owner && other.Offset == at.Offset && other.PrefixOf(at):
			t.Followers = append(t.Followers, h.by.id)
		}
	}
	if renew {
		base.by.verdict.Takes = append(base.by.verdict.Takes, t)
	}
}
