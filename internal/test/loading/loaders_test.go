package loading

import (
	"context"
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

func TestLoadersErrorReachesEveryWaiterAndIsNotCached(t *testing.T) {
	run(t, 3, shoal.CacheConfig{NegativeTTL: time.Hour}, func(t *testing.T, c *cluster) {
		var src source
		c.crowd(30, func(i int) {
			_, err := c.cache(i).GetOrLoad(t.Context(), "k", src.gives("half", errSource, 10*time.Millisecond))
			assert.ErrorIs(t, err, errSource)
		})
		require.LessOrEqual(t, src.calls(), 3, "once for each node")
		c.everywhere("k", missing)
		require.Equal(t, "v", c.load(0, "k", instant("v")))
	})
}

func TestPanicOrGoexitBecomesAnErrorAndTheKeyWorksAfterwards(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		for text, quit := range map[string]func(){
			"panicked: boom": func() { panic("boom") },
			"panicked":       func() { panic(shoal.ErrNotFound) },
			"Goexit":         runtime.Goexit,
		} {
			c.crowd(5, func(i int) {
				_, err := c.cache(i).GetOrLoad(t.Context(), text, func(context.Context) (string, error) {
					time.Sleep(time.Millisecond)
					quit()
					return "", nil
				})
				assert.ErrorContains(t, err, text)
				assert.NotErrorIs(t, err, shoal.ErrNotFound)
			})
			require.Less(t, timed(func() { require.Equal(t, "v", c.load(1, text, instant("v"))) }), 100*time.Millisecond)
		}
	})
}

func TestFirstCallersCancellationFailsNobodyElse(t *testing.T) {
	type traceKey struct{}
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		ctx, cancel := context.WithCancel(context.WithValue(t.Context(), traceKey{}, "trace"))
		first := c.begin(ctx, 0, "k", func(ctx context.Context) (string, error) {
			time.Sleep(time.Second)
			trace, _ := ctx.Value(traceKey{}).(string)
			return trace, ctx.Err()
		})
		here, there := c.begin(t.Context(), 0, "k", unwanted(t)), c.begin(t.Context(), 1, "k", unwanted(t))
		cancel()
		require.Zero(t, timed(func() { require.ErrorIs(t, (<-first).err, context.Canceled) }))
		require.Equal(t, answer{value: "trace"}, <-here)
		require.Equal(t, answer{value: "trace"}, <-there)
	})
}

func TestCancelledCallerStartsNoLoad(t *testing.T) {
	run(t, 2, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		c.crowd(1, func(i int) {
			_, err := c.cache(i).GetOrLoad(ctx, "k", unwanted(t))
			assert.ErrorIs(t, err, context.Canceled)
		})
	})
}

func TestHungLoaderEndsAtLoadTimeoutAndItsResultIsDropped(t *testing.T) {
	run(t, 2, shoal.CacheConfig{LoadTimeout: time.Second}, func(t *testing.T, c *cluster) {
		hang, release := held(t, "late")
		require.Equal(t, time.Second, timed(func() {
			_, err := c.cache(0).GetOrLoad(t.Context(), "k", hang)
			require.ErrorIs(t, err, context.DeadlineExceeded)
			require.ErrorContains(t, err, "LoadTimeout")
		}))
		require.Equal(t, "v", c.load(1, "k", instant("v")))
		release()
		synctest.Wait()
		c.everywhere("k", "v")
	})
}

func TestAnotherCallerTakesOverFromALostProcessWithinFourSeconds(t *testing.T) {
	for name, lose := range map[string]func(*cluster){
		"crashed":   func(c *cluster) { c.Crash(0) },
		"paused":    func(c *cluster) { c.Pause(0) },
		"shut down": func(c *cluster) { c.Leave(0) },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
				var src source
				hang, release := held(t, "late")
				keys := []string{c.KeyOn(0, "its own"), c.KeyOn(1, "another's")}
				var lost, waiters []<-chan answer
				for _, key := range keys {
					lost = append(lost, c.begin(t.Context(), 0, key, hang))
					for i := 1; i < 3; i++ {
						waiters = append(waiters, c.begin(t.Context(), i, key, src.gives("v", nil, time.Millisecond)))
					}
				}
				time.Sleep(630 * time.Millisecond) // the leases have just been renewed
				require.Less(t, timed(func() {
					lose(c)
					for _, w := range waiters {
						require.Equal(t, answer{value: "v"}, <-w)
					}
				}), 4*time.Second)
				require.Equal(t, len(keys), src.calls())

				release()
				c.Resume(0)
				c.Settle()
				for k, key := range keys {
					<-lost[k]
					assert.NotEqual(t, "late", c.get(1, key))
				}
			})
		})
	}
}

