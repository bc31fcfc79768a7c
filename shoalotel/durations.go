package shoalotel

import (
	"context"
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/shoalcache/shoal/internal/observe"
)

// durations times calls and loaders.
type durations struct {
	calls, loads metric.Float64Histogram
	node         identity

	mu    sync.Mutex // held to replace known
	known atomic.Pointer[map[series][]metric.RecordOption]
}

type series struct {
	call    observe.Call
	failure string
}

func newDurations(m metric.Meter, node identity) (*durations, error) {
	// The conventions' bounds begin at a millisecond, which few calls reach.
	bounds := metric.WithExplicitBucketBoundaries(1e-6, 1e-5, 5e-5, 1e-4, 25e-5, 5e-4, 0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10)
	calls, callsErr := m.Float64Histogram("db.client.operation.duration", bounds, metric.WithUnit("s"), metric.WithDescription("Duration of database client operations."))
	loads, loadsErr := m.Float64Histogram("shoal.cache.load.duration", bounds, metric.WithUnit("s"), metric.WithDescription("Time taken by loaders."))
	d := &durations{calls: calls, loads: loads, node: node}
	d.known.Store(&map[series][]metric.RecordOption{})
	return d, errors.Join(callsErr, loadsErr)
}

func (d *durations) Measure(ctx context.Context, c observe.Call, took time.Duration, err error) {
	h := d.calls
	if c.Kind == observe.Load {
		h = d.loads
	}
	if h.Enabled(ctx) {
		h.Record(ctx, took.Seconds(), d.attributes(series{c, errorType(err)})...)
	}
}

// attributes allocates only the first time that it meets a series.
func (d *durations) attributes(s series) []metric.RecordOption {
	if opts, ok := (*d.known.Load())[s]; ok {
		return opts
	}
	attrs := d.node.of(s.call)
	if s.failure != "" {
		attrs = append(attrs, keyErrorType.String(s.failure))
	}
	opts := []metric.RecordOption{metric.WithAttributeSet(attribute.NewSet(attrs...))}
	d.mu.Lock()
	defer d.mu.Unlock()
	next := maps.Clone(*d.known.Load())
	next[s] = opts
	d.known.Store(&next)
	return opts
}
