package shoalotel_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/internal/addon"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/internal/testcluster"
	"github.com/shoalcache/shoal/lock"
	"github.com/shoalcache/shoal/pubsub"
	"github.com/shoalcache/shoal/ratelimit"
	"github.com/shoalcache/shoal/shoalotel"
	"github.com/shoalcache/shoal/stats"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// world is instrumented nodes that report to one pair of providers.
type world struct {
	*rig.Cluster
	t       *testing.T
	spans   *tracetest.SpanRecorder
	tracer  trace.Tracer
	metrics *sdkmetric.ManualReader
	users   func(int) *shoal.Cache[string]
}

func inWorld(t *testing.T, nodes int, test func(*testing.T, *world), opts ...shoalotel.Option) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, spans: tracetest.NewSpanRecorder(), metrics: sdkmetric.NewManualReader()}
		tracers := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(w.spans))
		opts = append(opts, shoalotel.WithTracerProvider(tracers), shoalotel.WithMeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(w.metrics))))
		w.tracer = tracers.Tracer("test")
		w.Cluster = rig.New(t, nodes, testcluster.Options{Setup: func(_ int, n *shoal.Node) { assert.NoError(t, shoalotel.Instrument(n, opts...)) }})
		w.users = rig.Cache[string](w.Cluster, "users", shoal.CacheConfig{})
		for i := range nodes {
			w.users(i)
		}
		test(t, w)
	})
}

type span struct {
	sdktrace.ReadOnlySpan
	attrs map[string]any
}

// trace runs fn in a new trace, and returns that trace's spans in the order of their ends.
func (w *world) trace(fn func(context.Context)) (parent trace.SpanContext, spans []span) {
	ctx, root := w.tracer.Start(w.t.Context(), "request")
	fn(ctx)
	for _, s := range w.spans.Ended() {
		if s.SpanContext().TraceID() == root.SpanContext().TraceID() {
			spans = append(spans, span{s, valuesOf(s.Attributes())})
		}
	}
	return root.SpanContext(), spans
}

// call returns the one span that fn makes.
func (w *world) call(fn func(context.Context)) span {
	w.t.Helper()
	parent, spans := w.trace(fn)
	require.Len(w.t, spans, 1)
	assert.Equal(w.t, parent, spans[0].Parent())
	return spans[0]
}

func valuesOf(attrs []attribute.KeyValue) map[string]any {
	values := map[string]any{}
	for _, kv := range attrs {
		values[string(kv.Key)] = kv.Value.AsInterface()
	}
	return values
}

func (w *world) collect() map[string]metricdata.Metrics {
	var all metricdata.ResourceMetrics
	require.NoError(w.t, w.metrics.Collect(w.t.Context(), &all))
	byName := map[string]metricdata.Metrics{}
	for _, scope := range all.ScopeMetrics {
		for _, m := range scope.Metrics {
			byName[m.Name] = m
		}
	}
	return byName
}

// lease gives node i a near copy of key.
func (w *world) lease(i int, key string) {
	near := w.Node(i).Stats().Caches[0].Hits.Near
	rig.Until(w.t, "there is a near copy", func() bool {
		_, err := w.users(i).Get(w.t.Context(), key)
		return err == nil && w.Node(i).Stats().Caches[0].Hits.Near > near
	})
}

