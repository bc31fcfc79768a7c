package loading

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/stampede"
)

func TestJitterCutsOnlyTheCachesTTL(t *testing.T) {
	const ttl = 100 * time.Second
	for name, tc := range map[string]struct {
		jitter   float64
		opts     []shoal.WriteOption
		shortest time.Duration
	}{
		"default": {shortest: 90 * time.Second},
		"half":    {jitter: 0.5, shortest: 50 * time.Second},
		"off":     {jitter: -1, shortest: ttl},
		"WithTTL": {opts: []shoal.WriteOption{shoal.WithTTL(ttl)}, shortest: ttl},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, 1, shoal.CacheConfig{TTL: ttl, Jitter: tc.jitter}, func(t *testing.T, c *cluster) {
				var lives []time.Duration
				for _, key := range numbered("k", 200) {
					c.load(0, key, instant("v"), tc.opts...)
					left, err := c.cache(0).TTL(t.Context(), key)
					require.NoError(t, err)
					lives = append(lives, left)
				}
				require.GreaterOrEqual(t, slices.Min(lives), tc.shortest)
				require.LessOrEqual(t, slices.Max(lives), ttl)
				require.GreaterOrEqual(t, slices.Max(lives)-slices.Min(lives), (ttl-tc.shortest)*3/4)
			})
		})
	}
}

// readFor reads one key from every node for a while, and counts the reads that waited.
func readFor(c *cluster, d time.Duration, load loader) int32 {
	var waits atomic.Int32
	end := time.Now().Add(d)
	c.crowd(1, func(i int) {
		for time.Now().Before(end) {
			if timed(func() { c.load(i, "k", load) }) > 0 {
				waits.Add(1)
			}
			time.Sleep(2 * time.Millisecond)
		}
	})
	time.Sleep(time.Second) // for a reload still under way
	return waits.Load()
}

func TestHotKeyIsRefreshedBeforeItExpires(t *testing.T) {
	run(t, 3, shoal.CacheConfig{TTL: time.Second}, func(t *testing.T, c *cluster) {
		var src source
		load := src.gives("v", nil, 50*time.Millisecond)
		c.load(0, "k", load)
		require.Zero(t, readFor(c, 4*time.Second, load))
		require.InDelta(t, 7, src.calls(), 3)
		require.EqualValues(t, src.calls()-1, c.stats(0).EarlyRefreshes+c.stats(1).EarlyRefreshes+c.stats(2).EarlyRefreshes)
	})
}

func TestNegativeBetaLetsAHotKeyExpire(t *testing.T) {
	run(t, 3, shoal.CacheConfig{TTL: time.Second, Beta: -1}, func(t *testing.T, c *cluster) {
		var src source
		load := src.gives("v", nil, 50*time.Millisecond)
		c.load(0, "k", load)
		require.EqualValues(t, 3, readFor(c, 1500*time.Millisecond, load))
		require.Equal(t, 2, src.calls())
	})
}

func TestStaleValueIsServedAtOnceWhileOneReloadRuns(t *testing.T) {
	run(t, 3, shoal.CacheConfig{TTL: time.Second, StaleFor: time.Minute}, func(t *testing.T, c *cluster) {
		c.load(0, "k", instant("old"))
		time.Sleep(time.Second)
		c.everywhere("k", missing) // Get never sees it
		var src source
		require.Zero(t, timed(func() {
			c.crowd(20, func(i int) { assert.Equal(t, "old", c.load(i, "k", src.gives("new", nil, 100*time.Millisecond))) })
		}))
		time.Sleep(101 * time.Millisecond)
		c.everywhere("k", "new")
		require.Equal(t, 1, src.calls())
		require.EqualValues(t, 20, c.stats(1).Stale)
	})
}

func TestReloadThatFindsNoRecordRemovesTheStaleValue(t *testing.T) {
	run(t, 2, shoal.CacheConfig{TTL: time.Second, StaleFor: time.Minute}, func(t *testing.T, c *cluster) {
		var src source
		gone := src.gives("", shoal.ErrNotFound, 0)
		c.load(0, "k", instant("old"))
		time.Sleep(time.Second)
		require.Equal(t, "old", c.load(0, "k", gone))
		synctest.Wait()
		require.Equal(t, missing, c.load(1, "k", gone))
	})
}

