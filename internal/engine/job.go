package engine

import (
	"context"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/shoalcache/shoal/internal/admission"
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

const (
	slowFunction = 50 * time.Millisecond
	logEvery     = 10 * time.Second
)

// Function is a named function, with its argument and result encoded.
type Function struct {
	*client
	executors Executors
	name      string
	body      func(tx *shard.Tx, arg string) (string, error)
	errs      proto.KnownErrors
	loggedAt  clock.Cell // when it was last reported as slow or panicking
	// inline is set for shoal's own functions. They never block or exit, so they
	// need no executor to contain them: their keys' latches make them atomic.
	inline bool
	server callServer // if it is set, other nodes' calls go there and are not submitted
}

// callServer takes the calls of a function that decides where each of them runs. Its
// methods are called on a link's reader.
type callServer interface {
	// answer carries a call out if that is quick, and keeps nothing of it.
	answer(*peerCall) (result string, ok bool)
	serve(*job)
	stopWaiting(id uint64)
}

// peerCall is another node's call while it is in the reader's buffer, with scratch space.
type peerCall struct {
	proto.Call
	oneKey [1]string
}

// report logs trouble with a function, but not for every call.
func (f *Function) report(message, key, detail string) {
	now, last := f.node.Clock.Now(), f.loggedAt.Load()
	if (last == 0 || now.Sub(last) > logEvery) && f.loggedAt.CompareAndSwap(last, now) {
		f.node.Config.Logger.Warn(message, "function", f.name, key, detail)
	}
}

// job is one call of a function on its owner. The usual one runs from start to
// finish on the executor. Whatever must wait, for a latch, a lease or a replica,
// moves to a goroutine, so that the executor never does.
type job struct {
	tx       shard.Tx
	fn       *Function
	id       slot.Range
	arg      string
	ctx      context.Context
	deadline clock.Time
	oneKey   [1]string
	parking  *parkings // of its caller's node

	// A caller on this node gets status and result, and one elsewhere gets reply.
	local  bool
	done   chan struct{} // made before a local job first leaves its caller's goroutine
	status proto.Status
	result string
	reply  waitingReply
}

// join gives the job a span under its caller's, if that sent one.
func (j *job) join(parent string) {
	if parent == "" {
		return
	}
	if t := j.fn.Join(j.ctx, parent, j.fn.name); t != nil {
		j.ctx = t
		j.tx.SetTrace(t)
	}
}

func (j *job) submit() {
	if j.fn.inline {
		j.Run()
	} else if j.detach(); !j.fn.executors.Submit(j.id, j) {
		j.decline()
	}
}

// detach gives a caller on this node something to wait for.
func (j *job) detach() {
	if j.local && j.done == nil {
		j.done = make(chan struct{})
	}
}

// decline ends a job whose function has not run.
func (j *job) decline() {
	j.tx.Withdraw()
	j.finish(proto.Retry, "")
}

// aside continues the job on a goroutine.
func (j *job) aside(fn func()) {
	if j.detach(); !j.fn.run.Go(fn) {
		fn() // the node is stopping, so nothing in it waits long
	}
}

// Run runs the function, on the executor unless it is inline.
func (j *job) Run() {
	switch j.tx.Begin(j.deadline) {
	case shard.Running:
		j.invoke()
	case shard.Repeated:
		j.aside(j.conclude)
	case shard.MustQueue:
		j.aside(j.queue)
	default:
		j.decline()
	}
}

func (j *job) queue() {
	if j.tx.Queue(j.ctx, j.deadline) {
		j.submit()
	} else {
		j.decline()
	}
}

// invoke runs the user's code, which may panic or exit.
func (j *job) invoke() {
	f, st, result := j.fn, proto.Failed, ""
	defer func() {
		if v := recover(); v != nil {
			result = f.errs.Encode(fmt.Errorf("shoal: function %q panicked, and changed nothing: %v", f.name, v))
			f.report("shoal: a function panicked", "panic", fmt.Sprintf("%v\n%s", v, debug.Stack()))
		} else if st == proto.Failed && result == "" {
			result = f.errs.Encode(fmt.Errorf("shoal: function %q called runtime.Goexit, and changed nothing; have it return an error", f.name))
		}
		j.returned(st, result)
	}()
	if out, err := f.body(&j.tx, j.arg); err != nil {
		result = f.errs.Encode(err)
	} else {
		st, result = proto.OK, out
	}
}

func (j *job) returned(st proto.Status, result string) {
	if j.tx.Restart() {
		j.aside(j.queue)
		return
	}
	if first, _ := j.tx.End(); !first {
		return // it was aborted
	}
	now := j.fn.node.Clock.Now()
	if took := now.Sub(j.tx.Began()); took > slowFunction && !j.fn.inline {
		j.fn.report("shoal: a slow function is holding up its shard", "took", took.String())
	}
	if j.tx.Commit(st, result, now) {
		j.finish(j.tx.Outcome())
	} else {
		j.aside(j.conclude)
	}
}

// conclude waits for whatever the commit has to, and answers.
func (j *job) conclude() {
	if !j.fn.inline || j.fn.server != nil { // the others pass no gate
		p := j.parking.of(admission.Functions, len(j.arg))
		p.Park(len(j.arg))
		defer p.Unpark(len(j.arg))
	}
	j.tx.Finish(j.ctx, j.deadline)
	j.finish(j.tx.Outcome())
}

// finish is called exactly once for each job.
func (j *job) finish(st proto.Status, result string) {
	if t := j.tx.Trace(); t != nil && st == proto.Failed {
		t.End(j.fn.errs.Decode(result))
	} else if t != nil {
		t.End(st.Err())
	}
	if !j.local {
		j.reply.send([]byte{byte(st)}, result)
	} else if j.status, j.result = st, result; j.done != nil {
		close(j.done)
	}
}

// Overrun sees to it that a function which is stuck lets go of its keys in time,
// however long its caller is prepared to wait.
func (j *job) Overrun() {
	j.fn.report("shoal: a slow function is holding up its shard, which goes on without it", "remedy",
		"functions must not block, nor use the cache but through their Tx")
	n := j.fn.node
	patience := n.Config.Timeout - 2*n.Config.Tick() // it has been running for up to two ticks
	n.After(min(j.deadline.Sub(n.Clock.Now()), max(patience, n.Config.Timeout/2)), func() { j.abort() })
}

// abort makes sure that nothing is committed, or returns false if it is too late.
func (j *job) abort() bool {
	first, wasRunning := j.tx.End()
	if wasRunning {
		j.tx.Withdraw()
		j.finish(proto.Failed, j.fn.errs.Encode(fmt.Errorf(
			"shoal: function %q did not return in time, and changed nothing; it must not block, nor use the cache but through its Tx (%w: %w)",
			j.fn.name, proto.ErrUnavailable, context.DeadlineExceeded)))
	}
	return first
}
