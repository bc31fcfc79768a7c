package engine

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/wire"
)

// maxCallKeys is the most keys that one call may name.
const maxCallKeys = 1 << 16

// Function is a named function, with its argument and result encoded.
type Function struct {
	e        *Engine
	name     string
	run      func(tx *Tx, arg string) (string, error)
	errs     []error
	loggedAt atomic.Int64 // when it was last reported as slow or panicking
	// inline is set for shoal's own functions. They never block or exit, so they
	// need no executor to contain them: their keys' gates make them atomic.
	inline bool
}

// DeclareFunction registers run. Callers on any node can match its errors
// against errs and against shoal's own.
func (e *Engine) DeclareFunction(name string, run func(*Tx, string) (string, error), errs []error) (*Function, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.stopping() {
		return nil, e.running()
	}
	funcs := maps.Clone(*e.funcs.Load())
	reserved := strings.HasPrefix(name, Reserved)
	if f := funcs[name]; f != nil && reserved {
		return f, nil
	} else if f != nil {
		return nil, fmt.Errorf("shoal: function %q is already declared on this node; share that Func, or choose another name", name)
	}
	funcs[name] = &Function{e: e, name: name, run: run, inline: reserved, errs: append(slices.Clone(errs),
		ErrNotFound, ErrClosed, ErrTooLarge, ErrFull, ErrDecode, ErrCrossSlot, ErrUnknownFunc, ErrUnavailable,
		ErrNoQuorum, ErrNoReplicas, ErrUnknownOutcome, context.Canceled, context.DeadlineExceeded)}
	e.funcs.Store(&funcs)
	return funcs[name], nil
}

func checkCallKeys(keys []string) error {
	if len(keys) == 0 {
		return errors.New("shoal: a function needs at least one key, to say where it runs")
	}
	size := 0
	for _, key := range keys {
		if err := CheckKey(key); err != nil {
			return err
		}
		if size += len(key); len(keys) > 1 && slot.Of(key) != slot.Of(keys[0]) {
			return fmt.Errorf("%w (%.64q and %.64q do not)", ErrCrossSlot, keys[0], key)
		}
	}
	if len(keys) > maxCallKeys || size > maxValue {
		return fmt.Errorf("%w (one call may name %d keys, of 32 MiB in all)", ErrTooLarge, maxCallKeys)
	}
	return nil
}

// Call runs the function on the keys' owner, at most once.
func (f *Function) Call(ctx context.Context, keys []string, arg string, o Options) (string, error) {
	if err := checkCallKeys(keys); err != nil {
		return "", err
	}
	id := slot.RangeOf(keys[0])
	call := f.e.begin(ctx)
	defer call.end(meter.OpCall, f.name, keys[0])
	for {
		l, err := call.locate(id)
		if err != nil {
			return "", err
		}
		var st status
		var result string
		if l == nil {
			st, result, err = f.callHere(&call, &f.e.spans[id], keys, arg, o)
		} else {
			st, result, err = f.callThere(&call, l, keys, arg, o)
		}
		switch {
		case err != nil:
			return "", err
		case st == statusOK:
			return result, nil
		case st == statusFailed:
			return "", f.decodeError(result)
		case !call.again(st):
			return "", call.outcome(st)
		}
		if err := call.pause(); err != nil {
			return "", err
		}
	}
}

func (f *Function) callHere(call *call, r *span, keys []string, arg string, o Options) (status, string, error) {
	j := &job{fn: f, arg: arg, ctx: call.ctx, deadline: f.e.within(call.allowance()), local: true}
	j.init(r, append(j.oneKey[:0], keys...), o)
	if j.submit(); j.done == nil || f.e.await(call.ctx, call.deadline, j.done) {
		return j.status, j.result, nil
	}
	if j.abort() {
		return 0, "", call.failure()
	}
	return 0, "", call.unknown()
}

// A call's request is the time allowed, the function's name, the options, the
// keys and the argument. The reply is a status, then the result or the error.

func (f *Function) callThere(call *call, l *link, keys []string, arg string, o Options) (status, string, error) {
	var buf [160]byte
	head := appendText(appendVarint(buf[:0], call.allowance()), f.name)
	head = appendUvarint(o.append(head), len(keys))
	for _, key := range keys {
		head = appendText(head, key)
	}
	resp, err := l.Call(call.ctx, call.deadline, opCall, head, arg)
	if errors.Is(err, wire.ErrLost) {
		return 0, "", call.unknown()
	} else if err != nil {
		return statusRetry, "", nil
	}
	defer resp.Release()
	in := reader{rest: resp.Bytes()}
	return status(in.u8()), string(in.rest), nil
}

func (l *link) serveCall(body []byte, reply wire.Reply) {
	e := l.e
	weight := int64(len(body) + requestOverhead)
	if !e.waiting.TryAcquire(weight) {
		reply.Send(nil, "")
		return
	}
	in := reader{rest: slices.Clone(body)}
	j := &job{ctx: e.ctx, deadline: e.within(in.duration()), reply: reply, weight: weight}
	j.fn = (*e.funcs.Load())[in.text(MaxName)]
	o := readOptions(&in)
	keys := j.oneKey[:0]
	for n := in.upTo(maxCallKeys); len(keys) < n && !in.bad; {
		keys = append(keys, in.key())
	}
	if in.bad || checkCallKeys(keys) != nil {
		e.waiting.Release(weight)
		reply.Send(nil, "")
		return
	}
	j.arg = View(in.rest)
	switch j.init(e.spanOf(keys[0]), keys, o); {
	case !j.r.serving():
		j.finish(statusRetry, "")
	case j.fn == nil:
		j.finish(statusUnknownFunc, "")
	default:
		j.submit()
	}
}

// functionError is a function's error as its caller sees it, the same on every node.
type functionError struct {
	text    string
	matches []error
}

func (e *functionError) Error() string   { return e.text }
func (e *functionError) Unwrap() []error { return e.matches }

// encodeError gives err's text, and the place and text of each declared error
// that it matches.
func (f *Function) encodeError(err error) string {
	const longest = 64 << 10
	text := err.Error()
	b := appendText(nil, text[:min(len(text), longest)])
	for i, known := range f.errs {
		if errors.Is(err, known) {
			b = appendText(appendUvarint(b, i), known.Error())
		}
	}
	return View(b)
}

// decodeError goes by text, since releases in one deploy may list their errors
// in different orders, and by place among errors of one text.
func (f *Function) decodeError(encoded string) error {
	in := reader{rest: []byte(encoded)}
	err := &functionError{text: in.value()}
	for in.more() {
		i, text := in.upTo(1<<30), in.value()
		if i >= len(f.errs) || f.errs[i].Error() != text {
			i = slices.IndexFunc(f.errs, func(known error) bool { return known.Error() == text })
		}
		if i >= 0 {
			err.matches = append(err.matches, f.errs[i])
		}
	}
	if len(err.matches) == 1 && err.matches[0].Error() == err.text {
		return err.matches[0]
	}
	return err
}
