package shoalprom

import (
	"fmt"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal/stats"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const secretKey = "session:hunter2"

// sample has one of everything, with every figure at zero.
func sample() stats.Node {
	return stats.Node{
		Name: "a", Cluster: "shoal", Disk: &stats.Disk{}, Executors: make([]stats.Executor, 1),
		Latency: map[string]stats.Histogram{"get": {Buckets: make([]stats.Bucket, 1)}},
		Relayed: map[string]string{"b": "c"},
		Drained: []string{"d", "d"}, Differences: make([]stats.Difference, 1),
		Messages: &stats.Messages{}, Outdated: []string{"e"}, Rejections: make([]stats.Rejection, 1),
		Redis: &stats.Redis{}, Regions: []stats.Region{{Name: "eu"}},
		SlowOps: []stats.SlowOp{{Key: secretKey}},
		Caches: []stats.Cache{{
			Name: "users", LoadTime: stats.Histogram{Buckets: make([]stats.Bucket, 1)},
			HotKeys: []stats.HotKey{{Key: secretKey}}, BigKeys: []stats.BigKey{{Key: secretKey}},
			Collections: []stats.Collection{{Key: secretKey}},
		}},
	}
}

func collectorOf(s stats.Node) prometheus.Collector {
	return newCollector(func() stats.Node { return s })
}

// scrape returns each series' value, by name and label values. A histogram gives
// a series for its count, for its sum, and for each bucket's bound and count.
func scrape(t *testing.T, collectors ...prometheus.Collector) map[string]float64 {
	t.Helper()
	registry := prometheus.NewPedanticRegistry()
	for _, c := range collectors {
		require.NoError(t, registry.Register(c))
	}
	families, err := registry.Gather()
	require.NoError(t, err)
	series := map[string]float64{}
	for _, family := range families {
		for _, m := range family.GetMetric() {
			id := family.GetName()
			for _, l := range m.GetLabel() {
				id += " " + l.GetName() + "=" + l.GetValue()
			}
			h := m.GetHistogram()
			series[id] = m.GetGauge().GetValue() + m.GetCounter().GetValue() + float64(h.GetSampleCount())
			if h != nil {
				series[id+" sum"] = h.GetSampleSum()
			}
			for i, b := range h.GetBucket() {
				series[fmt.Sprint(id, " bound ", i)] = b.GetUpperBound()
				series[fmt.Sprint(id, " bucket ", i)] = float64(b.GetCumulativeCount())
			}
		}
	}
	return series
}

var notFigures = regexp.MustCompile(`\.(Slots\.Map|SlowOps|Events|WarmKeys|Truncated|Digest|Collections\.Waiters)$`)

// eachFigure sets each figure under v in turn, and calls check with the value that
// Prometheus should then see. publish makes a change to v visible in the whole.
func eachFigure(t *testing.T, path string, v reflect.Value, publish func(), check func(path string, want float64)) {
	try := func(value any, want float64) {
		v.Set(reflect.ValueOf(value).Convert(v.Type()))
		publish()
		check(path, want)
		v.SetZero()
		publish()
	}
	switch {
	case notFigures.MatchString(path) || v.Kind() == reflect.String:
		// Records and text, not figures.
	case v.Type() == reflect.TypeFor[time.Time]():
		try(time.Unix(7, 0), 7)
	case v.Type() == reflect.TypeFor[time.Duration]():
		try(7*time.Second, 7)
	case v.Kind() == reflect.Bool:
		try(true, 1)
	case v.CanInt() || v.CanUint() || v.CanFloat():
		try(7, 7)
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			eachFigure(t, path+"."+v.Type().Field(i).Name, v.Field(i), publish, check)
		}
	case v.Kind() == reflect.Pointer && !v.IsNil():
		eachFigure(t, path, v.Elem(), publish, check)
	case v.Kind() == reflect.Slice && v.Len() > 0:
		eachFigure(t, path, v.Index(0), publish, check)
	case v.Kind() == reflect.Map && v.Len() > 0:
		key, elem := v.MapKeys()[0], reflect.New(v.Type().Elem()).Elem()
		elem.Set(v.MapIndex(key))
		eachFigure(t, path, elem, func() { v.SetMapIndex(key, elem); publish() }, check)
	default:
		t.Errorf("the sample has nothing in %s", path)
	}
}

func TestEveryFigureHasASeriesOfItsOwn(t *testing.T) {
	s := sample()
	before, sources := scrape(t, collectorOf(s)), map[string]string{}
	eachFigure(t, "", reflect.ValueOf(&s).Elem(), func() {}, func(path string, want float64) {
		var changed []float64
		for id, got := range scrape(t, collectorOf(s)) {
			if got != before[id] {
				assert.Empty(t, sources[id], "%s shares %s", path, id)
				sources[id], changed = path, append(changed, got)
			}
		}
		assert.Equal(t, []float64{want}, changed, path)
	})
	assert.Equal(t, ".Caches.Hits.Near", sources["shoal_cache_hits_total cache=users member=a shoal_cluster=shoal source=near"])
	assert.EqualValues(t, 1, before["shoal_members_relayed member=a shoal_cluster=shoal"])
	assert.EqualValues(t, 1, before["shoal_member_drained drained=d member=a shoal_cluster=shoal"])
}

func TestPromlintFindsNothing(t *testing.T) {
	problems, err := testutil.CollectAndLint(collectorOf(sample()))
	require.NoError(t, err)
	assert.Empty(t, problems)
}

func TestNoLabelHoldsAKey(t *testing.T) {
	for id := range scrape(t, collectorOf(sample())) {
		assert.NotContains(t, id, secretKey)
	}
}

func TestNodesWithAnyNamesShareARegistry(t *testing.T) {
	names := []string{"", "a", "\xff", "\xfe", `"\xff"`, "\ufffd", "two\nlines", `back\slash`, "魚"}
	var collectors []prometheus.Collector
	for _, name := range names {
		for _, cluster := range []string{"shoal", "\xff"} {
			s := stats.Node{Name: name, Cluster: cluster, Zone: name}
			for _, cache := range names {
				s.Caches = append(s.Caches, stats.Cache{Name: cache, Misses: 1})
			}
			collectors = append(collectors, collectorOf(s))
		}
	}
	misses := 0
	for id, v := range scrape(t, collectors...) {
		assert.NotContains(t, id, "shoal_disk_", "these nodes have no directory")
		if strings.HasPrefix(id, "shoal_cache_misses_total ") {
			misses += int(v)
		}
	}
	assert.Equal(t, len(collectors)*len(names), misses)
}

func TestTheDocsListEveryMetric(t *testing.T) {
	docs, err := os.ReadFile("../docs/monitoring.md")
	require.NoError(t, err)
	for id := range scrape(t, collectorOf(sample())) {
		name, _, _ := strings.Cut(id, " ")
		assert.True(t, strings.Contains(string(docs), "| `"+name+"` |"), name)
	}
}
