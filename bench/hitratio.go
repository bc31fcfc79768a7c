package main

import (
	"context"
	"fmt"
	"math"
	"runtime"

	"golang.org/x/sync/errgroup"

	"github.com/shoalcache/shoal/bench/internal/report"
	"github.com/shoalcache/shoal/bench/internal/trace"
	"github.com/shoalcache/shoal/evict"
)

// sizes are the caches' capacities, in percent of a trace's distinct keys.
var sizes = [...]int{5, 10, 25}

// hitRatio compares the default policy with other caches.
func hitRatio(ctx context.Context, t trial) (*report.Section, error) {
	const ours, otter = 0, 1
	g, err := replayAll(ctx, t.traces, []policy{
		ours: shoalPolicy(evict.Adaptive), otter: otterPolicy(), ristrettoPolicy(), reference("exact LRU", (*trace.Trace).LRU),
	})
	if err != nil {
		return nil, err
	}
	section := g.section()
	for _, group := range g.groups() {
		least := math.Inf(1)
		for _, p := range group.panels {
			for size := range sizes {
				least = min(least, p.Values[ours][size]-p.Values[otter][size])
			}
		}
		if group.recorded {
			lead := group.mean(ours) - group.mean(otter)
			section.Targets = append(section.Targets, report.Target{What: "Mean lead over otter's hit ratio, " + group.name, Got: lead, Bound: 2, Unit: " points"})
		}
		section.Targets = append(section.Targets, report.Target{What: "Least lead over otter's hit ratio, " + group.name, Got: least, Bound: -3, Unit: " points"})
	}
	return section, nil
}

// hitPolicies compares the other policies with one another.
func hitPolicies(ctx context.Context, t trial) (*report.Section, error) {
	var policies []policy
	for _, p := range []evict.Policy{
		evict.AllKeysLRU, evict.AllKeysLFU, evict.AllKeysRandom,
		evict.VolatileLRU, evict.VolatileLFU, evict.VolatileRandom, evict.VolatileTTL, evict.NoEviction,
	} {
		policies = append(policies, shoalPolicy(p))
	}
	g, err := replayAll(ctx, t.traces, policies)
	if err != nil {
		return nil, err
	}
	section := g.section()
	section.Method += " Every entry has the same TTL. A replay takes seconds, so LFU's counters never decay."
	return section, nil
}

// grid holds hit ratios in percent, with a panel for each trace.
type grid struct {
	report.Curves
	recorded int // how many panels, from the first, are not of generated workloads
}

// replayAll runs the policies, and Belady's optimum, on every trace at every size.
func replayAll(ctx context.Context, dir string, policies []policy) (*grid, error) {
	var traces []*trace.Trace
	if dir != "" {
		var err error
		if traces, err = trace.ReadDir(dir); err != nil {
			return nil, err
		}
	}
	g := &grid{recorded: len(traces)}
	g.Title = "Hit ratio by the cache's size, as a share of the distinct keys"
	policies = append(policies, reference("Belady", (*trace.Trace).Belady))
	for _, p := range policies {
		g.Series = append(g.Series, p.name)
	}
	for _, size := range sizes {
		g.X = append(g.X, fmt.Sprint(size, "%"))
	}
	replays, ctx := errgroup.WithContext(ctx)
	replays.SetLimit(runtime.GOMAXPROCS(0))
	for _, t := range append(traces, trace.Generated()...) {
		panel := report.Panel{Title: t.Name}
		for _, p := range policies {
			ratios := make([]float64, len(sizes))
			panel.Values = append(panel.Values, ratios)
			for i, size := range sizes {
				replays.Go(func() error {
					ratio, err := p.median(ctx, t, max(len(t.Keys)*size/100, 1))
					if err != nil {
						return fmt.Errorf("%s on %s at %d%%: %w", p.name, t.Name, size, err)
					}
					ratios[i] = 100 * ratio
					return nil
				})
			}
		}
		g.Panels = append(g.Panels, panel)
	}
	return g, replays.Wait()
}

// group is the recorded traces or the generated ones, which are averaged apart.
type group struct {
	name     string
	recorded bool
	panels   []report.Panel
}

func (g *grid) groups() []group {
	generated := group{"generated workloads", false, g.Panels[g.recorded:]}
	if g.recorded == 0 {
		return []group{generated}
	}
	return []group{{"recorded traces", true, g.Panels[:g.recorded]}, generated}
}

func (g group) mean(policy int) float64 {
	sum := 0.0
	for _, p := range g.panels {
		for _, ratio := range p.Values[policy] {
			sum += ratio
		}
	}
	return sum / float64(len(g.panels)*len(sizes))
}

func (g *grid) section() *report.Section {
	section := &report.Section{
		Method: "Percent of reads that hit, from a cold start. A miss stores the key. Size is the limit on entries, as a share of the distinct keys. " +
			"A short trace is replayed several times, and gives its median.",
		Columns: append([]string{"Trace", "Size"}, g.Series...),
		Curves:  &g.Curves,
	}
	if g.recorded == 0 {
		section.Method += " No `-traces` directory was given."
	}
	add := func(name, size string, ratio func(policy int) float64) {
		line := []string{name, size}
		for policy := range g.Series {
			line = append(line, fmt.Sprintf("%.1f", ratio(policy)))
		}
		section.Lines = append(section.Lines, line)
	}
	for _, group := range g.groups() {
		for _, p := range group.panels {
			for i, size := range g.X {
				add(p.Title, size, func(policy int) float64 { return p.Values[policy][i] })
			}
		}
		add("**Mean of "+group.name+"**", "", group.mean)
	}
	return section
}
