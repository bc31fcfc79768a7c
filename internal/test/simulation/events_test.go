package simulation_test

import (
	"sync"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/test/rig"
)

// terms is what the guarantees allow during one episode.
type terms struct {
	calm bool // no call may fail
	// A write acknowledged before lossUntil may be lost, unless it waited for a replica.
	lossUntil time.Time
	several   bool // several nodes are lost together, so one replica is no guarantee
	split     bool // two sides serve, so until they have merged a read may give any earlier value
	merges    bool // keys that were written may become misses; none ends up old
}

func (w *world) set(t terms) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.terms = t
}

func (w *world) currentTerms() terms {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.terms
}

// event is a change of members, a fault, or a fault in the middle of a change.
func (w *world) event() {
	faults := []func(){w.crash, w.crash, w.pause, w.cutOneWay, w.resetLinks, w.partition, w.partition}
	pick := w.rand.IntN(len(faults) + 2)
	if pick >= len(faults) {
		w.change()
		w.change()
		return
	}
	if len(w.nodes()) < 5 && w.rand.IntN(2) == 0 {
		w.join()
		w.pass(15 * time.Millisecond)
	}
	faults[pick]()
}

func (w *world) change() {
	if n := len(w.nodes()); n == w.fewest() || n < 5 && w.rand.IntN(2) == 0 {
		w.join()
		return
	}
	i := w.anyNode()
	w.tell("leave %d", i)
	w.use(i, false)
	time.Sleep(200 * time.Millisecond) // for the calls that it has begun
	w.c.Leave(i)
}

// join adds a node at a random distance from each of the others.
func (w *world) join() {
	i := w.c.Place(nil)
	for j := range i {
		delay := time.Duration(w.rand.Int64N(int64(time.Millisecond)))
		w.c.Net.Delay(w.c.Host(i), w.c.Host(j), delay)
		w.c.Net.Delay(w.c.Host(j), w.c.Host(i), delay)
	}
	w.tell("join %d", i)
	require.NoError(w.t, w.c.Start(rig.Context(w.t), i))
	w.use(i, true)
}

// inFlight is longer than a call and its replication take while nothing is wrong.
const inFlight = 50 * time.Millisecond

func (w *world) crash() {
	i := w.anyNode()
	w.tell("crash %d", i)
	w.use(i, false)
	w.set(terms{lossUntil: time.Now().Add(inFlight)})
	w.c.Crash(i)
	if len(w.nodes()) < w.fewest() || w.rand.IntN(2) == 0 {
		w.pass([]time.Duration{time.Millisecond, time.Second}[w.rand.IntN(2)])
		w.tell("restart %d", i)
		require.NoError(w.t, w.c.Start(rig.Context(w.t), i))
		w.use(i, true)
	}
}

func (w *world) pause() {
	i := w.anyNode()
	d := time.Duration(w.rand.Int64N(int64(2 * failAfter)))
	w.tell("pause %d for %v", i, d)
	w.use(i, false)
	// Calls made on the node itself would run on, which a stopped process's cannot.
	time.Sleep(inFlight)
	w.set(terms{lossUntil: time.Now().Add(inFlight), merges: true})
	w.c.Pause(i)
	time.Sleep(d)
	w.c.Resume(i)
	w.use(i, true)
}

func (w *world) twoNodes() (a, b int) {
	nodes := w.nodes()
	order := w.rand.Perm(len(nodes))
	return nodes[order[0]], nodes[order[1]]
}

func (w *world) cutOneWay() {
	a, b := w.twoNodes()
	w.tell("cut %d to %d", a, b)
	w.set(terms{})
	w.c.Net.Cut(w.c.Host(a), w.c.Host(b))
	w.pass(4 * failAfter)
	w.heal()
}

func (w *world) resetLinks() {
	w.set(terms{})
	for range 3 {
		a, b := w.twoNodes()
		w.tell("reset %d and %d", a, b)
		w.c.Net.Reset(w.c.Host(a), w.c.Host(b))
		w.pass(100 * time.Millisecond)
	}
}

func (w *world) partition() {
	nodes := w.nodes()
	sides := make([][]int, 2+w.rand.IntN(4)/3)
	for n, at := range w.rand.Perm(len(nodes)) {
		sides[n%len(sides)] = append(sides[n%len(sides)], nodes[at])
	}
	if w.quorum != 0 && w.rand.IntN(2) == 0 {
		sides = [][]int{nodes[:1], nodes[1:]}
	}
	w.tell("partition %v", sides)
	w.set(terms{lossUntil: time.Now().Add(failAfter), several: len(sides[0]) > 1, split: w.quorum == 0, merges: true})
	w.c.Partition(sides...)
	w.pass(4 * failAfter)
	w.heal()
}

func (w *world) heal() {
	w.tell("heal")
	gradually := w.rand.IntN(2) == 0
	for _, i := range w.rand.Perm(w.c.Len()) {
		for j := range i {
			w.c.Net.Mend(w.c.Host(i), w.c.Host(j))
			w.c.Net.Mend(w.c.Host(j), w.c.Host(i))
			if gradually {
				w.pass(failAfter / 8)
			}
		}
	}
}

// inParallel runs fn for each of the nodes at once.
func inParallel(t assert.TestingT, nodes []int, fn func(i int) error) {
	var wg sync.WaitGroup
	for _, i := range nodes {
		wg.Go(func() { assert.NoError(t, fn(i)) })
	}
	wg.Wait()
}
