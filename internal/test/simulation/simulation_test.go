// Package simulation_test runs clusters through random sequences of faults, and
// holds what their callers see against the guarantees.
//
// It is a module of its own so that shoal's does not require porcupine.
//
// A seed fixes the faults, their timing and the callers' choices, though not the
// order in which goroutines run. To run more seeds, or one again:
//
//	go test -C internal/test/simulation -seeds 2000
//	go test -C internal/test/simulation -first 1234 -seeds 1 -count 20 -v
package simulation_test

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
)

var (
	firstSeed = flag.Uint64("first", 1, "the first seed")
	seeds     = flag.Uint64("seeds", 6, "how many seeds to run")
)

const (
	failAfter = 2 * time.Second
	episodes  = 4
	untouched = 300 // keys that are written once, before any fault
)

func TestGuaranteesHoldThroughRandomFaults(t *testing.T) {
	var nearHits uint64
	count := *seeds
	if testing.Short() {
		count = min(count, 2)
	}
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		nearHits += simulate(t, seed, episodes)
	}
	require.Positive(t, nearHits, "near copies were never read, so they were not tested")
}

// These seeds cut the cluster while slots move, and so leave a copy that its owner
// does not count on.
func TestCutInTheMiddleOfAMoveCostsNoUntouchedKey(t *testing.T) {
	rig.Bulky(t)
	for name, seed := range map[string]uint64{
		"a replica misses its dismissal":            1016,
		"an owner misses the end of a hand-over":    2069,
		"an owner misses that a snapshot was whole": 2228,
	} {
		t.Run(name, func(t *testing.T) { simulate(t, seed, 2) })
	}
}

func simulate(t *testing.T, seed uint64, episodes int) (nearHits uint64) {
	t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, seed)
			for range episodes {
				w.episode()
				require.False(t, t.Failed(), "seed %d: %q", seed, w.story)
			}
			nearHits = w.nearHits()
		})
	})
	return nearHits
}

// world is one cluster, and all that is known of its keys.
type world struct {
	t       *testing.T
	rand    *rand.Rand
	c       *rig.Cluster
	cache   func(int) *shoal.Cache[int64]
	quorum  int
	unequal bool // some nodes have a longer FailAfter
	actors  []*actor
	story   []string

	mu      sync.Mutex
	serving []int // the nodes that callers use
	terms   terms
	funcs   map[int]*shoal.Func[int64, int64]
	calls   sync.WaitGroup

	keyspaces sync.Map // of each node
}

func newWorld(t *testing.T, seed uint64, tweaks ...func(*world)) *world {
	w := &world{t: t, rand: rand.New(rand.NewPCG(seed, 0)), funcs: map[int]*shoal.Func[int64, int64]{}}
	copies := 2 + w.rand.IntN(4)/3
	if w.rand.IntN(3) == 0 {
		w.quorum = 3 // of four or five nodes
	}
	if w.unequal = seed%5 == 2; w.unequal || seed%5 == 0 {
		w.quorum = shoal.Majority
	}
	for _, tweak := range tweaks {
		tweak(w)
	}
	w.c = rig.New(t, 0, testcluster.Options{
		Seed: seed,
		Config: func(i int, cfg *shoal.Config) {
			if cfg.Copies, cfg.Quorum, cfg.FailAfter = copies, w.quorum, failAfter; w.unequal && i%3 == 1 {
				cfg.FailAfter *= 3
			}
		},
		Setup: w.declare,
	})
	w.cache = rig.Cache[int64](w.c, "numbers", shoal.CacheConfig{})
	w.tell("copies %d, quorum %d, unequal FailAfter %v", copies, w.quorum, w.unequal)
	for range w.fewest() + w.rand.IntN(2) {
		w.join()
	}
	w.c.Settle()

	items := map[string]int64{}
	for i := range untouched {
		items[fmt.Sprint("untouched-", i)] = int64(i)
	}
	require.NoError(t, w.cache(0).SetMany(t.Context(), items))
	for i := range 4 {
		w.actors = append(w.actors, newActor(w, i, rand.New(rand.NewPCG(seed, uint64(i+1)))))
	}
	w.c.Settle()
	return w
}

// declare gives a node the cache, the lists, and a function that adds one to a key.
func (w *world) declare(i int, n *shoal.Node) {
	cache := w.cache(i)
	w.declareLists(i, n)
	f, err := shoal.NewFunc(n, "add one", func(tx *shoal.Tx, _ int64) (int64, error) {
		old, err := cache.In(tx).Get(tx.Keys()[0])
		if err != nil && !errors.Is(err, shoal.ErrNotFound) {
			return miss, err
		}
		return old + 1, cache.In(tx).Set(tx.Keys()[0], old+1)
	})
	require.NoError(w.t, err)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.funcs[i] = f
}

func (w *world) addOne(i int) *shoal.Func[int64, int64] {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.funcs[i]
}

func (w *world) fewest() int { return max(3, w.quorum+1) }

func (w *world) tell(format string, args ...any) {
	w.story = append(w.story, fmt.Sprintf(format, args...))
	w.t.Logf("%s %s", time.Now().Format("04:05.000"), w.story[len(w.story)-1])
}

// pass lets up to d of simulated time go by.
func (w *world) pass(d time.Duration) { time.Sleep(time.Duration(w.rand.Int64N(int64(d)))) }

func (w *world) nodes() []int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.serving)
}

func (w *world) anyNode() int {
	nodes := w.nodes()
	return nodes[w.rand.IntN(len(nodes))]
}

// use starts or stops sending calls to node i.
func (w *world) use(i int, on bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.serving = slices.DeleteFunc(w.serving, func(j int) bool { return j == i }); on {
		w.serving = append(w.serving, i)
	}
}

// episode runs traffic through one event, lets the cluster settle, and audits it.
func (w *world) episode() {
	w.set(terms{calm: true})
	stop := make(chan struct{})
	for _, a := range w.actors {
		w.calls.Go(func() { a.run(stop) })
	}
	stopCalls := sync.OnceFunc(func() {
		close(stop)
		w.calls.Wait()
	})
	defer stopCalls()

	w.pass(300 * time.Millisecond)
	w.event()
	w.pass(100 * time.Millisecond)
	if w.rand.IntN(2) == 0 {
		stopCalls()
	}
	w.c.Settle()
	stopCalls()
	w.c.Settle()
	w.audit()
}

func (w *world) audit() {
	for _, a := range w.actors {
		a.audit()
	}
	keys := make([]string, untouched)
	for i := range keys {
		keys[i] = fmt.Sprint("untouched-", i)
	}
	found, err := w.cache(w.anyNode()).GetMany(w.t.Context(), keys)
	require.NoError(w.t, err)
	require.Equal(w.t, untouched, len(found), "keys that nobody wrote were lost: %q", w.story)
	for i, key := range keys {
		require.EqualValues(w.t, i, found[key])
	}
}

func (w *world) nearHits() (n uint64) {
	for _, node := range w.c.Nodes() {
		n += node.Stats().Caches[0].Hits.Near
	}
	return n
}
