package atomic_test

import (
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

// unanswered starts a write of node 1's, and returns once node 0 has applied it to
// key and the reply has been held back. The function that it returns waits for the write.
func (c *cluster) unanswered(key string, write func()) (wait func()) {
	var caller sync.WaitGroup
	c.Net.Cut(c.Host(0), c.Host(1))
	caller.Go(write)
	rig.Until(c.t, "the write is applied", func() bool { _, err := c.numbers(0).Get(c.t.Context(), key); return err == nil })
	return caller.Wait
}

func TestResentSetDoesNotUndoADeleteHoweverManyWritesCameBetween(t *testing.T) {
	writes := map[string]func(c *cluster, key string) error{
		"Set": func(c *cluster, key string) error { return c.numbers(1).Set(c.t.Context(), key, 1) },
		"SetMany": func(c *cluster, key string) error {
			return c.numbers(1).SetMany(c.t.Context(), map[string]int64{key: 1})
		},
	}
	losses := map[string]func(c *cluster){
		"reset": func(c *cluster) { c.Net.Reset(c.Host(0), c.Host(1)) },
		"crash": func(c *cluster) { c.Crash(0) },
	}
	for name, write := range writes {
		for loss, lose := range losses {
			t.Run(name+"/"+loss, func(t *testing.T) {
				run(t, 3, func(t *testing.T, c *cluster) {
					ctx, key := t.Context(), "{"+c.keyAt(0, 2, "key")+"}"
					wait := c.unanswered(key, func() { assert.NoError(t, write(c, key)) })
					require.NoError(t, c.numbers(2).Delete(ctx, key))
					for i := range 200 {
						require.NoError(t, c.numbers(2).Set(ctx, key+strconv.Itoa(i), 1, shoal.WaitReplicas(i/199)))
					}
					lose(c)
					c.Net.Heal()
					wait()
					_, err := c.numbers(2).Get(ctx, key)
					assert.ErrorIs(t, err, shoal.ErrNotFound)
				})
			})
		}
	}
}

func TestIncrementsThroughResetsAndADeployAreEachCountedOnce(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		var done atomic.Bool
		var callers sync.WaitGroup
		var sums sync.Map
		keys := make([]string, 24)
		counts := make([]atomic.Int64, len(keys))
		for i := range keys {
			keys[i] = "counter" + strconv.Itoa(i)
			for range 2 {
				callers.Go(func() {
					for ; !done.Load(); pass(5 * latency) {
						sum, err := shoal.Incr(t.Context(), c.numbers(1), keys[i], 1)
						_, twice := sums.LoadOrStore([2]int64{int64(i), sum}, true)
						if counts[i].Add(1); !assert.NoError(t, err) || !assert.False(t, twice) {
							return
						}
					}
				})
			}
		}
		resets := func() {
			for range 3 {
				for _, i := range c.Live() {
					if pass(13 * time.Millisecond); i != 1 {
						c.Net.Reset(c.Host(i), c.Host(1))
					}
				}
			}
		}
		resets()
		c.Join() // which gets the receipts with its snapshots
		resets()
		c.Settle()
		callers.Go(resets)
		c.Leave(0)
		done.Store(true)
		callers.Wait()
		for i, key := range keys {
			assert.Equal(t, counts[i].Load(), c.number(2, key), key)
		}
	})
}

func TestWriteThatWaitsWhenItsLinkBreaksIsAppliedOnce(t *testing.T) {
	run(t, 3, func(t *testing.T, c *cluster) {
		ctx, key, release := t.Context(), c.keyAt(0, 2, "key"), make(chan struct{})
		hold := everywhere(c, "hold", func(int, *shoal.Tx, bool) (bool, error) { <-release; return true, nil })
		var callers sync.WaitGroup
		callers.Go(func() { _, _ = hold[0].Call(ctx, []string{key}, true) })
		pass(10 * time.Millisecond)
		callers.Go(func() {
			sum, err := shoal.Incr(ctx, c.numbers(1), key, 1)
			assert.NoError(t, err)
			assert.EqualValues(t, 1, sum)
		})
		pass(10 * time.Millisecond)
		c.Net.Reset(c.Host(0), c.Host(1))
		pass(time.Second) // the first attempt and the second both wait for the key
		close(release)
		callers.Wait()
		assert.EqualValues(t, 1, c.number(2, key))
	})
}

func TestResultTooLargeToKeepIsNeverMadeTwice(t *testing.T) {
	rig.Bulky(t)
	for size, kept := range map[int]bool{1 << 20: true, 30 << 20: false} {
		run(t, 3, func(t *testing.T, c *cluster) {
			key := c.keyAt(0, 2, "key")
			bump := everywhere(c, "bump", func(i int, tx *shoal.Tx, _ bool) (string, error) {
				n, _ := c.numbers(i).In(tx).Get(key)
				return strings.Repeat("x", size), c.numbers(i).In(tx).Set(key, n+1)
			})
			wait := c.unanswered(key, func() {
				if result, err := bump[1].Call(t.Context(), []string{key}, true); kept {
					assert.NoError(t, err)
					assert.Len(t, result, size)
				} else {
					assert.ErrorIs(t, err, shoal.ErrUnknownOutcome)
				}
			})
			c.Net.Reset(c.Host(0), c.Host(1))
			c.Net.Heal()
			wait()
			assert.EqualValues(t, 1, c.number(2, key))
		})
	}
}
