package collection_test

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/shoaltest"
)

func TestAKeyspaceIsACache(t *testing.T) {
	inCluster(t, setting{cache: shoal.CacheConfig{TTL: 10 * time.Second}}, func(t *testing.T, c *cluster) {
		ctx, sets := t.Context(), c.on(0).sets
		for _, key := range []string{"a1", "a2", "b1", "b2", "b3"} {
			must(sets.At(key).Add(ctx, "x"))
		}
		time.Sleep(time.Second)
		must(sets.At("a1").Add(ctx, "y"))
		must(sets.At("a2", shoal.WithTTL(time.Second)).Add(ctx, "y"))
		got(sets.TTL(ctx, "a1")).is(t, 9*time.Second)
		got(sets.TTL(ctx, "a2")).is(t, time.Second)
		require.NoError(t, sets.Expire(ctx, "b1", 0))
		require.NoError(t, sets.Delete(ctx, "b2"))
		got(sets.At("b3").Remove(ctx, "x")).is(t, 1)
		got(sets.TTL(ctx, "b3")).fails(t, shoal.ErrNotFound)
		require.ElementsMatch(t, []string{"a1", "a2", "b1"}, all(sets.Keys(ctx, "")).value)

		time.Sleep(10 * time.Second)
		got(sets.At("a1").Len(ctx)).is(t, 0)
		got(sets.At("b1").Members(ctx)).is(t, []string{"x"})
		require.NoError(t, sets.DeletePrefix(ctx, "b"))
		all(sets.Keys(ctx, "")).is(t, nil)
	})
}

func TestWatchReportsChangesToCollections(t *testing.T) {
	inCluster(t, setting{}, func(t *testing.T, c *cluster) {
		ctx, key := t.Context(), c.keyOn(1)
		events, set := must(c.on(0).sets.Watch(ctx, "")), c.on(2).sets.At(key)
		must(set.Add(ctx, "x"))
		must(set.Add(ctx, "x"))
		must(set.Add(ctx, "y"))
		must(set.Remove(ctx, "x", "y"))
		for _, want := range []shoal.EventKind{shoal.EventSet, shoal.EventSet, shoal.EventDelete} {
			select {
			case e := <-events:
				require.Equal(t, shoal.Event{Kind: want, Key: key}, e)
			case <-time.After(time.Second):
				t.Fatalf("no event of kind %v", want)
			}
		}
	})
}

func TestAnotherKindOrTypeIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, c, cfg := t.Context(), shoaltest.New(t, 4), shoal.CacheConfig{}
		words := must(collection.NewLists[string](c.Node(0), "mixed", cfg))
		numbers := must(collection.NewLists[int](c.Node(1), "mixed", cfg))
		sets := must(collection.NewSets(c.Node(2), "mixed", cfg))
		values := must(shoal.NewCache[string](c.Node(3), "mixed", cfg))
		list := (&cluster{Cluster: c}).keyOn(0)

		must(words.At(list).PushBack(ctx, "one", "2"))
		require.NoError(t, values.Set(ctx, list+"value", "v"))
		got(sets.At(list).Add(ctx, "x")).fails(t, shoal.ErrWrongType)
		got(sets.At(list+"value").Len(ctx)).fails(t, shoal.ErrWrongType)
		got(values.Get(ctx, list)).fails(t, shoal.ErrWrongType)
		got(numbers.At(list).Range(ctx, 0, -1)).fails(t, shoal.ErrDecode)
		got(numbers.At(list).PopFront(ctx)).fails(t, shoal.ErrDecode)
		got(numbers.At(list).PopFront(ctx)).is(t, 2)
	})
}

