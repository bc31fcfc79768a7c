// Package shoalotel reports a shoal node's calls and figures to OpenTelemetry.
//
//	err := shoalotel.Instrument(node) // before node.Start
//
// Each call gets a span under its caller's, which says where it was answered and how
// long it waited for a lease or a load. A function's span on its owner joins the same
// trace. A call whose trace is not sampled allocates nothing more than it did.
//
// No other package of shoal imports OpenTelemetry. The spans and metrics are listed
// in docs/opentelemetry.md.
package shoalotel

import (
	"errors"
	"fmt"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/addon"
)

const scope = "github.com/shoalcache/shoal/shoalotel"

// Option changes what [Instrument] does.
type Option func(*options)

type options struct {
	tracers     trace.TracerProvider
	meters      metric.MeterProvider
	keys, roots bool
}

// WithTracerProvider sends spans to p in place of the global provider.
func WithTracerProvider(p trace.TracerProvider) Option { return func(o *options) { o.tracers = p } }

// WithMeterProvider sends metrics to p in place of the global provider.
func WithMeterProvider(p metric.MeterProvider) Option { return func(o *options) { o.meters = p } }

// WithKeys puts each call's key in its span, and the full text of its error, which
// may quote a key. Keys often hold user names or session ids. No value is recorded.
func WithKeys() Option { return func(o *options) { o.keys = true } }

// WithRootSpans has a call whose context holds no span begin a trace, if the sampler
// agrees. By default such a call is only measured, since asking the sampler allocates.
func WithRootSpans() Option { return func(o *options) { o.roots = true } }

// Instrument reports on n until it stops. Call it once, before Start, and on every
// node that may own a function's keys. It covers all of n's caches, functions,
// collections, locks, limiters and buses, whenever they are declared.
func Instrument(n *shoal.Node, opts ...Option) error {
	if n == nil || addon.Engine(n) == nil {
		return errors.New("shoalotel: Instrument needs a node; make one with shoal.New")
	}
	o := options{tracers: otel.GetTracerProvider(), meters: otel.GetMeterProvider()}
	for _, opt := range opts {
		if opt == nil {
			return errors.New("shoalotel: an option is nil; leave it out")
		}
		opt(&o)
	}
	if o.tracers == nil || o.meters == nil {
		return errors.New("shoalotel: a provider is nil; leave its option out to use the global one")
	}
	e, meter, node := addon.Engine(n), o.meters.Meter(scope), identify(n.Stats())
	durations, err := newDurations(meter, node)
	if err != nil {
		return fmt.Errorf("shoalotel: %w", err)
	}
	figures, err := registerFigures(meter, node, n.Stats)
	if err != nil {
		return fmt.Errorf("shoalotel: %w", err)
	}
	unregister := func() {
		if err := figures.Unregister(); err != nil {
			otel.Handle(err)
		}
	}
	if err := e.Instrument(observer{&tracer{o.tracers.Tracer(scope), node, o.keys, o.roots}, durations}, unregister); err != nil {
		unregister()
		return fmt.Errorf("shoalotel: %w", err)
	}
	return nil
}

type observer struct {
	*tracer
	*durations
}
