// Package ratelimit limits how often something may happen, for each key, across
// a whole cluster.
//
// Each key has a bucket of Burst tokens that refills evenly at Rate for each Per.
// The bucket lives on the key's owner, so the limit is exact whichever nodes are
// asked. Buckets are copied to replicas in the background: a crash may forget the
// last few calls, and each side of a partition counts for itself.
package ratelimit

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/addon"
)

const prefix = addon.Reserved + "ratelimit."

// Limit allows Rate calls in each Per, evenly spaced, and Burst at once.
type Limit struct {
	Rate int
	Per  time.Duration
	// Burst is how many calls a key may make at once after a rest. The default is Rate.
	Burst int
}

// Result is the answer to one call.
type Result struct {
	Allowed bool
	// Remaining is how many more calls would be allowed right now.
	Remaining int
	// RetryAfter is how long a refused caller must wait for a token. It is zero
	// if the call was allowed.
	RetryAfter time.Duration
}

// Limiter applies one limit to any number of keys. It is safe for concurrent use.
type Limiter struct {
	take  *shoal.Func[string, verdict]
	limit string // encoded, as each call carries it
}

// New declares a limiter on n. Declare it on every node, since any may own a key.
// Limiters of one name share their buckets; if their limits differ, as in a
// deploy, each call is judged by its caller's.
//
// A limiter keeps up to 64 MiB of buckets on each node. A full bucket takes no
// room, and when room runs out those nearest to full are forgotten first.
func New(n *shoal.Node, name string, limit Limit) (*Limiter, error) {
	if longest := addon.MaxName - len(prefix); name == "" || len(name) > longest {
		return nil, fmt.Errorf("ratelimit: the name has %d bytes; use 1 to %d", len(name), longest)
	}
	if limit.Burst == 0 {
		limit.Burst = limit.Rate
	}
	if limit.Rate <= 0 || limit.Per <= 0 || limit.Burst < 0 {
		return nil, fmt.Errorf("ratelimit: the limit is %+v; use a positive Rate and Per, and a positive Burst or 0 for Rate", limit)
	}
	name = prefix + name
	cache, err := shoal.NewCache[string](n, name, shoal.CacheConfig{Policy: evict.VolatileTTL, DisableNear: true})
	if err != nil {
		return nil, err
	}
	take, err := shoal.NewFunc(n, name, func(tx *shoal.Tx, encoded string) (verdict, error) {
		s, ok := decodeShape(encoded)
		if !ok {
			return 0, errors.New("ratelimit: the key's owner cannot read this limit; run releases of shoal that are at most one apart")
		}
		raw := addon.Of(tx)
		key := raw.Keys()[0]
		rest, ttl, _ := raw.Peek(name, key)
		v, next, changed := s.take(bucket{ttl: ttl, rest: rest})
		if !changed {
			return v, nil
		}
		return v, cache.In(tx).Set(key, next.rest, shoal.WithTTL(next.ttl))
	})
	if err != nil {
		return nil, err
	}
	return &Limiter{take: take, limit: shape{uint64(limit.Rate), uint64(limit.Per), uint64(limit.Burst)}.encode()}, nil
}

// Allow takes a token from key's bucket if there is one. A refusal is not an
// error, and takes nothing. After [shoal.ErrUnknownOutcome] a token may have been
// spent.
func (l *Limiter) Allow(ctx context.Context, key string) (Result, error) {
	v, err := l.take.Call(ctx, []string{key}, l.limit)
	if err != nil {
		return Result{}, err
	}
	return v.result(), nil
}