func TestAFunctionChangesSeveralCollectionsOrNone(t *testing.T) {
	errEmpty := errors.New("empty cart")
	var checkout [3]*shoal.Func[string, int]
	inCluster(t, setting{setup: func(i int, s *service) {
		checkout[i] = must(shoal.NewFunc(s.node, "checkout", func(tx *shoal.Tx, item string) (int, error) {
			ctx, key := context.Background(), tx.Keys()[0]
			orders := s.queues.In(tx, key)
			if _, err := orders.PushBack(ctx, 1); err != nil {
				return 0, err
			}
			if left, err := collection.IncrField(ctx, s.carts.In(tx, key), item, -1); err != nil || left < 0 {
				return 0, errors.Join(err, errEmpty)
			}
			if _, err := s.queues.In(tx, key+"none").WaitPopFront(ctx); !errors.Is(err, shoal.ErrNotFound) {
				return 0, fmt.Errorf("a wait in a function: %w", err)
			}
			return orders.Len(ctx)
		}, errEmpty))
	}}, func(t *testing.T, c *cluster) {
		ctx, s, key := t.Context(), c.on(0), c.keyOn(1)
		require.NoError(t, s.carts.At(key).Set(ctx, "mug", 2))
		got(checkout[0].Call(ctx, []string{key}, "mug")).is(t, 1)
		got(checkout[1].Call(ctx, []string{key}, "mug", shoal.WaitReplicas(1))).is(t, 2)
		got(checkout[2].Call(ctx, []string{key}, "mug")).fails(t, errEmpty)
		c.Crash(1)
		got(s.queues.At(key).Len(ctx)).is(t, 2)
		got(s.carts.At(key).Get(ctx, "mug")).is(t, 0)
	})
}

func TestWaitersAreServedAtOnceInOrderOfArrival(t *testing.T) {
	inCluster(t, setting{}, func(t *testing.T, c *cluster) {
		key, popped := c.keyOn(0), make([]int, 9)
		var waiters sync.WaitGroup
		for i := range popped {
			waiters.Go(func() { popped[i] = must(c.on(i % 3).queues.At(key).WaitPopFront(t.Context())) })
			synctest.Wait()
		}
		time.Sleep(25 * time.Second) // far past Config.Timeout
		start := time.Now()
		must(c.on(1).queues.At(key).PushBack(t.Context(), upTo(9)...))
		waiters.Wait()
		require.Equal(t, upTo(9), popped)
		require.Less(t, time.Since(start), 10*time.Millisecond)
	})
}

func TestACallerThatGivesUpTakesNothing(t *testing.T) {
	inCluster(t, setting{}, func(t *testing.T, c *cluster) {
		key := c.keyOn(0)
		c.Delay(0, 1, 5*time.Millisecond)
		c.Delay(1, 0, 5*time.Millisecond)
		for patience := range 25 { // from before the push, to after its element has arrived
			ctx, cancel := context.WithTimeout(t.Context(), time.Duration(patience)*time.Millisecond)
			var waiter sync.WaitGroup
			var err error
			waiter.Go(func() { _, err = c.on(1).queues.At(key).WaitPopFront(ctx) })
			time.Sleep(12 * time.Millisecond)
			must(c.on(0).queues.At(key).PushBack(t.Context(), patience))
			waiter.Wait()
			cancel()
			time.Sleep(100 * time.Millisecond)
			if left := got(c.on(0).queues.At(key).PopFront(t.Context())); err == nil {
				left.fails(t, shoal.ErrNotFound)
			} else {
				require.ErrorIs(t, err, context.DeadlineExceeded)
				left.is(t, patience)
			}
		}
	})
}

func TestEveryKindOfWaitOutlastsAFailover(t *testing.T) {
	inCluster(t, setting{}, func(t *testing.T, c *cluster) {
		ctx, s, key := t.Context(), c.on(0), c.keyOn(1)
		group := s.logs.At(key, shoal.WaitReplicas(1)).Group("g")
		require.NoError(t, group.Create(ctx, collection.ID{}))
		var waiters sync.WaitGroup
		waiters.Go(func() { assert.Equal(t, 7, must(s.queues.At(key).WaitPopFront(ctx))) })
		waiters.Go(func() { assert.Equal(t, "a", must(s.boards.At(key).WaitPopMin(ctx)).Member) })
		waiters.Go(func() { assert.Equal(t, 8, must(group.Read(ctx, "ann", 0))[0].Value) })
		for range 2 {
			waiters.Go(func() { assert.Equal(t, 8, must(s.logs.At(key).Read(ctx, collection.ID{}, 0))[0].Value) })
		}
		synctest.Wait()
		c.Crash(1)
		c.WaitSettled()
		must(s.queues.At(key).PushBack(ctx, 7))
		must(s.boards.At(key).Incr(ctx, "a", 1))
		must(s.logs.At(key).Add(ctx, 8))
		waiters.Wait()
	})
}

