package atomic_test

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func TestFunctionCommitsAllOrNothingFromAnyNode(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		for i := range 3 {
			ctx, keys := t.Context(), c.pairOn(0, fmt.Sprint(i, "-"))
			_, err := c.move(i).Call(ctx, keys, 1)
			require.ErrorIs(t, err, shoal.ErrNotFound)
			require.NoError(t, c.numbers(i).Set(ctx, keys[0], 10))
			_, err = c.move(i).Call(ctx, keys, 11)
			require.ErrorIs(t, err, errShort)
			_, err = c.numbers(i).Get(ctx, keys[1])
			require.ErrorIs(t, err, shoal.ErrNotFound)
			_, err = c.notes(i).Get(ctx, keys[1])
			require.ErrorIs(t, err, shoal.ErrNotFound)

			got, err := c.move(i).Call(ctx, keys, 4)
			require.NoError(t, err)
			note, err := c.notes(i).Get(ctx, keys[1])
			require.NoError(t, err)
			assert.Equal(t, []any{int64(4), int64(6), int64(4), "credited"}, []any{got, c.number(i, keys[0]), c.number(i, keys[1]), note})
		}
	})
}

func TestFunctionRunsOnTheOwnerAndSeesItsOwnWrites(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		funcs := everywhere(c, "scribble", func(i int, tx *shoal.Tx, _ struct{}) (int, error) {
			notes := c.notes(i).In(tx)
			for _, key := range tx.Keys() {
				assert.NoError(t, notes.Set(key, "first"))
			}
			for n, key := range tx.Keys() {
				assert.NoError(t, notes.Delete(key))
				_, err := notes.Get(key)
				assert.ErrorIs(t, err, shoal.ErrNotFound)
				if n%2 == 0 {
					assert.NoError(t, notes.Set(key, key))
					got, _ := notes.Get(key)
					assert.Equal(t, key, got)
				}
			}
			return i, nil
		})
		tag := c.KeyOn(1, "k")
		keys, want := []string{}, map[string]string{}
		for n := range 30 {
			if keys = append(keys, fmt.Sprintf("{%s}%d", tag, n)); n%2 == 0 {
				want[keys[n]] = keys[n]
			}
		}
		ranOn, err := funcs[0].Call(t.Context(), append(keys, keys[0]), struct{}{})
		require.NoError(t, err)
		assert.Equal(t, 1, ranOn)
		got, err := c.notes(0).GetMany(t.Context(), keys)
		require.NoError(t, err)
		assert.Equal(t, want, got)
	})
}

func TestFunctionIsKeptToItsSlot(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		_, err := c.move(0).Call(t.Context(), []string{"a", "b"}, 1)
		require.ErrorIs(t, err, shoal.ErrCrossSlot)
		assert.ErrorContains(t, err, "{tag}")
		_, err = c.move(0).Call(t.Context(), nil, 1)
		assert.ErrorContains(t, err, "at least one key")
		_, err = c.move(0).Call(t.Context(), []string{strings.Repeat("k", 1<<16)}, 1)
		assert.ErrorIs(t, err, shoal.ErrTooLarge)

		stray := everywhere(c, "stray", func(i int, tx *shoal.Tx, key string) (bool, error) {
			return true, c.notes(i).In(tx).Set(key, "stray")
		})
		keys := c.pairOn(0, "k")
		for _, f := range stray {
			_, err = f.Call(t.Context(), keys[:1], "{elsewhere}")
			assert.ErrorIs(t, err, shoal.ErrCrossSlot)
		}
	})
}

func TestCallOptionsAreTheDefaultsOfItsWrites(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		ctx, keys := t.Context(), c.pairOn(0, "k")
		require.NoError(t, c.numbers(1).Set(ctx, keys[0], 10, shoal.WithTTL(time.Hour)))
		_, err := c.move(1).Call(ctx, keys, 1, shoal.WithTTL(time.Minute), shoal.KeepTTL())
		require.NoError(t, err)
		for n, want := range []time.Duration{time.Hour, time.Minute} {
			ttl, err := c.numbers(0).TTL(ctx, keys[n])
			require.NoError(t, err)
			assert.InDelta(t, want, ttl, float64(10*latency))
		}
	})
}

func TestFunctionThatDoesNotFitChangesNothing(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		small := rig.Cache[string](c.Cluster, "small", shoal.CacheConfig{MaxEntries: 3, Policy: evict.NoEviction})
		small(0)
		fill := everywhere(c, "fill", func(i int, tx *shoal.Tx, v string) (_ bool, err error) {
			for _, key := range tx.Keys() {
				err = errors.Join(err, c.notes(i).In(tx).Set(key, v), small(i).In(tx).Set(key, v))
			}
			return true, err
		})
		small(1)
		ctx := t.Context()
		_, err := fill[1].Call(ctx, []string{"{k}1", "{k}2"}, "old")
		require.NoError(t, err)
		_, err = fill[1].Call(ctx, []string{"{k}1", "{k}3", "{k}4"}, "new")
		require.ErrorIs(t, err, shoal.ErrFull)
		all := []string{"{k}1", "{k}2", "{k}3", "{k}4"}
		_, err = fill[1].Call(ctx, all, "new")
		require.ErrorIs(t, err, shoal.ErrTooLarge)
		for _, cache := range []*shoal.Cache[string]{small(0), c.notes(0)} {
			got, err := cache.GetMany(ctx, all)
			require.NoError(t, err)
			assert.Equal(t, map[string]string{"{k}1": "old", "{k}2": "old"}, got)
		}
	})
}

