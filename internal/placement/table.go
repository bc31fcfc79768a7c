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
	held, owned []int // for each member, its number of copies and of owned ranges
	pairs       pairs
	rng         *rand.Rand // fixed seed; it only scatters ties
}

func newTable(top topology, was []row, copies int) *table {
	n := len(top.zone)
	t := &table{
		topology: top, copies: copies, was: was, now: make([]row, len(was)),
		held: make([]int, n), owned: make([]int, n),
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
	for _, was := range t.was {
		for _, m := range was.holders {
			t.held[m]++
		}
		if was.owner != nobody {
			t.owned[was.owner]++
		}
	}
	var order, kept []int
	for r, was := range t.was {
		order = append(order[:0], was.holders...)
		replicas := order
		if was.owner != nobody {
			replicas = order[1:]
		}
		slices.SortStableFunc(replicas, func(a, b int) int { return cmp.Compare(t.held[a], t.held[b]) })

		// This many holders may repeat a zone, and a host.
		zoneRepeats, hostRepeats := max(t.copies-t.zones, 0), max(t.copies-t.hosts, 0)
		kept = kept[:0]
		for _, m := range order {
			zone, host := t.shares(kept, m, nobody)
			if len(kept) == t.copies || zone && zoneRepeats == 0 || host && hostRepeats == 0 {
				t.held[m]--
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
			t.held[m]++
		}
	}
}

// bestAddition picks by spread, then by load, then by the fewest ranges in common
// with the holders.
func (t *table) bestAddition(holders []int) int {
	n := len(t.held)
	best, bestRank := nobody, [3]int{}
	for i, m := 0, t.rng.IntN(n); i < n; i, m = i+1, m+1 {
		if m == n {
			m = 0
		}
		if best != nobody && bestRank[0] == 0 && t.held[m] > bestRank[1] || slices.Contains(holders, m) {
			continue
		}
		rank := [3]int{t.closeness(holders, m, nobody), t.held[m], t.pairs.sum(holders, m, nobody)}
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
		rank := func(m int) int {
			if t.had(r, m) {
				return t.owned[m]
			}
			return t.owned[m] + len(t.now)
		}
		// Beginning at a random holder scatters each owner's replicas.
		first := t.rng.IntN(t.copies)
		for i := range now.holders {
			if m := now.holders[(first+i)%t.copies]; now.owner == nobody || rank(m) < rank(now.owner) {
				now.owner = m
			}
		}
		t.owned[now.owner]++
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
