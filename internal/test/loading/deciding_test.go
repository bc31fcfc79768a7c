package loading

import (
	"context"
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

// with adds options to what a loader returns.
func with(load loader, opts ...shoal.WriteOption) func(context.Context) (string, []shoal.WriteOption, error) {
	return func(ctx context.Context) (string, []shoal.WriteOption, error) {
		v, err := load(ctx)
		return v, opts, err
	}
}

func (c *cluster) loadWith(i int, key string, load loader, opts ...shoal.WriteOption) string {
	c.t.Helper()
	v, err := orMissing(c.cache(i).GetOrLoadWith(c.t.Context(), key, with(load, opts...)))
	assert.NoError(c.t, err)
	return v
}

func TestLoaderChoosesItsTTL(t *testing.T) {
	run(t, 3, shoal.CacheConfig{TTL: time.Hour}, func(t *testing.T, c *cluster) {
		var src source
		c.crowd(5, func(i int) {
			assert.Equal(t, "v", c.loadWith(i, "k", src.gives("v", nil, time.Second), shoal.WithTTL(time.Minute)))
		})
		assert.Equal(t, 1, src.calls())
		left, err := c.cache(0).TTL(t.Context(), "k")
		require.NoError(t, err)
		assert.Equal(t, time.Minute, left, "with no jitter")
	})
}

func TestPrivateResultGoesToItsCallerAloneAndNobodyQueues(t *testing.T) {
	const took = 20 * time.Second // two of them are over LoadTimeout
	for name, failure := range map[string]error{"value": nil, "absence": shoal.ErrNotFound, "error": errSource} {
		t.Run(name, func(t *testing.T) {
			run(t, 4, shoal.CacheConfig{NegativeTTL: time.Hour}, func(t *testing.T, c *cluster) {
				c.slowLinks(time.Millisecond)
				var src source
				var callers atomic.Int64
				all := timed(func() {
					c.crowd(5, func(i int) {
						me := strconv.Itoa(int(callers.Add(1)))
						var mine error
						if failure != nil {
							mine = fmt.Errorf("for %s: %w", me, failure)
						}
						v, err := c.cache(i).GetOrLoadWith(t.Context(), "k", with(src.gives(me, mine, took), shoal.NoStore()))
						switch name {
						case "value":
							assert.Equal(t, answer{me, nil}, answer{v, err})
						case "absence":
							assert.ErrorIs(t, err, shoal.ErrNotFound)
						default:
							assert.Same(t, mine, err)
						}
					})
				})
				assert.Equal(t, 20, src.calls())
				assert.Less(t, all, 2*took+100*time.Millisecond, "one wait, and then every loader at once")
				for _, i := range c.Live() {
					assert.Zero(t, c.stats(i).LoadsSaved)
					assert.Zero(t, c.stats(i).Entries)
				}
			})
		})
	}
}

func TestWaiterOfAPrivateLoadStoresItsOwnPublicResult(t *testing.T) {
	for waiter := range 2 {
		run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
			secret, release := held(t, "secret")
			go c.loadWith(0, "k", secret, shoal.NoStore())
			synctest.Wait()
			got := c.begin(t.Context(), waiter, "k", instant("public"))
			release()
			assert.Equal(t, answer{"public", nil}, <-got)
			c.everywhere("k", "public")
		})
	}
}

func TestPrivateResultIsNotSharedWhileTheOwnerIsOutOfReach(t *testing.T) {
	run(t, 1, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		c.Crash(0)
		lone := c.Join(func(cfg *shoal.Config) { cfg.Quorum = 2 })
		var src source
		var callers atomic.Int64
		c.crowd(5, func(int) {
			me := strconv.Itoa(int(callers.Add(1)))
			assert.Equal(t, me, c.loadWith(lone, "k", src.gives(me, nil, time.Second), shoal.NoStore()))
		})
		assert.Equal(t, 5, src.calls())
	})
}

