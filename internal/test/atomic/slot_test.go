package atomic_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func TestFunctionsThatFindTheirKeysAsTheyGoNeitherDeadlockNorInterleave(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		const accounts, callers, calls = 4, 12, 25
		tag := "{" + c.KeyOn(0, "bank") + "}"
		// It ignores errors, as a careless function would, and holds its keys while it waits for near copies.
		bump := everywhere(c, "bump", func(i int, tx *shoal.Tx, order []int) (bool, error) {
			in := c.numbers(i).In(tx)
			for _, n := range order {
				v, _ := in.Get(fmt.Sprint(tag, n))
				_ = in.Set(fmt.Sprint(tag, n), v+1)
			}
			return true, nil
		})
		var wg sync.WaitGroup
		for caller := range callers {
			wg.Go(func() {
				rng, node := rand.New(rand.NewPCG(1, uint64(caller))), caller%3
				for range calls {
					before, _ := c.numbers(node).Get(t.Context(), tag+"0")
					_, err := bump[node].Call(t.Context(), []string{fmt.Sprint(tag, "caller", caller)}, rng.Perm(accounts))
					assert.NoError(t, err)
					after, _ := c.numbers(node).Get(t.Context(), tag+"0")
					assert.Greater(t, after, before)
					_, err = shoal.Incr(t.Context(), c.numbers(node), tag+"1", 1)
					assert.NoError(t, err)
				}
			})
		}
		wg.Wait()
		for n, want := range [accounts]int64{1, 2, 1, 1} {
			require.Equal(t, want*callers*calls, c.number(1, fmt.Sprint(tag, n)))
		}
	})
}

func TestAFunctionsWriteToAKeyThatItWasNotGivenIsAllOrNothingAndNeverStale(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		keys := c.pairOn(0, "k")
		require.NoError(t, c.numbers(0).Set(t.Context(), keys[1], 1))
		set := everywhere(c, "set", func(i int, tx *shoal.Tx, v int64) (bool, error) {
			err := c.numbers(i).In(tx).Set(keys[1], v)
			if v < 0 {
				err = errors.New("changed its mind")
			}
			return true, err
		})
		rig.Until(t, "a near copy answers", func() bool {
			return c.number(2, keys[1]) == 1 && c.Node(2).Stats().Caches[0].Hits.Near+c.Node(2).Stats().Caches[1].Hits.Near > 0
		})
		c.Net.Delay(c.Host(0), c.Host(2), 50*time.Millisecond)
		_, err := set[0].Call(t.Context(), keys[:1], -1)
		require.Error(t, err)
		require.EqualValues(t, 1, c.number(0, keys[1]))
		_, err = set[0].Call(t.Context(), keys[:1], 2)
		require.NoError(t, err)
		require.EqualValues(t, 2, c.number(2, keys[1]))
	})
}
