package replay_test

import (
	"slices"
	"time"

	"github.com/shoalcache/shoal/stats"
)

// episode runs traffic through one event, lets the cluster settle, and audits it.
func (w *world) episode() {
	w.terms = terms{calm: true}
	stop := w.traffic()
	w.pass(150 * time.Millisecond)
	faults := []func(){w.crash, w.crash, w.pause, w.stutter, w.resize, w.cutLink, w.resetLinks, w.slowLinks, w.partition, w.partition, w.flap, w.overlap}
	if w.disks != nil {
		faults = append(faults, w.powerCut, w.powerCut)
	}
	if pick := w.rand.IntN(len(faults) + 2); pick >= len(faults) {
		w.change()
		w.change()
	} else {
		if len(w.live()) < maxNodes && w.oneIn(2) { // so that the fault falls in the middle of a move
			w.boot(w.newMachine())
			w.pass(25 * time.Millisecond)
		}
		faults[pick]()
	}
	if w.pass(50 * time.Millisecond); w.oneIn(2) {
		stop()
	}
	w.settle()
	stop()
	w.settle()
	w.audit()
}

func (w *world) pass(d time.Duration) { w.outside.sleep(w.upTo(d)) }

// fewest is the size below which the cluster could not lose a node and keep its quorum.
func (w *world) fewest() int { return max(3, w.quorum+1) }

func (w *world) anyLive() *process { return w.live()[w.rand.IntN(len(w.live()))] }

func (w *world) change() {
	if n := len(w.live()); n == w.fewest() || n < maxNodes && w.oneIn(2) {
		w.boot(w.newMachine())
		w.pass(25 * time.Millisecond)
	} else if p := w.anyServing(); p != nil {
		p.shutDown()
	}
}

// lossWindow allows for the loss of what was acknowledged from just before now until d from now.
func (w *world) lossWindow(d time.Duration) terms {
	return terms{lossFrom: w.now.Add(-inFlight), lossUntil: w.now.Add(d)}
}

func (w *world) crash() {
	p := w.anyLive()
	w.terms = w.lossWindow(0)
	if p.crash(); w.oneIn(4) {
		w.tell("and so does its machine")
		w.isolate([]int{p.machine})
		w.pass(2 * failAfter)
		w.heal()
	}
	if len(w.live()) < w.fewest() || w.oneIn(2) {
		w.pass([]time.Duration{time.Millisecond, failAfter / 2}[w.rand.IntN(2)])
		// Its disk may hold last writes that the replica never got, whose keys become misses.
		w.merges = w.disks != nil
		w.boot(p.machine)
	}
}

func (w *world) pause() {
	p, d := w.anyLive(), w.upTo(2*failAfter)
	w.tell("%s pauses for %v", p, d)
	w.terms = w.lossWindow(0)
	w.merges, p.paused = true, true
	w.outside.sleep(d)
	p.paused = false
}

// stutter stops a process for nine tenths of the time, so that it is drained. Half
// of the time the traffic goes on until it has its ranges back.
func (w *world) stutter() {
	w.terms = terms{}
	w.awaitJoins()
	p, period := w.anyLive(), failAfter/10+w.upTo(failAfter*2/5)
	w.tell("%s runs for a tenth of each %v", p, period)
	for until := w.now.Add(2 * failAfter); w.now < until; w.outside.sleep(period / 10) {
		p.paused = true
		w.outside.sleep(period - period/10)
		p.paused = false
	}
	var s stats.Node
	p.control.Fill(&s)
	if w.seen.drains += uint64(len(s.Drained)); w.oneIn(2) {
		w.outside.sleep(5 * failAfter)
	}
}

// resize gives a process a larger budget, and so more of the ranges.
func (w *world) resize() {
	if p := w.anyServing(); p != nil {
		w.tell("%s triples its budget", p)
		p.do(func() { w.must(p.node.SetMaxBytes(p.values, 3*p.values.MaxBytes())) })
	}
}

func (w *world) twoLive() (a, b *process) {
	live := w.live()
	order := w.rand.Perm(len(live))
	return live[order[0]], live[order[1]]
}

func (w *world) cutLink() {
	w.terms = terms{}
	w.awaitJoins() // or the two might have nobody in common
	a, b := w.twoLive()
	w.tell("the path from %s to %s is cut", a, b)
	w.path(a.machine, b.machine).cut, w.path(b.machine, a.machine).cut = true, w.oneIn(2)
	w.pass(3 * failAfter)
	w.heal()
}

func (w *world) resetLinks() {
	w.terms = terms{}
	for range 4 {
		w.reset()
		w.pass(30 * time.Millisecond)
	}
}

func (w *world) reset() {
	a, b := w.twoLive()
	w.tell("the link from %s to %s is reset", a, b)
	for _, q := range a.peers {
		if q.process == b && q.conn != nil {
			q.conn.close()
		}
	}
}

