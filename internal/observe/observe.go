// Package observe lets a tracer watch a node's calls without the node linking one.
// A call that is not observed costs one branch, and one that is not traced allocates nothing.
package observe

import (
	"context"
	"strings"
	"sync/atomic"
	"time"
)

// Call is a kind of call. Neither name holds a key, so a node makes only a few.
type Call struct {
	Op     string // as in "Get"
	Target string // the cache, function, limiter or bus
	Kind   Kind
}

// Kind says what a call reaches.
type Kind uint8

// The kinds.
const (
	Keyed    Kind = iota // the owners of its keys
	Cluster              // every member
	Function             // a function on its keys' owner
	Run                  // that function, as its owner sees it
	Load                 // the user's loader
)

// Observer is told of calls. Its methods run on any goroutine, and must not block.
type Observer interface {
	// Start returns nil if the call is not traced.
	Start(ctx context.Context, c Call) Span
	// Join is Start for a parent from [Span.Parent], which may have come from another node.
	Join(parent string, c Call) Span
	// Measure is told of each call that has ended, traced or not.
	Measure(ctx context.Context, c Call, took time.Duration, err error)
}

// Hook holds a node's observer.
type Hook struct{ observer atomic.Pointer[Observer] }

// Install reports false if there is an observer already.
func (h *Hook) Install(o Observer) bool { return h.observer.CompareAndSwap(nil, &o) }

// Observed reports whether there is an observer.
func (h *Hook) Observed() bool { return h.observer.Load() != nil }

// TraceOf returns the trace of the call that ctx belongs to, or nil.
func (h *Hook) TraceOf(ctx context.Context) *Trace {
	if !h.Observed() {
		return nil
	}
	return From(ctx)
}

// Begin begins a call on so many keys, of which key is one, and replaces *ctx if
// the call is traced. There must be an observer. key does not escape.
func (h *Hook) Begin(ctx *context.Context, c Call, key string, keys int) Active {
	const longestKey = 256
	a := Active{observer: *h.observer.Load(), call: c}
	if span := a.observer.Start(*ctx, c); span != nil {
		a.Trace = &Trace{Context: span.Into(*ctx), span: span}
		if a.Trace.notes.Keys = keys; keys == 1 {
			a.Trace.notes.Key = strings.Clone(key[:min(len(key), longestKey)])
		}
		*ctx = a.Trace
	}
	a.ctx, a.began = *ctx, time.Now()
	return a
}

// Join returns the trace of a function's run under its caller's span, or nil.
func (h *Hook) Join(ctx context.Context, parent, function string) *Trace {
	if o := h.observer.Load(); o != nil {
		if span := (*o).Join(parent, Call{Op: "Run", Target: function, Kind: Run}); span != nil {
			return &Trace{Context: ctx, span: span}
		}
	}
	return nil
}

// Active is a call under way.
type Active struct {
	Trace *Trace // nil unless it is traced

	observer Observer
	ctx      context.Context
	call     Call
	began    time.Time
}

// End ends the call. It takes a pointer so that it can be deferred.
func (a Active) End(err *error) {
	a.observer.Measure(a.ctx, a.call, time.Since(a.began), *err)
	if a.Trace != nil {
		a.Trace.End(*err)
	}
}
