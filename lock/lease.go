package lock

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/shoalcache/shoal"
)

// Lease is one holding of a lock. It is safe for concurrent use.
type Lease struct {
	locker *Locker
	name   string
	holder uint64 // random; by it the owner knows a repeated request
	token  uint64
	began  time.Time // when it was first asked for

	mu sync.Mutex
	// The owner started counting ttl no earlier than asked, so the lease lasts
	// at least until their sum.
	asked time.Time
	ttl   time.Duration
}

// Token returns the lease's fencing token, which is greater than that of every
// earlier lease on the same lock. Tokens are not consecutive.
func (l *Lease) Token() uint64 { return l.token }

// Extend makes the lease end ttl from now, or returns [ErrLost]. After any other
// error, count on the earlier of the old end and the new.
func (l *Lease) Extend(ctx context.Context, ttl time.Duration) (err error) {
	if l.locker.grants.Observed() {
		defer l.locker.grants.Observe(&ctx, "Extend", l.name).End(&err)
	}
	if err := l.locker.checkTTL(l.name, ttl); err != nil {
		return err
	}
	asked := time.Now()
	a, _, err := l.call(ctx, request{Op: opExtend, TTL: ttl})
	if err != nil {
		return err
	}
	if !a.OK {
		return ErrLost
	}
	l.note(asked, ttl)
	return nil
}

// Release frees the lock. If the lease has already ended it frees nothing, and
// returns [ErrLost]. After any other error it is safe to call again.
//
// It frees the lock even if ctx has ended, so it may be deferred with a request's
// context. It then waits a second at most, and goes on trying in the background.
func (l *Lease) Release(ctx context.Context) (err error) {
	if l.locker.grants.Observed() {
		defer l.locker.grants.Observe(&ctx, "Release", l.name).End(&err)
	}
	if ctx.Err() != nil {
		return outlive(ctx, releaseWait, l.release)
	}
	return outlive(ctx, withdrawWait, l.release)
}

func (l *Lease) release(ctx context.Context) error {
	left, _ := l.left()
	a, repeated, err := l.call(ctx, request{Op: opRelease})
	if err != nil {
		return err
	}
	l.note(time.Time{}, 0)
	// A repeat finds nothing to free if the first attempt freed it.
	if a.OK || repeated && left > 0 {
		return nil
	}
	return ErrLost
}

func (l *Lease) note(asked time.Time, ttl time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.asked, l.ttl = asked, ttl
}

// left returns how long the lease is sure to last, and what it was last granted for.
func (l *Lease) left() (left, ttl time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.ttl - time.Since(l.asked), l.ttl
}

// claim asks for the lock. A grant that was slow to arrive, as when a replica
// falls silent, may have passed to another by now, so it is asked for afresh. That
// is bounded, since a ttl may be shorter than any round trip.
func (l *Lease) claim(ctx context.Context, req request) (answer, error) {
	for renewals := 0; ; renewals++ {
		asked := time.Now()
		a, _, err := l.call(ctx, req)
		granted := err == nil && a.OK
		if granted && a.Token == 0 {
			asked = time.Now()
			a, err = l.fence(ctx, req.TTL)
		}
		if err != nil && (granted || renewals > 0) {
			err = inDoubt(ctx, err)
		}
		if granted && err == nil && !a.OK && renewals < maxRepeats {
			continue
		}
		if err != nil || !a.OK {
			return a, err
		}
		if time.Since(asked) <= req.TTL/2 || renewals == maxRepeats {
			l.token = a.Token
			l.note(asked, req.TTL)
			return a, nil
		}
	}
}

// fence gets the token for a grant that came without one. It is in order with those
// of other leases only if the grant is still in force afterwards.
func (l *Lease) fence(ctx context.Context, ttl time.Duration) (answer, error) {
	token, err := l.locker.grants.Token(ctx, l.name)
	if err != nil {
		return answer{}, err
	}
	a, _, err := l.call(ctx, request{Op: opExtend, TTL: ttl})
	return answer{OK: a.OK && token != 0, Token: token}, err
}

// call sends req, and again if the link breaks before the reply comes. Every
// request is safe to repeat.
func (l *Lease) call(ctx context.Context, req request) (a answer, repeated bool, err error) {
	req.Holder = l.holder
	for repeats := 0; ; repeats++ {
		if req.Op == opWait {
			req.Waited = time.Since(l.began)
		}
		a, err = l.locker.ask.Call(ctx, l.name, req)
		if err != nil && repeats > 0 {
			err = inDoubt(ctx, err)
		}
		over := errors.Is(err, context.DeadlineExceeded) || errors.Is(err, shoal.ErrClosed) || ctx.Err() != nil
		if !errors.Is(err, shoal.ErrUnknownOutcome) || over || repeats == maxRepeats {
			return a, repeats > 0, err
		}
	}
}

// inDoubt rewords the error of a call that followed one which may have been
// applied, so that it no longer says that nothing was.
func inDoubt(ctx context.Context, err error) error {
	switch {
	case errors.Is(err, shoal.ErrUnknownOutcome):
		return err
	case errors.Is(err, shoal.ErrUnavailable):
		err = cmp.Or(ctx.Err(), context.DeadlineExceeded)
	case errors.Is(err, shoal.ErrNoQuorum), errors.Is(err, shoal.ErrNoReplicas):
		return errors.Join(fmt.Errorf("%w (too few members are in reach to find out)", shoal.ErrUnknownOutcome), ctx.Err())
	}
	return fmt.Errorf("%w (%w)", shoal.ErrUnknownOutcome, err)
}
