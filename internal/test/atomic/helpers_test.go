// Package atomic_test checks, through the public API, that functions, updates
// and counters are atomic and are never applied twice.
package atomic_test

import (
	"errors"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	timeout = 5 * time.Second // the default of Config.Timeout
	// latency makes calls take time, so that they meet each other and the moves.
	latency = 500 * time.Microsecond
)

var errShort = errors.New("too little to move")

// cluster's nodes all have the caches "numbers" and "notes", and the function "move".
type cluster struct {
	*rig.Cluster
	t       *testing.T
	numbers func(i int) *shoal.Cache[int64]
	notes   func(i int) *shoal.Cache[string]
	log     rig.Logbook
	moves   sync.Map // of *shoal.Func[int64, int64], by node number
}

// run calls test with a settled cluster, on a fake clock.
func run(t *testing.T, nodes int, test func(t *testing.T, c *cluster), tweaks ...func(*shoal.Config)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{t: t}
		c.Cluster = rig.New(t, 0, testcluster.Options{
			Config: func(i int, cfg *shoal.Config) {
				for j := range i {
					c.Net.Delay(c.Host(i), c.Host(j), latency)
					c.Net.Delay(c.Host(j), c.Host(i), latency)
				}
				cfg.Logger = slog.New(slog.NewTextHandler(&c.log, nil))
				for _, tweak := range tweaks {
					tweak(cfg)
				}
			},
			Setup: func(i int, _ *shoal.Node) { c.declare(i) },
		})
		c.numbers = rig.Cache[int64](c.Cluster, "numbers", shoal.CacheConfig{})
		c.notes = rig.Cache[string](c.Cluster, "notes", shoal.CacheConfig{})
		require.NoError(t, c.Grow(rig.Context(t), nodes))
		test(t, c)
	})
}

// declare gives node i the function "move", which moves an amount from its first
// key to its second, leaves a note under the second, and returns its new number.
func (c *cluster) declare(i int) {
	numbers, notes := c.numbers(i), c.notes(i)
	move, err := shoal.NewFunc(c.Node(i), "move", func(tx *shoal.Tx, amount int64) (int64, error) {
		keys, in := tx.Keys(), numbers.In(tx)
		to, _ := in.Get(keys[1])
		if err := errors.Join(in.Set(keys[1], to+amount), notes.In(tx).Set(keys[1], "credited")); err != nil {
			return 0, err
		}
		from, err := in.Get(keys[0])
		if err != nil {
			return 0, err
		}
		if from < amount {
			return 0, errShort
		}
		return to + amount, in.Set(keys[0], from-amount)
	}, errShort)
	require.NoError(c.t, err)
	c.moves.Store(i, move)
}

func (c *cluster) move(i int) *shoal.Func[int64, int64] {
	f, _ := c.moves.Load(i)
	return f.(*shoal.Func[int64, int64])
}

// everywhere declares a function on each node, and returns them by node number.
func everywhere[A, R any](c *cluster, name string, fn func(i int, tx *shoal.Tx, arg A) (R, error)) []*shoal.Func[A, R] {
	funcs := make([]*shoal.Func[A, R], c.Len())
	for _, i := range c.Live() {
		var err error
		funcs[i], err = shoal.NewFunc(c.Node(i), name, func(tx *shoal.Tx, arg A) (R, error) { return fn(i, tx, arg) })
		require.NoError(c.t, err)
	}
	return funcs
}

// pairOn returns two keys of one slot, which node i owns.
func (c *cluster) pairOn(i int, prefix string) []string {
	tag := "{" + c.KeyOn(i, prefix) + "}"
	return []string{"from" + tag, "to" + tag}
}

// keyAt returns a key with the given owner and replica.
func (c *cluster) keyAt(owner, replica int, prefix string) string {
	return c.KeyWhere(prefix, func(l shoal.Location) bool {
		return l.Owner == c.Node(owner).Name() && l.Replicas[0] == c.Node(replica).Name()
	})
}

// number reads a key that must be there, from node i.
func (c *cluster) number(i int, key string) int64 {
	c.t.Helper()
	n, err := c.numbers(i).Get(c.t.Context(), key)
	require.NoError(c.t, err)
	return n
}

func addOne(n int64, _ bool) (int64, error) { return n + 1, nil }

// pass lets the fake clock run.
func pass(d time.Duration) { <-time.After(d) }
