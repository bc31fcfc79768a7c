package ratelimit_test

import (
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
	"github.com/shoalcache/shoal/ratelimit"
)

func TestALimiterWorksFromTheFirstNodeThatHasIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := rig.New(t, 3, testcluster.Options{})
		on := func(i int) *ratelimit.Limiter {
			l, err := ratelimit.New(c.Node(i), "api", ratelimit.Limit{Rate: 5, Per: 5 * time.Second})
			require.NoError(t, err)
			return l
		}
		first := on(0)
		for n := range 90 {
			require.Equal(t, 5, drain(t, first, strconv.Itoa(n)))
		}

		key, limiters := c.KeyOn(2, "k"), []*ratelimit.Limiter{with(t, first, 100, day), with(t, on(1), 100, day)}
		c.SetSkew(1, day)
		assert.Equal(t, 2, allowN(t, first, key, 3).Remaining)
		var allowed atomic.Int64
		var callers sync.WaitGroup
		for n := range 200 {
			callers.Go(func() {
				if allow(t, limiters[n%2], key).Allowed {
					allowed.Add(1)
				}
			})
		}
		callers.Wait()
		assert.EqualValues(t, 97, allowed.Load())

		require.NoError(t, first.Reset(t.Context(), key))
		assert.Equal(t, 5, drain(t, first, key))
		<-time.After(2 * time.Second)
		assert.True(t, allow(t, first, key).Allowed)
		assert.Equal(t, 1, drain(t, on(2), key), "the owner takes the bucket over")
	})
}
