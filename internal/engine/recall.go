package engine

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/wire"
)

// recalling is a demand for near copies, which is over once each holder has
// answered or can no longer be serving. A holder's lease runs from a ping that
// this node has answered, and answers sent after the demand queue behind it. So
// the lease ends at most one term after the demand, or after the holder was last
// heard if that was earlier.
type recalling struct {
	e       *Engine
	waiting atomic.Int32
	sentAt  atomic.Int64 // a clock.Time after every demand was queued
	outcome recallOutcome
}

// recallOutcome is told how a recall goes, perhaps on a link's reader.
type recallOutcome interface {
	heard(from *link, reply []byte)
	recalled()
}

// recallSignal is closed when a recall is over.
type recallSignal chan struct{}

func (recallSignal) heard(*link, []byte) {}
func (s recallSignal) recalled()         { close(s) }

func (rc *recalling) start(holders marks, op wire.Op, demand []byte) {
	e := rc.e
	rc.waiting.Store(1)
	rc.sentAt.Store(int64(clock.Never))
	now := e.clock.Now()
	for _, l := range *e.holders.Load() {
		if l.mark&holders == 0 || l.Left() {
			continue
		}
		if l.Heard().Add(e.lease) <= now {
			// It must still find the demand before any further heartbeat.
			if l.notify(op, demand); l.Heard().Add(e.lease) <= now {
				continue
			}
		}
		rc.waiting.Add(1)
		// The link fails a call a little late, so outwait takes over a little early.
		l.Go(l.Heard().Add(e.lease*7/8), op, demand, func(reply []byte, err error) {
			if err == nil {
				rc.outcome.heard(l, reply)
				rc.answered()
			} else {
				rc.outwait(l)
			}
		})
	}
	rc.sentAt.Store(int64(e.clock.Now()))
	rc.answered()
}

func (rc *recalling) answered() {
	if rc.waiting.Add(-1) == 0 {
		rc.outcome.recalled()
	}
}

// outwait waits for the lease of a holder that gave no answer. With no Quorum it
// need not wait for one that is no longer a member: that is dead, or is the other
// side of a partition.
func (rc *recalling) outwait(l *link) {
	e := rc.e
	left := min(l.Heard(), clock.Time(rc.sentAt.Load())).Add(e.lease).Sub(e.clock.Now())
	member := slices.ContainsFunc(e.view(), func(m mesh.Member) bool { return m.ID == l.Member.ID })
	if left <= 0 || l.Left() || !member && e.cfg.Quorum <= 1 {
		rc.answered()
		return
	}
	time.AfterFunc(min(left, e.tick()/8), func() { rc.outwait(l) })
}

// recall makes a demand, and reports whether it was over in time.
func (e *Engine) recall(ctx context.Context, deadline clock.Time, holders marks, op wire.Op, demand []byte) bool {
	done := make(recallSignal)
	rc := &recalling{e: e, outcome: done}
	rc.start(holders, op, demand)
	return e.awaitRecall(ctx, deadline, done)
}

// awaitRecall waits for a recall that has been started.
func (e *Engine) awaitRecall(ctx context.Context, deadline clock.Time, done <-chan struct{}) bool {
	if deadline < e.within(2*e.lease) {
		return e.await(ctx, deadline, done)
	}
	select { // the link's own deadline will do, which spares a timer
	case <-done:
		return true
	case <-ctx.Done():
	case <-e.ctx.Done():
	}
	return false
}
