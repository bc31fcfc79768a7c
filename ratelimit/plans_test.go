package ratelimit_test

import (
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/ratelimit"
)

const day = 24 * time.Hour

func with(t *testing.T, l *ratelimit.Limiter, rate int, per time.Duration) *ratelimit.Limiter {
	t.Helper()
	l, err := l.With(ratelimit.Limit{Rate: rate, Per: per})
	require.NoError(t, err)
	return l
}

func allowN(t *testing.T, l *ratelimit.Limiter, key string, n int) ratelimit.Result {
	t.Helper()
	result, err := l.AllowN(t.Context(), key, n)
	require.NoError(t, err)
	return result
}

// drain returns how many calls are allowed before the first refusal.
func drain(t *testing.T, l *ratelimit.Limiter, key string) (allowed int) {
	for allow(t, l, key).Allowed {
		allowed++
	}
	return allowed
}

func TestACostIsTakenWholeOrNotAtAll(t *testing.T) {
	run(t, 2, ratelimit.Limit{Rate: 10, Per: 10 * time.Second}, func(t *testing.T, c *rig.Cluster, on func(int) *ratelimit.Limiter) {
		l, key := on(1), c.KeyOn(0, "k")
		assert.Equal(t, ratelimit.Result{Allowed: true, Remaining: 10}, allowN(t, l, key, 0))
		assert.Zero(t, c.Node(0).Stats().Caches[0].Entries, "a look stores nothing")
		assert.Equal(t, ratelimit.Result{Allowed: true, Remaining: 3}, allowN(t, l, key, 7))
		assert.Equal(t, ratelimit.Result{Remaining: 3, RetryAfter: 2 * time.Second}, allowN(t, l, key, 5))
		assert.Equal(t, ratelimit.Result{Allowed: true, Remaining: 3}, allowN(t, l, key, 0))
		<-time.After(2 * time.Second)
		assert.Equal(t, ratelimit.Result{Allowed: true}, allowN(t, l, key, 5))
		require.NoError(t, l.Reset(t.Context(), key))
		for _, n := range []int{-1, 11} {
			_, err := l.AllowN(t.Context(), key, n)
			assert.ErrorContains(t, err, "Burst, which is 10")
		}
		assert.Equal(t, 10, drain(t, on(0), key))
	})
}

func TestWhatIsSpentStaysSpentUnderAnotherLimit(t *testing.T) {
	run(t, 2, ratelimit.Limit{Rate: 5, Per: day}, func(t *testing.T, _ *rig.Cluster, on func(int) *ratelimit.Limiter) {
		small, large := on(0), with(t, on(1), 100, day)
		assert.Equal(t, 5, drain(t, small, "raised"))
		assert.Equal(t, 95, drain(t, large, "raised"))

		allowN(t, large, "lowered", 3)
		assert.Equal(t, 2, drain(t, small, "lowered"))

		assert.Equal(t, 5, drain(t, small, "another period"))
		assert.Equal(t, 2, drain(t, with(t, small, 7, time.Minute), "another period"))

		allowN(t, large, "far lower", 50)
		assert.Equal(t, 50, allowN(t, large, "far lower", 0).Remaining)
		small = with(t, small, 5, 5*time.Second)
		assert.Equal(t, ratelimit.Result{RetryAfter: time.Second}, allow(t, small, "far lower"))
		<-time.After(time.Second)
		assert.Equal(t, 1, drain(t, small, "far lower"))

		_, err := small.With(ratelimit.Limit{Rate: 1})
		assert.ErrorContains(t, err, "use a positive Rate and Per")
	})
}

func TestNodesWithDifferentLimitsAdmitNoMoreThanTheLarger(t *testing.T) {
	run(t, 2, ratelimit.Limit{Rate: 5, Per: time.Hour}, func(t *testing.T, _ *rig.Cluster, on func(int) *ratelimit.Limiter) {
		limiters, allowed := []*ratelimit.Limiter{on(0), with(t, on(1), 100, day)}, 0
		for i := range 600 {
			if <-time.After(time.Millisecond); allow(t, limiters[i%2], "k").Allowed {
				allowed++
			}
		}
		assert.Equal(t, 100, allowed)
	})
}

