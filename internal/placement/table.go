package placement

import (
	"cmp"
	"math/rand/v2"
	"slices"
)

const nobody = -1

// row is one range's holders, as indexes of members. The owner is one of them,
// or nobody.
type row struct {
	owner   int
	holders []int
}

// table is a plan in the making.
type table struct {
	topology
	copies      int
	was, now    []row
	held, owned tally // the members' copies, and owned ranges
	standby     []bool
	pairs       pairs
	rng         *rand.Rand // fixed seed; it only scatters ties
}

func newTable(top topology, shares []Share, was []row, copies int) *table {
	n, largest := len(shares), 0.0
	for _, s := range shares {
		largest = max(largest, s.Weight)
	}
	holding, owning, standby := make([]float64, n), make([]float64, n), make([]bool, n)
	for m, s := range shares {
		if holding[m] = 1; largest > 0 {
			holding[m] = max(s.Weight/largest, reluctant)
		}
		if owning[m], standby[m] = holding[m], s.Standby; s.Standby {
			owning[m] = reluctant
		}
	}
	t := &table{
		topology: top, copies: copies, was: was, now: make([]row, len(was)),
		held: newTally(holding), owned: newTally(owning), standby: standby,
		pairs: newPairs(n), rng: rand.New(rand.NewPCG(1, 1)),
	}
	all := make([]int, len(was)*copies)
	for r := range t.now {
		t.now[r] = row{was[r].owner, all[r*copies : r*copies : (r+1)*copies]}
	}
	return t
}

// keep gives each range as many of its present holders as leave room for the
// best spread: the owner first, then the least loaded.
func (t *table) keep() {
	for r, was := range t.was {
		for _, m := range was.holders {
			t.held.count[m]++
		}
		switch {
		case was.owner == nobody:
		case t.standby[was.owner]:
			t.now[r].owner = nobody // so that a holder with the data is appointed
		default:
			t.owned.count[was.owner]++
		}
	}
	var order, kept []int
	for r, was := range t.was {
		order = append(order[:0], was.holders...)
		replicas := order
		if was.owner != nobody {
			replicas = order[1:]
		}
		slices.SortStableFunc(replicas, func(a, b int) int { return cmp.Compare(t.held.last(a), t.held.last(b)) })

		// This many holders may repeat a zone, and a host.
		zoneRepeats, hostRepeats := max(t.copies-t.zones, 0), max(t.copies-t.hosts, 0)
		kept = kept[:0]
		for _, m := range order {
			zone, host := t.shares(kept, m, nobody)
			if len(kept) == t.copies || zone && zoneRepeats == 0 || host && hostRepeats == 0 {
				t.held.count[m]--
				continue
			}
			if zone {
				zoneRepeats--
			}
			if host {
				hostRepeats--
			}
			kept = append(kept, m)
		}
		now := &t.now[r]
		for _, m := range was.holders {
			if slices.Contains(kept, m) {
				t.pairs.add(now.holders, m, 1)
				now.holders = append(now.holders, m)
			}
		}
	}
}

// fill brings each range up to its number of copies.
func (t *table) fill() {
	for r := range t.now {
		now := &t.now[r]
		for len(now.holders) < t.copies {
			m := t.bestAddition(now.holders)
			t.pairs.add(now.holders, m, 1)
			now.holders = append(now.holders, m)
			t.held.count[m]++
		}
	}
}

// bestAddition picks by spread, then by load, then by the fewest ranges in common
// with the holders.
func (t *table) bestAddition(holders []int) int {
	n := len(t.held.count)
	best, bestRank := nobody, [3]float64{}
	for i, m := 0, t.rng.IntN(n); i < n; i, m = i+1, m+1 {
		if m == n {
			m = 0
		}
		if best != nobody && bestRank[0] == 0 && t.held.next(m) > bestRank[1] || slices.Contains(holders, m) {
			continue
		}
		rank := [3]float64{float64(t.closeness(holders, m, nobody)), t.held.next(m), float64(t.pairs.sum(holders, m, nobody))}
		if best == nobody || slices.Compare(rank[:], bestRank[:]) < 0 {
			best, bestRank = m, rank
		}
	}
	return best
}

// appoint gives each range that has no owner the holder that owns least, if
// possible one that has the data already.
func (t *table) appoint() {
	for r := range t.now {
		now := &t.now[r]
		if now.owner != nobody {
			continue
		}
		better := func(a, b int) bool {
			if warm := t.had(r, a) && !t.standby[a]; warm != (t.had(r, b) && !t.standby[b]) {
				return warm
			}
			return t.owned.next(a) < t.owned.next(b)
		}
		// Beginning at a random holder scatters each owner's replicas.
		first := t.rng.IntN(t.copies)
		for i := range now.holders {
			if m := now.holders[(first+i)%t.copies]; now.owner == nobody || better(m, now.owner) {
				now.owner = m
			}
		}
		t.owned.count[now.owner]++
	}
}

func (t *table) had(r, m int) bool { return slices.Contains(t.was[r].holders, m) }

// pairs counts the ranges that two members hold together. It only guides choices
// among equals, so in a huge cluster members share counters to bound its size.
type pairs struct {
	side   int // a power of two
	counts []int32
}

func newPairs(members int) pairs {
	side := 1
	for side < min(members, 512) {
		side *= 2
	}
	return pairs{side, make([]int32, side*side)}
}

func (p pairs) at(a, b int) *int32 { return &p.counts[a&(p.side-1)*p.side+b&(p.side-1)] }

// add changes the count of m with each of the other holders.
func (p pairs) add(holders []int, m int, delta int32) {
	for _, h := range holders {
		if h != m {
			*p.at(h, m) += delta
			*p.at(m, h) += delta
		}
	}
}

// sum adds up the counts of m with each of the holders but except.
func (p pairs) sum(holders []int, m, except int) (n int) {
	for _, h := range holders {
		if h != except {
			n += int(*p.at(h, m))
		}
	}
	return n
}
