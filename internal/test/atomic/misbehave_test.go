package atomic_test

import (
	"context"
	"errors"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func oneShard(cfg *shoal.Config) { cfg.Shards = 1 }

// servesOn checks that the shard still runs functions on keys, and that the
// number 5 under the first of them was left alone.
func (c *cluster) servesOn(keys []string) {
	c.t.Helper()
	_, err := c.move(1).Call(c.t.Context(), keys, 0)
	require.NoError(c.t, err)
	assert.EqualValues(c.t, 5, c.number(1, keys[0]))
}

func TestFunctionThatFailsChangesNothing(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		funcs := everywhere(c, "faulty", func(i int, tx *shoal.Tx, how string) (bool, error) {
			assert.NoError(t, c.numbers(i).In(tx).Set(tx.Keys()[0], 99))
			switch how {
			case "panicked":
				panic("on purpose")
			case "Goexit":
				runtime.Goexit()
			}
			return true, errors.New(how)
		})
		keys := c.pairOn(0, "k")
		require.NoError(t, c.numbers(0).Set(t.Context(), keys[0], 5))
		for _, how := range []string{"refused", "panicked", "Goexit"} {
			for _, f := range funcs {
				ok, err := f.Call(t.Context(), keys, how)
				assert.ErrorContains(t, err, how)
				assert.False(t, ok)
				c.servesOn(keys)
			}
		}
		assert.Regexp(t, `panicked.*function=faulty.*on purpose`, c.log.String())
	}, oneShard)
}

func TestFunctionThatCallsBackCannotWedgeItsShard(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		keys := c.pairOn(0, "k")
		require.NoError(t, c.numbers(0).Set(t.Context(), keys[0], 5))
		funcs := everywhere(c, "reenter", func(i int, tx *shoal.Tx, how string) (_ bool, err error) {
			assert.NoError(t, c.numbers(i).In(tx).Set(keys[0], 99))
			switch ctx := t.Context(); how {
			case "Set":
				err = c.numbers(i).Set(ctx, keys[1], 1)
			case "Update":
				_, err = c.numbers(i).Update(ctx, keys[1], addOne)
			case "Call":
				_, err = c.move(i).Call(ctx, keys, 0)
			}
			return true, err
		})
		for _, how := range []string{"Set", "Update", "Call"} {
			for _, f := range funcs {
				began := time.Now()
				_, err := f.Call(t.Context(), keys, how)
				assert.ErrorContains(t, err, "through its Tx", how)
				assert.LessOrEqual(t, time.Since(began), timeout, how)
				c.servesOn(keys)
			}
		}
	}, oneShard)
}

func TestStuckFunctionIsLeftBehindWithinTimeout(t *testing.T) {
	run(t, 2, func(t *testing.T, c *cluster) {
		keys, others := c.pairOn(0, "k"), c.pairOn(0, "other")
		require.NoError(t, c.numbers(0).SetMany(t.Context(), map[string]int64{keys[0]: 5, others[0]: 5}))
		unstick, late, ended := make(chan struct{}), make(chan error), make(chan error)
		funcs := everywhere(c, "stuck", func(i int, tx *shoal.Tx, _ bool) (bool, error) {
			assert.NoError(t, c.numbers(i).In(tx).Set(keys[0], 98))
			<-unstick
			late <- c.numbers(i).In(tx).Set(keys[0], 99)
			return true, nil
		})
		began := time.Now()
		go func() {
			_, err := funcs[1].Call(rig.Context(t), keys, true) // a caller with minutes to spare
			ended <- err
		}()
		pass(10 * time.Millisecond)
		c.servesOn(others)
		assert.Less(t, time.Since(began), time.Second)

		err := <-ended
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.ErrorIs(t, err, shoal.ErrUnavailable)
		assert.LessOrEqual(t, time.Since(began), timeout+10*latency)
		c.servesOn(keys)
		close(unstick)
		assert.Error(t, <-late)
		c.servesOn(keys)
		assert.Regexp(t, `slow function.*function=stuck`, c.log.String())
	}, oneShard)
}

func TestSlowFunctionIsLoggedByNameAndStillCommits(t *testing.T) {
	run(t, 1, func(t *testing.T, c *cluster) {
		f := everywhere(c, "dawdle", func(i int, tx *shoal.Tx, d time.Duration) (bool, error) {
			began := tx.Now()
			pass(d)
			assert.Equal(t, began, tx.Now())
			return true, c.numbers(i).In(tx).Set("k", int64(d))
		})[0]
		for _, d := range []time.Duration{time.Millisecond, 100 * time.Millisecond, time.Second} {
			_, err := f.Call(t.Context(), []string{"k"}, d)
			require.NoError(t, err)
			assert.EqualValues(t, d, c.number(0, "k"))
			if d == time.Millisecond {
				assert.NotContains(t, c.log.String(), "dawdle")
			} else {
				assert.Contains(t, c.log.String(), "function=dawdle")
			}
		}
	})
}

func TestTxIsUselessOnceItsFunctionHasReturned(t *testing.T) {
	run(t, 1, func(t *testing.T, c *cluster) {
		var leaked shoal.TxCache[string]
		f := everywhere(c, "leak", func(i int, tx *shoal.Tx, _ bool) (bool, error) {
			leaked = c.notes(i).In(tx)
			return true, leaked.Set("k", "in time")
		})[0]
		_, err := f.Call(t.Context(), []string{"k"}, true)
		require.NoError(t, err)
		_, err = leaked.Get("k")
		for _, err := range []error{err, leaked.Set("k", "late"), leaked.Delete("k")} {
			assert.ErrorContains(t, err, "after its function had ended")
		}
		got, err := c.notes(0).Get(t.Context(), "k")
		require.NoError(t, err)
		assert.Equal(t, "in time", got)
	})
}

func TestFailedFunctionLeavesNoTraceInASharedValue(t *testing.T) {
	run(t, 1, func(t *testing.T, c *cluster) {
		lists := rig.Cache[[]int](c.Cluster, "lists", shoal.CacheConfig{Immutable: true})(0)
		require.NoError(t, lists.Set(t.Context(), "k", []int{1}))
		_, err := lists.Get(t.Context(), "k")
		require.NoError(t, err)
		f := everywhere(c, "spoil", func(_ int, tx *shoal.Tx, _ bool) (bool, error) {
			list, _ := lists.In(tx).Get("k")
			list[0] = 2
			return false, errShort
		})[0]
		_, err = f.Call(t.Context(), []string{"k"}, true)
		require.EqualError(t, err, errShort.Error())
		got, err := lists.Get(t.Context(), "k")
		require.NoError(t, err)
		assert.Equal(t, []int{1}, got)
	})
}
