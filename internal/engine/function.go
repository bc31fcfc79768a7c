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
	"github.com/shoalcache/shoal/internal/wire"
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
		proto.ErrUnavailable, proto.ErrNoQuorum, proto.ErrNoReplicas, proto.ErrUnknownOutcome, context.Canceled, context.DeadlineExceeded,
		proto.ErrWrongType, proto.ErrOverflow, proto.ErrUpgrading, proto.ErrOverloaded)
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
	call := f.begin(ctx)
	defer call.end(meter.OpCall, f.name, keys[0])
	call.exempt = f.inline && f.server == nil // a lock's waiters are no load, and its release must not be refused
	return f.deliver(&call, keys, arg, o)
}

func (f *Function) deliver(call *call, keys []string, arg string, o proto.Options) (string, error) {
	var d proto.Delivery
	var result string
	how := delivering{identified: true, replicas: o.Replicas, lane: admission.Functions, bytes: len(arg)}
	st, err := call.deliver(slot.RangeOf(keys[0]), &d, how, func(l *shard.Link) (st proto.Status) {
		if l == nil {
			st, result = f.callHere(call, keys, arg, o, &d)
		} else {
			st, result = f.callThere(call, l, keys, arg, o, &d)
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

func (f *Function) callHere(call *call, keys []string, arg string, o proto.Options, d *proto.Delivery) (proto.Status, string) {
	// The job may outlast the call, so it has its own keys. Short ones take no allocation.
	held := &struct {
		job
		text [64]byte
	}{job: job{fn: f, arg: arg, ctx: call.ctx, deadline: f.node.Within(call.allowance()), local: true, parking: &f.shedder.parking}}
	j, text := &held.job, held.text[:0]
	own := j.oneKey[:0]
	for _, key := range keys {
		text = append(text, key...)
		own = append(own, proto.View(text[len(text)-len(key):]))
	}
	j.id = j.tx.Init(f.node, own, o)
	j.tx.Deliver(*d, nil)
	j.join(f.traceParent(call.ctx))
	if j.submit(); j.done == nil || f.run.Await(call.ctx, call.deadline, j.done) {
		return j.status, j.result
	}
	d.Resent = !j.abort() || d.Resent
	return proto.Retry, ""
}

func (f *Function) callThere(call *call, l *shard.Link, keys []string, arg string, o proto.Options, d *proto.Delivery) (proto.Status, string) {
	var buf [160]byte
	if lacksTags(l, o.Tags) {
		return proto.Upgrading, ""
	}
	if !l.Speaks(proto.Wire2) {
		o.Retag, o.Event, o.Replicas = false, "", f.countReplicas(o.Replicas)
	}
	q := proto.Call{Allowed: call.allowance(), Function: f.name, Options: o, Keys: keys, Delivery: *d}
	if l.Speaks(proto.Wire2) {
		q.TraceParent = f.traceParent(call.ctx)
	}
	resp, err := connOf(l).Call(call.ctx, call.deadline, proto.OpCall, q.AppendHead(buf[:0]), arg)
	return resultOf(resp, err, d)
}

// resultOf reads the reply to a call, if there was one.
func resultOf(resp wire.Response, err error, d *proto.Delivery) (proto.Status, string) {
	if err != nil {
		d.Resent = d.Resent || errors.Is(err, proto.ErrLost)
		return proto.Retry, ""
	}
	defer resp.Release()
	in := proto.NewReader(resp.Bytes())
	return in.Status(), string(in.Rest())
}
