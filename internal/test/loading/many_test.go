package loading

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

type rows = map[string]string

// all returns a loader that finds value under every key, and notes what it was asked.
func all(value string, asked *[]string) func(context.Context, []string) (rows, error) {
	return func(_ context.Context, keys []string) (rows, error) {
		*asked = append(*asked, keys...)
		found := rows{}
		for _, key := range keys {
			found[key] = value
		}
		return found, nil
	}
}

func TestOverlappingBatchesLoadEachKeyOnceAndNothingElse(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		c.slowLinks(time.Millisecond)
		c.set(0, "bystander", "kept")
		keys := numbered("k", 120)
		exists := func(key string) bool { return key[len(key)-1] != '7' }
		var mu sync.Mutex
		busy, loads := map[string]bool{}, map[string]int{}
		mark := func(keys []string, on bool) {
			mu.Lock()
			defer mu.Unlock()
			for _, key := range keys {
				assert.NotEqual(t, on, busy[key], "%s is in two loads", key)
				if busy[key] = on; on {
					loads[key]++
				}
			}
		}
		load := func(_ context.Context, asked []string) (rows, error) {
			mark(asked, true)
			defer mark(asked, false)
			time.Sleep(50 * time.Millisecond)
			found := rows{"bystander": "overwritten", "stranger": "added"}
			for _, key := range keys {
				if !slices.Contains(asked, key) {
					found[key] = "not asked for"
				} else if exists(key) {
					found[key] = "of " + key
				}
			}
			return found, nil
		}
		var callers atomic.Int32
		took := timed(func() {
			c.crowd(4, func(i int) {
				n := int(callers.Add(1)) - 1
				mine := slices.Clone(keys[n*5 : n*5+65])
				if n%2 == 1 {
					slices.Reverse(mine)
				}
				want := rows{}
				for _, key := range mine {
					if exists(key) {
						want[key] = "of " + key
					}
				}
				got, err := c.cache(i).GetOrLoadMany(t.Context(), mine, load)
				assert.NoError(t, err)
				assert.Equal(t, want, got)
			})
		})
		require.Less(t, took, 100*time.Millisecond, "the loads run side by side")
		for _, key := range keys {
			require.Equal(t, 1, loads[key], key)
		}
		c.everywhere("bystander", "kept")
		c.everywhere("stranger", missing)
	})
}

func TestBatchLoadsOnlyWhatIsMissingAndNotBeingLoaded(t *testing.T) {
	run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		var src source
		c.set(0, "present", "set")
		c.begin(t.Context(), 1, "busy", src.gives("single", nil, time.Second))
		var asked []string
		got, err := c.cache(0).GetOrLoadMany(t.Context(), []string{"cold", "present", "busy", "cold", ""}, all("batch", &asked))
		require.NoError(t, err)
		require.Equal(t, rows{"cold": "batch", "": "batch", "present": "set", "busy": "single"}, got)
		require.ElementsMatch(t, []string{"cold", ""}, asked)

		got, err = c.cache(0).GetOrLoadMany(t.Context(), nil, nil)
		require.NoError(t, err)
		require.Empty(t, got)
	})
}

func TestWriteDuringABatchVoidsOnlyItsKey(t *testing.T) {
	run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		_, err := c.cache(0).GetOrLoadMany(t.Context(), []string{"a", "b", "c"}, func(ctx context.Context, _ []string) (rows, error) {
			assert.NoError(t, c.cache(1).Set(ctx, "a", "new"))
			return rows{"a": "old", "b": "old", "c": "old"}, c.cache(1).Delete(ctx, "b")
		})
		require.NoError(t, err)
		c.everywhere("a", "new")
		c.everywhere("b", missing)
		c.everywhere("c", "old")
	})
}

func TestFailedBatchStoresNothing(t *testing.T) {
	run(t, 2, shoal.CacheConfig{NegativeTTL: time.Hour}, func(t *testing.T, c *cluster) {
		keys := []string{"a", "b"}
		_, err := c.cache(0).GetOrLoadMany(t.Context(), keys, func(context.Context, []string) (rows, error) {
			return rows{"a": "half"}, errSource
		})
		require.ErrorIs(t, err, errSource)
		var asked []string
		_, err = c.cache(1).GetOrLoadMany(t.Context(), keys, all("v", &asked))
		require.NoError(t, err)
		require.ElementsMatch(t, keys, asked)
	})
}

func TestBatchRemembersOmittedKeysAndReloadsStaleOnes(t *testing.T) {
	run(t, 2, shoal.CacheConfig{TTL: time.Second, StaleFor: time.Hour, NegativeTTL: time.Hour}, func(t *testing.T, c *cluster) {
		keys := []string{"a", "omitted"}
		_, err := c.cache(0).GetOrLoadMany(t.Context(), keys, func(context.Context, []string) (rows, error) {
			return rows{"a": "old"}, nil
		})
		require.NoError(t, err)
		time.Sleep(time.Second)
		var asked []string
		got, err := c.cache(1).GetOrLoadMany(t.Context(), keys, all("new", &asked))
		require.NoError(t, err)
		require.Equal(t, rows{"a": "old"}, got)
		synctest.Wait()
		require.Equal(t, []string{"a"}, asked)
		c.everywhere("a", "new")
	})
}
