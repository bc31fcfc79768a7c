// Command ratelimit puts three HTTP servers behind one rate limit. It sends them
// 900 requests, 60 at a time, under a limit of 100, and checks that 100 get in.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/ratelimit"
)

const (
	replicas = 3
	requests = 900
	limit    = 100
)

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

// start does what each replica of a service would do in its own process.
func start(ctx context.Context, seeds []string) (*shoal.Node, http.Handler, error) {
	node, err := shoal.New(shoal.Config{Addr: "127.0.0.1:0", Seeds: seeds})
	if err != nil {
		return nil, nil, err
	}
	limiter, err := ratelimit.New(node, "api", ratelimit.Limit{Rate: limit, Per: 24 * time.Hour})
	if err != nil {
		return nil, nil, err
	}
	perAPIKey := limiter.Middleware(func(r *http.Request) string { return r.Header.Get("X-API-Key") })
	api := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) })
	return node, perAPIKey(api), node.Start(ctx)
}

func run(ctx context.Context, out io.Writer) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()

	var seeds []string
	var servers []*httptest.Server
	for range replicas {
		node, handler, err := start(ctx, seeds)
		if err != nil {
			return err
		}
		defer func() { _ = node.Shutdown(ctx) }()
		server := httptest.NewServer(handler)
		defer server.Close()
		seeds, servers = append(seeds, node.Addr()), append(servers, server)
	}

	var admitted, refused atomic.Int64
	var clients errgroup.Group
	clients.SetLimit(60)
	for n := range requests {
		clients.Go(func() error {
			resp, err := get(ctx, servers[n%replicas], "ann")
			switch {
			case err != nil:
				return err
			case resp.StatusCode == http.StatusNoContent:
				admitted.Add(1)
			case resp.StatusCode == http.StatusTooManyRequests && resp.Header.Get("Retry-After") != "":
				refused.Add(1)
			}
			return nil
		})
	}
	if err := clients.Wait(); err != nil {
		return err
	}
	if admitted.Load() != limit || refused.Load() != requests-limit {
		return fmt.Errorf("%d requests were admitted and %d refused, under a limit of %d", admitted.Load(), refused.Load(), limit)
	}

	resp, err := get(ctx, servers[0], "bob")
	if err != nil {
		return err
	}
	if resp.StatusCode != http.StatusNoContent {
		return errors.New("another API key was answered with " + resp.Status)
	}
	_, err = fmt.Fprintf(out, "ann sent %d requests to %d servers: %d admitted, %d refused with 429 and Retry-After\nbob was admitted\n",
		requests, replicas, admitted.Load(), refused.Load())
	return err
}

// get returns the head of the server's response.
func get(ctx context.Context, server *httptest.Server, apiKey string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, server.URL, nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("X-API-Key", apiKey)
	resp, err := server.Client().Do(req)
	if err != nil {
		return nil, err
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return resp, errors.Join(err, resp.Body.Close())
}
