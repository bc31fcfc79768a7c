package atomic_test

import (
	"context"
	"encoding/json"
	"math"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// counter adds one to a key.
type counter func(ctx context.Context, c *shoal.Cache[int64], key string, opts ...shoal.WriteOption) (int64, error)

func incr(ctx context.Context, c *shoal.Cache[int64], key string, opts ...shoal.WriteOption) (int64, error) {
	return shoal.Incr(ctx, c, key, 1, opts...)
}

func update(ctx context.Context, c *shoal.Cache[int64], key string, opts ...shoal.WriteOption) (int64, error) {
	return c.Update(ctx, key, addOne, opts...)
}

func forEachCounter(t *testing.T, nodes int, test func(t *testing.T, c *cluster, count counter)) {
	for name, count := range map[string]counter{"Incr": incr, "Update": update} {
		t.Run(name, func(t *testing.T) { run(t, nodes, func(t *testing.T, c *cluster) { test(t, c, count) }) })
	}
}

func TestCountIsExactWhileNodesJoinAndLeave(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		keys := c.pairOn(0, "k")
		require.NoError(t, c.numbers(0).Set(t.Context(), keys[0], math.MaxInt64))
		var total atomic.Int64
		var results sync.Map
		// crowd has twelve callers on node i count, in three ways, until it is stopped.
		crowd := func(i int) (stop func()) {
			var done atomic.Bool
			var callers sync.WaitGroup
			for way := range 12 {
				callers.Go(func() {
					for ok := true; ok; ok = !done.Load() {
						var n int64
						var err error
						if way%3 == 2 {
							n, err = c.move(i).Call(t.Context(), keys, 1)
						} else {
							n, err = []counter{incr, update}[way%3](t.Context(), c.numbers(i), keys[1])
						}
						if !assert.NoError(t, err, "node %d, way %d", i, way%3) {
							return
						}
						_, twice := results.LoadOrStore(n, true)
						assert.False(t, twice, "two calls counted %d", n)
						total.Add(1)
						pass(10 * latency)
					}
				})
			}
			return func() { done.Store(true); callers.Wait() }
		}
		stops := map[string]func(){}
		numbers := map[string]int{}
		start := func(i int) { stops[c.Node(i).Name()], numbers[c.Node(i).Name()] = crowd(i), i }
		for i := range 3 {
			start(i)
		}
		for range 3 {
			start(c.Join())
			c.Settle()
			owner := c.Nodes()[0].Locate(keys[1]).Owner
			stops[owner]()
			delete(stops, owner)
			c.Leave(numbers[owner])
		}
		for _, stop := range stops {
			stop()
		}
		assert.Equal(t, total.Load(), c.number(c.Live()[0], keys[1]))
	})
}

func TestDistantUpdateIsNotStarvedByCallersOnTheOwner(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		key := c.KeyOn(0, "k")
		c.Net.Delay(c.Host(1), c.Host(0), 20*time.Millisecond)
		var done atomic.Bool
		var near int64
		var caller sync.WaitGroup
		caller.Go(func() {
			for ; !done.Load(); near++ {
				_, err := update(t.Context(), c.numbers(0), key)
				assert.NoError(t, err)
				pass(time.Millisecond)
			}
		})
		for _, think := range []time.Duration{0, 300 * time.Millisecond} {
			_, err := c.numbers(1).Update(t.Context(), key, func(n int64, _ bool) (int64, error) { pass(think); return n + 1, nil })
			assert.NoError(t, err)
		}
		done.Store(true)
		caller.Wait()
		assert.Equal(t, near+2, c.number(1, key))
	})
}

func TestUpdateThatFailsOrPanicsWritesNothingAndFreesItsKey(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		ctx, key := t.Context(), c.KeyOn(0, "k")
		for _, fail := range []func() error{func() error { return errShort }, func() error { panic(errShort) }} {
			conflicts := 1
			err := func() (err error) {
				defer func() {
					if v := recover(); v != nil {
						err = v.(error)
					}
				}()
				_, err = c.numbers(1).Update(ctx, key, func(int64, bool) (int64, error) {
					if conflicts--; conflicts < 0 {
						return 99, fail()
					}
					return 99, c.numbers(0).Set(ctx, key, 5)
				})
				return err
			}()
			require.ErrorIs(t, err, errShort)
			n, err := update(ctx, c.numbers(1), key)
			require.NoError(t, err)
			assert.EqualValues(t, 6, n)
		}
	})
}