func TestAPeriodWithNoUnitDrawsOneWarning(t *testing.T) {
	var log rig.Logbook
	node, err := shoal.New(shoal.Config{Logger: log.Warnings()})
	require.NoError(t, err)
	defer func() { assert.NoError(t, node.Close()) }()
	require.NoError(t, node.Start(t.Context()))
	l, err := ratelimit.New(node, "fast", ratelimit.Limit{Rate: 1e6, Per: time.Millisecond})
	require.NoError(t, err)
	allow(t, l, "k")
	require.Empty(t, log.Take())

	allow(t, with(t, with(t, l, 10, 30), 10, 60), "k")
	_, err = ratelimit.New(node, "slip", ratelimit.Limit{Rate: 10, Per: 60})
	require.NoError(t, err)
	lines := strings.Split(strings.TrimSpace(log.Take()), "\n")
	require.Len(t, lines, 2)
	assert.Contains(t, lines[0], `as in 30 * time.Second" limiter=fast`)
	assert.Contains(t, lines[1], `as in 60 * time.Second" limiter=slip`)
}

func TestMiddlewareWithPlansCostsAndAHookForErrors(t *testing.T) {
	run(t, 1, ratelimit.Limit{Rate: 2, Per: 2 * time.Second}, func(t *testing.T, c *rig.Cluster, on func(int) *ratelimit.Limiter) {
		var heard []error
		l, plans := on(0), map[string]ratelimit.Limit{"pro": {Rate: 10, Per: 10 * time.Second}, "broken": {Rate: 1}}
		h := l.MiddlewareWith(ratelimit.MiddlewareConfig{
			Key:   func(r *http.Request) string { return r.FormValue("user") },
			Limit: func(r *http.Request) ratelimit.Limit { return plans[r.FormValue("plan")] },
			Cost:  func(r *http.Request) int { n, _ := strconv.Atoi(r.FormValue("cost")); return n },
			OnError: func(r *http.Request, err error) bool {
				heard = append(heard, err)
				return r.FormValue("user") == "staff"
			},
		})(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
		get := func(query string) string {
			w := httptest.NewRecorder()
			h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/?"+query, nil))
			return strings.TrimSpace(strconv.Itoa(w.Code) + " " + w.Header().Get("Retry-After"))
		}
		assert.Equal(t, "200", get("user=ann&cost=2"))
		assert.Equal(t, "429 1", get("user=ann&cost=1"))
		assert.Equal(t, "200", get("user=ann&cost=8&plan=pro"))
		assert.Equal(t, "429 3", get("user=ann&cost=3&plan=pro"))
		assert.Equal(t, "429", get("user=bob&cost=3"), "no wait would help")
		assert.Equal(t, "200", get("cost=2"))
		assert.Zero(t, allowN(t, l, "192.0.2.1", 0).Remaining, "with no key the address is charged")

		for _, user := range []string{strings.Repeat("a", 300), strings.Repeat("a", 1<<17)} {
			assert.Equal(t, "200", get("cost=2&user="+user))
			require.NoError(t, l.Reset(t.Context(), user))
			assert.Equal(t, "200", get("cost=2&user="+user))
		}
		require.Empty(t, heard)

		assert.Equal(t, "503", get("user=cy&cost=1&plan=broken"))
		c.Crash(0)
		assert.Equal(t, "503", get("user=cy&cost=1"))
		assert.Equal(t, "200", get("user=staff&cost=1"))
		require.Len(t, heard, 3)
		assert.ErrorContains(t, heard[0], "use a positive Rate and Per")
		assert.ErrorIs(t, heard[1], shoal.ErrClosed)
	})
}

func TestMiddlewareSaysOnceThatItFailsOpen(t *testing.T) {
	var log rig.Logbook
	node, err := shoal.New(shoal.Config{Logger: log.Warnings()})
	require.NoError(t, err)
	defer func() { assert.NoError(t, node.Close()) }()
	l, err := ratelimit.New(node, "api", ratelimit.Limit{Rate: 1, Per: time.Hour})
	require.NoError(t, err)
	h := l.Middleware(nil)(http.NotFoundHandler())
	for range 3 {
		w := httptest.NewRecorder()
		h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
		assert.Equal(t, http.StatusNotFound, w.Code)
	}
	assert.Equal(t, 1, strings.Count(log.String(), "was let through"))
}