func TestAWaitEndsWhenItsNodeStops(t *testing.T) {
	inCluster(t, setting{}, func(t *testing.T, c *cluster) {
		var waiters sync.WaitGroup
		for _, key := range []string{c.keyOn(0), c.keyOn(1)} {
			waiters.Go(func() { assert.ErrorIs(t, got(c.on(0).queues.At(key).WaitPopFront(t.Context())).err, shoal.ErrClosed) })
		}
		synctest.Wait()
		c.Shutdown(0)
		waiters.Wait()
	})
}

func TestThroughADeployEachElementGoesToOneCaller(t *testing.T) {
	inCluster(t, setting{}, func(t *testing.T, c *cluster) {
		const queues = 8
		s, queue := c.on(0), func(n int) string { return fmt.Sprint("queue", n%queues) }
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		var mu sync.Mutex
		var popped []int
		var consumers, producer sync.WaitGroup
		for n := range 2 * queues {
			consumers.Go(func() {
				for {
					v, err := s.queues.At(queue(n)).WaitPopFront(ctx)
					if err != nil {
						assert.ErrorIs(t, err, context.Canceled)
						return
					}
					mu.Lock()
					popped = append(popped, v)
					mu.Unlock()
				}
			})
		}
		pushed, deployed := 0, make(chan struct{})
		producer.Go(func() {
			for ; ; pushed++ {
				select {
				case <-deployed:
					return
				case <-time.After(2 * time.Millisecond):
					must(s.queues.At(queue(pushed)).PushBack(t.Context(), pushed))
				}
			}
		})
		for _, old := range []int{1, 2} {
			c.Add()
			c.WaitSettled()
			time.Sleep(100 * time.Millisecond)
			c.Shutdown(old)
		}
		close(deployed)
		producer.Wait()
		time.Sleep(time.Second)
		stop()
		consumers.Wait()
		slices.Sort(popped)
		require.Equal(t, upTo(pushed), popped)
	})
}

// fill gives a key of every kind some contents, and contents reads them back.
func fill(ctx context.Context, s *service, key string, count int, opts ...shoal.WriteOption) {
	for n := range count {
		member := fmt.Sprint(n)
		must(collection.IncrField(ctx, s.carts.At(key, opts...), member, int64(n)))
		must(s.queues.At(key, opts...).Insert(ctx, n/2, n))
		must(s.sets.At(key, opts...).Add(ctx, member))
		must(s.boards.At(key, opts...).Incr(ctx, member[:1], float64(n)))
		must(s.logs.At(key, opts...).AddCapped(ctx, n, 50))
		must(s.bitmaps.At(key, opts...).SetBit(ctx, int64(n*n), true))
		must(s.visitors.At(key, opts...).Add(ctx, member))
		must(s.places.At(key, opts...).Add(ctx, collection.Place{Member: member, Position: collection.Position{Longitude: float64(n)}}))
	}
}

func contents(ctx context.Context, s *service, key string) []any {
	var logged []int // without the IDs, which depend on when a node was ready
	for e, err := range s.logs.At(key).All(ctx) {
		logged = append(logged, must(e, err).Value)
	}
	return []any{
		all(s.carts.At(key).All(ctx)), all(s.queues.At(key).All(ctx)), all(s.sets.At(key).All(ctx)), all(s.boards.At(key).All(ctx)),
		logged, got(s.bitmaps.At(key).Bytes(ctx)), got(s.visitors.At(key).Bytes(ctx)), all(s.places.At(key).All(ctx)),
	}
}

func TestEveryKindSurvivesCrashesOneAfterAnother(t *testing.T) {
	inCluster(t, setting{}, func(t *testing.T, c *cluster) {
		ctx, key := t.Context(), c.keyOn(1)
		fill(ctx, c.on(0), key, 100, shoal.WaitReplicas(1))
		want := contents(ctx, c.on(0), key)
		spare := c.Add()
		for i := range 3 {
			c.WaitSettled()
			c.Crash(i)
			require.Equal(t, want, contents(ctx, c.on(spare), key))
		}
	})
}

