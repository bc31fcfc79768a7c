// Package replay_test is a deterministic simulation. It drives the real state
// machines, with package shard and package control around them, through crashes,
// pauses, cuts, resets, delays and restarts from disk, and holds what callers see
// against the table of promises in docs/guarantees.md.
//
// A seed fixes everything, down to the order of tasks and the bytes of each message:
//
//	go test ./internal/test/replay -seeds 20000
//	go test ./internal/test/replay -run Promises -first 1234 -seeds 1 -trace
package replay_test

import (
	"flag"
	"fmt"
	"hash"
	"hash/fnv"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
)

var (
	firstSeed = flag.Uint64("first", 1, "the first seed")
	seeds     = flag.Uint64("seeds", 200, "how many seeds to run")
	tracing   = flag.Bool("trace", false, "print every message")
)

const (
	ranges    = 4
	maxNodes  = 5
	episodes  = 2
	maxSteps  = 2_000_000
	failAfter = 2 * time.Second
	timeout   = 5 * time.Second
	// inFlight is longer than a call and its replication take while nothing is wrong.
	inFlight = 50 * time.Millisecond
)

func TestPromisesHoldThroughRandomFaults(t *testing.T) {
	count, tags := *seeds, tags()
	if testing.Short() {
		count = min(count, 10)
	}
	var total coverage
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		w := simulate(t, seed, tags)
		if w.failure != "" {
			t.Errorf("seed %d: %s\n%s", seed, w.failure, strings.Join(w.story, "\n"))
		}
		total.add(w.seen)
	}
	t.Logf("%+v", total)
	if count >= 100 {
		require.Positive(t, min(total.nearHits, total.loads, total.refusals, total.transfers, total.failovers, total.merges, total.resumed, total.drains), "a protocol was never used")
	}
}

func TestASeedReplaysExactly(t *testing.T) {
	tags, digests := tags(), map[uint64]bool{}
	const count = 10
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		first, again := simulate(t, seed, tags), simulate(t, seed, tags)
		require.Equal(t, first.digest.Sum64(), again.digest.Sum64(), "seed %d", seed)
		t.Logf("seed %d: %x", seed, first.digest.Sum64())
		digests[first.digest.Sum64()] = true
	}
	require.Len(t, digests, count, "different seeds gave the same run")
}

// coverage counts what the runs have put to the test.
type coverage struct{ nearHits, loads, refusals, transfers, failovers, merges, resumed, drains uint64 }

func (c *coverage) add(o coverage) {
	*c = coverage{c.nearHits + o.nearHits, c.loads + o.loads, c.refusals + o.refusals, c.transfers + o.transfers,
		c.failovers + o.failovers, c.merges + o.merges, c.resumed + o.resumed, c.drains + o.drains}
}

// world is one cluster, and all that is known of its keys.
type world struct {
	*scheduler
	outside *host // runs the callers and the faults

	copies, quorum int
	syncAlways     bool
	pace           time.Duration  // the longest that a caller rests
	disks          map[int]*drive // by machine; nil if the cluster has none
	machines       int
	paths          map[[2]int]*path
	processes      []*process // dead ones too

	terms
	keys   []*keys
	events int

	digest hash.Hash64 // of every message and its time
	seen   coverage
	story  []string
}

func simulate(t *testing.T, seed uint64, tags [ranges]string) (w *world) {
	synctest.Test(t, func(*testing.T) {
		s := &scheduler{rand: rand.New(rand.NewPCG(seed, 0)), clock: clock.New()}
		s.now = s.clock.Now()
		w = &world{scheduler: s, outside: newHost(s, s.clock), paths: map[[2]int]*path{}, digest: fnv.New64a()}
		for id, tag := range tags {
			w.keys = append(w.keys, newKeys(id, tag))
		}
		done := false
		w.outside.Go(func() {
			w.run()
			done = true
		})
		for steps := 0; !done && w.failure == ""; steps++ {
			if s.step(); steps == maxSteps {
				w.fail("the cluster is spinning")
			}
		}
		for _, p := range w.processes {
			t := &p.node.Totals
			w.seen.add(coverage{transfers: t.Transfers.Load(), failovers: t.Failovers.Load(), merges: t.Merges.Load(), resumed: t.PartialSyncs.Load()})
		}
		// No wait blocks any more, so every task runs to its end.
		for w.outside.stop(); len(s.sources) > 0; s.step() {
			for _, p := range w.live() {
				p.halt()
			}
		}
	})
	return w
}

func (w *world) run() {
	w.copies, w.pace = 2+w.rand.IntN(4)/3, []time.Duration{20, 60, 300}[w.rand.IntN(3)]*time.Millisecond
	if w.oneIn(3) {
		w.quorum = 3 // of four or five
	}
	if w.oneIn(3) {
		w.disks, w.syncAlways = map[int]*drive{}, w.oneIn(2)
	}
	w.tell("copies %d, quorum %d, disks %t, sync always %t", w.copies, w.quorum, w.disks != nil, w.syncAlways)
	w.calm = true
	for range w.fewest() + w.rand.IntN(2) {
		w.boot(w.newMachine())
		w.pass(5 * time.Millisecond)
	}
	w.settle()
	for _, k := range w.keys {
		p := w.anyServing()
		p.do(func() {
			w.mustSucceed(p, "write", k.untouched, p.write(p.values, &proto.Mutation{Key: k.untouched, Value: "v"}).Status == proto.OK)
		})
	}
	w.settle()
	for range episodes {
		w.episode()
	}
	if w.oneIn(4) {
		w.fillUpAndCrash()
	}
}

func (w *world) newMachine() int {
	w.machines++
	return w.machines - 1
}

func (w *world) path(from, to int) *path {
	if w.paths[[2]int{from, to}] == nil {
		w.paths[[2]int{from, to}] = &path{delay: 50*time.Microsecond + w.upTo(time.Millisecond)}
	}
	return w.paths[[2]int{from, to}]
}

func (w *world) live() []*process {
	return slices.DeleteFunc(slices.Clone(w.processes), func(p *process) bool { return p.stopped })
}

// anyServing returns a process that callers use, or nil.
func (w *world) anyServing() *process {
	for i, first := 0, w.rand.IntN(len(w.processes)); i < len(w.processes); i++ {
		if p := w.processes[(first+i)%len(w.processes)]; p.serving && !p.paused {
			return p
		}
	}
	return nil
}

// event numbers what callers do, since several things may happen at one time.
func (w *world) event() int {
	w.events++
	return w.events
}

func (w *world) tell(format string, args ...any) {
	if w.failure == "" {
		w.story = append(w.story, fmt.Sprintf("%12v ", w.now.Sub(0))+fmt.Sprintf(format, args...))
		w.debug("== "+format, args...)
	}
}

func (w *world) debug(format string, args ...any) {
	if *tracing && w.failure == "" {
		fmt.Printf("%12v %s\n", w.now.Sub(0), fmt.Sprintf(format, args...))
	}
}

func (w *world) must(err error) {
	if err != nil {
		w.fail("%v", err)
	}
}
