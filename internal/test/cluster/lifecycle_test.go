package cluster_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/hook"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func TestEveryNodeMayShutDownAtOnce(t *testing.T) {
	for _, stagger := range []time.Duration{0, 2 * time.Millisecond} {
		for _, quorum := range []int{0, 3} {
			t.Run(fmt.Sprintf("%v apart with Quorum %d", stagger, quorum), func(t *testing.T) {
				config := func(_ int, cfg *shoal.Config) { cfg.Quorum = quorum }
				run(t, layout{config: config}, func(t *testing.T, c *cluster) {
					require.NoError(t, c.Grow(rig.Context(t), 4))
					c.fill("key:", 1000)
					start := time.Now()
					require.NoError(t, together(4, func(i int) error {
						time.Sleep(time.Duration(i) * stagger)
						return c.Node(i).Shutdown(context.Background())
					}))
					assert.Less(t, time.Since(start), failAfter)
					for i := range 4 {
						assert.Zero(t, c.Process(i).Sockets())
					}
				})
			})
		}
	}
}

func TestAClusterWithAQuorumShutsDownNodeByNode(t *testing.T) {
	run(t, layout{nodes: 3, config: majority}, func(t *testing.T, c *cluster) {
		c.fill("key:", 300)
		start := time.Now()
		for i := range 3 {
			c.Leave(i)
		}
		assert.Less(t, time.Since(start), failAfter)
	})
}

func TestShutdownAmongSilentPeersEndsOnTimeAndReleasesEverything(t *testing.T) {
	for _, limit := range []time.Duration{0, 300 * time.Millisecond} {
		t.Run(limit.String(), func(t *testing.T) {
			dir := t.TempDir()
			config := func(i int, cfg *shoal.Config) {
				if i == 0 {
					cfg.Dir = dir
				}
			}
			run(t, layout{nodes: 3, config: config}, func(t *testing.T, c *cluster) {
				c.fill("key:", 300)
				c.Pause(1)
				c.Pause(2)
				ctx, cancel := context.WithTimeout(t.Context(), limit)
				defer cancel()
				start := time.Now()
				require.ErrorIs(t, c.Node(0).Shutdown(ctx), context.DeadlineExceeded)
				assert.InDelta(t, limit, time.Since(start), float64(10*time.Millisecond))
				assert.Zero(t, c.Process(0).Sockets())
				_, err := c.data(0).Get(t.Context(), "key:0")
				assert.ErrorIs(t, err, shoal.ErrClosed)
				assert.ErrorContains(t, err, "Shutdown")

				next, err := shoal.New(shoal.Config{Dir: dir, Logger: slog.New(slog.DiscardHandler)})
				require.NoError(t, err)
				assert.NoError(t, next.Start(t.Context()))
				assert.NoError(t, next.Close())
			})
		})
	}
}

func TestShutdownWithNoDeadlineEndsWhenItsPeersStaySilent(t *testing.T) {
	run(t, layout{nodes: 2}, func(t *testing.T, c *cluster) {
		c.fill("key:", 300)
		c.Pause(1)
		start := time.Now()
		assert.ErrorContains(t, c.Node(0).Shutdown(context.Background()), "could not hand over")
		assert.Less(t, time.Since(start), 4*failAfter)
		assert.Zero(t, c.Process(0).Sockets())
	})
}

func TestShutdownFinishesWhenAnHeirCrashes(t *testing.T) {
	run(t, layout{nodes: 3}, func(_ *testing.T, c *cluster) {
		want := c.fill("key:", 1000)
		time.AfterFunc(3*time.Millisecond, func() { c.Crash(1) })
		c.Leave(0)
		c.Settle()
		c.requireAll(want)
	})
}

func TestCloseCutsAShutdownShort(t *testing.T) {
	run(t, layout{nodes: 2}, func(t *testing.T, c *cluster) {
		c.Pause(1)
		time.AfterFunc(100*time.Millisecond, func() { assert.NoError(t, c.Node(0).Close()) })
		start := time.Now()
		assert.ErrorIs(t, c.Node(0).Shutdown(context.Background()), shoal.ErrClosed)
		assert.Less(t, time.Since(start), 110*time.Millisecond)
	})
}

