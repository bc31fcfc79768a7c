package simulation_test

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/shoalcache/shoal"
)

// A gray fault leaves every node alive and the nodes one connected group. So it may
// cost a delay and nothing else: no error, no loss, and no write applied twice.
func TestKeysAreLinearizableAndNoCallFailsThroughGrayFaults(t *testing.T) {
	for name, fault := range map[string]func(*world){
		"slow node":        (*world).slowNode,
		"one-way cut":      func(w *world) { w.cutLink(false, func() {}) },
		"two-way cut":      func(w *world) { w.cutLink(true, func() {}) },
		"changes in a cut": func(w *world) { w.cutLink(true, func() { w.change(); w.change() }) },
		"link resets":      func(w *world) { w.resets(failAfter)() },
		"slow, with resets": func(w *world) {
			var resets sync.WaitGroup
			resets.Go(w.resets(3 * failAfter))
			w.slowNode()
			resets.Wait()
		},
	} {
		for _, quorum := range []int{0, 3, shoal.Majority} {
			for seed := *firstSeed; seed < *firstSeed+max(*seeds/6, 1); seed++ {
				t.Run(fmt.Sprintf("%s/Quorum %d/seed=%d", name, quorum, seed), func(t *testing.T) {
					var h histories
					synctest.Test(t, func(t *testing.T) {
						w := newWorld(t, seed, func(w *world) { w.quorum, w.unequal = quorum, false })
						h = w.record(seed, 40*time.Millisecond, func() {
							w.pass(300 * time.Millisecond)
							fault(w)
							w.c.Settle()
						})
						w.audit()
					})
					h.requireLinearizable(t, seed)
				})
			}
		}
	}
}

// slowNode stops a node for 900 ms of each second until it is drained, and waits
// for it to get its slots back.
func (w *world) slowNode() {
	i := w.anyNode()
	w.tell("slow %d", i)
	for range 4 {
		// Calls made on the node itself run on, and so meet its lapsed leases and quorum.
		w.c.Pause(i)
		time.Sleep(900 * time.Millisecond)
		w.c.Resume(i)
		time.Sleep(100 * time.Millisecond)
	}
	drained := func(n *shoal.Node) bool { return n.Stats().Drained != nil }
	assert.True(w.t, drained(w.c.Node(i)), "the slow node is not drained")
	assert.Eventually(w.t, func() bool { return !slices.ContainsFunc(w.c.Nodes(), drained) }, 8*failAfter, failAfter/4)
}

// cutLink cuts one link, and calls meanwhile once it has been relayed.
func (w *world) cutLink(bothWays bool, meanwhile func()) {
	a, b := w.twoNodes()
	w.tell("cut %d to %d, both ways: %t", a, b, bothWays)
	if w.c.Net.Cut(w.c.Host(a), w.c.Host(b)); bothWays {
		w.c.Net.Cut(w.c.Host(b), w.c.Host(a))
	}
	assert.Eventually(w.t, func() bool { return w.c.Node(b).Stats().Relayed != nil }, 2*failAfter, failAfter/8, "the cut is not relayed")
	w.pass(failAfter / 2)
	meanwhile()
	w.heal()
	w.pass(failAfter)
}

// resets returns a function that resets random links for d, and may run beside another fault.
func (w *world) resets(d time.Duration) func() {
	const count = 40
	var pairs [count][2]int
	for i := range pairs {
		pairs[i][0], pairs[i][1] = w.twoNodes()
	}
	return func() {
		for _, p := range pairs {
			time.Sleep(d / count)
			w.c.Net.Reset(w.c.Host(p[0]), w.c.Host(p[1]))
		}
	}
}
