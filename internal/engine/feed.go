package engine

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/wire"
)

// linger is how long writes gather before they are sent to a replica, unless
// somebody is waiting for them.
const linger = 3 * time.Millisecond

// feed sends one peer the logs and snapshots of all the ranges that it follows.
// One batch is in flight at a time, so order needs no further care, and a slow
// peer makes for larger batches rather than for more of them.
type feed struct {
	l           *link
	wake, hurry nudge
	quiet       atomic.Int32 // hand-overs that want no snapshot in their way
	oldest      atomic.Int64 // when the oldest record in flight was logged, or zero

	mu        sync.Mutex
	dirty     []*follower
	dismissed []slot.Range

	// These belong to run.
	copying []*follower // the first is being sent its snapshot
	pace    int         // bytes of snapshot in a batch
	batch   shipment
}

func (f *feed) init(l *link) {
	f.l, f.wake, f.hurry, f.pace = l, newNudge(), newNudge(), minPace
}

func (f *feed) add(fo *follower) {
	f.mu.Lock()
	f.dirty = append(f.dirty, fo)
	first := len(f.dirty) == 1
	f.mu.Unlock()
	if first {
		f.wake.send()
	}
}

func (f *feed) dismiss(r slot.Range) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.dismissed = append(f.dismissed, r)
	f.wake.send()
	f.hurry.send()
}

// lag returns the age of the oldest record that the peer has not acknowledged.
func (f *feed) lag(now clock.Time) time.Duration {
	if oldest := clock.Time(f.oldest.Load()); oldest != 0 {
		return now.Sub(oldest)
	}
	return 0
}

func (f *feed) run() {
	timer := time.NewTimer(linger)
	defer timer.Stop()
	var work []*follower
	for {
		if len(work) == 0 && (len(f.copying) == 0 || f.quiet.Load() > 0) && !f.rest(timer) {
			return
		}
		f.mu.Lock()
		work = append(work, f.dirty...)
		dismissed := f.dismissed
		clear(f.dirty)
		f.dirty, f.dismissed = f.dirty[:0], nil
		f.mu.Unlock()

		err := f.meet(work, dismissed)
		if err == nil {
			work, err = f.ship(work)
		}
		if err != nil {
			// What the peer has is in doubt. A new link starts by asking; but one
			// that is being drained for a goodbye is left to finish.
			if !errors.Is(err, wire.ErrClosed) {
				f.l.Close()
			}
			return
		}
	}
}

// rest waits for work, and lets more gather. It returns false if the link ends.
func (f *feed) rest(timer *time.Timer) bool {
	select {
	case <-f.l.Done():
		return false
	case <-f.wake:
	}
	if f.l.e.totals.backlog.Load() < softBacklog/8 {
		timer.Reset(linger)
		select {
		case <-f.hurry:
		case <-timer.C:
		}
	}
	return true
}

// patience is the deadline of a call that may carry a large value over a slow
// link. It is the mesh that notices a peer which has gone.
func (f *feed) patience() clock.Time { return f.l.e.within(time.Hour) }

// meet has the peer drop the dismissed ranges, and asks where it stands on
// those that it is to start following.
func (f *feed) meet(work []*follower, dismissed []slot.Range) error {
	e := f.l.e
	request := followRequest{Drop: dismissed}
	var unmet []*follower
	for _, fo := range work {
		r := fo.r
		r.mu.Lock()
		if fo.stage == stageUnmet && !fo.retired {
			unmet = append(unmet, fo)
			request.Follow = append(request.Follow, following{Range: r.id, At: r.at, Resumable: fo.synced, From: fo.acked})
		}
		r.mu.Unlock()
	}
	if len(unmet) == 0 && len(dismissed) == 0 {
		return nil
	}
	reply, err := ask(e.ctx, f.patience(), f.l, opFollow, request, f.l.serveFollow)
	if err != nil {
		return err
	}
	if len(reply.Standings) != len(unmet) {
		return errMalformed
	}
	for _, id := range dismissed {
		r := &e.spans[id]
		r.mu.Lock()
		r.dropped(f.l)
		r.mu.Unlock()
	}
	for i, fo := range unmet {
		fo.r.mu.Lock()
		f.place(fo, reply.Standings[i])
		fo.r.mu.Unlock()
	}
	e.stir()
	return nil
}

// place acts on where a follower stands. The caller holds the span's mu.
func (f *feed) place(fo *follower, s standing) {
	r, e := fo.r, f.l.e
	switch {
	case fo.retired:
		return
	case !s.Accepted:
		fo.retryAt, fo.synced = e.within(e.tick()/2), fo.synced && !s.Parted
	case s.Resume && s.Offset <= r.at.Offset && r.backlogCovers(s.Offset):
		fo.stage, fo.synced, fo.sent, fo.acked = stageStreaming, true, s.Offset, s.Offset
		e.totals.partialSyncs.Add(1)
	default:
		fo.stage, fo.synced, fo.outdated = stageQueued, false, fo.outdated || fo.synced
		f.copying = append(slices.DeleteFunc(f.copying, func(old *follower) bool { return old.r == r }), fo)
	}
	r.trim()
	r.settleReceipts()
}
