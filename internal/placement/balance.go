package placement

import (
	"math/rand/v2"
	"slices"
)

// duty is something that members do for ranges, and can hand to each other.
type duty interface {
	ranges() int
	// bearers returns the members that have the duty for range r.
	bearers(r int) []int
	// changed reports whether those differ from the ones before the plan.
	changed(r int) bool
	// allowed reports whether to may take over from from, a bearer.
	allowed(r, from, to int) bool
	// free reports whether that only revises a change which the plan makes anyway.
	free(r, from, to int) bool
	// penalty ranks allowed moves; lower is better.
	penalty(r, from, to int) int
	move(r, from, to int)
}

// balance moves duties until no chain of moves leads from a member to a lighter
// one, whose next duty costs less than the first one's last. That is the most even
// load there is, and it depends on the result alone, which makes a plan its own
// fixed point. Free moves go first. It keeps load up to date.
func balance(d duty, load *tally, rng *rand.Rand) {
	for _, onlyFree := range []bool{true, false} {
		dearest, cheapest := load.last(0), load.next(0)
		for m := range load.count {
			dearest, cheapest = max(dearest, load.last(m)), min(cheapest, load.next(m))
		}
		if dearest <= cheapest {
			return
		}
		b := balancer{
			duty: d, load: load, rng: rng, onlyFree: onlyFree,
			movable: make([][]int, len(load.count)), done: make([]bool, len(load.count)),
		}
		for r := range d.ranges() {
			if !onlyFree || d.changed(r) {
				for _, m := range d.bearers(r) {
					b.movable[m] = append(b.movable[m], r)
				}
			}
		}
		b.run()
	}
}

type balancer struct {
	duty
	load     *tally
	rng      *rand.Rand
	onlyFree bool
	movable  [][]int // for each member, the ranges whose duty it might give up
	done     []bool  // no chain leads from this member to a lighter one
}

// step is the move of one duty.
type step struct{ r, from, to int }

func (b *balancer) run() {
	var light []int
	for {
		heaviest := nobody
		for m, done := range b.done {
			if !done && (heaviest == nobody || b.load.last(m) > b.load.last(heaviest)) {
				heaviest = m
			}
		}
		if heaviest == nobody {
			return
		}
		light = light[:0]
		for m, done := range b.done {
			if !done && b.load.next(m) < b.load.last(heaviest) {
				light = append(light, m)
			}
		}
		if len(light) == 0 {
			return
		}
		if !b.direct(heaviest, light) {
			b.chain(b.load.last(heaviest))
		}
	}
}

func (b *balancer) possible(s step) bool {
	return b.allowed(s.r, s.from, s.to) && (!b.onlyFree || b.free(s.r, s.from, s.to))
}

func (b *balancer) take(s step) {
	b.move(s.r, s.from, s.to)
	list := b.movable[s.from]
	list[slices.Index(list, s.r)] = list[len(list)-1]
	b.movable[s.from] = list[:len(list)-1]
	b.movable[s.to] = append(b.movable[s.to], s.r)
	b.load.count[s.from]--
	b.load.count[s.to]++
}

// direct makes the best single move from a member to one of the light ones, out
// of a sample of its ranges. It reports false if it finds none.
func (b *balancer) direct(from int, light []int) bool {
	const (
		enough   = 12 // ranges that can move
		patience = 96 // ranges in all
	)
	list := b.movable[from]
	var best step
	var bestPenalty, found int
	for i := 0; i < min(len(list), patience) && found < enough; i++ {
		j := i + b.rng.IntN(len(list)-i)
		list[i], list[j] = list[j], list[i]
		s, ok := b.lightest(list[i], from, light)
		if !ok {
			continue
		}
		p := b.penalty(s.r, s.from, s.to)
		if found == 0 || p < bestPenalty || p == bestPenalty && b.load.next(s.to) < b.load.next(best.to) {
			best, bestPenalty = s, p
		}
		found++
	}
	if found > 0 {
		b.take(best)
	}
	return found > 0
}

// lightest returns the possible move of range r to the lightest member.
func (b *balancer) lightest(r, from int, light []int) (best step, ok bool) {
	first := b.rng.IntN(len(light))
	for _, part := range [...][]int{light[first:], light[:first]} {
		for _, to := range part {
			if s := (step{r, from, to}); (!ok || b.load.next(to) < b.load.next(best.to)) && b.possible(s) {
				best, ok = s, true
			}
		}
	}
	return best, ok
}

// chain searches breadth first, from all the members whose last duty costs top,
// for a lighter one, and moves a duty along each link. If there is none, every
// member that it reached is done.
//
// A chain may move two copies of one range. That keeps the spread because the
// chain is a shortest one, and the well-spread sets of holders are the bases of
// a matroid. Among free moves alone it need not be shortest, so there a chain
// uses a range once.
func (b *balancer) chain(top float64) {
	via := make([]step, len(b.done))
	var reached, unreached []int
	for m, done := range b.done {
		switch {
		case done:
		case b.load.last(m) == top:
			reached, via[m].from = append(reached, m), nobody
		default:
			unreached = append(unreached, m)
		}
	}
	uses := func(m, r int) bool {
		for ; via[m].from != nobody; m = via[m].from {
			if via[m].r == r {
				return true
			}
		}
		return false
	}
	for i := 0; i < len(reached); i++ {
		from := reached[i]
		for _, r := range b.movable[from] {
			if b.onlyFree && uses(from, r) {
				continue
			}
			rest := unreached[:0]
			for _, to := range unreached {
				s := step{r, from, to}
				if !b.possible(s) {
					rest = append(rest, to)
					continue
				}
				via[to], reached = s, append(reached, to)
				if b.load.next(to) < top {
					for ; s.from != nobody; s = via[s.from] {
						b.take(s)
					}
					return
				}
			}
			unreached = rest
		}
	}
	for _, m := range reached {
		b.done[m] = true
	}
}
