// Package shoalprom exports a shoal node's statistics to Prometheus.
//
//	prometheus.MustRegister(shoalprom.NewCollector(node))
//
// No other package of shoal imports Prometheus. The metrics are listed in
// docs/monitoring.md.
package shoalprom

import (
	"slices"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/stats"
)

// NewCollector returns a collector of the figures in n.Stats. A scrape reads only
// this node and sends no message. Caches declared later are picked up.
//
// Every metric has the labels shoal_cluster and member, so nodes can share a
// registry as long as they differ in one of the two. No label holds a key.
func NewCollector(n *shoal.Node) prometheus.Collector { return newCollector(n.Stats) }

type collector struct {
	read func() stats.Node

	node     []metric[stats.Node]
	disk     []metric[stats.Disk]
	messages []metric[stats.Messages]
	redis    []metric[stats.Redis]
	region   []metric[stats.Region]
	executor []metric[stats.Executor]
	cache    []metric[stats.Cache]

	info, build, drained, latency *prometheus.Desc
	cacheInfo, hits, loadTime     *prometheus.Desc

	descs []*prometheus.Desc // all of the above
}

// metric is a figure described for one node.
type metric[T any] struct {
	figure[T]
	desc *prometheus.Desc
}

func newCollector(read func() stats.Node) *collector {
	c, s := &collector{read: read}, read()
	// Scrape configurations often attach "cluster" and "node" for Kubernetes' own.
	identity := prometheus.Labels{"shoal_cluster": label(s.Cluster), "member": label(s.Name)}
	describe := func(name, help string, labels ...string) *prometheus.Desc {
		desc := prometheus.NewDesc("shoal_"+name, help, labels, identity)
		c.descs = append(c.descs, desc)
		return desc
	}
	c.node = bind(describe, nodeFigures)
	c.disk = bind(describe, diskFigures)
	c.messages = bind(describe, messageFigures)
	c.redis = bind(describe, redisFigures)
	c.region = bind(describe, regionFigures, "peer_region")
	c.executor = bind(describe, executorFigures, "shard")
	c.cache = bind(describe, cacheFigures, "cache")
	c.info = describe("member_info", "Always 1. The labels describe the node.", "addr", "zone")
	c.build = describe("build_info", "Always 1. The label is the version of shoal.", "release")
	c.drained = describe("member_drained", "Always 1, for each member that is drained because it is slow.", "drained")
	c.latency = describe("operation_duration_seconds", "Time taken by calls that left the local fast path.", "op")
	c.cacheInfo = describe("cache_info", "Always 1. The labels describe the cache.", "cache", "policy")
	c.hits = describe("cache_hits_total", "Reads that found a value, by where: owned, near, replica or remote.", "cache", "source")
	c.loadTime = describe("cache_load_duration_seconds", "Time taken by loaders.", "cache")
	return c
}

func bind[T any](describe func(name, help string, labels ...string) *prometheus.Desc, figures []figure[T], labels ...string) []metric[T] {
	metrics := make([]metric[T], len(figures))
	for i, f := range figures {
		metrics[i] = metric[T]{f, describe(f.name, f.help, labels...)}
	}
	return metrics
}

// Describe implements [prometheus.Collector].
func (c *collector) Describe(ch chan<- *prometheus.Desc) {
	for _, desc := range c.descs {
		ch <- desc
	}
}

// Collect implements [prometheus.Collector].
func (c *collector) Collect(ch chan<- prometheus.Metric) {
	s := c.read()
	ch <- value(c.info, gauge, 1, label(s.Addr), label(s.Zone))
	ch <- value(c.build, gauge, 1, label(s.Release))
	collect(ch, c.node, &s)
	for _, name := range slices.Compact(slices.Clone(s.Drained)) { // two members may have one name
		ch <- value(c.drained, gauge, 1, label(name))
	}
	if s.Disk != nil {
		collect(ch, c.disk, s.Disk)
	}
	if s.Messages != nil {
		collect(ch, c.messages, s.Messages)
	}
	if s.Redis != nil {
		collect(ch, c.redis, s.Redis)
	}
	for i := range s.Regions {
		collect(ch, c.region, &s.Regions[i], label(s.Regions[i].Name))
	}
	for i := range s.Executors {
		collect(ch, c.executor, &s.Executors[i], strconv.Itoa(i))
	}
	for op, h := range s.Latency {
		ch <- histogram(c.latency, h, op)
	}
	for i := range s.Caches {
		cache, name := &s.Caches[i], label(s.Caches[i].Name)
		collect(ch, c.cache, cache, name)
		ch <- value(c.cacheInfo, gauge, 1, name, cache.Policy)
		ch <- value(c.hits, counter, float64(cache.Hits.Owned), name, "owned")
		ch <- value(c.hits, counter, float64(cache.Hits.Near), name, "near")
		ch <- value(c.hits, counter, float64(cache.Hits.Replica), name, "replica")
		ch <- value(c.hits, counter, float64(cache.Hits.Remote), name, "remote")
		ch <- histogram(c.loadTime, cache.LoadTime, name)
	}
}

func collect[T any](ch chan<- prometheus.Metric, metrics []metric[T], from *T, labels ...string) {
	for _, m := range metrics {
		ch <- value(m.desc, m.kind, m.read(from), labels...)
	}
}

func value(desc *prometheus.Desc, kind prometheus.ValueType, v float64, labels ...string) prometheus.Metric {
	m, err := prometheus.NewConstMetric(desc, kind, v, labels...)
	if err != nil {
		return prometheus.NewInvalidMetric(desc, err)
	}
	return m
}

func histogram(desc *prometheus.Desc, h stats.Histogram, labels ...string) prometheus.Metric {
	buckets := make(map[float64]uint64, len(h.Buckets))
	for _, b := range h.Buckets {
		buckets[b.UpTo.Seconds()] = b.Count
	}
	m, err := prometheus.NewConstHistogram(desc, h.Count, h.SumSeconds, buckets, labels...)
	if err != nil {
		return prometheus.NewInvalidMetric(desc, err)
	}
	return m
}

// label turns any name into valid UTF-8, keeping different names apart.
func label(name string) string {
	if name == "" {
		return ""
	}
	return stats.Key(name).String()
}