type jsonCodec struct{}

func (jsonCodec) Marshal(v any) ([]byte, error)      { return json.Marshal(v) }
func (jsonCodec) Unmarshal(data []byte, v any) error { return json.Unmarshal(data, v) }

func TestIncrRefusesToOverflow(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		asJSON := rig.Cache[int64](c.Cluster, "json", shoal.CacheConfig{Codec: jsonCodec{}})
		ctx, key := t.Context(), c.KeyOn(0, "k")
		for _, cache := range []*shoal.Cache[int64]{c.numbers(0), c.numbers(1), asJSON(0), asJSON(1)} {
			for limit, step := range map[int64]int64{math.MaxInt64: 1, math.MinInt64: -1} {
				require.NoError(t, cache.Set(ctx, key, limit-step))
				n, err := shoal.Incr(ctx, cache, key, step)
				require.NoError(t, err)
				assert.Equal(t, limit, n)
				_, err = shoal.Incr(ctx, cache, key, step)
				assert.ErrorContains(t, err, "overflow")
				n, err = cache.Get(ctx, key)
				require.NoError(t, err)
				assert.Equal(t, limit, n)
			}
		}
	})
}

func TestCountingStartsFromZeroOverARememberedMissOrAStaleValue(t *testing.T) {
	forEachCounter(t, 2, func(t *testing.T, c *cluster, count counter) {
		loaded := rig.Cache[int64](c.Cluster, "loaded", shoal.CacheConfig{TTL: time.Second, StaleFor: time.Hour, NegativeTTL: time.Hour})
		ctx, keys := t.Context(), c.pairOn(0, "k")
		_, err := loaded(0).GetOrLoad(ctx, keys[0], func(context.Context) (int64, error) { return 0, shoal.ErrNotFound })
		require.ErrorIs(t, err, shoal.ErrNotFound)
		require.NoError(t, loaded(0).Set(ctx, keys[1], 40))
		pass(2 * time.Second)
		for _, key := range keys {
			n, err := count(ctx, loaded(1), key)
			require.NoError(t, err)
			assert.EqualValues(t, 1, n)
			ttl, err := loaded(0).TTL(ctx, key)
			require.NoError(t, err)
			assert.InDelta(t, time.Second, ttl, float64(10*latency))
		}
	})
}

func TestCountingKeepsTheDeadlineThroughAFailoverAndAnExpiry(t *testing.T) {
	const window = 10 * time.Second
	forEachCounter(t, 3, func(t *testing.T, c *cluster, count counter) {
		timed := rig.Cache[int64](c.Cluster, "timed", shoal.CacheConfig{TTL: window})
		timed(0)
		timed(2)
		ctx, key := t.Context(), c.KeyOn(0, "k")
		expect := func(want int64, deadline time.Time) {
			t.Helper()
			for cache, opts := range map[*shoal.Cache[int64]][]shoal.WriteOption{
				timed(1): nil, c.numbers(1): {shoal.WithTTL(window), shoal.KeepTTL()},
			} {
				n, err := count(ctx, cache, key, opts...)
				require.NoError(t, err)
				assert.Equal(t, want, n)
				ttl, err := cache.TTL(ctx, key)
				require.NoError(t, err)
				assert.WithinDuration(t, deadline, time.Now().Add(ttl), 50*time.Millisecond)
			}
			pass(time.Second)
		}
		deadline := time.Now().Add(window)
		expect(1, deadline)
		expect(2, deadline)
		c.Crash(0)
		c.Settle()
		expect(3, deadline)
		pass(time.Until(deadline) + 50*time.Millisecond)
		expect(1, time.Now().Add(window))

		_, err := count(ctx, timed(1), key, shoal.WithTTL(time.Hour))
		require.NoError(t, err)
		ttl, err := timed(1).TTL(ctx, key)
		require.NoError(t, err)
		assert.InDelta(t, time.Hour, ttl, float64(10*latency), "WithTTL alone sets a new deadline")
	})
}
