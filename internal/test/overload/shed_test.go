package overload_test

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
)

func TestTheExcessIsRefusedAtOnceAndTheRestServed(t *testing.T) {
	for _, tc := range []struct {
		name           string
		owner, replica int
		opts           []shoal.WriteOption
	}{
		{"on another node", 1, 2, nil},
		{"on the caller's own", 0, 1, nil},
		{"on its own, waiting for a replica", 0, 1, []shoal.WriteOption{shoal.WaitReplicas(1)}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			run(t, func(t *testing.T, c *cluster) {
				const seconds = 4
				key := c.keys(tc.owner, tc.replica)
				set, before := c.set(key, tc.opts...), c.Node(0).Stats()
				got := openLoop(t, 10*peak, seconds*time.Second, time.Second, func(ctx context.Context, n int) error {
					began := time.Now()
					err := set(ctx, n)
					if errors.Is(err, shoal.ErrOverloaded) {
						assert.Zero(t, time.Since(began))
					}
					return err
				}).wait()
				t.Logf("%d served, %d refused, %d timed out", len(got.served), len(got.refused), len(got.failed))
				assert.Greater(t, len(got.served), seconds*peak*3/4)
				assert.Less(t, len(got.failed), 1200, "only those who came before there was a crowd")

				after := together(t, 1000, time.Minute, c.set(few(c.keys(2, 1)))).wait()
				assert.Len(t, after.served, 1000)
				s := c.Node(0).Stats()
				assert.EqualValues(t, len(got.refused), s.Shed)
				assert.Equal(t, before.Replication.FullSyncs, s.Replication.FullSyncs, "replication kept up")
				for _, node := range c.Nodes() {
					assert.Zero(t, node.Stats().Slots.Failovers)
				}
				for _, n := range got.refused {
					_, err := c.on(tc.owner).TTL(t.Context(), key(n))
					require.ErrorIs(t, err, shoal.ErrNotFound)
				}
			})
		})
	}
}

func TestShortDeadlinesAreStillMetUnderOverload(t *testing.T) {
	run(t, func(t *testing.T, c *cluster) {
		const seconds = 3
		got := openLoop(t, 4*peak, seconds*time.Second, 100*time.Millisecond, c.set(few(c.keys(1, 2)))).wait()
		t.Logf("%d served, %d refused, %d timed out", len(got.served), len(got.refused), len(got.failed))
		assert.Greater(t, len(got.served), seconds*peak*3/4)
		assert.Empty(t, got.refused, "there was never a crowd")
	})
}

func TestEveryKindOfCallIsShed(t *testing.T) {
	for name, prepare := range map[string]func(t *testing.T, c *cluster) operation{
		"Get": func(t *testing.T, c *cluster) operation {
			cache, key := stocked(t, c)
			return func(ctx context.Context, n int) error { _, err := cache.Get(ctx, key(n)); return err }
		},
		"GetMany": func(t *testing.T, c *cluster) operation {
			cache, key := stocked(t, c)
			return func(ctx context.Context, n int) error {
				_, err := cache.GetMany(ctx, []string{key(n), "absent"})
				return err
			}
		},
		"SetMany": func(_ *testing.T, c *cluster) operation {
			cache, one, other, value := c.on(0), c.keys(1, 2), c.keys(2, 1), large()
			return func(ctx context.Context, n int) error {
				return cache.SetMany(ctx, map[string]string{one(n % 8): value, other(n % 8): value})
			}
		},
		"Call": func(t *testing.T, c *cluster) operation {
			var fns [3]*shoal.Func[int, int]
			for i := range fns {
				var err error
				fns[i], err = shoal.NewFunc(c.Node(i), "slow", func(*shoal.Tx, int) (int, error) {
					time.Sleep(time.Second / peak)
					return 0, nil
				})
				require.NoError(t, err)
			}
			key := c.keys(1, 2)
			return func(ctx context.Context, n int) error { _, err := fns[0].Call(ctx, []string{key(n)}, 0); return err }
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, c *cluster) {
				const seconds = 3
				got := openLoop(t, 10*peak, seconds*time.Second, 2*time.Second, prepare(t, c)).wait()
				t.Logf("%d served, %d refused, %d timed out", len(got.served), len(got.refused), len(got.failed))
				assert.Greater(t, len(got.served), seconds*peak*3/4)
				assert.Greater(t, len(got.refused), 2*len(got.failed))
			})
		})
	}
}

// stocked returns node 0's view of a cache with no near copies, and keys of node 1 that hold large values.
func stocked(t *testing.T, c *cluster) (*shoal.Cache[string], func(int) string) {
	var caches [2]*shoal.Cache[string]
	for i := range caches {
		var err error
		caches[i], err = shoal.NewCache[string](c.Node(i), "far", shoal.CacheConfig{DisableNear: true})
		require.NoError(t, err)
	}
	all := c.keys(1, 2)
	key := func(n int) string { return all(n % 200) }
	for n := range 200 {
		require.NoError(t, caches[1].Set(t.Context(), key(n), large()))
	}
	for n := range 2 {
		_, err := caches[0].Get(t.Context(), key(n))
		require.NoError(t, err)
	}
	return caches[0], key
}