// stamp writes one number to all of a call's keys.
func stamp(c *cluster) []*shoal.Func[int64, bool] {
	caches := make([]*shoal.Cache[int64], c.Len())
	for i := range caches {
		caches[i] = c.numbers(i)
	}
	return everywhere(c, "stamp", func(i int, tx *shoal.Tx, n int64) (_ bool, err error) {
		for _, key := range tx.Keys() {
			err = errors.Join(err, caches[i].In(tx).Set(key, n))
		}
		return true, err
	})
}

// sawNoHalf reads two keys in both orders, and checks that the later read is
// never behind the earlier.
func sawNoHalf(t *testing.T, cache *shoal.Cache[int64], a, b string) bool {
	var last int64
	for _, key := range []string{a, b, a} {
		n, err := cache.Get(t.Context(), key)
		if !assert.NoError(t, err) || !assert.GreaterOrEqual(t, n, last, "half of a commit was seen") {
			return false
		}
		last = n
	}
	return true
}

func TestReadersOnTheOwnerNeverSeeHalfACommit(t *testing.T) {
	run(t, 1, func(t *testing.T, c *cluster) {
		f, keys := stamp(c)[0], make([]string, 200)
		for n := range keys {
			keys[n] = "{k}" + strconv.Itoa(n)
		}
		var done atomic.Bool
		var readers sync.WaitGroup
		for n := range int64(300) {
			_, err := f.Call(t.Context(), keys, n)
			assert.NoError(t, err)
			if n == 0 {
				readers.Go(func() {
					for cache, ok := c.numbers(0), true; ok && !done.Load(); {
						ok = sawNoHalf(t, cache, keys[0], keys[len(keys)-1])
					}
				})
			}
		}
		done.Store(true)
		readers.Wait()
	})
}

func TestNearCopiesNeverShowHalfACommit(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		f, keys := stamp(c)[1], c.pairOn(0, "k")
		_, err := f.Call(t.Context(), keys, 0)
		require.NoError(t, err)
		var done atomic.Bool
		var readers sync.WaitGroup
		for i := range 3 {
			readers.Go(func() {
				for cache := c.numbers(i); !done.Load() && sawNoHalf(t, cache, keys[0], keys[1]); {
					pass(latency / 2)
				}
			})
		}
		for n := int64(1); n <= 10; n++ {
			pass(100 * time.Millisecond)
			_, err := f.Call(t.Context(), keys, n)
			assert.NoError(t, err)
			assert.Equal(t, n, c.number(2, keys[1]))
		}
		done.Store(true)
		readers.Wait()
	})
}

func TestACrashKeepsAllOfACallOrNone(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		const total = 1_000_000
		ctx, keys := t.Context(), c.pairOn(0, "k")
		require.NoError(t, c.numbers(1).Set(ctx, keys[0], total, shoal.WaitReplicas(1)))
		var confirmed, unknown atomic.Int64
		var callers sync.WaitGroup
		for n := range 8 {
			callers.Go(func() {
				for range 30 {
					_, err := c.move(1+n%2).Call(ctx, keys, 1, shoal.WaitReplicas(1))
					if err == nil {
						confirmed.Add(1)
					} else if assert.ErrorIs(t, err, shoal.ErrUnknownOutcome) {
						unknown.Add(1)
					}
				}
			})
		}
		rig.Until(t, "some calls are done", func() bool { return confirmed.Load() > 20 })
		c.Crash(0)
		callers.Wait()
		moved := c.number(1, keys[1])
		assert.EqualValues(t, total, c.number(1, keys[0])+moved)
		assert.GreaterOrEqual(t, moved, confirmed.Load())
		assert.LessOrEqual(t, moved, confirmed.Load()+unknown.Load())
	})
}

func TestOwnerWithoutTheFunctionSaysSoUntilItIsDeclared(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		var runs atomic.Int64
		where := func(i int, _ *shoal.Tx, _ bool) (int, error) { runs.Add(1); return i, nil }
		funcs := everywhere(c, "where", where)
		late := c.Join()
		c.Settle()
		keys := []string{c.KeyOn(late, "k")}
		_, err := funcs[0].Call(t.Context(), keys, true)
		require.ErrorIs(t, err, shoal.ErrUnknownFunc)
		assert.Zero(t, runs.Load())

		_, err = shoal.NewFunc(c.Node(late), "where", func(tx *shoal.Tx, arg bool) (int, error) { return where(late, tx, arg) })
		require.NoError(t, err)
		ranOn, err := funcs[0].Call(t.Context(), keys, true)
		require.NoError(t, err)
		assert.Equal(t, late, ranOn)
	})
}

func TestBadDeclarationsAreRefused(t *testing.T) {
	run(t, 1, func(t *testing.T, c *cluster) {
		fn := func(*shoal.Tx, int) (int, error) { return 0, nil }
		_, err := shoal.NewFunc(c.Node(0), "move", fn)
		assert.ErrorContains(t, err, "already declared")
		_, err = shoal.NewFunc(c.Node(0), "", fn)
		assert.ErrorContains(t, err, "name")
		_, err = shoal.NewFunc(c.Node(0), "f", fn, nil)
		assert.ErrorContains(t, err, "nil")
		_, err = shoal.NewFunc[int, int](c.Node(0), "f", nil)
		assert.ErrorContains(t, err, "nil")
		_, err = shoal.NewFunc(c.Node(0), "f", func(*shoal.Tx, chan int) (int, error) { return 0, nil })
		assert.ErrorContains(t, err, "chan int")
	})
}
