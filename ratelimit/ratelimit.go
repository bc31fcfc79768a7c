// Package ratelimit limits how often something may happen, for each key, across
// a whole cluster.
//
// Each key has a bucket of Burst tokens that refills evenly at Rate for each Per.
// The bucket lives on the key's owner, so the limit is exact whichever nodes are
// asked. Buckets are copied to replicas in the background: a crash may forget the
// last few calls, and each side of a partition counts for itself.
package ratelimit

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/addon"
)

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
	// Remaining is how many tokens are left in the bucket.
	Remaining int
	// RetryAfter is how long a refused caller must wait for its tokens. It is zero
	// if the call was allowed.
	RetryAfter time.Duration
}

// Limiter applies one limit to any number of keys. It is safe for concurrent use.
type Limiter struct {
	*buckets
	shape   shape
	encoded string // as each call carries it
}

// buckets is what a limiter shares with those that [Limiter.With] makes of it.
type buckets struct {
	name     string
	cache    *addon.Cache
	takeOne  *addon.Func[string, verdict]
	takeMany *addon.Func[request, answer]

	unitless, failedOpen *addon.Warning
}

// New declares a limiter on n. Limiters of one name share their buckets, on any
// node. If their limits differ, as in a deploy, each call is judged by its caller's,
// and the tokens that a key has spent stay spent.
//
// A limiter keeps up to 64 MiB of buckets on each node. A full bucket takes no
// room, and when room runs out those nearest to full are forgotten first.
func New(n *shoal.Node, name string, limit Limit) (*Limiter, error) {
	if longest := addon.MaxName - len(prefix); name == "" || len(name) > longest {
		return nil, fmt.Errorf("ratelimit: the name has %d bytes; use 1 to %d", len(name), longest)
	}
	s, err := limit.check()
	if err != nil {
		return nil, err
	}
	b := &buckets{name: name}
	if b.cache, err = addon.NewCache(n, prefix+name, evict.VolatileTTL); err != nil {
		return nil, err
	}
	if b.takeOne, err = addon.NewFunc(b.cache, prefix+name, takeOne); err != nil {
		return nil, err
	}
	if b.takeMany, err = addon.NewFunc(b.cache, manyPrefix+name, takeMany); err != nil {
		return nil, err
	}
	b.unitless, b.failedOpen = addon.NewWarning(n), addon.NewWarning(n)
	return b.under(s), nil
}

func (limit Limit) check() (shape, error) {
	if limit.Rate <= 0 || limit.Per <= 0 || limit.Burst < 0 {
		return shape{}, fmt.Errorf("ratelimit: the limit is %+v; use a positive Rate and Per, and a positive Burst or 0 for Rate", limit)
	}
	return shape{uint64(limit.Rate), uint64(limit.Per), uint64(cmp.Or(limit.Burst, limit.Rate))}, nil
}

func (b *buckets) under(s shape) *Limiter {
	b.unitless.IfUnitless("ratelimit: Limit.Per", time.Duration(s.per), "limiter", b.name)
	return &Limiter{buckets: b, shape: s, encoded: s.encode()}
}

// With returns a limiter that applies another limit to l's buckets, as for another
// plan. A key that changes plans keeps the count of what it has spent. With is
// cheap enough to call for each request.
func (l *Limiter) With(limit Limit) (*Limiter, error) {
	s, err := limit.check()
	if err != nil {
		return nil, err
	}
	return l.under(s), nil
}

// Allow takes a token from key's bucket if there is one. A refusal is not an
// error, and takes nothing. After [shoal.ErrUnknownOutcome] a token may have been
// spent.
func (l *Limiter) Allow(ctx context.Context, key string) (_ Result, err error) {
	if l.cache.Observed() {
		defer l.cache.Observe(&ctx, "Allow", key).End(&err)
	}
	v, err := l.takeOne.Call(ctx, key, l.encoded)
	if err != nil {
		return Result{}, err
	}
	return v.result(), nil
}

// AllowN is [Limiter.Allow] for a call that costs n tokens: it takes all or none.
// With n = 0 it only looks: the call is always allowed, and Remaining is the answer.
// An n over Burst is an error, since no wait would help.
func (l *Limiter) AllowN(ctx context.Context, key string, n int) (_ Result, err error) {
	if n < 0 || uint64(n) > l.shape.burst {
		return Result{}, fmt.Errorf("ratelimit: a call cannot cost %d tokens; use 0 to the limit's Burst, which is %d", n, l.shape.burst)
	} else if n == 1 {
		return l.Allow(ctx, key)
	}
	if l.cache.Observed() {
		defer l.cache.Observe(&ctx, "Allow", key).End(&err)
	}
	a, err := l.takeMany.Call(ctx, key, request{Limit: l.encoded, Tokens: uint64(n)})
	if err != nil {
		return Result{}, err
	}
	return a.result(), nil
}

// Reset fills key's bucket, under every limit.
func (l *Limiter) Reset(ctx context.Context, key string) error {
	if short := shorten(key); short != key { // as the middleware names it
		if err := l.cache.Delete(ctx, short); err != nil || len(key) > addon.MaxKey {
			return err
		}
	}
	return l.cache.Delete(ctx, key)
}