func TestHitsRevocationsAndSmallCallsGoOnUnderOverload(t *testing.T) {
	run(t, func(t *testing.T, c *cluster) {
		ctx, own, far := t.Context(), c.keys(0, 1)(-1), c.keys(1, 2)
		near, small := far(-1), far(-2)
		require.NoError(t, c.on(0).Set(ctx, own, "own"))
		flood := openLoop(t, 10*peak, 3*time.Second, time.Second, c.set(few(far)))
		for round := range 10 {
			time.Sleep(200 * time.Millisecond)
			began, value := time.Now(), fmt.Sprint(round)
			require.NoError(t, c.on(1).Set(ctx, near, value))
			require.NoError(t, c.on(0).Set(ctx, small, value, shoal.WaitReplicas(1)))
			for range 20 {
				got, err := c.on(0).Get(ctx, near)
				require.NoError(t, err)
				require.Equal(t, value, got)
			}
			assert.Less(t, time.Since(began), 200*time.Millisecond)

			began = time.Now()
			found, err := c.on(0).GetMany(ctx, []string{own, near})
			require.NoError(t, err)
			assert.Len(t, found, 2)
			assert.Zero(t, time.Since(began), "both are in memory")
		}
		assert.NotEmpty(t, flood.wait().refused)
	})
}

func TestOverloadDoesNotSendGetOrLoadToTheSource(t *testing.T) {
	for name, deadline := range map[string]time.Duration{"refused": 2 * time.Second, "too few to refuse": 300 * time.Millisecond} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, c *cluster) {
				const seconds = 2
				cache, key := stocked(t, c)
				var loads atomic.Int64
				got := openLoop(t, 10*peak, seconds*time.Second, deadline, func(ctx context.Context, n int) (err error) {
					if n%2 == 0 {
						_, err = cache.GetOrLoad(ctx, key(n), func(context.Context) (string, error) { loads.Add(1); return "", nil })
					} else {
						_, err = cache.GetOrLoadMany(ctx, []string{key(n)}, func(context.Context, []string) (map[string]string, error) {
							loads.Add(1)
							return map[string]string{}, nil
						})
					}
					return err
				}).wait()
				t.Logf("%d served, %d refused, %d timed out", len(got.served), len(got.refused), len(got.failed))
				assert.Zero(t, loads.Load(), "every key is cached")
				assert.Greater(t, len(got.served), seconds*peak/2)
				assert.Equal(t, deadline > time.Second, len(got.refused) > 0)
			})
		})
	}
}

func TestLoadersRunLittleFasterThanTheirValuesCanBeStored(t *testing.T) {
	run(t, func(t *testing.T, c *cluster) {
		const seconds = 3
		cache, key, value := c.on(0), c.keys(1, 2), large()
		var loads atomic.Int64
		got := openLoop(t, 10*peak, seconds*time.Second, 5*time.Second, func(ctx context.Context, n int) error {
			_, err := cache.GetOrLoad(ctx, key(n), func(context.Context) (string, error) { loads.Add(1); return value, nil })
			return err
		}).wait()
		stored := 0
		for _, err := range c.on(1).Keys(t.Context(), "") {
			require.NoError(t, err)
			stored++
		}
		t.Logf("%d served, %d refused, %d timed out; %d loaded, %d stored", len(got.served), len(got.refused), len(got.failed), loads.Load(), stored)
		assert.NotEmpty(t, got.refused)
		assert.Greater(t, stored, seconds*peak*3/4)
		assert.Less(t, int(loads.Load()), stored*11/10)
	})
}

func TestAWriteWhoseDeadlinePassesInAQueueIsDropped(t *testing.T) {
	for name, holders := range map[string][2]int{"on the caller": {1, 2}, "on the owner": {1, 0}} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, c *cluster) {
				// Node 2 has a quick link to the owner, so its writes wait only there, for the replica.
				key, caller := c.keys(holders[0], holders[1]), c.on(2-holders[1])
				value := large()
				late := make([]bool, 600)
				together(t, len(late), 300*time.Millisecond, func(ctx context.Context, n int) error {
					err := caller.Set(ctx, key(n), value)
					late[n] = errors.Is(err, shoal.ErrUnavailable)
					return err
				}).wait()
				stored := c.Node(1).Stats().Caches[0].Entries
				time.Sleep(5 * time.Second)
				assert.LessOrEqual(t, c.Node(1).Stats().Caches[0].Entries, stored+8, "but for what was on the wire")
				require.Contains(t, late, true)
				for n := range late {
					if _, err := c.on(1).TTL(t.Context(), key(n)); late[n] {
						require.ErrorIs(t, err, shoal.ErrNotFound)
					}
				}
			})
		})
	}
}
