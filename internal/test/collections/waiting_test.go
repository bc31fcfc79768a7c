package collections_test

import (
	"context"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func TestWaitersKeepTheirOrderThroughAnythingThatMovesTheirKey(t *testing.T) {
	for name, event := range map[string]func(c *cluster){
		"nothing":  func(*cluster) {},
		"a minute": func(*cluster) { pass(time.Minute + time.Second) },
		"shutdown": func(c *cluster) { c.Leave(0) },
		"crash":    func(c *cluster) { c.Crash(0) },
		"pause":    func(c *cluster) { c.Pause(0); pass(5 * time.Second); c.Resume(0) },
		"reset":    func(c *cluster) { c.Net.Reset(c.Host(0), c.Host(1)) },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
				const waiters = 12
				key, got := c.keyAt(0, 2, "queue"), make([]string, waiters)
				var waiting sync.WaitGroup
				for n := range waiters {
					waiting.Go(func() {
						var err error
						got[n], err = c.lists(1 + n/2%2).At(key).WaitPopFront(t.Context())
						assert.NoError(t, err)
					})
					pass(10 * latency)
				}
				event(c)
				c.Settle()
				pass(100 * time.Millisecond)
				began := time.Now()
				c.push(1, key, elements(0, waiters, 0))
				waiting.Wait()
				assert.Equal(t, elements(0, waiters, 0), got)
				assert.Less(t, time.Since(began), 10*latency)
			})
		})
	}
}

func TestWaitersWhoCameInOneInstantKeepTheirOrderHoweverLongTheyWait(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		c.Net.Heal() // which takes the latency away
		key, got := c.KeyOn(0, "queue"), make([]string, 9)
		var waiting sync.WaitGroup
		for n := range got {
			waiting.Go(func() { got[n], _ = c.lists(n % 3).At(key).WaitPopFront(t.Context()) })
			synctest.Wait()
		}
		pass(time.Minute)
		c.push(1, key, elements(0, len(got), 0))
		waiting.Wait()
		assert.Equal(t, elements(0, len(got), 0), got)
	})
}

func TestEachElementGoesToOneCallerThoughCallersGiveUpAndNodesComeAndGo(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		const queues = 8
		var done atomic.Bool
		var pushed, gaveUp atomic.Int64
		var traffic sync.WaitGroup
		var mu sync.Mutex
		taken := map[string]int{}
		take := func(v string) { mu.Lock(); taken[v]++; mu.Unlock() }
		for q := range queues {
			key := "queue" + strconv.Itoa(q)
			traffic.Go(func() {
				for ; !done.Load(); pass(3 * latency) {
					c.push(0, key, []string{strconv.FormatInt(pushed.Add(1), 10)})
				}
			})
			for i := range 3 {
				list, random := c.lists(i).At(key), rand.New(rand.NewPCG(uint64(q), uint64(i)))
				traffic.Go(func() {
					for !done.Load() {
						ctx, cancel := context.WithTimeout(t.Context(), time.Duration(1+random.Int64N(int64(12*latency))))
						v, err := list.WaitPopFront(ctx)
						if cancel(); err == nil {
							take(v)
						} else if gaveUp.Add(1); assert.NotErrorIs(t, err, shoal.ErrUnknownOutcome) && ctx.Err() == context.Canceled {
							assert.ErrorIs(t, err, shoal.ErrClosed)
							return
						}
					}
				})
			}
		}
		c.Join()
		c.Settle()
		c.Leave(1)
		pass(20 * time.Millisecond)
		done.Store(true)
		traffic.Wait()
		for q := range queues {
			for v, err := range c.lists(0).At("queue" + strconv.Itoa(q)).All(t.Context()) {
				require.NoError(t, err)
				take(v)
			}
		}
		assert.Positive(t, gaveUp.Load())
		assert.Len(t, taken, int(pushed.Load()))
		for v, times := range taken {
			require.Equal(t, 1, times, v)
		}
	})
}

func TestPopWhoseReplyIsLostGetsTheSameElement(t *testing.T) {
	run(t, layout{nodes: 3}, func(t *testing.T, c *cluster) {
		key := c.keyAt(0, 2, "queue")
		var waiting sync.WaitGroup
		waiting.Go(func() {
			v, err := c.lists(1).At(key).WaitPopFront(t.Context())
			assert.NoError(t, err)
			assert.Equal(t, "0", v)
		})
		pass(time.Minute + time.Second)
		c.Net.Cut(c.Host(0), c.Host(1))
		c.push(0, key, elements(0, 2, 0))
		pass(50 * time.Millisecond)
		c.Crash(0)
		c.Net.Heal()
		waiting.Wait()
		left, err := c.lists(1).At(key).Range(t.Context(), 0, -1)
		require.NoError(t, err)
		assert.Equal(t, []string{"1"}, left)
	})
}

func TestTenThousandWaitersHoldUpNoOtherCall(t *testing.T) {
	rig.Bulky(t)
	run(t, layout{nodes: 2}, func(t *testing.T, c *cluster) {
		const waiters = 10_000
		key := "{" + c.KeyOn(0, "queue") + "}"
		var waiting sync.WaitGroup
		var served atomic.Int64
		for range waiters {
			waiting.Go(func() {
				if _, err := c.lists(1).At(key).WaitPopFront(t.Context()); err == nil {
					served.Add(1)
				}
			})
		}
		pass(time.Second)
		began := time.Now()
		c.push(1, key+"beside", elements(0, 1, 0))
		assert.Less(t, time.Since(began), 4*latency)
		c.push(1, key, elements(0, waiters, 0))
		waiting.Wait()
		assert.EqualValues(t, waiters, served.Load())
	})
}
