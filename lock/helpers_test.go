package lock_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
	"github.com/shoalcache/shoal/lock"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	latency = 500 * time.Microsecond
	// promptly is a few round trips.
	promptly = 20 * latency
)

type cluster struct {
	*rig.Cluster
	t *testing.T
	// name is a lock that node 0 owns at first, with its replica on node 1.
	name string
}

// run calls test with three settled nodes, on a fake clock.
func run(t *testing.T, quorum int, test func(t *testing.T, c *cluster)) {
	synctest.Test(t, func(t *testing.T) { test(t, start(t, quorum, true)) })
}

func start(t *testing.T, quorum int, declare bool) *cluster {
	c := &cluster{t: t}
	c.Cluster = rig.New(t, 0, testcluster.Options{
		Config: func(i int, cfg *shoal.Config) {
			cfg.Quorum = quorum
			for j := range i {
				c.Net.Delay(c.Host(i), c.Host(j), latency)
				c.Net.Delay(c.Host(j), c.Host(i), latency)
			}
		},
		Setup: func(i int, _ *shoal.Node) {
			if declare {
				c.on(i)
			}
		},
	})
	require.NoError(t, c.Grow(rig.Context(t), 3))
	c.name = c.KeyWhere("lock", func(l shoal.Location) bool {
		return l.Owner == c.Node(0).Name() && l.Replicas[0] == c.Node(1).Name()
	})
	return c
}

func (c *cluster) on(i int) *lock.Locker {
	l, err := lock.New(c.Node(i))
	require.NoError(c.t, err)
	return l
}

// take has node i take the lock, which must be free.
func (c *cluster) take(i int, ttl time.Duration) *lock.Lease {
	c.t.Helper()
	lease, err := c.on(i).TryAcquire(c.t.Context(), c.name, ttl)
	require.NoError(c.t, err)
	return lease
}

func (c *cluster) requireHeld(i int) {
	c.t.Helper()
	_, err := c.on(i).TryAcquire(c.t.Context(), c.name, time.Hour)
	require.ErrorIs(c.t, err, lock.ErrHeld)
}

type outcome struct {
	lease *lock.Lease
	err   error
	at    time.Time
}

// queue starts an Acquire on node i, and gives it time to reach the owner.
func (c *cluster) queue(ctx context.Context, i int, ttl time.Duration) <-chan outcome {
	done, l := make(chan outcome, 1), c.on(i)
	go func() {
		lease, err := l.Acquire(ctx, c.name, ttl)
		done <- outcome{lease, err, time.Now()}
	}()
	pass(promptly)
	return done
}

// pass lets the fake clock run.
func pass(d time.Duration) { <-time.After(d) }