func TestFailingSourceGetsNoRetryStorm(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		var src source
		var errs atomic.Int32
		end := time.Now().Add(3 * time.Second)
		c.crowd(10, func(i int) {
			for ; time.Now().Before(end); time.Sleep(time.Millisecond) {
				_, err := c.cache(i).GetOrLoad(t.Context(), "k", src.gives("", errSource, time.Microsecond))
				assert.ErrorIs(t, err, errSource)
				errs.Add(1)
			}
		})
		require.GreaterOrEqual(t, errs.Load(), int32(30))
		require.LessOrEqual(t, src.calls(), 13)
		require.LessOrEqual(t, timed(func() { require.Equal(t, "v", c.load(0, "k", instant("v"))) }), time.Second)
	})
}

func TestNestedLoadsOfOtherKeysComplete(t *testing.T) {
	run(t, 3, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		for i := range 3 {
			tag := "{" + c.KeyOn(0, string(rune('a'+i))) + "}"
			sameSlot, otherNode := tag+"inner", c.KeyOn(1, string(rune('a'+i)))
			require.Equal(t, "ab", c.load(i, tag+"outer", func(ctx context.Context) (string, error) {
				return c.cache(i).GetOrLoad(ctx, sameSlot, func(ctx context.Context) (string, error) {
					b, err := c.cache(i).GetOrLoad(ctx, otherNode, instant("b"))
					return "a" + b, err
				})
			}))
			c.everywhere(sameSlot, "ab")
			c.everywhere(otherNode, "b")
		}
	})
}

func TestCycleOfLoadsEndsInAnErrorAndTheKeysWorkAfterwards(t *testing.T) {
	const timeout = time.Second
	run(t, 2, shoal.CacheConfig{LoadTimeout: timeout}, func(t *testing.T, c *cluster) {
		via := func(i int, key string, then loader) loader {
			return func(ctx context.Context) (string, error) {
				time.Sleep(time.Millisecond)
				return c.cache(i).GetOrLoad(ctx, key, then)
			}
		}
		fails := func(text string, calls ...<-chan answer) {
			t.Helper()
			require.LessOrEqual(t, timed(func() {
				for _, call := range calls {
					require.ErrorContains(t, (<-call).err, text)
				}
			}), timeout)
		}
		fails("cycle", c.begin(t.Context(), 0, "self", via(0, "self", unwanted(t))))
		fails("cycle", c.begin(t.Context(), 0, "a", via(0, "b", via(0, "a", unwanted(t)))))

		// No context links these, so only the time limit can end them.
		never, _ := held(t, "")
		fails("LoadTimeout", c.begin(t.Context(), 0, "x", via(0, "y", never)), c.begin(t.Context(), 1, "y", via(1, "x", never)))
		time.Sleep(timeout + 10*time.Millisecond)
		for _, key := range []string{"self", "a", "b", "x", "y"} {
			require.Equal(t, "v", c.load(1, key, instant("v")))
		}
	})
}

func TestContextThatOutlivesItsLoadIsNoCycle(t *testing.T) {
	run(t, 1, shoal.CacheConfig{}, func(t *testing.T, c *cluster) {
		kept := make(chan context.Context, 1)
		c.load(0, "k", func(ctx context.Context) (string, error) {
			kept <- context.WithoutCancel(ctx)
			return "", shoal.ErrNotFound
		})
		require.Equal(t, answer{value: "v"}, <-c.begin(<-kept, 0, "k", instant("v")))
	})
}

func TestBackgroundReloadMayWaitForTheLoadThatStartedIt(t *testing.T) {
	run(t, 1, shoal.CacheConfig{TTL: time.Second, StaleFor: time.Minute}, func(t *testing.T, c *cluster) {
		c.set(0, "inner", "old")
		time.Sleep(time.Second)
		c.load(0, "outer", func(ctx context.Context) (string, error) {
			defer time.Sleep(time.Millisecond)
			return c.cache(0).GetOrLoad(ctx, "inner", func(ctx context.Context) (string, error) {
				v, err := c.cache(0).GetOrLoad(ctx, "outer", unwanted(t))
				return "after " + v, err
			})
		})
		synctest.Wait()
		c.everywhere("inner", "after old")
	})
}
