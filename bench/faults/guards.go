//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/lock"
	"github.com/shoalcache/shoal/ratelimit"
)

const (
	leaseTTL  = time.Second
	limitRate = 10 // a second, and the burst
)

type guards struct {
	locker  *lock.Locker
	limiter *ratelimit.Limiter
}

func newGuards(node *shoal.Node) (*guards, error) {
	locker, err := lock.New(node)
	limiter, limitErr := ratelimit.New(node, "soak", ratelimit.Limit{Rate: limitRate, Per: time.Second})
	return &guards{locker, limiter}, errors.Join(err, limitErr)
}

// lock checks that holders never overlap and that tokens grow. A lease certainly
// lasts until its TTL after it was asked for; nothing seen later than that counts.
func (g *guards) lock(ctx context.Context, tag string, r *round) (broken string, err error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	until := now() + leaseTTL
	lease, err := g.locker.Acquire(ctx, tag, leaseTTL)
	if errors.Is(err, context.DeadlineExceeded) {
		return "", fmt.Errorf("%w: %w", errGaveUp, err)
	} else if err != nil {
		return "", err
	}
	// Flipping the top bit keeps the order of tokens as signed numbers, and 0 stands for none.
	token, last, other := int64(lease.Token()^1<<63), r.token.Load(), r.heldUntil.Load()
	if at := now(); at < until {
		if time.Duration(other) > at {
			broken = "two callers hold the lock"
		} else if last != 0 && token <= last {
			broken = fmt.Sprintf("token %d came after %d", lease.Token(), uint64(last)^1<<63)
		}
		r.token.CompareAndSwap(last, token)
		r.heldUntil.CompareAndSwap(other, int64(until))
		time.Sleep(5 * time.Millisecond)
		err = lease.Extend(ctx, leaseTTL)
		r.heldUntil.CompareAndSwap(int64(until), 0)
	}
	if errors.Is(err, lock.ErrLost) && now() < until {
		broken = "a lease was lost before its time"
	}
	// A release may be repeated after a crash, and then finds its lease gone.
	for _, err := range []error{err, lease.Release(ctx)} {
		if err != nil && !errors.Is(err, lock.ErrLost) {
			return broken, err
		}
	}
	return broken, nil
}

// limit checks that no more calls are admitted than the rate allows. A round has
// at most one crash, which at worst refills the bucket.
func (g *guards) limit(ctx context.Context, tag string, r *round) (broken string, err error) {
	r.firstAsked.CompareAndSwap(0, int64(now()))
	result, err := g.limiter.Allow(ctx, tag)
	if err != nil || !result.Allowed {
		return "", err
	}
	allowed := r.allowed.Add(1)
	elapsed := now() - time.Duration(r.firstAsked.Load())
	if float64(allowed) > limitRate*(2+elapsed.Seconds()) {
		broken = fmt.Sprintf("%d calls were admitted in %s", allowed, ms(elapsed))
	}
	return broken, nil
}
