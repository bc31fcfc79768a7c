package ratelimit

import (
	"errors"
	"time"

	"github.com/shoalcache/shoal/internal/addon"
)

// This file is what runs on a bucket's owner. A limiter has two functions, since an
// owner of version 1 knows only the first, and would take any number of tokens for one.
const (
	prefix     = addon.Reserved + "ratelimit." // of the cache, and of takeOne
	manyPrefix = addon.Reserved + "ratelimit*" // of takeMany
)

// verdict is the tokens that remain, or else minus the time to wait for one.
type verdict int64

func takeOne(e addon.Entry, limit string) (verdict, addon.Effect, error) {
	a, effect, err := takeMany(e, request{Limit: limit, Tokens: 1})
	if a.Wait > 0 {
		return -verdict(a.Wait), effect, err
	}
	return verdict(a.Remaining), effect, err
}

func (v verdict) result() Result {
	return answer{Remaining: max(int64(v), 0), Wait: max(-time.Duration(v), 0)}.result()
}

type request struct {
	Limit  string `msgpack:"Limit"`
	Tokens uint64 `msgpack:"Tokens"`
}

type answer struct {
	Remaining int64         `msgpack:"Remaining"`
	Wait      time.Duration `msgpack:"Wait"` // zero if the tokens were taken
}

func (a answer) result() Result {
	return Result{Allowed: a.Wait == 0, Remaining: int(a.Remaining), RetryAfter: a.Wait}
}

func takeMany(e addon.Entry, req request) (_ answer, effect addon.Effect, _ error) {
	s, _, ok := cutShape(req.Limit)
	if !ok || req.Tokens > s.burst {
		return answer{}, effect, errors.New("ratelimit: the key's owner cannot read this limit; run releases of shoal that are at most one apart")
	}
	r, next, changed := s.take(bucketOf(e.Value, e.Left), req.Tokens)
	if changed {
		// The usual value is the limit alone, which needs no new string.
		if effect.TTL, effect.Value = next.ttl, req.Limit; next != (bucket{ttl: next.ttl, under: s}) || len(req.Limit) == wideSize {
			effect.Value = next.value()
		}
	}
	return answer{Remaining: int64(r.Remaining), Wait: r.RetryAfter}, effect, nil
}
