package overload_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
)

func TestAQueueGivesOutJustWhatItAcceptedWhilePushesAreShed(t *testing.T) {
	run(t, func(t *testing.T, c *cluster) {
		type job struct {
			Number int
			Load   string
		}
		var queues [3]collection.List[job]
		for i := range queues {
			lists, err := collection.NewLists[job](c.Node(i), "jobs", shoal.CacheConfig{MaxBytes: 1 << 30})
			require.NoError(t, err)
			queues[i] = lists.At(c.keys(1, 2)(0))
		}
		c.Settle()
		var mu sync.Mutex
		var taken []int
		consumers, end := newLoad(t), time.Now().Add(8*time.Second)
		for i := range 20 {
			consumers.callers.Go(func() {
				for time.Now().Before(end) { // they keep giving up, with elements on their way
					ctx, cancel := context.WithTimeout(t.Context(), time.Duration(1+i)*20*time.Millisecond)
					j, err := queues[0].WaitPopFront(ctx)
					if cancel(); err != nil {
						assert.True(t, errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, shoal.ErrUnknownOutcome), err)
						continue
					}
					mu.Lock()
					taken = append(taken, j.Number)
					mu.Unlock()
				}
			})
		}
		value := large()
		got := openLoop(t, 10*peak, time.Second, time.Minute, func(ctx context.Context, n int) error {
			_, err := queues[0].PushBack(ctx, job{n, value})
			return err
		}).wait()
		consumers.wait()
		require.NotEmpty(t, got.refused)
		require.Empty(t, got.failed)
		require.ElementsMatch(t, got.served, taken)
	})
}
