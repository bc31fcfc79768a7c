// Package lock provides locks that are shared by a whole cluster.
//
// A lock is held for a stated time, so that a holder which dies does not keep it
// for ever. A holder that stalls may therefore lose it unawares: give
// [Lease.Token] to whatever the lock guards, and have that refuse a lower token
// than it has seen.
//
// A grant returns only once the lock's replicas have it. While a copy survives,
// no two leases overlap and tokens grow, through a crash and as nodes come and
// go. In a partition that holds only with a majority for [shoal.Config.Quorum],
// and a copy on the majority's side. With no quorum each side grants the lock.
package lock

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/addon"
	"github.com/shoalcache/shoal/internal/observe"
)

var (
	// ErrHeld reports that another has the lock, or is next in line for it.
	ErrHeld = errors.New("lock: held by another; try again later, or wait for it with Acquire")
	// ErrLost reports a lease that has expired or been released.
	ErrLost = errors.New("lock: the lease has ended and another may hold the lock; stop the work that it guards, and acquire it again")
)

const (
	// attemptTimeout bounds each of the calls that make up an Acquire.
	attemptTimeout = 5 * time.Second
	// maxRepeats is how often a call is repeated at once after its reply was lost.
	maxRepeats = 3
	// withdrawWait is how long a caller who has given up waits for the owner to
	// hear of it.
	withdrawWait = 100 * time.Millisecond
	// releaseWait is how long Release waits if its context had ended before it began.
	releaseWait = time.Second
)

// Locker takes locks by name. It is safe for concurrent use.
type Locker struct {
	grants   *addon.Cache
	ask      *addon.Func[request, answer]
	unitless *addon.Warning
}

// New declares locks on n. All the Lockers of a cluster share one set of names.
// They work at once, though other nodes have yet to call New.
func New(n *shoal.Node) (*Locker, error) {
	grants, err := addon.NewCache(n, declared, evict.NoEviction)
	if err != nil {
		return nil, err
	}
	ask, err := declare(grants)
	if err != nil {
		return nil, err
	}
	return &Locker{grants: grants, ask: ask, unitless: addon.NewWarning(n)}, nil
}

// Acquire waits for the lock, and holds it for ttl. Those who have waited longest
// go first. Only ctx bounds the wait, which goes on through failovers and the loss
// of a quorum. Locks are not reentrant.
//
// If it fails it gives back any grant that was on its way. Should the owner be out
// of reach for that too, the grant ends after ttl.
func (l *Locker) Acquire(ctx context.Context, name string, ttl time.Duration) (_ *Lease, err error) {
	if l.grants.Observed() {
		call := l.grants.Observe(&ctx, "Acquire", name)
		defer call.End(&err)
		defer call.Trace.WaitedSince(observe.ForLease, time.Now())
	}
	if err := l.checkTTL(name, ttl); err != nil {
		return nil, err
	}
	if err := ctx.Err(); err != nil {
		return nil, fmt.Errorf("lock: not acquired: %w", err)
	}
	lease := l.newLease(name)
	if err := lease.wait(ctx, ttl); err != nil {
		lease.withdraw(ctx)
		return nil, err
	}
	return lease, nil
}

// TryAcquire takes the lock for ttl if it is free and nobody is waiting for it,
// and otherwise returns [ErrHeld].
func (l *Locker) TryAcquire(ctx context.Context, name string, ttl time.Duration) (*Lease, error) {
	var err error // a lock that is held is an answer, and no failure
	if l.grants.Observed() {
		defer l.grants.Observe(&ctx, "TryAcquire", name).End(&err)
	}
	if err = l.checkTTL(name, ttl); err != nil {
		return nil, err
	}
	lease := l.newLease(name)
	a, err := lease.claim(ctx, request{Op: opTry, TTL: ttl})
	switch {
	case errors.Is(err, shoal.ErrUnknownOutcome):
		lease.withdraw(ctx)
		return nil, err
	case err != nil:
		return nil, err
	case !a.OK:
		return nil, ErrHeld
	}
	return lease, nil
}

func (l *Locker) newLease(name string) *Lease {
	return &Lease{locker: l, name: strings.Clone(name), holder: rand.Uint64(), began: time.Now()}
}

func (l *Locker) checkTTL(name string, ttl time.Duration) error {
	if ttl > 0 {
		l.unitless.IfUnitless("lock: the ttl", ttl, "lock", name)
	}
	return checkTTL(ttl)
}

func checkTTL(ttl time.Duration) error {
	if ttl <= 0 {
		return fmt.Errorf("lock: the ttl is %v; use a positive duration, longer than the work that the lock guards", ttl)
	}
	return nil
}

// wait asks for the lock until it is granted. The owner holds each refusal back
// until there is reason to ask again.
func (l *Lease) wait(ctx context.Context, ttl time.Duration) error {
	const firstBackoff, maxBackoff = 10 * time.Millisecond, longestPark
	backoff, obstacle := firstBackoff, ErrHeld
	for {
		attempt, cancel := context.WithTimeout(context.WithoutCancel(ctx), attemptTimeout)
		stop := context.AfterFunc(ctx, cancel)
		a, err := l.claim(attempt, request{Op: opWait, TTL: ttl})
		stop()
		cancel()
		switch {
		case err == nil && a.OK:
			return nil
		case ctx.Err() != nil:
		case err == nil && a.Queued:
			backoff, obstacle = firstBackoff, ErrHeld
		case err == nil:
			obstacle = ErrHeld
			sleep(ctx, spread(longestPark))
		case passing(err):
			obstacle = err
			sleep(ctx, spread(backoff))
			backoff = min(2*backoff, maxBackoff)
		default:
			return err
		}
		if ctx.Err() != nil {
			return fmt.Errorf("lock: not acquired: %w (%w)", ctx.Err(), obstacle)
		}
	}
}

// passing reports whether err may end by itself.
func passing(err error) bool {
	for _, lasting := range []error{shoal.ErrClosed, shoal.ErrUnknownFunc, shoal.ErrFull} {
		if errors.Is(err, lasting) {
			return false
		}
	}
	return errors.Is(err, shoal.ErrUnknownOutcome) || errors.Is(err, shoal.ErrUnavailable) ||
		errors.Is(err, shoal.ErrNoQuorum) || errors.Is(err, shoal.ErrNoReplicas) || errors.Is(err, context.DeadlineExceeded)
}

// spread returns between half of d and d, so that callers fall out of step.
func spread(d time.Duration) time.Duration { return d - rand.N(d/2) }

// sleep reports whether d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

// withdraw gives up a place in line, and any grant whose reply never came. What it
// misses lapses.
func (l *Lease) withdraw(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	cancel() // the caller has its answer already
	_ = outlive(ctx, withdrawWait, func(ctx context.Context) error {
		_, _, err := l.call(ctx, request{Op: opWithdraw})
		return err
	})
}

// outlive runs a call that cleans up, and so goes on when ctx ends, until
// [shoal.Config.Timeout] or a distant deadline. It waits for the call until patience after ctx's end.
func outlive(ctx context.Context, patience time.Duration, call func(context.Context) error) error {
	detached, finish := context.WithoutCancel(ctx), func() {}
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) > attemptTimeout {
		detached, finish = context.WithDeadline(detached, deadline)
	}
	done := make(chan error, 1)
	go func() {
		defer finish()
		done <- call(detached)
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-done:
		return err
	case <-time.After(patience):
		return fmt.Errorf("%w (%w)", shoal.ErrUnknownOutcome, ctx.Err())
	}
}
