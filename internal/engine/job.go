package engine

import (
	"context"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/wire"
)

const (
	slowFunction = 50 * time.Millisecond
	logEvery     = 10 * time.Second
)

// job is one call of a function on its owner. The usual one runs from start to
// finish on the executor. Whatever must wait, for a gate, a lease or a replica,
// moves to a goroutine, so that the executor never does.
type job struct {
	Tx
	fn       *Function
	arg      string
	ctx      context.Context
	deadline clock.Time
	entered  bool   // it holds its gates
	tenure   uint64 // of the range when the function began

	// A caller on this node gets status and result, and one elsewhere gets reply.
	local  bool
	done   chan struct{} // made before a local job first leaves its caller's goroutine
	status status
	result string
	reply  wire.Reply
	weight int64
}

func (j *job) submit() {
	if j.fn.inline {
		j.Run()
	} else if j.detach(); !j.r.e.executors.Submit(j.r.id, j) {
		j.giveUp()
	}
}

// detach gives a caller on this node something to wait for.
func (j *job) detach() {
	if j.local && j.done == nil {
		j.done = make(chan struct{})
	}
}

// giveUp ends a job whose function has not run, or whose writes are discarded.
func (j *job) giveUp() {
	if j.entered {
		j.r.leaveGates(j.gates...)
	}
	j.finish(statusRetry, "")
}

// aside continues the job on a goroutine.
func (j *job) aside(fn func()) {
	if j.detach(); !j.r.e.spawn(fn) {
		fn() // the node is stopping, so nothing in it waits long
	}
}

// Run is the job's turn, on the executor unless its function is inline.
func (j *job) Run() {
	r, e := j.r, j.r.e
	r.mu.Lock()
	now := e.clock.Now() // under mu, so that successive calls on a key never see time go back
	ready := r.writable(now) && now < j.deadline
	if ready && !j.entered && !slices.ContainsFunc(j.gates, r.gates.shut) && !e.congested() {
		for _, key := range j.gates {
			r.gates.take(key)
		}
		j.entered = true
	}
	tenure, offset := r.tenure, r.at.Offset
	r.mu.Unlock()
	if ready && !j.entered {
		j.aside(j.queue)
		return
	}

	j.mu.Lock()
	if ready = ready && j.state == txWaiting; ready {
		j.state, j.began, j.tenure, j.offset = txRunning, now, tenure, uint64(offset)
	}
	j.mu.Unlock()
	if !ready {
		j.giveUp()
		return
	}
	j.invoke()
}

// queue waits for the gates, in order so that calls cannot wait for each other.
func (j *job) queue() {
	r := j.r
	if !r.e.throttle(j.ctx, j.deadline) {
		j.giveUp()
		return
	}
	for i, key := range j.gates {
		if !r.gates.enter(j.ctx, j.deadline, r, key) {
			r.leaveGates(j.gates[:i]...)
			j.giveUp()
			return
		}
	}
	j.entered = true
	j.submit()
}

// invoke runs the user's code, which may panic or exit.
func (j *job) invoke() {
	st, result := statusFailed, ""
	defer func() {
		if v := recover(); v != nil {
			result = j.fn.encodeError(fmt.Errorf("shoal: function %q panicked, and changed nothing: %v", j.fn.name, v))
			j.fn.report("shoal: a function panicked", "panic", fmt.Sprintf("%v\n%s", v, debug.Stack()))
		} else if st == statusFailed && result == "" {
			result = j.fn.encodeError(fmt.Errorf("shoal: function %q called runtime.Goexit, and changed nothing; have it return an error", j.fn.name))
		}
		j.returned(st, result)
	}()
	if out, err := j.fn.run(&j.Tx, j.arg); err != nil {
		result = j.fn.encodeError(err)
	} else {
		st, result = statusOK, out
	}
}

// report logs trouble with a function, but not for every call.
func (f *Function) report(message, key, detail string) {
	now, last := f.e.clock.Now(), f.loggedAt.Load()
	if (last == 0 || now.Sub(clock.Time(last)) > logEvery) && f.loggedAt.CompareAndSwap(last, int64(now)) {
		f.e.log.Warn(message, "function", f.name, key, detail)
	}
}

func (j *job) returned(st status, result string) {
	j.mu.Lock()
	running := j.state == txRunning
	j.state = txOver
	j.mu.Unlock()
	if !running {
		return // it was aborted
	}
	now := j.r.e.clock.Now()
	if took := now.Sub(j.began); took > slowFunction {
		j.fn.report("shoal: a slow function is holding up its shard", "took", took.String())
	}
	if st != statusOK {
		j.edits, j.options.Replicas = nil, 0
	} else if j.overBudget() {
		j.edits, st, result = nil, statusTooLarge, ""
	}
	outcome, rc := j.commit(now)
	if !outcome.waits() && rc == nil && j.parkFor == 0 {
		j.conclude(outcome, st, result)
		return
	}
	j.linger(outcome, rc, st, result)
}

