package compat_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/compat/testdata/worker"
)

// hotKeys is enough for every node to own some.
const hotKeys = 64

// traffic runs workloads side by side. Each goes in rounds that use every node,
// and alone touches its part of the model.
type traffic struct {
	t      *testing.T
	nodes  atomic.Pointer[[]*node]
	rounds []atomic.Int64
	stop   func()

	hot                            [hotKeys]struct{ begun, returned atomic.Int64 }
	tokens                         [8]atomic.Int64
	counts, balances, allows, pins map[string]int64
}

func startTraffic(t *testing.T, nodes []*node) *traffic {
	tr := &traffic{t: t, counts: map[string]int64{}, balances: map[string]int64{}, allows: map[string]int64{}, pins: map[string]int64{}}
	workloads := []func([]*node, int){tr.writeHot, tr.readHot, tr.load, tr.count, tr.transfer, tr.lock, tr.limit, tr.pin, tr.batch}
	tr.rounds = make([]atomic.Int64, len(workloads))
	tr.nodes.Store(&nodes)
	var stopped atomic.Bool
	var wg sync.WaitGroup
	for i, workload := range workloads {
		wg.Go(func() {
			for ; !stopped.Load() && !t.Failed(); tr.rounds[i].Add(1) {
				workload(*tr.nodes.Load(), int(tr.rounds[i].Load()))
			}
		})
	}
	tr.stop = func() { stopped.Store(true); wg.Wait() }
	t.Cleanup(tr.stop)
	tr.route(nodes)
	return tr
}

// route sends the traffic to nodes, and returns once every workload has made
// several whole rounds on them. No call to another node is then in flight.
func (tr *traffic) route(nodes []*node) {
	tr.nodes.Store(&nodes)
	var goals []int64
	for i := range tr.rounds {
		goals = append(goals, tr.rounds[i].Load()+5)
	}
	for i, goal := range goals {
		await(tr.t, fmt.Sprint("workload ", i), func() bool { return tr.rounds[i].Load() >= goal })
	}
}

// deletes says whether a hot key is absent after its nth write, or else holds n. A
// round ends with a Set, so there are near copies to drop when slots move.
func deletes(n int64) bool { return n == 0 || n%3 == 2 }

// read checks a hot key against the writes that had returned, and those that have begun.
func (tr *traffic) read(n *node, key int) error {
	oldest := tr.hot[key].returned.Load()
	r, err := n.try(request{Op: "get", Cache: "hot", Key: fmt.Sprint("hot-", key)})
	newest, allowed := tr.hot[key].begun.Load(), err != nil
	for write := oldest; write <= newest; write++ {
		allowed = allowed || r.OK && r.N == write || !r.OK && deletes(write)
	}
	require.True(tr.t, allowed, "%s read %d (found: %t) from hot-%d, between writes %d and %d", n.name, r.N, r.OK, key, oldest, newest)
	return err
}

// writeHot has every node read each value often enough that its leases pay.
func (tr *traffic) writeHot(nodes []*node, round int) {
	key := round % hotKeys
	for range 3 {
		each(nodes, func(_ int, n *node) {
			for range 4 {
				require.NoError(tr.t, tr.read(n, key), n.name)
			}
		})
		q := request{Op: "set", Cache: "hot", Key: fmt.Sprint("hot-", key), N: tr.hot[key].begun.Add(1)}
		if deletes(q.N) {
			q.Op = "delete"
		}
		nodes[rand.IntN(len(nodes))].do(q)
		tr.hot[key].returned.Store(q.N)
	}
	tr.readHot(nodes, round)
}

// readHot reads the key that is being written, and any other.
func (tr *traffic) readHot(nodes []*node, _ int) {
	each(nodes, func(_ int, n *node) {
		require.NoError(tr.t, tr.read(n, int(tr.rounds[0].Load()%hotKeys)), n.name)
		require.NoError(tr.t, tr.read(n, rand.IntN(hotKeys)), n.name)
	})
}