func TestCloseEndsEveryCallInProgress(t *testing.T) {
	for name, silent := range map[string]bool{"with peers that answer": false, "with silent peers": true} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			config := func(i int, cfg *shoal.Config) {
				if i == 0 {
					cfg.Dir, cfg.Fsync = dir, shoal.FsyncNever
				}
			}
			run(t, layout{nodes: 2, config: config}, func(t *testing.T, c *cluster) {
				calls := c.everyKindOfCall()
				c.fill("key:", 100)
				if silent {
					c.Pause(1)
				}
				var wg sync.WaitGroup
				for name, call := range calls {
					for caller := range 4 {
						wg.Go(func() {
							var err error
							for n := caller * 1000; err == nil; n++ {
								time.Sleep(time.Duration(caller+1) * 2 * time.Millisecond)
								err = call("key:" + strconv.Itoa(n))
							}
							sent := errors.Is(err, shoal.ErrUnknownOutcome) && strings.HasPrefix(name, "write: ")
							assert.True(t, sent || errors.Is(err, shoal.ErrClosed), "%s: %v", name, err)
						})
					}
				}
				time.Sleep(8*time.Millisecond + latency)
				start := time.Now()
				require.NoError(t, together(2, func(int) error { return c.Node(0).Close() }))
				wg.Wait()
				assert.Less(t, time.Since(start), 50*time.Millisecond)
				assert.Zero(t, c.Process(0).Sockets())
			})
		})
	}
}

// everyKindOfCall returns calls on node 0, by name.
func (c *cluster) everyKindOfCall() map[string]func(key string) error {
	var touch *shoal.Func[string, bool]
	for _, i := range []int{1, 0} {
		var err error
		cache := c.data(i)
		touch, err = shoal.NewFunc(c.Node(i), "touch", func(tx *shoal.Tx, v string) (bool, error) {
			return true, cache.In(tx).Set(tx.Keys()[0], v)
		})
		require.NoError(c.t, err)
	}
	ctx, node, cache := context.Background(), c.Node(0), c.data(0)
	load := func(ctx context.Context) (string, error) {
		select {
		case <-ctx.Done():
			return "", ctx.Err()
		case <-time.After(3 * time.Millisecond):
			return "loaded", nil
		}
	}
	return map[string]func(string) error{
		"write: Set":          func(key string) error { return cache.Set(ctx, key, "v", shoal.WaitReplicas(1)) },
		"write: SetMany":      func(key string) error { return cache.SetMany(ctx, numbered(key, 8, "v")) },
		"write: DeletePrefix": func(key string) error { return cache.DeletePrefix(ctx, "none:"+key) },
		"write: Call":         func(key string) error { _, err := touch.Call(ctx, []string{key}, "v"); return err },
		"write: Update": func(key string) error {
			_, err := cache.Update(ctx, key, func(old string, _ bool) (string, error) { return old + "+", nil })
			return err
		},
		"GetMany":     func(key string) error { _, err := cache.GetMany(ctx, numbered(key, 8, "").keys()); return err },
		"GetOrLoad":   func(key string) error { _, err := cache.GetOrLoad(ctx, "load:"+key, load); return err },
		"Snapshot":    func(string) error { return node.Snapshot(ctx) },
		"WaitSettled": func(string) error { return node.WaitSettled(ctx) },
		"Keys": func(string) (err error) {
			for _, err = range cache.Keys(ctx, "") {
				if err != nil {
					break
				}
			}
			return err
		},
	}
}

func TestCloseAtAnyMomentOfStartLeavesNothingOpen(t *testing.T) {
	run(t, layout{nodes: 1}, func(t *testing.T, c *cluster) {
		want, host := c.fill("key:", 100), c.Place(nil)
		c.space(host)
		cutShort := 0
		for after := time.Duration(0); after < 14*latency; after += latency {
			node, err := shoal.New(shoal.Config{Addr: c.Addr(host), Seeds: []string{c.Addr(0)}, Insecure: true, Logger: slog.New(slog.DiscardHandler)})
			require.NoError(t, err)
			process := c.Host(host).Process()
			require.NoError(t, together(2, func(k int) error {
				if k == 0 {
					time.Sleep(after)
					return node.Close()
				}
				err := node.Start(hook.With(t.Context(), hook.Env{Network: process}))
				if errors.Is(err, shoal.ErrClosed) {
					cutShort, err = cutShort+1, nil
				}
				return err
			}))
			require.Zero(t, process.Sockets())
			c.Settle()
		}
		assert.Greater(t, cutShort, 1)
		c.requireAll(want)
	})
}
