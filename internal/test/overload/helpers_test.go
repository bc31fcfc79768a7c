// Package overload_test offers clusters more than they can serve. Their links are
// throttled, so capacity and time are both exact.
package overload_test

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	valueSize = 64 << 10
	linkRate  = 16 << 20
	peak      = linkRate / valueSize // values a second on one link
)

func large() string { return strings.Repeat("v", valueSize) }

// cluster is three nodes. Node 0's links are throttled, and its callers make the load.
type cluster struct {
	*rig.Cluster
	on func(i int) *shoal.Cache[string]
}

func run(t *testing.T, test func(t *testing.T, c *cluster)) { runWith(t, nil, test) }

func runWith(t *testing.T, config func(int, *shoal.Config), test func(t *testing.T, c *cluster)) {
	rig.Bulky(t)
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{Cluster: rig.New(t, 3, testcluster.Options{Config: config})}
		c.on = rig.Cache[string](c.Cluster, "c", shoal.CacheConfig{MaxBytes: 1 << 30})
		for i := range 3 {
			c.on(i)
		}
		c.Settle()
		for _, peer := range []int{1, 2} {
			c.Net.Throttle(c.Host(0), c.Host(peer), linkRate)
			c.Net.Throttle(c.Host(peer), c.Host(0), linkRate)
		}
		test(t, c)
	})
}

// keys returns a function that numbers keys of one slot with the given holders.
func (c *cluster) keys(owner, replica int) func(n int) string {
	for n := 0; ; n++ {
		tag := "{" + strconv.Itoa(n) + "}"
		if l := c.Node(0).Locate(tag); l.Owner == c.Node(owner).Name() && l.Replicas[0] == c.Node(replica).Name() {
			return func(n int) string { return tag + strconv.Itoa(n) }
		}
	}
}

// toll is what became of some calls, by their numbers.
type toll struct {
	served, refused, failed []int
	slowest                 time.Duration // of those served
}

// load is calls that are under way.
type load struct {
	t       *testing.T
	callers sync.WaitGroup
	mu      sync.Mutex
	toll    toll
}

func newLoad(t *testing.T) *load {
	l := &load{t: t}
	t.Cleanup(l.callers.Wait) // a test that has failed leaves its callers behind
	return l
}

type operation func(ctx context.Context, n int) error

func (l *load) call(deadline time.Duration, n int, op operation) {
	ctx, cancel := context.WithTimeout(l.t.Context(), deadline)
	defer cancel()
	began := time.Now()
	err := op(ctx, n)
	l.mu.Lock()
	defer l.mu.Unlock()
	switch took := time.Since(began); {
	case err == nil:
		l.toll.served, l.toll.slowest = append(l.toll.served, n), max(l.toll.slowest, took)
	case errors.Is(err, shoal.ErrOverloaded):
		l.toll.refused = append(l.toll.refused, n)
		assert.ErrorIs(l.t, err, shoal.ErrUnavailable)
	default:
		l.toll.failed = append(l.toll.failed, n)
		assert.ErrorIs(l.t, err, context.DeadlineExceeded)
	}
}

func (l *load) wait() toll {
	l.callers.Wait()
	return l.toll
}

// openLoop starts so many calls a second, whatever becomes of earlier ones.
func openLoop(t *testing.T, rate int, d, deadline time.Duration, op operation) *load {
	const steps = 50
	l := newLoad(t)
	l.callers.Go(func() {
		for step, n := 1, 0; step <= int(d*steps/time.Second); step++ {
			for ; n < rate*step/steps; n++ {
				i := n
				l.callers.Go(func() { l.call(deadline, i, op) })
			}
			time.Sleep(time.Second / steps)
		}
	})
	return l
}

// together starts n calls, and returns once they have all ended or are waiting.
func together(t *testing.T, n int, deadline time.Duration, op operation) *load {
	l := newLoad(t)
	for i := range n {
		l.callers.Go(func() { l.call(deadline, i, op) })
	}
	synctest.Wait()
	return l
}

// set writes large values to the keys.
func (c *cluster) set(key func(int) string, opts ...shoal.WriteOption) operation {
	cache, value := c.on(0), large()
	return func(ctx context.Context, n int) error { return cache.Set(ctx, key(n), value, opts...) }
}

// few folds keys into a handful, for a test that does not look at them.
func few(key func(int) string) func(int) string { return func(n int) string { return key(n % 8) } }
