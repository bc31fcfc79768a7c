package engine

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// recheck is how often a waiting request is tried though nothing has woken it, which
// shows whether its caller's link has ended.
const recheck = 10 * time.Second

// collections carries out requests on the collections that this node owns, as a
// reserved function.
type collections struct {
	fn    *Function
	apply kind.Func

	room  *semaphore.Weighted // for polls, which would otherwise crowd out the calls that end them
	mu    sync.Mutex
	polls map[uint64]*poll // of other nodes' callers, by id
}

// poll is one wait of a request on its owner.
type poll struct {
	shard.Waiter
	stop func() // ends the wait, unless the request is being tried
}

// collections declares the function that has apply carry out requests, unless that has been done.
func (e *Engine) collections(name string, apply kind.Func) *collections {
	cs := &collections{apply: apply, polls: map[uint64]*poll{}, room: semaphore.NewWeighted(4 * maxWaiting)}
	cs.fn = &Function{client: &e.client, name: name, server: cs}
	cs.fn.body = func(tx *shard.Tx, arg string) (string, error) { return cs.collect(tx, arg, nil) }
	f, _ := e.functions.declare(cs.fn, nil) // a reserved name may be declared again
	return f.server.(*collections)
}

// request decodes a call's argument. Its cache is nil if it is malformed, or is not known here yet.
func (cs *collections) request(keys []string, arg string) (shard.Request, time.Duration) {
	q, ok := proto.DecodeCollect(arg)
	if !ok {
		return shard.Request{}, 0
	}
	return shard.Request{Request: q.Request, Cache: cs.fn.node.Cache(q.Cache), Keys: keys, Apply: cs.apply, Slide: q.Slide}, q.Waited
}

func (cs *collections) collect(tx *shard.Tx, arg string, w *shard.Waiter) (string, error) {
	q, _ := cs.request(tx.Keys(), arg)
	o := tx.Options()
	return tx.Collect(&q, &o, w)
}

func (cs *collections) answer(call *peerCall) (string, bool) {
	q, _ := cs.request(call.Keys, call.Arg)
	switch {
	case q.Cache == nil:
	case q.Writes():
		return cs.fn.node.TryCollect(&q, &call.Options, &call.Delivery)
	case !q.Waits() && q.Quick():
		return cs.fn.node.Inspect(&q)
	}
	return "", false
}

func (cs *collections) serve(j *job) {
	q, waited := cs.request(j.tx.Keys(), j.arg)
	switch {
	case q.Cache == nil, q.Waits() && !j.reply.moveTo(cs.room):
		j.finish(proto.Retry, "")
	case q.Waits():
		cs.servePoll(j, q, waited)
	case q.Writes() && q.Quick():
		j.submit()
	case !cs.fn.node.Go(func() { cs.run(j) }):
		j.finish(proto.Retry, "")
	}
}

func (cs *collections) run(j *job) {
	if q, _ := cs.request(j.tx.Keys(), j.arg); q.Writes() {
		j.submit()
	} else if reply, ok := cs.fn.node.Inspect(&q); ok {
		j.finish(proto.OK, reply)
	} else {
		j.finish(proto.Retry, "")
	}
}

func (cs *collections) servePoll(j *job, q shard.Request, waited time.Duration) {
	n := cs.fn.node
	d, from := j.tx.Delivery()
	ctx, stop := context.WithCancel(context.Background())
	p := &poll{Waiter: n.NewWaiter(waited), stop: stop}
	cs.mu.Lock()
	cs.polls[d.ID] = p
	cs.mu.Unlock()
	end := func(st proto.Status, reply string) {
		cs.mu.Lock()
		if stop(); cs.polls[d.ID] == p {
			delete(cs.polls, d.ID)
		}
		cs.mu.Unlock()
		j.finish(st, reply)
	}
	if !n.Go(func() {
		end(cs.await(ctx, &p.Waiter, &q, &proto.Call{Keys: q.Keys, Options: j.tx.Options(), Delivery: d}, j.arg, from))
	}) {
		end(proto.Retry, "")
	}
}

func (cs *collections) stopWaiting(id uint64) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if p := cs.polls[id]; p != nil {
		p.stop()
	}
}

// await tries a request each time that it is w's turn, until it takes something, ctx
// ends or the range stops taking it. A try that has begun is seen through, so a caller who gives
// up either gets an element or has taken none.
func (cs *collections) await(ctx context.Context, w *shard.Waiter, q *shard.Request, call *proto.Call, arg string, from *shard.Link) (proto.Status, string) {
	f, n := cs.fn, cs.fn.node
	defer n.Dismiss(q, w)
	inLine := &Function{client: f.client, name: f.name, errs: f.errs, inline: true}
	inLine.body = func(tx *shard.Tx, arg string) (string, error) { return cs.collect(tx, arg, w) }
	for ; ; call.Resent = false {
		j := &job{fn: inLine, arg: arg, ctx: n.Context(), deadline: n.Within(n.Config.Timeout), local: true, parking: &f.shedder.parking}
		j.id = j.tx.Init(n, call.Keys, call.Options)
		j.tx.Deliver(call.Delivery, from)
		if j.submit(); j.done != nil {
			<-j.done // its deadline ends it
		}
		if j.status != proto.OK || j.result != "" {
			return j.status, j.result
		}
		if n.Await(ctx, n.Within(recheck), w.Wake); ctx.Err() != nil {
			return proto.OK, ""
		}
	}
}
