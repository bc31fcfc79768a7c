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

// Call runs the function on the keys' owner, at most once.
func (f *Function) Call(ctx context.Context, keys []string, arg string, o proto.Options) (string, error) {
	if err := proto.CheckCallKeys(keys); err != nil {
		return "", err
	}
	id, call := slot.RangeOf(keys[0]), f.begin(ctx)
	defer call.end(meter.OpCall, f.name, keys[0])
	for {
		l, err := call.locate(id)
		if err != nil {
			return "", err
		}
		var st proto.Status
		var result string
		if l == nil {
			st, result, err = f.callHere(&call, keys, arg, o)
		} else {
			st, result, err = f.callThere(&call, l, keys, arg, o)
		}
		switch {
		case err != nil:
			return "", err
		case st == proto.OK:
			return result, nil
		case st == proto.Failed:
			return "", f.errs.Decode(result)
		case !call.again(st):
			return "", call.outcome(st)
		}
		if err := call.pause(); err != nil {
			return "", err
		}
	}
}

func (f *Function) callHere(call *call, keys []string, arg string, o proto.Options) (proto.Status, string, error) {
	j := &job{fn: f, arg: arg, ctx: call.ctx, deadline: f.node.Within(call.allowance()), local: true}
	j.id = j.tx.Init(f.node, append(j.oneKey[:0], keys...), o)
	if j.submit(); j.done == nil || f.run.Await(call.ctx, call.deadline, j.done) {
		return j.status, j.result, nil
	}
	if j.abort() {
		return 0, "", call.failure()
	}
	return 0, "", call.unknown()
}

func (f *Function) callThere(call *call, l *shard.Link, keys []string, arg string, o proto.Options) (proto.Status, string, error) {
	var buf [160]byte
	q := proto.Call{Allowed: call.allowance(), Function: f.name, Options: o, Keys: keys}
	resp, err := connOf(l).Call(call.ctx, call.deadline, proto.OpCall, q.AppendHead(buf[:0]), arg)
	if errors.Is(err, proto.ErrLost) {
		return 0, "", call.unknown()
	} else if err != nil {
		return proto.Retry, "", nil
	}
	defer resp.Release()
	in := proto.NewReader(resp.Bytes())
	return in.Status(), string(in.Rest()), nil
}
