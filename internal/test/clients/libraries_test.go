package clients_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-redis/redis_rate/v10"
	"github.com/go-redsync/redsync/v4"
	"github.com/go-redsync/redsync/v4/redis/goredis/v9"
	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/rueidis"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/shoalredis"
)

// A step is one round of a client's work, which checks what it is told. Rounds count from 1.
type step func(ctx context.Context, round int64) error

// throughDeploy runs the steps over and over while every member is replaced. None may fail.
func throughDeploy(t *testing.T, c *cluster, steps map[string]step, leaving func(addr string)) {
	var stop atomic.Bool
	var all sync.WaitGroup
	defer all.Wait()
	defer stop.Store(true)
	var rounds []*atomic.Int64
	for name, step := range steps {
		done := new(atomic.Int64)
		rounds = append(rounds, done)
		all.Go(func() {
			for ; !stop.Load(); time.Sleep(5 * time.Millisecond) {
				if !assert.NoError(t, step(t.Context(), done.Load()+1), name) {
					stop.Store(true)
				}
				done.Add(1)
			}
		})
	}
	progress := func() {
		for _, done := range rounds {
			from := done.Load()
			require.Eventually(t, func() bool { return stop.Load() || done.Load() > from+2 }, patience, time.Millisecond)
		}
		require.False(t, stop.Load())
	}
	progress()
	c.deploy(leaving, progress)
}

func expect[T comparable](what string, got, want T, err error) error {
	if err == nil && got != want {
		return fmt.Errorf("%s is %v, not %v", what, got, want)
	}
	return err
}

// counting makes a write that is lost or repeated show.
func counting(client redis.UniversalClient, name string) step {
	return func(ctx context.Context, round int64) error {
		key, list := fmt.Sprintf("{%s%d}", name, round%16), fmt.Sprintf("{%s%d}list", name, round%16)
		var count *redis.IntCmd
		if _, err := client.TxPipelined(ctx, func(p redis.Pipeliner) error {
			count = p.Incr(ctx, key)
			return p.RPush(ctx, list, round).Err()
		}); err != nil {
			return err
		}
		popped, err := client.BLPop(ctx, time.Minute, list).Result()
		if err != nil {
			return err
		}
		return errors.Join(expect("the count", count.Val(), (round+15)/16, nil), expect("the element", popped[1], fmt.Sprint(round), nil))
	}
}

// locking has its steps share a lock.
func locking(client redis.UniversalClient) step {
	locks, holders := redsync.New(goredis.NewPool(client)), new(atomic.Int64)
	return func(ctx context.Context, _ int64) error {
		m := locks.NewMutex("lock", redsync.WithExpiry(10*patience), redsync.WithTries(10_000), redsync.WithRetryDelay(2*time.Millisecond))
		if err := m.LockContext(ctx); err != nil {
			return err
		}
		holding := holders.Add(1)
		_, err := m.ExtendContext(ctx)
		holders.Add(-1)
		_, unlockErr := m.UnlockContext(ctx)
		return expect("the number of holders", holding, 1, errors.Join(err, unlockErr))
	}
}

func limiting(client redis.UniversalClient) step {
	limiter := redis_rate.NewLimiter(client)
	return func(ctx context.Context, round int64) error {
		result, err := limiter.Allow(ctx, fmt.Sprint("user", round%8), redis_rate.Limit{Rate: 1, Burst: 3, Period: 24 * time.Hour})
		if err != nil {
			return err
		}
		return expect("being allowed", result.Allowed == 1, round <= 3*8, nil)
	}
}

// caching writes through one client, and waits until the other's cache has the value. It would
// keep an old one for an hour if it were not told.
func caching(writer redis.UniversalClient, reader rueidis.Client) step {
	return func(ctx context.Context, round int64) error {
		key, value := fmt.Sprint("cached", round%8), strconv.FormatInt(round, 10)
		err := writer.Set(ctx, key, value, 0).Err()
		for deadline := time.Now().Add(patience); err == nil; time.Sleep(time.Millisecond) {
			result := reader.DoCache(ctx, reader.B().Get().Key(key).Cache(), time.Hour)
			if got, _ := result.ToString(); got == value && result.IsCacheHit() {
				return nil
			} else if err = result.Error(); rueidis.IsRedisNil(err) {
				err = nil
			} else if time.Now().After(deadline) {
				return expect("the cached value", got, value, err)
			}
		}
		return err
	}
}

// routesTo reports whether the client would still send any key to addr.
func routesTo(ctx context.Context, client *redis.ClusterClient, addr string) bool {
	for i := range 256 {
		if owner, err := client.MasterForKey(ctx, strconv.Itoa(i)); err != nil || owner.Options().Addr == addr {
			return true
		}
	}
	return false
}

func TestLibrariesLoseNothingThroughARollingDeploy(t *testing.T) {
	logging.Disable()
	for _, redirect := range []bool{false, true} {
		t.Run(fmt.Sprint("Redirect=", redirect), func(t *testing.T) {
			c := newCluster(t, 3, shoalredis.Config{Redirect: redirect})
			// A client that is slow to look at the slots again needs more than its three tries.
			options := &redis.ClusterOptions{Addrs: c.addrs, MaxRedirects: 30, ReadTimeout: patience}
			// MOVED comes only under Redirect, and then only for the slots that it uses.
			options.ClusterStateReloadInterval = 100 * time.Millisecond
			sharded := redis.NewClusterClient(options)
			defer sharded.Close() //nolint:errcheck // it has done its work
			cached, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: c.addrs, ConnWriteTimeout: patience})
			require.NoError(t, err)
			defer cached.Close()
			require.Equal(t, rueidis.ClientModeCluster, cached.Mode())

			var either redis.UniversalClient = sharded
			steps := map[string]step{"go-redis, cluster": counting(sharded, "cluster")}
			if !redirect {
				for _, protocol := range []int{2, 3} {
					plain := redis.NewClient(&redis.Options{Addr: c.addrs[0], Dialer: c.balance, Protocol: protocol, ReadTimeout: patience})
					defer plain.Close() //nolint:errcheck // likewise
					either, steps[fmt.Sprint("go-redis, RESP", protocol)] = plain, counting(plain, fmt.Sprint("plain", protocol, ":"))
				}
			}
			lock := locking(either)
			steps["redsync"], steps["redsync's rival"] = lock, lock
			steps["redis_rate"], steps["rueidis"] = limiting(either), caching(either, cached)
			throughDeploy(t, c, steps, func(addr string) {
				require.Eventually(t, func() bool { return !routesTo(t.Context(), sharded, addr) }, patience, 10*time.Millisecond)
			})
		})
	}
}
