package engine

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/admission"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

// functions is those that a node has declared.
type functions struct {
	mu     sync.Mutex // held to replace byName
	byName atomic.Pointer[map[string]*Function]
}

func (fs *functions) get(name string) *Function {
	if byName := fs.byName.Load(); byName != nil {
		return (*byName)[name]
	}
	return nil
}

func (fs *functions) declare(f *Function, errs []error) (*Function, error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	f.inline = strings.HasPrefix(f.name, proto.Reserved)
	if first := fs.get(f.name); first != nil && f.inline {
		return first, nil
	} else if first != nil {
		return nil, fmt.Errorf("shoal: function %q is already declared on this node; share that Func, or choose another name", f.name)
	}
	f.errs = append(slices.Clone(errs),
		proto.ErrNotFound, proto.ErrClosed, proto.ErrTooLarge, proto.ErrFull, proto.ErrDecode, proto.ErrCrossSlot, proto.ErrUnknownFunc,
		proto.ErrUnavailable, proto.ErrNoQuorum, proto.ErrNoReplicas, proto.ErrUnknownOutcome, context.Canceled, context.DeadlineExceeded)
	next := map[string]*Function{f.name: f}
	if byName := fs.byName.Load(); byName != nil {
		maps.Copy(next, *byName)
	}
	fs.byName.Store(&next)
	return f, nil
}

// Call runs the function on the keys' owner. It is committed at most once.
func (f *Function) Call(ctx context.Context, keys []string, arg string, o proto.Options) (string, error) {
	if err := proto.CheckCallKeys(keys); err != nil {
		return "", err
	}
	if err := f.node.RequireTags(o.Tags); err != nil {
		return "", err
	}
	call, q := f.begin(ctx), proto.Call{Function: f.name, Options: o, Keys: keys, Arg: arg}
	defer call.end(meter.OpCall, f.name, keys[0])
	call.exempt = f.inline // a lock's waiters are no load, and its release must not be refused
	how := delivering{identified: true, replicas: o.Replicas, lane: admission.Functions, bytes: len(arg)}
	var result string
	st, err := call.deliver(slot.RangeOf(keys[0]), &q.Delivery, how, func(l *shard.Link) (st proto.Status) {
		if l == nil {
			st, result = f.callHere(&call, &q)
		} else {
			st, result = f.callThere(&call, l, &q)
		}
		return st
	})
	switch {
	case st == proto.Failed:
		return "", f.errs.Decode(result)
	case err != nil:
		return "", err
	}
	return result, nil
}

func (f *Function) callHere(call *call, q *proto.Call) (proto.Status, string) {
	j := &job{fn: f, arg: q.Arg, ctx: call.ctx, deadline: f.node.Within(call.allowance()), local: true, parking: &f.shedder.parking}
	j.id = j.tx.Init(f.node, append(j.oneKey[:0], q.Keys...), q.Options)
	j.tx.Deliver(q.Delivery, nil)
	if j.submit(); j.done == nil || f.run.Await(call.ctx, call.deadline, j.done) {
		return j.status, j.result
	}
	q.Resent = !j.abort() || q.Resent
	return proto.Retry, ""
}

func (f *Function) callThere(call *call, l *shard.Link, q *proto.Call) (proto.Status, string) {
	var buf [160]byte
	if lacksTags(l, q.Options.Tags) {
		return proto.Upgrading, ""
	}
	sent := *q
	if sent.Allowed = call.allowance(); !l.Speaks(proto.Wire2) {
		sent.Options.Retag, sent.Options.Replicas = false, f.countReplicas(q.Options.Replicas)
	}
	resp, err := connOf(l).Call(call.ctx, call.deadline, proto.OpCall, sent.AppendHead(buf[:0]), q.Arg)
	if err != nil {
		q.Resent = q.Resent || errors.Is(err, proto.ErrLost)
		return proto.Retry, ""
	}
	defer resp.Release()
	in := proto.NewReader(resp.Bytes())
	return in.Status(), string(in.Rest())
}
