package overload_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/lock"
)

func TestAThousandCallersAreSlowedAndNeverRefused(t *testing.T) {
	run(t, func(t *testing.T, c *cluster) {
		key := [3]func(int) string{c.keys(0, 1), c.keys(1, 2), c.keys(2, 0)}
		set := c.set(func(n int) string { return key[n%3](n % 8) })
		got := together(t, 1000, time.Minute, func(ctx context.Context, n int) error {
			if err := set(ctx, n); err != nil {
				return err
			}
			return set(ctx, n+1)
		}).wait()
		assert.Len(t, got.served, 1000)
	})
}

func TestAThousandWritersOfTheLargestValuesAreNotRefused(t *testing.T) {
	run(t, func(t *testing.T, c *cluster) {
		cache, key, value := c.on(0), c.keys(1, 2), strings.Repeat("v", 32<<20)
		writers := together(t, 999, 3*time.Second, func(ctx context.Context, n int) error { return cache.Set(ctx, key(n), value) })
		small := together(t, 1, time.Second, c.set(key)).wait()
		assert.Len(t, small.served, 1, "a smaller value passes them")
		got := writers.wait()
		assert.NotEmpty(t, got.served)
		assert.Empty(t, got.refused)
	})
}

func TestAHugeValueOnItsWayToAReplicaHoldsBackOnlyItsLike(t *testing.T) {
	run(t, func(t *testing.T, c *cluster) {
		cache, key, value := c.on(0), c.keys(0, 1), strings.Repeat("v", 8<<20)
		writers := together(t, 4, time.Minute, func(ctx context.Context, n int) error { return cache.Set(ctx, key(n), value) })
		assert.Less(t, c.Node(0).Stats().Replication.BacklogBytes, int64(2*len(value)))
		small := together(t, 1, time.Minute, c.set(key)).wait()
		assert.Len(t, small.served, 1)
		assert.Zero(t, small.slowest)
		assert.Len(t, writers.wait().served, 4)
	})
}

func TestASilentReplicaHoldsNoWriterBackForLong(t *testing.T) {
	runWith(t, func(_ int, cfg *shoal.Config) { cfg.FailAfter = 8 * time.Second }, func(t *testing.T, c *cluster) {
		stuck, free := few(c.keys(0, 2)), c.keys(0, 1)
		c.Pause(2)
		got := together(t, 200, time.Minute, c.set(stuck)).wait()
		assert.Len(t, got.served, 200)
		assert.Less(t, got.slowest, 3*time.Second)
		requireRoom(t, c, free)
	})
}

func TestABurstOfSmallCallsIsNotRefused(t *testing.T) {
	run(t, func(t *testing.T, c *cluster) {
		cache, key := c.on(0), c.keys(1, 2)
		got := together(t, 10_000, 5*time.Second, func(ctx context.Context, n int) error { return cache.Set(ctx, key(n), "v") }).wait()
		assert.Len(t, got.served, 10_000)
	})
}

// counted is a value that counts its encodings.
type counted struct{ encodings *atomic.Int64 }

func (v counted) MarshalBinary() ([]byte, error) {
	if v.encodings != nil {
		v.encodings.Add(1)
	}
	return make([]byte, valueSize), nil
}

func (counted) Equal(counted) bool { return true }

func (*counted) UnmarshalBinary([]byte) error { return nil }

func TestCallersWaitBeforeTheyEncode(t *testing.T) {
	run(t, func(t *testing.T, c *cluster) {
		cache, key, v := rig.Cache[counted](c.Cluster, "counted", shoal.CacheConfig{})(0), few(c.keys(1, 2)), counted{new(atomic.Int64)}
		var fns [2]*shoal.Func[counted, int]
		for i := range fns {
			var err error
			fns[i], err = shoal.NewFunc(c.Node(i), "f", func(*shoal.Tx, counted) (int, error) { return 0, nil })
			require.NoError(t, err)
		}
		for name, op := range map[string]operation{
			"Set":     func(ctx context.Context, n int) error { return cache.Set(ctx, key(n), v) },
			"SetMany": func(ctx context.Context, n int) error { return cache.SetMany(ctx, map[string]counted{key(n): v}) },
			"Call":    func(ctx context.Context, n int) error { _, err := fns[0].Call(ctx, []string{key(n)}, v); return err },
		} {
			require.Len(t, together(t, 2, time.Minute, op).wait().served, 2)
			v.encodings.Store(0)
			writers := together(t, 200, time.Minute, op)
			assert.Less(t, v.encodings.Load(), int64(50), name)
			assert.Len(t, writers.wait().served, 200, name)
		}
	})
}

// requireRoom checks that many callers of large writes are all served at the link's speed.
func requireRoom(t *testing.T, c *cluster, key func(int) string) {
	got := together(t, peak, time.Minute, c.set(few(key))).wait()
	require.Len(t, got.served, peak)
	require.Less(t, got.slowest, 1300*time.Millisecond)
}

func TestCallersWhoWaitForALockOrALoadTakeNoRoom(t *testing.T) {
	run(t, func(t *testing.T, c *cluster) {
		var lockers [3]*lock.Locker
		for i := range lockers {
			var err error
			lockers[i], err = lock.New(c.Node(i))
			require.NoError(t, err)
		}
		key, cache, loading := c.keys(1, 2), c.on(0), make(chan struct{})
		_, err := lockers[2].Acquire(t.Context(), key(-1), time.Hour)
		require.NoError(t, err)
		loader := func(context.Context) (string, error) { <-loading; return "v", nil }
		winner := together(t, 1, time.Minute, func(ctx context.Context, _ int) error { _, err := c.on(2).GetOrLoad(ctx, key(-1), loader); return err })

		locks := together(t, 1100, 2*time.Second, func(ctx context.Context, _ int) error {
			_, err := lockers[0].Acquire(ctx, key(-1), time.Second)
			return err
		})
		loads := together(t, 1100, time.Minute, func(ctx context.Context, _ int) error { _, err := cache.GetOrLoad(ctx, key(-1), loader); return err })
		time.Sleep(300 * time.Millisecond)
		requireRoom(t, c, key)
		close(loading)
		assert.Len(t, loads.wait().served, 1100)
		assert.Len(t, locks.wait().failed, 1100)
		winner.wait()
	})
}

func TestCallersWhoWaitForAFailoverTakeNoRoom(t *testing.T) {
	for _, tc := range []struct {
		name           string
		owner, replica int
		callers        int
	}{{"of their owner", 2, 1, 1000}, {"of their owner's replica", 1, 2, 900}, {"of their own node's replica", 0, 2, 900}} {
		t.Run(tc.name, func(t *testing.T) {
			runWith(t, func(_ int, cfg *shoal.Config) { cfg.FailAfter = 8 * time.Second }, func(t *testing.T, c *cluster) {
				stuck, free := few(c.keys(tc.owner, tc.replica)), c.keys(1, 0)
				if tc.owner == 0 {
					free = c.keys(0, 1)
				}
				c.Pause(2)
				waiters := together(t, tc.callers, 7500*time.Millisecond, c.set(stuck, shoal.WaitReplicas(1)))
				time.Sleep(6 * time.Second)
				requireRoom(t, c, free)
				assert.Empty(t, waiters.wait().refused)
			})
		})
	}
}
