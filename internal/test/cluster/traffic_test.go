package cluster_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/shoalcache/shoal"
)

// traffic is a set of callers. Each writes rising numbers under keys of its own
// and reads them back through other nodes, so it knows what a read may return.
type traffic struct {
	c    *cluster
	opts []shoal.WriteOption
	end  context.CancelFunc
	wg   sync.WaitGroup

	mu sync.Mutex
	tally
}

// tally is what the callers met. It leaves out the calls whose own node stopped
// or was paused meanwhile.
type tally struct {
	calls   int
	slowest time.Duration
	errs    []error
	stale   []string // reads that missed an acknowledged write
}

// startTraffic starts callers that each rest between a write and its read.
func (c *cluster) startTraffic(rest time.Duration, opts ...shoal.WriteOption) *traffic {
	ctx, end := context.WithCancel(c.t.Context())
	tr := &traffic{c: c, opts: opts, end: end}
	for caller := range 6 {
		tr.wg.Go(func() { tr.work(ctx, caller, rest) })
	}
	c.t.Cleanup(tr.wg.Wait)
	return tr
}

func (tr *traffic) work(until context.Context, caller int, rest time.Duration) {
	ctx := context.WithoutCancel(until)
	rng := rand.New(rand.NewPCG(uint64(caller), 1))
	var acked [16]int
	for n := 1; until.Err() == nil; n++ {
		k := rng.IntN(len(acked))
		key := fmt.Sprintf("traffic:%d:%d", caller, k)
		tr.call(rng, func(cache *shoal.Cache[string]) error {
			err := cache.Set(ctx, key, strconv.Itoa(n), tr.opts...)
			if err == nil {
				acked[k] = n
			}
			return err
		})
		time.Sleep(rest)

		k = rng.IntN(len(acked))
		key = fmt.Sprintf("traffic:%d:%d", caller, k)
		tr.call(rng, func(cache *shoal.Cache[string]) error {
			v, err := cache.Get(ctx, key)
			if err != nil && !errors.Is(err, shoal.ErrNotFound) {
				return err
			}
			if got, _ := strconv.Atoi(v); got < acked[k] {
				tr.mu.Lock()
				defer tr.mu.Unlock()
				tr.stale = append(tr.stale, fmt.Sprintf("%s is %q after a write of %d", key, v, acked[k]))
			}
			return nil
		})
	}
}

func (tr *traffic) call(rng *rand.Rand, fn func(*shoal.Cache[string]) error) {
	live := tr.c.Live()
	if len(live) == 0 {
		return
	}
	i := live[rng.IntN(len(live))]
	node, start := tr.c.Node(i), time.Now()
	err := fn(tr.c.data(i))
	if !slices.Contains(tr.c.Nodes(), node) {
		return
	}
	tr.mu.Lock()
	defer tr.mu.Unlock()
	tr.calls++
	tr.slowest = max(tr.slowest, time.Since(start))
	if err != nil {
		tr.errs = append(tr.errs, fmt.Errorf("node %d after %v: %w", i, time.Since(start), err))
	}
}

func (tr *traffic) stop() tally {
	tr.c.t.Helper()
	tr.end()
	tr.wg.Wait()
	assert.Greater(tr.c.t, tr.calls, 20, "calls made")
	return tr.tally
}

// stopUnharmed checks that no call failed, read a stale value or took as long
// as limit on the fake clock.
func (tr *traffic) stopUnharmed(limit time.Duration) {
	t := tr.c.t
	t.Helper()
	got := tr.stop()
	assert.NoError(t, errors.Join(got.errs...))
	assert.Empty(t, got.stale)
	assert.Less(t, got.slowest, limit, "the slowest call")
}