func TestPrivateReloadEndsAValueAtItsTTL(t *testing.T) {
	run(t, 2, shoal.CacheConfig{TTL: time.Minute, StaleFor: time.Hour, Jitter: -1, Beta: 1e9}, func(t *testing.T, c *cluster) {
		var src source
		c.load(0, "k", src.gives("public", nil, time.Second))
		assert.Equal(t, "public", c.loadWith(1, "k", src.gives("secret", nil, 0), shoal.NoStore()))
		time.Sleep(time.Second)
		assert.Equal(t, 2, src.calls(), "it was reloaded early")
		c.everywhere("k", "public")

		time.Sleep(time.Minute)
		assert.Equal(t, "public", c.loadWith(1, "k", instant("secret"), shoal.NoStore()))
		time.Sleep(time.Second)
		assert.Equal(t, "mine", c.loadWith(0, "k", instant("mine"), shoal.NoStore()))
		c.everywhere("k", missing)
	})
}

func TestBatchLoaderChoosesForEachKey(t *testing.T) {
	run(t, 3, shoal.CacheConfig{TTL: time.Hour, Jitter: -1}, func(t *testing.T, c *cluster) {
		var callers, shared atomic.Int64
		c.crowd(3, func(i int) {
			me := strconv.Itoa(int(callers.Add(1)))
			want := map[string]string{"brief": "b", "plain": "p", "private": me}
			got, err := c.cache(i).GetOrLoadManyWith(t.Context(), []string{"brief", "plain", "private"},
				func(_ context.Context, keys []string) (map[string]string, map[string][]shoal.WriteOption, error) {
					for _, key := range keys {
						if key != "private" {
							shared.Add(1)
						}
					}
					time.Sleep(time.Second)
					return want, map[string][]shoal.WriteOption{"brief": {shoal.WithTTL(time.Minute)}, "private": {shoal.NoStore()}}, nil
				})
			assert.NoError(t, err)
			assert.Equal(t, want, got)
		})
		assert.EqualValues(t, 2, shared.Load())
		c.everywhere("private", missing)
		time.Sleep(time.Minute)
		c.everywhere("brief", missing)
		c.everywhere("plain", "p")
	})
}

func TestCallsRefuseNoStore(t *testing.T) {
	run(t, 1, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		ctx, cache, no := t.Context(), c.cache(0), shoal.NoStore()
		counts, err := shoal.NewCache[int64](c.Node(0), "~counts", shoal.CacheConfig{})
		require.NoError(t, err)
		set, err := shoal.NewFunc(c.Node(0), "set", func(tx *shoal.Tx, private bool) (bool, error) {
			return true, cache.In(tx).Set("k", "new", map[bool]shoal.WriteOption{true: no}[private])
		})
		require.NoError(t, err)
		c.set(0, "k", "old")
		for i, err := range []error{
			cache.Set(ctx, "k", "new", no),
			errorOf(cache.SetIfAbsent(ctx, "k", "new", no)),
			cache.SetMany(ctx, map[string]string{"k": "new"}, no),
			cache.Delete(ctx, "k", no),
			cache.DeleteMany(ctx, []string{"k"}, no),
			errorOf(cache.Update(ctx, "k", func(string, bool) (string, error) { return "new", nil }, no)),
			errorOf(shoal.Incr(ctx, counts, "k", 1, no)),
			errorOf(cache.GetOrLoad(ctx, "k", unwanted(t), no)),
			errorOf(cache.GetOrLoadMany(ctx, []string{"k"}, nil, no)),
			errorOf(set.Call(ctx, []string{"k"}, false, no)),
			errorOf(set.Call(ctx, []string{"k"}, true)),
		} {
			assert.ErrorContains(t, err, "return it from the loader of GetOrLoadWith", "call %d", i)
		}
		c.everywhere("k", "old")
	})
}

func errorOf[T any](_ T, err error) error { return err }
