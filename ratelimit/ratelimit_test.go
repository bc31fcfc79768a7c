package ratelimit_test

import (
	"context"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
	"github.com/shoalcache/shoal/ratelimit"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// run calls test with a cluster on a fake clock, and a way to each node's limiter.
func run(t *testing.T, nodes int, limit ratelimit.Limit, test func(t *testing.T, c *rig.Cluster, on func(int) *ratelimit.Limiter)) {
	synctest.Test(t, func(t *testing.T) {
		declare := func(n *shoal.Node) *ratelimit.Limiter {
			l, err := ratelimit.New(n, "api", limit)
			require.NoError(t, err)
			return l
		}
		c := rig.New(t, nodes, testcluster.Options{Setup: func(_ int, n *shoal.Node) { declare(n) }})
		test(t, c, func(i int) *ratelimit.Limiter { return declare(c.Node(i)) })
	})
}

func allow(t *testing.T, l *ratelimit.Limiter, key string) ratelimit.Result {
	t.Helper()
	result, err := l.Allow(t.Context(), key)
	assert.NoError(t, err)
	return result
}

func TestConcurrentCallsOnThreeNodesAreAdmittedExactly(t *testing.T) {
	run(t, 3, ratelimit.Limit{Rate: 100, Per: 100 * time.Hour}, func(t *testing.T, _ *rig.Cluster, on func(int) *ratelimit.Limiter) {
		results := make([]ratelimit.Result, 900)
		var callers sync.WaitGroup
		for n := range results {
			callers.Go(func() { results[n] = allow(t, on(n%3), "k") })
		}
		callers.Wait()
		var remaining, want []int
		for _, r := range results {
			if r.Allowed {
				remaining, want = append(remaining, r.Remaining), append(want, len(want))
			} else {
				assert.InDelta(t, time.Hour, r.RetryAfter, float64(time.Second))
			}
		}
		assert.Len(t, remaining, 100)
		assert.ElementsMatch(t, want, remaining)
	})
}

func TestRetryAfterIsExactAndRefusalsCostNothing(t *testing.T) {
	run(t, 2, ratelimit.Limit{Rate: 3, Per: time.Second, Burst: 2}, func(t *testing.T, c *rig.Cluster, on func(int) *ratelimit.Limiter) {
		l, key, began := on(1), c.KeyOn(0, "k"), time.Now()
		assert.Equal(t, ratelimit.Result{Allowed: true, Remaining: 1}, allow(t, l, key))
		assert.Equal(t, ratelimit.Result{Allowed: true}, allow(t, l, key))
		for range 9 {
			<-time.After(allow(t, l, key).RetryAfter - 1)
			require.Equal(t, ratelimit.Result{RetryAfter: 1}, allow(t, l, key))
			<-time.After(1)
			require.True(t, allow(t, l, key).Allowed)
		}
		assert.Equal(t, 3*time.Second, time.Since(began), "thirds of a second add up")
		assert.True(t, allow(t, l, "another key").Allowed)
		<-time.After(time.Minute)
		assert.Equal(t, 1, allow(t, l, key).Remaining, "a rest earns no more than Burst")
	})
}

func TestBucketOutlivesItsOwnerWhateverTheWallClocksSay(t *testing.T) {
	run(t, 3, ratelimit.Limit{Rate: 3, Per: time.Hour}, func(t *testing.T, c *rig.Cluster, on func(int) *ratelimit.Limiter) {
		key := c.KeyOn(0, "k")
		c.SetSkew(0, -24*time.Hour)
		<-time.After(time.Second)
		assert.Equal(t, 2, allow(t, on(1), key).Remaining)
		<-time.After(time.Second)
		c.Crash(0)
		c.Settle()
		assert.Equal(t, ratelimit.Result{Allowed: true, Remaining: 1}, allow(t, on(1), key))
		c.Join()
		c.Leave(1)
		c.Leave(2)
		assert.Equal(t, ratelimit.Result{Allowed: true}, allow(t, on(3), key))
		assert.False(t, allow(t, on(3), key).Allowed)
	})
}

func TestEachCallIsJudgedByItsCallersLimit(t *testing.T) {
	run(t, 1, ratelimit.Limit{Rate: 1, Per: math.MaxInt64, Burst: 3}, func(t *testing.T, c *rig.Cluster, on func(int) *ratelimit.Limiter) {
		for remaining := 2; remaining >= 0; remaining-- {
			assert.Equal(t, ratelimit.Result{Allowed: true, Remaining: remaining}, allow(t, on(0), "k"))
		}
		assert.Equal(t, ratelimit.Result{RetryAfter: math.MaxInt64}, allow(t, on(0), "k"))

		looser, err := ratelimit.New(c.Node(0), "api", ratelimit.Limit{Rate: 1, Per: time.Second})
		require.NoError(t, err)
		assert.Equal(t, ratelimit.Result{RetryAfter: time.Second}, allow(t, looser, "k"))
		<-time.After(time.Second)
		assert.True(t, allow(t, looser, "k").Allowed)

		other, err := ratelimit.New(c.Node(0), "other", ratelimit.Limit{Rate: 1, Per: time.Second})
		require.NoError(t, err)
		assert.True(t, allow(t, other, "k").Allowed)
	})
}

func TestBadLimitsAndNamesAreRefused(t *testing.T) {
	node, err := shoal.New(shoal.Config{})
	require.NoError(t, err)
	defer func() { assert.NoError(t, node.Close()) }()
	for _, limit := range []ratelimit.Limit{{}, {Rate: 1}, {Per: 1}, {Rate: -1, Per: 1, Burst: 1}, {Rate: 1, Per: -1}, {Rate: 1, Per: 1, Burst: -1}} {
		_, err := ratelimit.New(node, "api", limit)
		assert.ErrorContains(t, err, "use a positive Rate")
	}
	for _, name := range []string{"", strings.Repeat("n", 240)} {
		_, err := ratelimit.New(node, name, ratelimit.Limit{Rate: 1, Per: 1})
		assert.ErrorContains(t, err, "use 1 to 239")
	}
	_, err = ratelimit.New(nil, "api", ratelimit.Limit{Rate: 1, Per: 1})
	assert.ErrorContains(t, err, "needs a node")
}

func TestAllowOnTheOwnerAllocatesLittle(t *testing.T) {
	run(t, 1, ratelimit.Limit{Rate: 1000, Per: time.Hour}, func(t *testing.T, _ *rig.Cluster, on func(int) *ratelimit.Limiter) {
		l, ctx := on(0), t.Context()
		assert.LessOrEqual(t, testing.AllocsPerRun(500, func() { _, _ = l.Allow(ctx, "k") }), 3.0)
	})
}

func TestMiddleware(t *testing.T) {
	run(t, 1, ratelimit.Limit{Rate: 2, Per: 3 * time.Second, Burst: 1}, func(t *testing.T, c *rig.Cluster, on func(int) *ratelimit.Limiter) {
		next := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) })
		byUser := on(0).Middleware(func(r *http.Request) string { return r.Header.Get("User") })(next)
		byAddress := on(0).Middleware(nil)(next)
		get := func(ctx context.Context, h http.Handler, user string) []any {
			w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil)
			r.Header.Set("User", user)
			h.ServeHTTP(w, r)
			return []any{w.Code, w.Header().Get("Retry-After")}
		}
		ctx, served := t.Context(), []any{http.StatusNoContent, ""}
		for _, user := range []string{"ann", strings.Repeat("a", 1<<17), strings.Repeat("a", 1<<17) + "b"} {
			assert.Equal(t, served, get(ctx, byUser, user))
			assert.Equal(t, []any{http.StatusTooManyRequests, "2"}, get(ctx, byUser, user))
		}
		assert.Equal(t, served, get(ctx, byAddress, "ann"))
		<-time.After(time.Second / 2)
		assert.Equal(t, []any{http.StatusTooManyRequests, "1"}, get(ctx, byAddress, "bob"))

		ended, cancel := context.WithCancel(ctx)
		cancel()
		assert.Equal(t, []any{http.StatusServiceUnavailable, ""}, get(ended, byUser, "ann"))
		c.Crash(0)
		assert.Equal(t, served, get(ctx, byUser, "ann"), "with no answer, the request is let through")
	})
}
