// Package placement decides which members hold each range. It is pure: the same
// input gives the same plan on any node.
//
// A plan is made in two stages. The first settles each range's holders, since
// changing those copies data: it keeps as many as the spread over zones and hosts
// allows, fills the gaps, and evens out the members' loads. The second evens out
// ownership among the holders, which copies nothing.
package placement

import (
	"cmp"
	"slices"
)

// Member is a node that may hold ranges.
type Member[ID cmp.Ordered] struct {
	ID ID
	// Zone and Host are what may fail together. A member with no Host shares
	// none. One with no Zone is in the zone of its host, or else the host counts
	// as a zone.
	Zone, Host string
	Share
}

// Range says who holds one range.
type Range[ID cmp.Ordered] struct {
	Owner    ID
	Replicas []ID
}

// Plan returns the holders that each of the ranges in current should have.
// Holders in current that are not members are ignored.
//
// Each range gets min(copies, len(members)) holders, in as many zones as
// possible, then on as many hosts. Within that, the members' numbers of copies
// are in proportion to their weights, and so are the numbers of ranges that they own.
// Little data is copied, and a plan is left as it is when passed back as current.
// The order of members does not matter, and the arguments are not changed.
func Plan[ID cmp.Ordered](members []Member[ID], current []Range[ID], copies int) []Range[ID] {
	plan := make([]Range[ID], len(current))
	if len(members) == 0 {
		return plan
	}
	members = slices.SortedFunc(slices.Values(members), func(a, b Member[ID]) int {
		return cmp.Or(cmp.Compare(a.ID, b.ID), cmp.Compare(a.Zone, b.Zone), cmp.Compare(a.Host, b.Host))
	})
	members = slices.CompactFunc(members, func(a, b Member[ID]) bool { return a.ID == b.ID })
	copies = min(max(copies, 1), len(members))

	shares := make([]Share, len(members))
	for i, m := range members {
		shares[i] = m.Share
	}
	t := newTable(newTopology(members), shares, number(members, current), copies)
	t.keep()
	t.fill()
	balance(holding{t}, &t.held, t.rng)
	t.appoint()
	balance(owning{t}, &t.owned, t.rng)

	ids := make([]ID, 0, len(plan)*(copies-1))
	for r, now := range t.now {
		plan[r].Owner = members[now.owner].ID
		start := len(ids)
		for _, m := range now.holders {
			if m != now.owner {
				ids = append(ids, members[m].ID)
			}
		}
		if copies > 1 {
			plan[r].Replicas = slices.Clip(ids[start:])
		}
	}
	return plan
}

// number restates current with members as their indexes, leaving out strangers.
func number[ID cmp.Ordered](members []Member[ID], current []Range[ID]) []row {
	index := make(map[ID]int, len(members))
	for i, m := range members {
		index[m.ID] = i
	}
	total := 0
	for _, r := range current {
		total += 1 + len(r.Replicas)
	}
	rows, all := make([]row, len(current)), make([]int, 0, total)
	for r, cur := range current {
		start, owner := len(all), nobody
		if m, ok := index[cur.Owner]; ok {
			owner, all = m, append(all, m)
		}
		for _, id := range cur.Replicas {
			if m, ok := index[id]; ok && !slices.Contains(all[start:], m) {
				all = append(all, m)
			}
		}
		rows[r] = row{owner, slices.Clip(all[start:])}
	}
	return rows
}
