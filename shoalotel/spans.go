package shoalotel

import (
	"context"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/shoalcache/shoal/internal/observe"
	"github.com/shoalcache/shoal/internal/proto"
)

type tracer struct {
	tracer      trace.Tracer
	node        identity
	keys, roots bool
}

func (t *tracer) Start(ctx context.Context, c observe.Call) observe.Span {
	parent := trace.SpanFromContext(ctx)
	if sc := parent.SpanContext(); !sc.IsSampled() && (sc.IsValid() || !t.roots) {
		return nil
	}
	kind := trace.SpanKindClient
	switch c.Kind {
	case observe.Run:
		kind = trace.SpanKindServer
	case observe.Load:
		kind = trace.SpanKindInternal
	}
	_, s := t.tracer.Start(ctx, c.Op+" "+text(c.Target), trace.WithSpanKind(kind), trace.WithAttributes(t.node.of(c)...))
	if !s.IsRecording() {
		return nil
	}
	return &span{span: s, kind: c.Kind, keys: t.keys}
}

// A parent travels as W3C's two headers, with a space between them.
func (t *tracer) Join(parent string, c observe.Call) observe.Span {
	id, state, _ := strings.Cut(strings.Clone(parent), " ") // parent lies in a buffer that the span must not keep
	return t.Start(propagation.TraceContext{}.Extract(context.Background(), propagation.MapCarrier{"traceparent": id, "tracestate": state}), c)
}

type span struct {
	span trace.Span
	kind observe.Kind
	keys bool
}

func (s *span) Into(ctx context.Context) context.Context { return trace.ContextWithSpan(ctx, s.span) }

func (s *span) Parent() string {
	headers := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(s.Into(context.Background()), headers)
	if both := headers["traceparent"] + " " + headers["tracestate"]; len(both) <= proto.MaxTraceParent {
		return both
	}
	return headers["traceparent"]
}

func (s *span) End(n observe.Notes, err error) {
	attrs := make([]attribute.KeyValue, 0, 8)
	add := func(wanted bool, kv attribute.KeyValue) {
		if wanted {
			attrs = append(attrs, kv)
		}
	}
	failure := errorType(err)
	// A call that failed before it asked anyone else was answered nowhere.
	add((s.kind == observe.Keyed || s.kind == observe.Function) && (failure == "" || n.Source != observe.Owned), keySource.String(n.Source.String()))
	add(n.Member != "" && (n.Keys == 1 || s.kind == observe.Function) && s.kind != observe.Cluster, keyOwner.String(text(n.Member)))
	add(s.keys && n.Keys == 1, keyKey.String(text(n.Key)))
	add(n.Keys > 1, keyBatchSize.Int(n.Keys))
	add(n.Read && n.Keys == 1, keyHit.Bool(n.Hits > 0))
	add(n.Read && n.Keys > 1, keyHits.Int(n.Hits))
	add(n.Waited[observe.ForLease] > 0, keyLeaseWait.Float64(n.Waited[observe.ForLease].Seconds()))
	add(n.Source == observe.Loader, keyLoadWait.Float64(n.Waited[observe.ForLoad].Seconds()))
	add(n.Source == observe.Loader, keyShared.Bool(n.Shared))
	add(failure != "", keyErrorType.String(failure))
	if s.span.SetAttributes(attrs...); failure != "" {
		if s.keys {
			failure = strings.ToValidUTF8(err.Error(), "\ufffd")
		}
		s.span.SetStatus(codes.Error, failure)
	}
	s.span.End()
}
