package placement

import "slices"

// holding is the duty of keeping a copy of a range.
type holding struct{ *table }

func (t holding) bearers(r int) []int { return t.now[r].holders }
func (t holding) ranges() int         { return len(t.now) }

func (t holding) changed(r int) bool { return !slices.Equal(t.now[r].holders, t.was[r].holders) }

func (t holding) allowed(r, from, to int) bool {
	holders := t.now[r].holders
	return !slices.Contains(holders, to) && t.closeness(holders, to, from) <= t.closeness(holders, from, from)
}

func (t holding) free(r, from, to int) bool { return !t.had(r, from) || t.had(r, to) }

// penalty prefers, in this order: a move that copies nothing more; one that takes
// ownership along exactly if that should move too; and one that pairs members
// who have few ranges in common.
func (t holding) penalty(r, from, to int) int {
	const step = 1 << 24
	now := t.now[r]
	p := t.pairs.sum(now.holders, to, from) - t.pairs.sum(now.holders, from, from)
	if !t.free(r, from, to) {
		p += 4 * step
	}
	if now.owner == from {
		if o := &t.owned; o.count[from] > o.fair(from, len(t.now)) && o.count[to] < o.fair(to, len(t.now)) {
			return p - step
		}
		return p + step
	}
	return p
}

func (t holding) move(r, from, to int) {
	now := &t.now[r]
	t.pairs.add(now.holders, from, -1)
	now.holders[slices.Index(now.holders, from)] = to
	t.pairs.add(now.holders, to, 1)
	if now.owner == from {
		now.owner = to
		t.owned.count[from]--
		t.owned.count[to]++
	}
}

// owning is the duty of owning a range, which only its holders can take.
type owning struct{ *table }

func (t owning) bearers(r int) []int { return []int{t.now[r].owner} }
func (t owning) ranges() int         { return len(t.now) }

func (t owning) changed(r int) bool { return t.now[r].owner != t.was[r].owner }

func (t owning) allowed(r, from, to int) bool {
	return to != from && slices.Contains(t.now[r].holders, to)
}

func (t owning) free(r, from, _ int) bool { return from != t.was[r].owner }

func (t owning) penalty(r, from, to int) int {
	switch {
	case to == t.was[r].owner:
		return -1
	case t.free(r, from, to):
		return 0
	}
	return 1
}

func (t owning) move(r, _, to int) { t.now[r].owner = to }
