package observe

import (
	"context"
	"sync"
	"time"
)

// Span is a tracer's record of one call.
type Span interface {
	// Into returns a context in which later spans are its children.
	Into(ctx context.Context) context.Context
	// Parent returns what another node needs to start a child.
	Parent() string
	End(Notes, error)
}

// Source is where a call was answered, nearest first.
type Source uint8

// The sources.
const (
	Owned Source = iota
	Replica
	Near
	Remote
	Loader
)

func (s Source) String() string {
	return [...]string{"owned", "replica", "near", "remote", "loader"}[s]
}

// Wait is something that a call may wait for.
type Wait uint8

// The waits.
const (
	ForLease Wait = iota // near copies to be given up, or a lock to be free
	ForLoad
	waits = iota
)

// Notes is what is known of a traced call.
type Notes struct {
	Key    string // its start, if there is just one
	Keys   int
	Source Source // the farthest that it needed
	Member string // the last other member that it asked
	Read   bool   // it looked for values
	Hits   int    // and found so many
	Shared bool   // another caller's load answered it
	Waited [waits]time.Duration
}

// Trace is the context of a traced call, in which the layers below leave notes.
// They may do so from any goroutine, even after the call. A nil Trace takes no notes.
type Trace struct {
	context.Context
	span Span // nil if only the notes are wanted

	mu     sync.Mutex
	notes  Notes
	latest [waits]struct{ from, to time.Time } // the last run of waits that overlap
}

type traceKey struct{}

// Noting returns a trace that has no span.
func Noting(ctx context.Context) *Trace { return &Trace{Context: ctx} }

// From returns the innermost trace in ctx, or nil.
func From(ctx context.Context) *Trace {
	t, _ := ctx.Value(traceKey{}).(*Trace)
	return t
}

// Value implements [context.Context].
func (t *Trace) Value(key any) any {
	if key == (traceKey{}) {
		return t
	}
	return t.Context.Value(key)
}

// Into is [Span.Into].
func (t *Trace) Into(ctx context.Context) context.Context {
	if t == nil {
		return ctx
	}
	return t.span.Into(ctx)
}

// Parent is [Span.Parent], or "".
func (t *Trace) Parent() string {
	if t == nil {
		return ""
	}
	return t.span.Parent()
}

func (t *Trace) note(change func(*Notes)) {
	if t != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		change(&t.notes)
	}
}

// Asked notes a request to another member.
func (t *Trace) Asked(member string) {
	t.note(func(n *Notes) { n.Source, n.Member = max(n.Source, Remote), member })
}

// Read notes the read of one key.
func (t *Trace) Read(from Source, hit bool) {
	t.note(func(n *Notes) {
		if n.Read, n.Source = true, max(n.Source, from); hit {
			n.Hits++
		}
	})
}

// Loaded notes that a load was needed, and whether it was another caller's.
func (t *Trace) Loaded(shared bool) {
	t.note(func(n *Notes) { n.Source, n.Shared = Loader, n.Shared || shared })
}

// Waited notes a wait that has just ended. Time in which waits overlap counts once.
func (t *Trace) Waited(w Wait, d time.Duration) {
	t.note(func(n *Notes) {
		now, run := time.Now(), &t.latest[w]
		if from := now.Add(-d); from.After(run.to) {
			run.from, run.to = from, from
		} else if from.Before(run.from) {
			n.Waited[w] += run.from.Sub(from)
			run.from = from
		}
		if d > 0 {
			n.Waited[w] += now.Sub(run.to)
			run.to = now
		}
	})
}

// WaitedSince is [Trace.Waited] in a form that can be deferred.
func (t *Trace) WaitedSince(w Wait, began time.Time) { t.Waited(w, time.Since(began)) }

// Notes returns those taken so far.
func (t *Trace) Notes() (notes Notes) {
	t.note(func(n *Notes) { notes = *n })
	return notes
}

// End ends the span.
func (t *Trace) End(err error) { t.span.End(t.Notes(), err) }