// slowLinks delays some paths by up to a lease's term, so that leases and quorums lapse.
func (w *world) slowLinks() {
	w.terms = terms{}
	w.awaitJoins()
	for range 3 {
		a, b := w.twoLive()
		path := w.path(a.machine, b.machine)
		defer func(was time.Duration) { path.delay = was }(path.delay)
		path.delay = 1 + w.upTo(failAfter/4)
		w.tell("the path from %s to %s takes %v", a, b, path.delay)
	}
	w.pass(failAfter)
}

// minority picks machines that are fewer than half.
func (w *world) minority() (machines []int) {
	live := w.live()
	for _, i := range w.rand.Perm(len(live))[:1+w.rand.IntN((len(live)-1)/2)] {
		machines = append(machines, live[i].machine)
	}
	return machines
}

func (w *world) isolate(machines []int) {
	w.tell("machines %v are cut off", machines)
	for _, a := range machines {
		for b := range w.machines {
			if !slices.Contains(machines, b) {
				w.path(a, b).cut, w.path(b, a).cut = true, true
			}
		}
	}
}

func (w *world) heal() {
	w.tell("the network heals")
	for _, p := range w.paths {
		p.cut = false
	}
}

// splitTerms is the two rows of the table for a partition.
func (w *world) splitTerms() {
	w.terms = terms{merges: true, split: true}
	if w.quorum > 0 {
		w.terms = w.lossWindow(failAfter * 3 / 8)
		w.merges, w.several = true, true
	}
}

func (w *world) partition() {
	w.awaitJoins()
	w.splitTerms()
	machines := w.minority()
	if w.isolate(machines); w.split {
		w.sides, w.splitFrom = map[int]bool{}, w.now.Add(inFlight)
		for _, m := range machines {
			w.sides[m] = true
		}
	}
	w.pass(3 * failAfter)
	w.sides = nil
	w.heal()
}

// flap partitions the cluster again, another way, in the middle of its merge.
func (w *world) flap() {
	w.partition()
	w.pass([]time.Duration{10 * time.Millisecond, 2 * tick}[w.rand.IntN(2)])
	if w.quorum > 0 {
		w.lossUntil = w.now.Add(failAfter * 3 / 8)
	}
	w.isolate(w.minority())
	w.pass(2 * failAfter)
	w.heal()
}

// overlap piles up more faults than any promise covers. The cluster must still
// settle, and agree.
func (w *world) overlap() {
	w.terms = terms{chaos: true}
	for range 3 {
		switch p := w.anyLive(); w.rand.IntN(4) {
		case 0:
			p.crash()
			w.boot(p.machine)
		case 1:
			w.tell("%s pauses", p)
			p.paused = true
		case 2:
			w.isolate(w.minority())
		default:
			w.reset()
		}
		w.pass([]time.Duration{10 * time.Millisecond, failAfter * 3 / 2}[w.rand.IntN(2)])
	}
	for _, p := range w.live() {
		p.paused = false
	}
	w.heal()
}

// powerCut kills every process at once, and starts them from their disks.
func (w *world) powerCut() {
	// A disk that comes late may be the newer, by a write that nobody was told of.
	w.terms = terms{chaos: !w.syncAlways, merges: true, mergesFrom: w.now}
	live := w.live()
	for _, p := range live {
		p.crash()
	}
	for _, i := range w.rand.Perm(len(live)) {
		w.boot(live[i].machine)
		if w.quorum > 0 { // without one, the first would serve from its old disk until the others are up
			w.pass(100 * time.Millisecond)
		}
	}
}

// fillUpAndCrash ends a run, as a full cluster may have no room to rebuild its copies.
func (w *world) fillUpAndCrash() {
	w.terms = terms{calm: true}
	stored := w.fillUp()
	w.terms = terms{}
	w.anyLive().crash()
	p := w.anyLive()
	for _, key := range stored {
		p.do(func() {
			if value, _ := p.get(p.pinned, key); value == "" {
				w.fail("%s is lost, though it waited for a replica", key)
			}
		})
	}
}

func (w *world) awaitJoins() {
	w.await("join", func() bool { return !slices.ContainsFunc(w.live(), func(p *process) bool { return !p.joined() }) })
}

func (w *world) settle() {
	w.await("settle", func() (settled bool) {
		live := w.live()
		if slices.ContainsFunc(live, func(p *process) bool { return !p.serving || len(p.view) != len(live) }) {
			return false
		}
		live[0].do(func() { settled = live[0].control.Settled(live[0].ctx) })
		return settled
	})
}

func (w *world) await(what string, done func() bool) {
	giveUp := w.now.Add(15 * failAfter)
	for wait := time.Millisecond; !w.outside.stopped && !done(); wait = min(2*wait, tick) {
		if w.outside.sleep(wait); w.now > giveUp {
			w.fail("the cluster did not %s", what)
		}
	}
}
