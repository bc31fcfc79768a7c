// Package messages_test checks, through the public API, what subscribers and watchers are given.
package messages_test

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
	"github.com/shoalcache/shoal/pubsub"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const failAfter = 2 * time.Second

type cluster struct {
	*rig.Cluster
	t *testing.T
}

// run calls test with a settled cluster on a fake clock. Its links differ in length,
// so that what one node sends can overtake what another sent before.
func run(t *testing.T, nodes int, test func(t *testing.T, c *cluster), tweaks ...func(*shoal.Config)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{t: t}
		c.Cluster = rig.New(t, 0, testcluster.Options{Config: func(i int, cfg *shoal.Config) {
			for j := range i {
				delay := time.Duration(1+(i*7+j*3)%5) * 300 * time.Microsecond
				c.Net.Delay(c.Host(i), c.Host(j), delay)
				c.Net.Delay(c.Host(j), c.Host(i), delay)
			}
			cfg.FailAfter = failAfter
			for _, tweak := range tweaks {
				tweak(cfg)
			}
		}})
		require.NoError(t, c.Grow(rig.Context(t), nodes))
		test(t, c)
	})
}

func bus[V any](c *cluster, i int) *pubsub.Bus[V] {
	b, err := pubsub.New[V](c.Node(i), "bus")
	require.NoError(c.t, err)
	return b
}

func pass(d time.Duration) { <-time.After(d) }

// tape records all that comes on a channel.
type tape[T any] struct {
	mu  sync.Mutex
	got []T
}

func record[T any](t *testing.T) func(<-chan T, error) *tape[T] {
	return func(ch <-chan T, err error) *tape[T] {
		t.Helper()
		require.NoError(t, err)
		tp := new(tape[T])
		go func() {
			for v := range ch {
				tp.mu.Lock()
				tp.got = append(tp.got, v)
				tp.mu.Unlock()
			}
		}()
		return tp
	}
}

// take returns what has come since it last did, once a quarter of a second has passed.
func (tp *tape[T]) take() []T {
	pass(250 * time.Millisecond)
	tp.mu.Lock()
	defer tp.mu.Unlock()
	got := tp.got
	tp.got = nil
	return got
}

func subscribe[V any](c *cluster, i int, topics ...string) *tape[pubsub.Message[V]] {
	return record[pubsub.Message[V]](c.t)(bus[V](c, i).Subscribe(c.t.Context(), topics...))
}

func subscribePattern[V any](c *cluster, i int, glob string) *tape[pubsub.Message[V]] {
	return record[pubsub.Message[V]](c.t)(bus[V](c, i).SubscribePattern(c.t.Context(), glob))
}

func publish[V any](c *cluster, i int, topic string, v V) {
	c.t.Helper()
	require.NoError(c.t, bus[V](c, i).Publish(c.t.Context(), topic, v))
}

// repeat calls step with 1, 2, 3... a millisecond apart. stop returns how often it did.
func repeat(t *testing.T, step func(ctx context.Context, n int) error) (stop func() int) {
	done, count := make(chan struct{}), make(chan int, 1)
	go func() {
		for n := 0; ; n++ {
			select {
			case <-done:
				count <- n
				return
			case <-t.Context().Done():
				return
			case <-time.After(time.Millisecond):
				assert.NoError(t, step(t.Context(), n+1))
			}
		}
	}()
	return func() int {
		close(done)
		return <-count
	}
}

// upTo returns 1 to n.
func upTo(n int) (all []int) {
	for i := range n {
		all = append(all, i+1)
	}
	return all
}

// values returns those of one topic, with 0 for each gap.
func values(got []pubsub.Message[int], topic string) (all []int) {
	for _, m := range got {
		if m.Gap || m.Topic == topic {
			all = append(all, m.Value)
		}
	}
	return all
}

// requireGapsThen wants one gap or more, and then exactly the values.
func requireGapsThen(t *testing.T, got []pubsub.Message[int], want ...int) {
	t.Helper()
	var all []int
	for _, m := range slices.CompactFunc(got, func(a, b pubsub.Message[int]) bool { return a.Gap && b.Gap }) {
		all = append(all, m.Value)
	}
	require.Equal(t, append([]int{0}, want...), all)
}
