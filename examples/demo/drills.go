package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/shoalcache/shoal"
)

// Drills are the routes that make many calls inside one process, so that the
// demo measures the cache and not HTTP. Each takes one number.

const (
	maxDrill   = 1_000_000
	maxCallers = 1_000
	hotKey     = "headline"
)

func (s *service) addDrills(mux *http.ServeMux) {
	addDrill(mux, "settle", s.settle)
	addDrill(mux, "fill", s.fill)
	addDrill(mux, "count", s.count)
	addDrill(mux, "stampede", s.stampede)
	addDrill(mux, "reread", s.reread)
	addDrill(mux, "increment", s.increment)
	addDrill(mux, "score", s.score)
	addDrill(mux, "browse", s.browse)
}

func addDrill[T any](mux *http.ServeMux, name string, f func(ctx context.Context, n int) (T, error)) {
	handle(mux, "POST /drills/"+name+"/{n}", func(r *http.Request) (result T, err error) {
		n, err := strconv.Atoi(r.PathValue("n"))
		if err != nil || n < 1 || n > maxDrill {
			return result, fmt.Errorf("a drill takes a number from 1 to %d", maxDrill)
		}
		// A drill is far more work than the one call that Config.Timeout allows for.
		ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
		defer cancel()
		return f(ctx, n)
	})
}

// concurrently calls f n times, from so many goroutines at once.
func concurrently(n, callers int, f func() error) error {
	var g errgroup.Group
	g.SetLimit(callers)
	for range n {
		g.Go(f)
	}
	return g.Wait()
}

// settle waits until there are n members, and every slot has its copies in place.
func (s *service) settle(ctx context.Context, n int) ([]shoal.Member, error) {
	for len(s.node.Members()) != n && ctx.Err() == nil {
		time.Sleep(5 * time.Millisecond)
	}
	err := s.node.WaitSettled(ctx)
	return s.node.Members(), err
}

func note(i int) (key, text string) { return fmt.Sprint("note-", i), fmt.Sprint("text of note ", i) }

// fill writes n notes.
func (s *service) fill(ctx context.Context, n int) (int, error) {
	notes := make(map[string]string, n)
	for i := range n {
		key, text := note(i)
		notes[key] = text
	}
	return n, s.notes.SetMany(ctx, notes)
}

// count returns how many of those n are there, with the right text.
func (s *service) count(ctx context.Context, n int) (right int, err error) {
	keys, texts := make([]string, n), make([]string, n)
	for i := range n {
		keys[i], texts[i] = note(i)
	}
	found, err := s.notes.GetMany(ctx, keys)
	for i, key := range keys {
		if found[key] == texts[i] {
			right++
		}
	}
	return right, err
}

// stampede has n callers want one product, and returns the queries that caused here.
func (s *service) stampede(ctx context.Context, n int) (queries int64, err error) {
	before := s.queries.Load()
	err = concurrently(n, maxCallers, func() error {
		p, err := s.product(ctx, "bestseller")
		if err == nil && p.ID != "bestseller" {
			err = fmt.Errorf("got the wrong product: %+v", p)
		}
		return err
	})
	return s.queries.Load() - before, err
}

type reading struct {
	Each   time.Duration
	Remote uint64 // reads that asked another process
}

// reread reads one note n times.
func (s *service) reread(ctx context.Context, n int) (reading, error) {
	remote := func() (hits uint64) {
		for _, c := range s.node.Stats().Caches {
			hits += c.Hits.Remote
		}
		return hits
	}
	before, began := remote(), time.Now()
	for range n {
		if _, err := s.notes.Get(ctx, hotKey); err != nil {
			return reading{}, err
		}
	}
	return reading{Each: time.Since(began) / time.Duration(n), Remote: remote() - before}, nil
}

// increment adds 1 to a counter n times, from ten callers.
func (s *service) increment(ctx context.Context, n int) (int, error) {
	return n, concurrently(n, 10, func() error {
		_, err := shoal.Incr(ctx, s.counters, "visits", 1)
		return err
	})
}

// score gives each of n players as many points as their number, from ten callers.
func (s *service) score(ctx context.Context, n int) (int, error) {
	var last atomic.Int64
	return n, concurrently(n, 10, func() error {
		player := last.Add(1)
		_, err := s.boards.At("season").Incr(ctx, fmt.Sprint("player-", player), float64(player))
		return err
	})
}

// browse makes n calls such as visitors would cause, most of them for a few keys.
func (s *service) browse(ctx context.Context, n int) (int, error) {
	return n, concurrently(n, 16, func() (err error) {
		i := int(rand.ExpFloat64() * 40)
		switch key, text := note(i); rand.N(20) {
		case 0:
			err = s.notes.Set(ctx, key, text)
		case 1, 2, 3:
			_, err = s.product(ctx, strconv.Itoa(1000+i))
		case 4:
			_, err = s.notes.Get(ctx, "no-such-"+key)
		default:
			_, err = s.notes.Get(ctx, key)
		}
		if errors.Is(err, shoal.ErrNotFound) {
			return nil
		}
		return err
	})
}
