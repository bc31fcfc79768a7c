package shard

import (
	"context"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/observe"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
)

// revocation sends a [lease.Revocation], and feeds it the answers. They arrive
// on the links' readers.
type revocation struct {
	env *env
	mu  *sync.Mutex // guards the rest

	state     lease.Revocation[*Link]
	done      chan struct{} // made for the first task that waits
	held      []resumer     // in order of arrival
	firstHeld [1]resumer
}

// resumer waits for a revocation without a goroutine.
type resumer interface{ resume() }

// send asks the links in a mask to give up their copies. The caller holds mu.
func (v *revocation) send(holders lease.Mask, op proto.Op, body []byte) {
	e, waiting := v.env, 0
	now := e.Clock.Now()
	for _, l := range *e.links.Load() {
		if l.mask&holders == 0 || l.Conn.Released() {
			continue
		}
		if e.term.LapsesAt(l.Heard()) <= now {
			// Its leases have lapsed, but the answer to its next ping would revive
			// them, so the revocation must be queued ahead of that answer.
			if l.notify(op, body); e.term.LapsesAt(l.Heard()) <= now {
				continue
			}
		}
		waiting++
		// A link looks for overdue requests only now and then, so the deadline is an
		// eighth of a term before the lease lapses, and outwait times the rest exactly.
		l.Conn.Go(l.Heard().Add(time.Duration(e.term)*7/8), op, body, func(reply []byte, err error) {
			if err != nil {
				v.outwait(l)
				return
			}
			v.mu.Lock()
			v.state.Answered(l, reply)
			v.unlockAndResume()
		})
	}
	v.state.Sent(waiting, e.Clock.Now())
}

// outwait waits for the lease of a holder that gave no answer. With no Quorum it
// need not wait for one that is no longer a member: that is dead, or is the other
// side of a partition.
func (v *revocation) outwait(l *Link) {
	e := v.env
	v.mu.Lock()
	now := e.Clock.Now()
	if l.Conn.Released() || e.Config.Quorum <= 1 && !e.inView(l.Peer()) {
		v.state.Answered(l, nil)
	} else if left := v.state.Silent(e.term, l.Heard(), now).Sub(now); left > 0 {
		e.After(min(left, e.Config.Tick()/8), func() { v.outwait(l) })
	}
	v.unlockAndResume()
}

// unlockAndResume lets the waiters go on, if the revocation is over.
func (v *revocation) unlockAndResume() {
	var held []resumer
	if v.state.Over() {
		if held, v.held = v.held, nil; v.done != nil {
			close(v.done)
		}
	}
	v.mu.Unlock()
	for _, h := range held {
		h.resume()
	}
}

// unlockAndWait reports whether the revocation was over in time.
func (v *revocation) unlockAndWait(ctx context.Context, deadline clock.Time) bool {
	over := v.state.Over()
	if !over && v.done == nil {
		v.done = make(chan struct{})
	}
	done := v.done
	v.mu.Unlock()
	if over {
		return true
	}
	if deadline >= v.env.Within(2*time.Duration(v.env.term)) {
		deadline = clock.Never // the leases lapse sooner, which spares a timer
	}
	if t := observe.From(ctx); t != nil {
		defer t.WaitedSince(observe.ForLease, time.Now())
	}
	return v.env.Await(ctx, deadline, done)
}

// unlockAndHold resumes h once the revocation is over.
func (v *revocation) unlockAndHold(h resumer) {
	over := v.state.Over()
	if !over {
		if v.held == nil {
			v.held = v.firstHeld[:0]
		}
		v.held = append(v.held, h)
	}
	if v.mu.Unlock(); over {
		h.resume()
	}
}

// revoke has the links in a mask give up some copies, and reports whether that
// was over in time.
func (e *env) revoke(ctx context.Context, deadline clock.Time, holders lease.Mask, op proto.Op, body []byte) bool {
	v := &revocation{env: e, mu: new(sync.Mutex)}
	v.mu.Lock()
	v.send(holders, op, body)
	return v.unlockAndWait(ctx, deadline)
}

// pendingRevocation revokes one entry on behalf of all the writes that wait to
// replace it. The last of them to leave pushes the new value to the holders who
// asked for it. Its mu is the range's lock.
type pendingRevocation struct {
	revocation
	cache      *Cache
	entry      *store.Entry // nil if it had gone before the first writer came
	generation uint64       // of the range
	writers    int
	message    [96]byte // room to encode the usual revocation or push
}
