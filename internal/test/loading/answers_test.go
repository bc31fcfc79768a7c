package loading

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func TestErrNotFoundHidesNoErrorJoinedToIt(t *testing.T) {
	run(t, 2, shoal.CacheConfig{NegativeTTL: time.Hour}, func(t *testing.T, c *cluster) {
		for i, mixed := range []error{
			errors.Join(shoal.ErrNotFound, errSource),
			fmt.Errorf("loading: %w", errors.Join(errSource, fmt.Errorf("b: %w", shoal.ErrNotFound))),
			fmt.Errorf("%w; %w", shoal.ErrNotFound, errSource),
		} {
			keys := numbered(fmt.Sprint("k", i), 3)
			_, err := c.cache(0).GetOrLoadMany(t.Context(), keys[:2], func(context.Context, []string) (map[string]string, error) {
				return map[string]string{keys[0]: "v"}, mixed
			})
			require.ErrorIs(t, err, errSource)
			require.NotErrorIs(t, err, shoal.ErrNotFound)
			_, err = c.cache(0).GetOrLoad(t.Context(), keys[2], new(source).gives("", mixed, 0))
			require.ErrorIs(t, err, errSource)
			for _, key := range keys {
				require.Equal(t, "real", c.load(1, key, instant("real")))
			}
		}
		require.EqualValues(t, 6, c.stats(0).LoadErrors)
	})
}

func TestErrNotFoundFromABatchKeepsTheValuesBesideIt(t *testing.T) {
	run(t, 2, shoal.CacheConfig{NegativeTTL: time.Hour}, func(t *testing.T, c *cluster) {
		for i, absent := range []error{
			shoal.ErrNotFound,
			errors.Join(fmt.Errorf("b: %w", shoal.ErrNotFound), shoal.ErrNotFound),
			fmt.Errorf("%w: %w", shoal.ErrNotFound, sql.ErrNoRows),
		} {
			keys := numbered(fmt.Sprint("k", i), 2)
			want := map[string]string{keys[0]: "v"}
			got, err := c.cache(0).GetOrLoadMany(t.Context(), keys, func(context.Context, []string) (map[string]string, error) { return want, absent })
			require.NoError(t, err)
			require.Equal(t, want, got)
			require.Equal(t, "v", c.load(1, keys[0], unwanted(t)))
			require.Equal(t, missing, c.load(1, keys[1], unwanted(t)))
		}
	})
}

func TestAValueThatTheCodecRefusesIsStillTheAnswer(t *testing.T) {
	type row struct{ Cells map[string]int } // the codec takes no struct inside an any
	type opaque struct{ cells map[string]int }
	var log rig.Logbook
	run(t, 1, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		cache := rig.Cache[any](c.Cluster, "any", shoal.CacheConfig{})(0)
		var loads atomic.Uint64
		crowd := func(value func(map[string]int) any, cells func(any) map[string]int) {
			c.crowd(5, func(int) {
				v, err := cache.GetOrLoad(t.Context(), "k", func(context.Context) (any, error) {
					loads.Add(1)
					time.Sleep(time.Second)
					return value(map[string]int{"n": 1}), nil
				})
				if assert.NoError(t, err) {
					cells(v)["n"]++
					assert.Equal(t, 2, cells(v)["n"], "each caller has a value of its own")
				}
			})
		}
		crowd(func(m map[string]int) any { return row{m} }, func(v any) map[string]int { return v.(row).Cells })
		require.EqualValues(t, 1, loads.Load())
		crowd(func(m map[string]int) any { return opaque{m} }, func(v any) map[string]int { return v.(opaque).cells })
		require.EqualValues(t, 6, loads.Load(), "what cannot be copied is loaded by each")

		want := map[string]any{"good": 1, "bad": row{}}
		got, err := cache.GetOrLoadMany(t.Context(), []string{"good", "bad"}, func(context.Context, []string) (map[string]any, error) { return want, nil })
		require.NoError(t, err)
		require.Equal(t, want, got)
		s := c.stats(0)
		require.Equal(t, [3]uint64{7, 7, 1}, [3]uint64{s.Rejected, s.LoadErrors, uint64(s.Entries)})
		require.Equal(t, 1, strings.Count(log.String(), "\n"), log.String())
		require.Contains(t, log.String(), "could not be stored")
	}, func(cfg *shoal.Config) { cfg.Logger = log.Warnings() })
}

func TestANegativeExpireActsAsDeleteOnWhatIsHidden(t *testing.T) {
	run(t, 3, shoal.CacheConfig{TTL: time.Minute, StaleFor: time.Hour, NegativeTTL: time.Hour}, func(t *testing.T, c *cluster) {
		for _, i := range c.Live() {
			expire := func(key string) {
				require.ErrorIs(t, c.cache(i).Expire(t.Context(), key, -1), shoal.ErrNotFound)
			}
			stale, absent, loading := c.KeyOn(0, fmt.Sprint("s", i)), c.KeyOn(0, fmt.Sprint("a", i)), c.KeyOn(0, fmt.Sprint("l", i))
			c.set(0, stale, "old")
			time.Sleep(2 * time.Minute)
			expire(stale)
			require.Equal(t, "new", c.load(1, stale, instant("new")))

			require.Equal(t, missing, c.load(1, absent, new(source).gives("", shoal.ErrNotFound, 0)))
			expire(absent)
			require.Equal(t, "new", c.load(1, absent, instant("new")))

			old, release := held(t, "old")
			got := c.begin(t.Context(), 1, loading, old)
			expire(loading)
			release()
			<-got
			synctest.Wait()
			c.everywhere(loading, missing)

			before := c.stats(i)
			require.NoError(t, c.cache(i).Expire(t.Context(), stale, -1))
			require.Equal(t, [2]uint64{before.Writes, before.Deletes + 1}, [2]uint64{c.stats(i).Writes, c.stats(i).Deletes})
		}
	})
}