func TestEveryKindReturnsFromDisk(t *testing.T) {
	dir := t.TempDir()
	inCluster(t, setting{config: func(i int, cfg *shoal.Config) { cfg.Dir = filepath.Join(dir, fmt.Sprint(i)) }}, func(t *testing.T, c *cluster) {
		ctx := t.Context()
		for range 2 {
			fill(ctx, c.on(0), "key", 100)
			want := contents(ctx, c.on(0), "key")
			time.Sleep(3 * time.Second)
			for _, step := range []func(int){c.Crash, c.Restart} {
				for i := range 3 {
					step(i)
				}
			}
			c.WaitSettled()
			require.Equal(t, want, contents(ctx, c.on(1), "key"))
		}
	})
}

func TestACollectionMayBeLargerThanAReply(t *testing.T) {
	rig.Bulky(t)
	inCluster(t, setting{cache: shoal.CacheConfig{MaxBytes: 256 << 20}}, func(t *testing.T, c *cluster) {
		ctx, h, large := t.Context(), c.on(0).blobs.At(c.keyOn(1)), make([]byte, 33<<20)
		require.ErrorIs(t, h.Set(ctx, "f", large), shoal.ErrTooLarge)
		require.ErrorIs(t, h.Set(ctx, string(large), nil), shoal.ErrTooLarge)
		require.ErrorIs(t, h.SetMany(ctx, map[string][]byte{"a": large[:21<<20], "b": large[:21<<20]}), shoal.ErrTooLarge)
		for n := range 42 {
			require.NoError(t, h.Set(ctx, fmt.Sprint(n), large[:1<<20]))
		}
		_, err := h.GetAll(ctx)
		require.ErrorIs(t, err, shoal.ErrTooLarge)
		require.ErrorContains(t, err, "All")
		c.Shutdown(1)
		size := 0
		for field, err := range h.All(ctx) {
			size += len(must(field, err).Value)
		}
		require.Equal(t, 42<<20, size)
	})
}

func TestAFullCacheEvictsCollectionsWhole(t *testing.T) {
	inCluster(t, setting{cache: shoal.CacheConfig{MaxBytes: 1 << 20}}, func(t *testing.T, c *cluster) {
		ctx, sets, padding := t.Context(), c.on(0).sets, strings.Repeat("x", 1000)
		for key := range 100 {
			var members []string
			for n := range 50 {
				members = append(members, fmt.Sprint(n, padding))
			}
			must(sets.At(fmt.Sprint(key)).Add(ctx, members...))
		}
		for _, crash := range []int{1, 2} {
			lengths := map[int]int{}
			for key := range 100 {
				lengths[must(sets.At(fmt.Sprint(key)).Len(ctx))]++
			}
			require.Equal(t, 100, lengths[0]+lengths[50], lengths)
			require.InDelta(t, 35, lengths[50], 30)
			c.Crash(crash)
		}
	})
}

func TestAFullCacheThatMayNotEvictRefusesGrowth(t *testing.T) {
	inCluster(t, setting{cache: shoal.CacheConfig{MaxBytes: 1 << 20, Policy: evict.NoEviction}}, func(t *testing.T, c *cluster) {
		ctx, s, owner := t.Context(), c.on(0), c.keyOn(1)
		stored := 0
		for ; stored < 2000; stored++ {
			if err := s.blobs.At(owner+fmt.Sprint(stored%4)).Set(ctx, fmt.Sprint(stored), make([]byte, 1000)); err != nil {
				require.ErrorIs(t, err, shoal.ErrFull)
				break
			}
		}
		require.InDelta(t, 800, stored, 250)
		time.Sleep(time.Second)
		c.Crash(1)
		for key := range 4 {
			stored -= must(s.blobs.At(owner + fmt.Sprint(key)).Len(ctx))
		}
		require.Zero(t, stored)
		got(s.blobs.At(owner+"0").Remove(ctx, "0")).is(t, 1)
	})
}
