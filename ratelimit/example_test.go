package ratelimit_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/ratelimit"
)

func Example() {
	ctx := context.Background()
	node, err := shoal.New(shoal.Config{})
	if err != nil {
		log.Fatal(err)
	}
	logins, err := ratelimit.New(node, "logins", ratelimit.Limit{Rate: 2, Per: time.Hour})
	if err != nil {
		log.Fatal(err)
	}
	if err := node.Start(ctx); err != nil {
		log.Fatal(err)
	}
	defer func() { _ = node.Close() }()

	for range 3 {
		result, err := logins.Allow(ctx, "ann")
		fmt.Println(result.Allowed, result.Remaining, result.RetryAfter.Round(time.Minute), err)
	}
	// Output:
	// true 1 0s <nil>
	// true 0 0s <nil>
	// false 0 30m0s <nil>
}

func ExampleLimiter_Middleware() {
	node, err := shoal.New(shoal.Config{})
	if err != nil {
		log.Fatal(err)
	}
	limiter, err := ratelimit.New(node, "api", ratelimit.Limit{Rate: 1, Per: time.Hour})
	if err != nil {
		log.Fatal(err)
	}
	if err := node.Start(context.Background()); err != nil {
		log.Fatal(err)
	}
	defer func() { _ = node.Close() }()

	perAPIKey := limiter.Middleware(func(r *http.Request) string { return r.Header.Get("X-API-Key") })
	handler := perAPIKey(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusOK) }))
	for range 2 {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
		fmt.Println(w.Code)
	}
	// Output:
	// 200
	// 429
}
