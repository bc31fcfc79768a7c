package history

import (
	"slices"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/stats"
)

const (
	// Step is how often a node takes a sample.
	Step = 5 * time.Second
	// Kept is how many it keeps.
	Kept = 180
	// maxCaches have samples of their own. Any more are summed under the name "".
	maxCaches = 64
)

// Sample is the figures of a stretch of time. Counters have become rates a second.
// It travels between members, and to the dashboard.
type Sample struct {
	Age     time.Duration `json:"age_ns" msgpack:"Age"` // since it ended, so that no two clocks are compared
	Span    time.Duration `json:"span_ns" msgpack:"Span"`
	Lag     time.Duration `json:"lag_ns" msgpack:"Lag,omitempty"`
	Backlog int64         `json:"backlog" msgpack:"Backlog,omitempty"`
	Shed    float32       `json:"shed" msgpack:"Shed,omitempty"`
	Gaps    float32       `json:"gaps" msgpack:"Gaps,omitempty"`
	Latency []float32     `json:"latency" msgpack:"Latency,omitempty"` // as a histogram's buckets, and then its count
	Caches  []CacheSample `json:"caches" msgpack:"Caches"`
}

// CacheSample is one cache's part of a sample.
type CacheSample struct {
	Name  string `json:"name" msgpack:"Name"`
	Bytes int64  `json:"bytes" msgpack:"Bytes"`
	// Rates is in the order of countsOf, to which a release may only append.
	Rates []float32 `json:"rates" msgpack:"Rates,omitempty"`
}

// countsOf has its twin in the dashboard's model.js.
func countsOf(c *stats.Cache) []float64 {
	return []float64{
		float64(c.Hits.Total()), float64(c.Hits.Total() - c.Hits.Remote), float64(c.Misses), float64(c.Writes + c.Deletes),
		float64(c.Loads), float64(c.LoadErrors), c.LoadTime.SumSeconds, float64(c.LoadsSaved),
		float64(c.Evictions), float64(c.Expiries), float64(c.Full), float64(c.Rejected),
	}
}

// reading is a node's counters at one time.
type reading struct {
	at         clock.Time
	shed, gaps uint64
	latency    []float64
	caches     map[string][]float64
}

// Recorder keeps a node's samples. Its zero value is empty.
type Recorder struct {
	mu      sync.Mutex
	last    reading
	samples []dated // oldest first
}

type dated struct {
	Sample
	end clock.Time
}

// Record takes a sample of what has happened since the last. The first call only notes the counters.
func (r *Recorder) Record(now clock.Time, s *stats.Node) {
	r.mu.Lock()
	defer r.mu.Unlock()
	sample, next := r.last.until(now, s)
	if r.last.at != 0 {
		if len(r.samples) == Kept {
			r.samples = slices.Delete(r.samples, 0, 1)
		}
		r.samples = append(r.samples, dated{sample, now})
	}
	r.last = next
}

// Samples returns those of the last Kept steps, oldest first, and one that runs up to
// now. The caller must not change their slices.
func (r *Recorder) Samples(now clock.Time, s *stats.Node) (samples []Sample) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, d := range r.samples {
		if d.Age = now.Sub(d.end); d.Age < Kept*Step {
			samples = append(samples, d.Sample)
		}
	}
	if r.last.at != 0 && now >= r.last.at {
		latest, _ := r.last.until(now, s)
		samples = append(samples, latest)
	}
	return samples
}

// until returns the sample from r to s, and the reading of s.
func (r *reading) until(now clock.Time, s *stats.Node) (Sample, reading) {
	next := reading{at: now, shed: s.Shed, caches: map[string][]float64{}}
	if s.Messages != nil {
		next.gaps = s.Messages.Gaps
	}
	for op, h := range s.Latency {
		if op != "load" {
			counts := make([]float64, 0, len(h.Buckets)+1)
			for _, b := range h.Buckets {
				counts = append(counts, float64(b.Count))
			}
			next.latency = add(next.latency, append(counts, float64(h.Count)), 1)
		}
	}
	span := max(now.Sub(r.at), 1)
	rate := func(now, then float64) float32 { return float32(max(now-then, 0) / span.Seconds()) }
	rates := func(now, then []float64) []float32 {
		if then = add(make([]float64, len(now)), then, 1); slices.Equal(now, then) {
			return nil // so an idle node keeps little
		}
		out := make([]float32, len(now))
		for i := range out {
			out[i] = rate(now[i], then[i])
		}
		return out
	}
	sample := Sample{
		Span: span, Lag: s.Replication.Lag, Backlog: s.Replication.BacklogBytes, Latency: rates(next.latency, r.latency),
		Shed: rate(float64(next.shed), float64(r.shed)), Gaps: rate(float64(next.gaps), float64(r.gaps)),
		Caches: make([]CacheSample, min(len(s.Caches), maxCaches+1)),
	}
	for i := range s.Caches {
		c, part := &s.Caches[i], &sample.Caches[min(i, maxCaches)]
		if part.Bytes += c.Bytes; i < maxCaches {
			part.Name = c.Name
		}
		next.caches[c.Name] = countsOf(c)
		part.Rates = add(part.Rates, rates(next.caches[c.Name], r.caches[c.Name]), 1)
	}
	return sample, next
}

// add adds a share of more to sum, which it lengthens if need be.
func add[N float32 | float64](sum, more []N, share N) []N {
	sum = append(sum, make([]N, max(len(more)-len(sum), 0))...)
	for i, n := range more {
		sum[i] += share * n
	}
	return sum
}

// Sum adds members' samples up into the cluster's, one for each step, oldest first. A
// member's sample is shared out among the steps that it overlaps.
func Sum(members [][]Sample) (sums []Sample) {
	var steps [Kept]struct {
		Sample
		places map[string]int // in Caches
	}
	for _, samples := range members {
		for _, s := range samples {
			for i := max(int(s.Age/Step), 0); i < Kept && time.Duration(i)*Step < s.Age+s.Span; i++ {
				sum, end := &steps[i], time.Duration(i)*Step
				share := float32(min(s.Age+s.Span, end+Step)-max(s.Age, end)) / float32(Step)
				if sum.Span == 0 {
					sum.Age, sum.Span, sum.places = end, Step, map[string]int{}
				}
				var level int64 // levels come from the one sample that covers the step's end
				if s.Age <= end {
					level = 1
				}
				sum.Lag, sum.Backlog = max(sum.Lag, s.Lag), sum.Backlog+level*s.Backlog
				sum.Shed, sum.Gaps, sum.Latency = sum.Shed+share*s.Shed, sum.Gaps+share*s.Gaps, add(sum.Latency, s.Latency, share)
				for _, c := range s.Caches {
					at, ok := sum.places[c.Name]
					if !ok {
						at, sum.Caches = len(sum.Caches), append(sum.Caches, CacheSample{Name: c.Name})
						sum.places[c.Name] = at
					}
					part := &sum.Caches[at]
					part.Bytes, part.Rates = part.Bytes+level*c.Bytes, add(part.Rates, c.Rates, share)
				}
			}
		}
	}
	for i := Kept - 1; i >= 0; i-- {
		if steps[i].Span != 0 {
			sums = append(sums, steps[i].Sample)
		}
	}
	return sums
}