// load lets no loader return until every node has missed the key.
func (tr *traffic) load(nodes []*node, round int) {
	var missed, loads, answered atomic.Int64
	values := make([]int64, len(nodes))
	each(nodes, func(i int, n *node) {
		before := n.cache("loaded").Misses
		var call sync.WaitGroup
		defer call.Wait()
		call.Go(func() {
			values[i] = n.do(request{Op: "load", Cache: "loaded", Key: fmt.Sprint("row-", round), N: int64(i + 1)}).N
			answered.Add(1)
		})
		await(tr.t, "a miss on "+n.name, func() bool { return n.cache("loaded").Misses > before })
		missed.Add(1)
		await(tr.t, "the load", func() bool {
			if int(missed.Load()) == len(nodes) && n.do(request{Op: "finishLoad"}).OK {
				loads.Add(1)
			}
			return int(answered.Load()) == len(nodes)
		})
	})
	require.EqualValues(tr.t, 1, loads.Load(), "loads of row-%d", round)
	require.Equal(tr.t, slices.Repeat(values[:1], len(nodes)), values)
}

// addOnEach has every node add q.N to a total at once. Each sum on the way must come back once.
func (tr *traffic) addOnEach(nodes []*node, q request, total int64) int64 {
	want, got := make([]int64, len(nodes)), make([]int64, len(nodes))
	each(nodes, func(i int, n *node) { want[i], got[i] = total+int64(i+1)*q.N, n.do(q).N })
	require.ElementsMatch(tr.t, want, got, "%s of %s%s", q.Op, q.Key, q.Keys)
	return want[len(want)-1]
}

func (tr *traffic) count(nodes []*node, round int) {
	key := fmt.Sprint("count-", round%16)
	tr.addOnEach(nodes, request{Op: "incr", Key: key, N: 3}, tr.counts[key])
	tr.counts[key] = tr.addOnEach(nodes, request{Op: "update", Cache: "plain", Key: key, N: 3}, tr.counts[key])
}

func (tr *traffic) transfer(nodes []*node, round int) {
	from, to := fmt.Sprintf("{account-%d}%d", round%15, round%2), fmt.Sprintf("{account-%d}%d", round%15, 1-round%2)
	tr.balances[to] = tr.addOnEach(nodes, request{Op: "transfer", Keys: []string{from, to}, N: 1 + rand.Int64N(100)}, tr.balances[to])
	tr.balances[from] = -tr.balances[to]
}

func (tr *traffic) lock(nodes []*node, round int) {
	var holders atomic.Int64
	i := round % len(tr.tokens)
	each(nodes, func(_ int, n *node) {
		token := n.do(request{Op: "lock", Key: fmt.Sprint("lock-", i)}).N
		defer n.do(request{Op: "unlock", N: token})
		defer holders.Add(-1)
		require.EqualValues(tr.t, 1, holders.Add(1), "holders of lock-%d", i)
		require.Less(tr.t, tr.tokens[i].Swap(token), token, "tokens of lock-%d", i)
		n.do(request{Op: "incr", Key: "guarded", N: 1})
	})
}

// limit goes on meeting new keys, and coming back to old ones.
func (tr *traffic) limit(nodes []*node, round int) {
	key := fmt.Sprint("client-", rand.IntN(1+round/4))
	var allowed atomic.Int64
	each(nodes, func(_ int, n *node) {
		if n.do(request{Op: "allow", Key: key}).OK {
			allowed.Add(1)
		}
	})
	require.Equal(tr.t, min(int64(len(nodes)), worker.Burst-tr.allows[key]), allowed.Load(), "calls allowed to %s", key)
	tr.allows[key] += allowed.Load()
}

func (tr *traffic) pin(nodes []*node, _ int) {
	for _, n := range nodes {
		key, value := fmt.Sprint("pin-", len(tr.pins)), rand.Int64N(1000)
		n.do(request{Op: "set", Cache: "pinned", Key: key, N: value})
		tr.pins[key] = value
	}
}

func (tr *traffic) batch(nodes []*node, round int) {
	items := numbered(fmt.Sprint("batch-", round, "-"), 32)
	nodes[round%len(nodes)].do(request{Op: "setMany", Cache: "plain", Items: items})
	each(nodes, func(_ int, n *node) { n.holds("plain", "batch-", items) })
	nodes[(round+1)%len(nodes)].do(request{Op: "deletePrefix", Cache: "plain", Key: "batch-"})
	each(nodes, func(_ int, n *node) {
		require.Empty(tr.t, n.do(request{Op: "getMany", Cache: "plain", Keys: slices.Collect(maps.Keys(items))}).Items, n.name)
	})
}