// linger concludes a job that has to wait: for its commit, for the replicas, or
// because it is parked.
func (j *job) linger(outcome status, rc *receipt, st status, result string) {
	j.aside(func() {
		for outcome.waits() {
			if outcome = j.r.unblock(j.ctx, j.deadline, outcome, j.edits); outcome == statusOK {
				outcome, rc = j.commit(j.r.e.clock.Now())
			} else {
				release(j.edits)
				j.r.leaveGates(j.gates...)
			}
		}
		if outcome = j.r.confirm(j.ctx, j.deadline, outcome, rc); outcome == statusOK {
			j.park()
		}
		j.conclude(outcome, st, result)
	})
}

// commit applies the function's writes, if the range has stayed this node's
// since it began. Unless it has to wait, it opens the gates.
func (j *job) commit(now clock.Time) (st status, rc *receipt) {
	r := j.r
	for roomy := statusOK; ; now = r.e.clock.Now() {
		r.mu.Lock()
		switch {
		case roomy != statusOK:
			st = roomy
		case r.tenure != j.tenure || !r.writable(now):
			st = statusRetry
		case len(j.edits) == 0:
			st = statusOK
		default:
			if st = r.prepare(j.edits, now); st == statusOK {
				r.commit(j.edits, 0, now)
			}
		}
		if st == statusOK && (len(j.edits) > 0 || j.allCopies) {
			rc = r.receiptFor(j.options.Replicas, j.allCopies)
		}
		if !st.waits() {
			for _, key := range j.gates {
				r.gates.leave(key)
			}
		}
		r.mu.Unlock()
		if st != statusNeedsRoom {
			break
		}
		roomy, _ = r.makeRoom(j.edits)
	}
	for i := range j.edits {
		j.edits[i].releaseRoom() // others may be waiting for it; promises stay
	}
	if !st.waits() {
		release(j.edits)
	}
	return st, rc
}

func (j *job) park() {
	e := j.r.e
	if j.parkFor <= 0 {
		return
	}
	until := min(e.within(j.parkFor), j.deadline)
	for j.r.serving() && j.ctx.Err() == nil && e.ctx.Err() == nil && e.clock.Now() < until {
		if e.await(j.ctx, min(until, e.within(e.tick())), j.wake) {
			return
		}
	}
}

// conclude answers with what the function returned, if committing went well.
func (j *job) conclude(outcome, st status, result string) {
	if outcome != statusOK {
		st, result = outcome, ""
	}
	if st == statusFull {
		j.edits[0].cache.meter.Count(meter.Full)
	}
	for i := 0; i < len(j.edits) && st == statusOK; i++ {
		if ed := &j.edits[i]; ed.entry == nil {
			ed.cache.meter.Count(meter.Delete)
		} else {
			ed.cache.meter.Count(meter.Write)
		}
	}
	j.finish(st, result)
}

// finish is called exactly once for each job.
func (j *job) finish(st status, result string) {
	if j.local {
		if j.status, j.result = st, result; j.done != nil {
			close(j.done)
		}
		return
	}
	j.reply.Send([]byte{byte(st)}, result)
	j.r.e.waiting.Release(j.weight)
}

// Overrun sees to it that a function which is stuck lets go of its keys in time,
// however long its caller is prepared to wait.
func (j *job) Overrun() {
	j.fn.report("shoal: a slow function is holding up its shard, which goes on without it", "remedy",
		"functions must not block, nor use the cache but through their Tx")
	e := j.r.e
	patience := e.cfg.Timeout - 2*e.tick() // it has been running for up to two ticks
	time.AfterFunc(min(j.deadline.Sub(e.clock.Now()), max(patience, e.cfg.Timeout/2)), func() { j.abort() })
}

// abort makes sure that nothing is committed, or returns false if it is too late.
func (j *job) abort() bool {
	j.mu.Lock()
	was := j.state
	j.state = txOver
	j.mu.Unlock()
	if was == txRunning {
		j.r.leaveGates(j.gates...)
		j.finish(statusFailed, j.fn.encodeError(fmt.Errorf(
			"shoal: function %q did not return in time, and changed nothing; it must not block, nor use the cache but through its Tx (%w: %w)",
			j.fn.name, ErrUnavailable, context.DeadlineExceeded)))
	}
	return was != txOver
}