func TestASpanSaysWhereItsReadWasAnswered(t *testing.T) {
	inWorld(t, 2, func(t *testing.T, w *world) {
		key := w.KeyOn(0, "k")
		get := func(c *shoal.Cache[string]) span { return w.call(func(ctx context.Context) { _, _ = c.Get(ctx, key) }) }
		miss := get(w.users(0))
		assert.Equal(t, false, miss.attrs["shoal.hit"])
		assert.Equal(t, codes.Unset, miss.Status().Code, "a miss is no error")

		require.NoError(t, w.users(0).Set(t.Context(), key, "v"))
		s := get(w.users(0))
		assert.Equal(t, "Get users", s.Name())
		assert.Equal(t, trace.SpanKindClient, s.SpanKind())
		assert.Equal(t, map[string]any{
			"db.system.name": "shoal", "db.namespace": "shoal", "db.collection.name": "users", "db.operation.name": "Get",
			"shoal.member": "node-0", "shoal.source": "owned", "shoal.hit": true,
		}, s.attrs)
		assert.Subset(t, get(w.users(1)).attrs, map[string]any{"shoal.source": "remote", "shoal.owner": "node-0", "shoal.hit": true})
		w.lease(1, key)
		assert.Equal(t, "near", get(w.users(1)).attrs["shoal.source"])

		copied := rig.Cache[string](w.Cluster, "copied", shoal.CacheConfig{ReadReplicas: true})(1)
		require.NoError(t, copied.Set(t.Context(), key, "v", shoal.WaitReplicas(1)))
		assert.Equal(t, "replica", get(copied).attrs["shoal.source"])

		many := w.call(func(ctx context.Context) { _, _ = w.users(0).GetMany(ctx, []string{key, w.KeyOn(1, "k")}) })
		assert.Subset(t, many.attrs, map[string]any{"shoal.source": "remote", "shoal.hits": int64(1), "db.operation.batch.size": int64(2)})
	})
}

func TestAWriteSaysHowLongItWaitedForALease(t *testing.T) {
	inWorld(t, 3, func(t *testing.T, w *world) {
		const away = 40 * time.Millisecond
		w.Net.Delay(w.Host(0), w.Host(2), away)
		for from := range 2 { // on the owner, and from another node
			for name, write := range map[string]func(context.Context, string) error{
				"Set":    func(ctx context.Context, key string) error { return w.users(from).Set(ctx, key, "new") },
				"Expire": func(ctx context.Context, key string) error { return w.users(from).Expire(ctx, key, time.Hour) },
				"SetMany": func(ctx context.Context, key string) error {
					return w.users(from).SetMany(ctx, map[string]string{key: "a", key + "+": "b"})
				},
			} {
				key := w.KeyOn(0, fmt.Sprint(name, from))
				require.NoError(t, w.users(0).Set(t.Context(), key, "old"))
				run := func() span { return w.call(func(ctx context.Context) { require.NoError(t, write(ctx, key)) }) }
				assert.NotContains(t, run().attrs, "shoal.lease.wait")
				w.lease(2, key)
				assert.InDelta(t, away.Seconds(), run().attrs["shoal.lease.wait"], 0.005, "%s on node %d", name, from)
			}
		}
	})
}

func TestALoadHasASpanAndItsWaitersSayHowLongTheyWaited(t *testing.T) {
	inWorld(t, 2, func(t *testing.T, w *world) {
		load := func(ctx context.Context) (string, error) {
			_, query := w.tracer.Start(ctx, "SELECT")
			defer query.End()
			time.Sleep(100 * time.Millisecond)
			return "v", nil
		}
		var wg sync.WaitGroup
		wg.Go(func() {
			time.Sleep(30 * time.Millisecond)
			s := w.call(func(ctx context.Context) { _, _ = w.users(1).GetOrLoad(ctx, "k", load) })
			assert.Subset(t, s.attrs, map[string]any{"shoal.source": "loader", "shoal.load.shared": true, "shoal.hit": false})
			assert.InDelta(t, 0.07, s.attrs["shoal.load.wait"], 0.005)
		})
		_, spans := w.trace(func(ctx context.Context) { _, _ = w.users(0).GetOrLoad(ctx, "k", load) })
		wg.Wait()
		require.Len(t, spans, 3)
		query, loader, call := spans[0], spans[1], spans[2]
		assert.Equal(t, "Load users", loader.Name())
		assert.Equal(t, loader.SpanContext(), query.Parent())
		assert.Equal(t, call.SpanContext(), loader.Parent())
		assert.Subset(t, call.attrs, map[string]any{"shoal.source": "loader", "shoal.load.shared": false})
		assert.InDelta(t, 0.1, call.attrs["shoal.load.wait"], 0.005)
	})
}