func TestStaleValueOutlastsAHungThenFailingSourceOnlyForStaleFor(t *testing.T) {
	cfg := shoal.CacheConfig{TTL: time.Second, StaleFor: 3 * time.Second, LoadTimeout: time.Second, Jitter: -1}
	run(t, 3, cfg, func(t *testing.T, c *cluster) {
		hang, _ := held(t, "late")
		start := time.Now()
		var loads, reads, timeouts, failures atomic.Int32
		load := func(ctx context.Context) (string, error) {
			loads.Add(1)
			switch age := time.Since(start); {
			case age < 5*time.Second:
				return hang(ctx)
			case age < 9*time.Second:
				return "", errSource
			}
			return "new", nil
		}
		c.load(0, "k", instant("old"))
		c.crowd(3, func(i int) {
			for ; ; time.Sleep(10 * time.Millisecond) {
				age := time.Since(start)
				v, err := c.cache(i).GetOrLoad(t.Context(), "k", load)
				reads.Add(1)
				assert.LessOrEqual(t, time.Since(start)-age, cfg.LoadTimeout)
				assert.Equal(t, age < cfg.TTL+cfg.StaleFor, v == "old", "%q, %v at %v", v, err, age)
				switch {
				case v == "new" || !assert.Less(t, age, 12*time.Second):
					return
				case err == errSource: //nolint:errorlint // it must arrive unwrapped
					failures.Add(1)
				case err != nil && assert.ErrorIs(t, err, context.DeadlineExceeded):
					timeouts.Add(1)
				}
			}
		})
		c.everywhere("k", "new")
		require.Positive(t, timeouts.Load())
		require.Positive(t, failures.Load())
		require.Greater(t, reads.Load(), int32(3000))
		require.LessOrEqual(t, loads.Load(), int32(15))
	})
}

func TestAbsentRecordIsRememberedForNegativeTTL(t *testing.T) {
	run(t, 3, shoal.CacheConfig{NegativeTTL: time.Second, StaleFor: time.Minute}, func(t *testing.T, c *cluster) {
		var src source
		ask := func(i int) {
			assert.Equal(t, missing, c.load(i, "k", src.gives("", shoal.ErrNotFound, time.Millisecond)))
		}
		c.crowd(10, ask)
		time.Sleep(990 * time.Millisecond)
		c.crowd(10, ask)
		require.Equal(t, 1, src.calls())
		c.everywhere("k", missing)
		for key, err := range c.cache(0).Keys(t.Context(), "") {
			t.Errorf("Keys yields %q, %v", key, err)
		}
		time.Sleep(10 * time.Millisecond)
		require.Equal(t, "v", c.load(1, "k", instant("v")))
	})
}

func TestWriteEndsARememberedMissOnEveryNode(t *testing.T) {
	run(t, 3, shoal.CacheConfig{NegativeTTL: time.Hour}, func(t *testing.T, c *cluster) {
		var src source
		for _, w := range everyWrite() {
			c.crowd(1, func(i int) {
				for range 5 {
					c.load(i, w.name, src.gives("", shoal.ErrNotFound, 0))
				}
			})
			require.NoError(t, w.do(t.Context(), c.cache(0), w.name))
			c.crowd(1, func(i int) { assert.Equal(t, "new", c.load(i, w.name, instant("new")), w.name) })
		}
		require.Equal(t, len(everyWrite()), src.calls())
	})
}

func TestAbsentRecordIsSharedButNotRememberedByDefault(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		var src source
		c.crowd(10, func(i int) {
			assert.Equal(t, missing, c.load(i, "k", src.gives("", shoal.ErrNotFound, time.Millisecond)))
		})
		require.Equal(t, 1, src.calls())
		require.Equal(t, "v", c.load(1, "k", instant("v")))
	})
}

func TestMayExistKeepsUnknownKeysFromTheSource(t *testing.T) {
	known, err := stampede.NewBloom(100, 0.01)
	require.NoError(t, err)
	run(t, 2, shoal.CacheConfig{MayExist: known.MayContain}, func(t *testing.T, c *cluster) {
		c.set(0, "stored", "v")
		require.Equal(t, "v", c.load(1, "stored", unwanted(t)), "the filter is asked only on a miss")
		found, err := c.cache(0).GetOrLoadMany(rig.Context(t), []string{"a", "b"}, nil)
		require.NoError(t, err)
		require.Empty(t, found)

		for _, key := range numbered("real", 100) {
			known.Add(key)
			require.Equal(t, "v", c.load(0, key, instant("v")))
		}
		var src source
		for _, key := range numbered("bogus", 1000) {
			require.Equal(t, missing, c.load(1, key, src.gives("", shoal.ErrNotFound, 0)))
		}
		require.Less(t, src.calls(), 50)
	})
}
