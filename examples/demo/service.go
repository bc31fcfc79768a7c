package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/dashboard"
)

// A process of the service gets its settings from the environment.
const (
	nameVariable   = "SHOAL_DEMO_NAME"
	seedsVariable  = "SHOAL_DEMO_SEEDS"
	secretVariable = "SHOAL_DEMO_SECRET"
)

type product struct {
	ID    string
	Name  string
	Cents int
}

// service is one replica of a small HTTP service.
type service struct {
	node     *shoal.Node
	notes    *shoal.Cache[string]
	counters *shoal.Cache[int64]
	products *shoal.Cache[product]
	boards   *collection.Keyspace[collection.SortedSet]
	queries  atomic.Int64 // that this process has sent to the database
}

func newService(name string) (*service, error) {
	node, err := shoal.New(shoal.Config{
		Name:    name,
		Addr:    "127.0.0.1:0",
		Seeds:   strings.Split(os.Getenv(seedsVariable), ","),
		Secrets: []string{os.Getenv(secretVariable)},
		Logger:  slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError})),
	})
	if err != nil {
		return nil, err
	}
	s := &service{node: node}
	if s.notes, err = shoal.NewCache[string](node, "notes", shoal.CacheConfig{}); err != nil {
		return nil, err
	}
	if s.counters, err = shoal.NewCache[int64](node, "counters", shoal.CacheConfig{}); err != nil {
		return nil, err
	}
	if s.products, err = shoal.NewCache[product](node, "products", shoal.CacheConfig{TTL: time.Minute}); err != nil {
		return nil, err
	}
	if s.boards, err = collection.NewSortedSets(node, "boards", shoal.CacheConfig{}); err != nil {
		return nil, err
	}
	return s, node.Start(context.Background())
}

const queryTime = 200 * time.Millisecond

// product asks the database only if no process has the product, or is fetching it.
func (s *service) product(ctx context.Context, id string) (product, error) {
	return s.products.GetOrLoad(ctx, id, func(context.Context) (product, error) {
		s.queries.Add(1)
		time.Sleep(queryTime) // the database is imaginary, and slow
		return product{ID: id, Name: "Product " + id, Cents: 1999}, nil
	})
}

func (s *service) routes() http.Handler {
	mux := http.NewServeMux()
	handle(mux, "GET /notes/{key}", func(r *http.Request) (string, error) {
		return s.notes.Get(r.Context(), r.PathValue("key"))
	})
	handle(mux, "PUT /notes/{key}", func(r *http.Request) (string, error) {
		text, err := io.ReadAll(r.Body)
		if err != nil {
			return "", err
		}
		return "stored", s.notes.Set(r.Context(), r.PathValue("key"), string(text))
	})
	handle(mux, "DELETE /notes/{key}", func(r *http.Request) (string, error) {
		return "deleted", s.notes.Delete(r.Context(), r.PathValue("key"))
	})
	handle(mux, "GET /counters/{key}", func(r *http.Request) (int64, error) {
		return s.counters.Get(r.Context(), r.PathValue("key"))
	})
	handle(mux, "POST /counters/{key}", func(r *http.Request) (int64, error) {
		return shoal.Incr(r.Context(), s.counters, r.PathValue("key"), 1)
	})
	handle(mux, "GET /products/{id}", func(r *http.Request) (product, error) {
		return s.product(r.Context(), r.PathValue("id"))
	})
	handle(mux, "GET /boards/{key}", func(r *http.Request) ([]collection.Scored, error) {
		return s.boards.At(r.PathValue("key")).RangeDesc(r.Context(), 0, 2)
	})
	handle(mux, "POST /boards/{key}/{player}", func(r *http.Request) (float64, error) {
		return s.boards.At(r.PathValue("key")).Incr(r.Context(), r.PathValue("player"), 1)
	})
	// A real service puts the dashboard behind its own authentication.
	mux.Handle("/dashboard/", dashboard.Handler(s.node))
	s.addDrills(mux)
	return http.MaxBytesHandler(mux, 1<<20)
}

// handle answers a route with the result of f as JSON.
func handle[T any](mux *http.ServeMux, pattern string, f func(*http.Request) (T, error)) {
	mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		switch result, err := f(r); {
		case errors.Is(err, shoal.ErrNotFound):
			http.Error(w, err.Error(), http.StatusNotFound)
		case err != nil:
			http.Error(w, err.Error(), http.StatusInternalServerError)
		default:
			w.Header().Set("Content-Type", "application/json")
			_ = json.NewEncoder(w).Encode(result) // fails only if the client has gone
		}
	})
}

// runService prints the process's addresses, and serves until its standard input
// closes. That happens however the demo ends, even if it is killed.
func runService(name string) error {
	signal.Ignore(os.Interrupt)
	s, err := newService(name)
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return errors.Join(err, s.node.Close())
	}
	server := &http.Server{Handler: s.routes(), ReadHeaderTimeout: 5 * time.Second}
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		_ = server.Close()
	}()
	fmt.Printf("%s http://%s\n", s.node.Addr(), listener.Addr())
	if err = server.Serve(listener); errors.Is(err, http.ErrServerClosed) {
		err = nil
	}
	// The whole cluster is ending. A replica that leaves alone calls Shutdown
	// instead, which hands its keys over.
	return errors.Join(err, s.node.Close())
}