func TestAFunctionsSpanOnItsOwnerJoinsTheCallersTrace(t *testing.T) {
	inWorld(t, 2, func(t *testing.T, w *world) {
		type valueKey struct{}
		var fn *shoal.Func[bool, bool]
		for i := range 2 {
			var err error
			fn, err = shoal.NewFunc(w.Node(i), "transfer", func(tx *shoal.Tx, fail bool) (leaked bool, _ error) {
				_, inner := w.tracer.Start(tx.Context(), "inner")
				if inner.End(); fail {
					return false, shoal.ErrOverflow
				}
				return tx.Context().Value(valueKey{}) != nil, nil
			})
			require.NoError(t, err)
		}
		for owner := range 2 {
			keys := []string{w.KeyOn(owner, "k")}
			_, spans := w.trace(func(ctx context.Context) {
				leaked, err := fn.Call(context.WithValue(ctx, valueKey{}, 1), keys, false)
				require.NoError(t, err)
				assert.False(t, leaked)
			})
			require.Len(t, spans, 3)
			inner, run, call := spans[0], spans[1], spans[2]
			assert.Equal(t, []string{"Run transfer", "Call transfer"}, []string{run.Name(), call.Name()})
			assert.Equal(t, trace.SpanKindServer, run.SpanKind())
			assert.Equal(t, call.SpanContext().SpanID(), run.Parent().SpanID())
			assert.Equal(t, run.SpanContext(), inner.Parent())
			assert.Subset(t, run.attrs, map[string]any{"shoal.member": w.Node(owner).Name(), "db.stored_procedure.name": "transfer"})

			_, spans = w.trace(func(ctx context.Context) { _, _ = fn.Call(ctx, keys, true) })
			assert.Equal(t, "overflow", spans[1].attrs["error.type"])
			assert.Equal(t, "overflow", spans[2].attrs["error.type"])
		}
	})
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestEveryKindOfCallHasOneSpan(t *testing.T) {
	inWorld(t, 2, func(t *testing.T, w *world) {
		n, c, key := w.Node(0), w.users(0), w.KeyOn(1, "k")
		counts, locks := must(shoal.NewCache[int64](n, "counts", shoal.CacheConfig{})), must(lock.New(n))
		lists, bus := must(collection.NewLists[int](n, "jobs", shoal.CacheConfig{})), must(pubsub.New[int](n, "news"))
		limiter := must(ratelimit.New(n, "api", ratelimit.Limit{Rate: 9, Per: time.Second}))
		var lease *lock.Lease
		for _, step := range []struct {
			name string
			call func(context.Context)
		}{
			{"Set users", func(ctx context.Context) { _ = c.Set(ctx, key, "v") }},
			{"SetIfAbsent users", func(ctx context.Context) { _, _ = c.SetIfAbsent(ctx, key, "v") }},
			{"TTL users", func(ctx context.Context) { _, _ = c.TTL(ctx, key) }},
			{"GetOrLoad users", func(ctx context.Context) { _, _ = c.GetOrLoadWith(ctx, key, nil) }},
			{"Update users", func(ctx context.Context) {
				_, _ = c.Update(ctx, key, func(string, bool) (string, error) { return "w", nil })
			}},
			{"GetOrLoadMany users", func(ctx context.Context) { _, _ = c.GetOrLoadMany(ctx, []string{key}, nil) }},
			{"GetAndExpire users", func(ctx context.Context) { _, _ = c.GetAndExpire(ctx, key, time.Hour) }},
			{"GetAndDelete users", func(ctx context.Context) { _, _ = c.GetAndDelete(ctx, key) }},
			{"Delete users", func(ctx context.Context) { _ = c.Delete(ctx, key) }},
			{"DeleteMany users", func(ctx context.Context) { _ = c.DeleteMany(ctx, []string{key}) }},
			{"Incr counts", func(ctx context.Context) { _, _ = shoal.Incr(ctx, counts, key, 1) }},
			{"ListPush jobs", func(ctx context.Context) { _, _ = lists.At(key).PushBack(ctx, 1) }},
			{"ListPop jobs", func(ctx context.Context) { _, _ = lists.At(key).WaitPopFront(ctx) }},
			{"Acquire shoal.lock", func(ctx context.Context) { lease = must(locks.Acquire(ctx, key, time.Minute)) }},
			{"TryAcquire shoal.lock", func(ctx context.Context) { _, _ = locks.TryAcquire(ctx, key, time.Minute) }},
			{"Extend shoal.lock", func(ctx context.Context) { _ = lease.Extend(ctx, time.Minute) }},
			{"Release shoal.lock", func(ctx context.Context) { _ = lease.Release(ctx) }},
			{"Allow shoal.ratelimit.api", func(ctx context.Context) { _, _ = limiter.AllowN(ctx, key, 1) }},
			{"Allow shoal.ratelimit.api", func(ctx context.Context) { _, _ = limiter.AllowN(ctx, key, 2) }},
			{"Publish news", func(ctx context.Context) { _ = bus.Publish(ctx, key, 1) }},
		} {
			s := w.call(step.call)
			assert.Equal(t, step.name, s.Name())
			assert.Equal(t, codes.Unset, s.Status().Code, step.name)
			assert.Contains(t, []any{"remote", "near"}, s.attrs["shoal.source"], step.name)
		}
		for name, call := range map[string]func(context.Context){
			"DeletePrefix users": func(ctx context.Context) { _ = c.DeletePrefix(ctx, "p") },
			"DeleteTag users":    func(ctx context.Context) { _ = c.DeleteTag(ctx, "t") },
			"Keys users":         func(ctx context.Context) { c.Keys(ctx, "")(func(string, error) bool { return true }) },
			"Watch users":        func(ctx context.Context) { _, _ = c.Watch(ctx, "") },
			"Subscribe news":     func(ctx context.Context) { _, _ = bus.Subscribe(ctx, "a") },
		} {
			s := w.call(call)
			assert.Equal(t, name, s.Name())
			assert.NotContains(t, s.attrs, "shoal.source", "%s reaches every member", name)
		}

		must(locks.Acquire(t.Context(), key, time.Second))
		s := w.call(func(ctx context.Context) { must(locks.Acquire(ctx, key, time.Second)) })
		assert.InDelta(t, 1, s.attrs["shoal.lease.wait"], 0.3)
	})
}

func TestKeysAreRecordedOnlyOnRequest(t *testing.T) {
	const key = "session:hunter2\xff"
	fail := func(w *world) []span {
		_, spans := w.trace(func(ctx context.Context) {
			_, _ = w.users(0).GetOrLoad(ctx, key, func(context.Context) (string, error) { return "", errors.New("no row for " + key) })
		})
		require.Len(t, spans, 2)
		return spans
	}
	inWorld(t, 1, func(t *testing.T, w *world) {
		for _, s := range fail(w) {
			assert.Equal(t, codes.Error, s.Status().Code)
			assert.NotContains(t, fmt.Sprint(s.Name(), s.attrs, s.Status(), s.Events(), w.collect()), "hunter2")
		}
	})
	inWorld(t, 1, func(t *testing.T, w *world) {
		for _, s := range fail(w) {
			assert.Equal(t, `"session:hunter2\xff"`, s.attrs["shoal.key"])
			assert.Contains(t, s.Status().Description, "no row for session:hunter2\ufffd")
		}
	}, shoalotel.WithKeys())
}

func TestACallOutsideATraceBeginsOneOnlyOnRequest(t *testing.T) {
	for want, opts := range [][]shoalotel.Option{nil, {shoalotel.WithRootSpans()}} {
		inWorld(t, 1, func(t *testing.T, w *world) {
			require.NoError(t, w.users(0).Set(t.Context(), "k", "v"))
			require.NoError(t, w.users(0).Set(unsampled(), "k", "v"))
			assert.Len(t, w.spans.Ended(), want)
		}, opts...)
	}
}

func TestMetricsCountEveryCallAndAreDocumented(t *testing.T) {
	docs := string(must(os.ReadFile("../docs/opentelemetry.md")))
	inWorld(t, 1, func(t *testing.T, w *world) {
		addon.Engine(w.Node(0)).AddStats(func(s *stats.Node) {
			s.Redis, s.Disk, s.Messages, s.Regions = &stats.Redis{}, &stats.Disk{}, &stats.Messages{}, []stats.Region{{}}
		})
		for range 3 {
			must(w.users(0).GetOrLoad(t.Context(), "k", func(context.Context) (string, error) { return "v", nil }))
		}
		require.Error(t, w.users(0).Set(t.Context(), strings.Repeat("k", 1<<16), "v"))

		metrics, counts := w.collect(), map[string]uint64{}
		for _, p := range metrics["db.client.operation.duration"].Data.(metricdata.Histogram[float64]).DataPoints {
			attrs := valuesOf(p.Attributes.ToSlice())
			counts[fmt.Sprint(attrs["db.operation.name"], " ", attrs["db.collection.name"], " ", attrs["error.type"])] = p.Count
		}
		assert.Equal(t, map[string]uint64{"GetOrLoad users <nil>": 3, "Set users too_large": 1}, counts)
		assert.EqualValues(t, 1, metrics["shoal.cache.load.duration"].Data.(metricdata.Histogram[float64]).DataPoints[0].Count)
		var hits float64
		for _, p := range metrics["shoal.cache.hits"].Data.(metricdata.Sum[float64]).DataPoints {
			hits += p.Value
		}
		assert.EqualValues(t, 2, hits)
		for name, m := range metrics {
			assert.True(t, strings.Contains(docs, fmt.Sprintf("| `%s` | `%s` |", name, m.Unit)), name)
		}

		require.NoError(t, w.Node(0).Close())
		synctest.Wait()
		assert.NotContains(t, w.collect(), "shoal.node.ready", "the provider lets go of a node that has stopped")
	})
}

func unsampled() context.Context {
	return trace.ContextWithSpanContext(context.Background(), trace.NewSpanContext(trace.SpanContextConfig{TraceID: trace.TraceID{1}, SpanID: trace.SpanID{1}}))
}

func lone(t testing.TB, instrumented bool) (*shoal.Node, *shoal.Cache[string]) {
	n := must(shoal.New(shoal.Config{}))
	t.Cleanup(func() { assert.NoError(t, n.Close()) })
	c := must(shoal.NewCache[string](n, "users", shoal.CacheConfig{}))
	if instrumented {
		meters := sdkmetric.NewMeterProvider(sdkmetric.WithReader(sdkmetric.NewManualReader()))
		require.NoError(t, shoalotel.Instrument(n, shoalotel.WithTracerProvider(sdktrace.NewTracerProvider()), shoalotel.WithMeterProvider(meters)))
	}
	require.NoError(t, n.Start(t.Context()))
	require.NoError(t, c.Set(t.Context(), "k", "v"))
	return n, c
}

func TestAnUnsampledCallAllocatesNoMoreThanAPlainOne(t *testing.T) {
	allocations := func(ctx context.Context, instrumented bool) map[string]float64 {
		n, c := lone(t, instrumented)
		limiter, set := must(ratelimit.New(n, "api", ratelimit.Limit{Rate: 1, Per: time.Hour})), must(collection.NewSets(n, "sets", shoal.CacheConfig{})).At("k")
		fn := must(shoal.NewFunc(n, "fn", func(*shoal.Tx, int) (int, error) { return 0, nil }))
		counts := map[string]float64{}
		for name, call := range map[string]func(){
			"hit":       func() { key := [...]byte{'k'}; _, _ = c.Get(ctx, string(key[:])) },
			"miss":      func() { _, _ = c.Get(ctx, "none") },
			"GetOrLoad": func() { _, _ = c.GetOrLoad(ctx, "k", nil) },
			"Set":       func() { _ = c.Set(ctx, "k", "v") },
			"Allow":     func() { _, _ = limiter.Allow(ctx, "k") },
			"Has":       func() { _, _ = set.Has(ctx, "m") },
			"Call":      func() { _, _ = fn.Call(ctx, []string{"k"}, 0) },
		} {
			counts[name] = testing.AllocsPerRun(200, call)
		}
		return counts
	}
	plain := allocations(unsampled(), false)
	assert.Zero(t, plain["hit"]+plain["miss"]+plain["GetOrLoad"])
	assert.Equal(t, plain, allocations(unsampled(), true))
	assert.Equal(t, plain, allocations(context.Background(), true))
}

func TestTheGlobalProvidersAreTheDefaultEvenIfSetLater(t *testing.T) {
	n, spans := must(shoal.New(shoal.Config{})), tracetest.NewSpanRecorder()
	defer func() { _ = n.Close() }()
	require.NoError(t, shoalotel.Instrument(n))
	require.NoError(t, n.Start(t.Context()))
	tracers, ok := otel.GetTracerProvider().(*sdktrace.TracerProvider) // the global one is chosen once in a process
	if !ok {
		tracers = sdktrace.NewTracerProvider()
		otel.SetTracerProvider(tracers)
	}
	tracers.RegisterSpanProcessor(spans)
	ctx, _ := otel.Tracer("test").Start(t.Context(), "request")
	require.NoError(t, must(shoal.NewCache[int](n, "n", shoal.CacheConfig{})).Set(ctx, "k", 1))
	assert.Len(t, spans.Ended(), 1)
}

func TestMisuseIsRefusedWithItsRemedy(t *testing.T) {
	assert.ErrorContains(t, shoalotel.Instrument(nil), "shoal.New")
	assert.ErrorContains(t, shoalotel.Instrument(&shoal.Node{}), "shoal.New")
	n := must(shoal.New(shoal.Config{}))
	defer func() { _ = n.Close() }()
	assert.ErrorContains(t, shoalotel.Instrument(n, nil), "leave it out")
	assert.ErrorContains(t, shoalotel.Instrument(n, shoalotel.WithMeterProvider(nil)), "global")
	require.NoError(t, shoalotel.Instrument(n))
	assert.ErrorContains(t, shoalotel.Instrument(n), "already")
	started, _ := lone(t, false)
	assert.ErrorContains(t, shoalotel.Instrument(started), "between New and Start")
}

func TestNoOtherPackageLinksOpenTelemetry(t *testing.T) {
	deps := must(exec.CommandContext(t.Context(), "go", "list", "-deps", "..", "../lock", "../ratelimit", "../collection", "../pubsub", "../dashboard").Output())
	assert.Contains(t, string(deps), "internal/observe")
	assert.NotContains(t, string(deps), "opentelemetry")
}

func BenchmarkHit(b *testing.B) {
	sampled, _ := sdktrace.NewTracerProvider().Tracer("test").Start(b.Context(), "request")
	for _, row := range []struct {
		name string
		ctx  context.Context
	}{{"plain", unsampled()}, {"unsampled", unsampled()}, {"sampled", sampled}} {
		b.Run(row.name, func(b *testing.B) {
			_, c := lone(b, row.name != "plain")
			for b.ReportAllocs(); b.Loop(); {
				_, _ = c.Get(row.ctx, "k")
			}
		})
	}
}
