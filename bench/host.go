package main

import (
	"context"
	"fmt"
	"time"

	"github.com/shoalcache/shoal/bench/internal/report"
	"github.com/shoalcache/shoal/bench/internal/worker"
)

// host shows what a large cache costs the program around it.
func host(ctx context.Context, t trial) (*report.Section, error) {
	const keys, warmup, duration = 10_000_000, 5 * time.Second, 15 * time.Second
	l := localLoad(worker.Strings, 1)
	l.Keys, l.Skew = keys, 0
	f := &fleet{contender: plain(worker.Shoal, l), trial: t}
	defer f.stop()
	if err := f.start(ctx); err != nil {
		return nil, err
	}
	section := &report.Section{
		Method: fmt.Sprintf("The host serves %d requests a second in an open loop, for %v. Each allocates and hashes %d KiB, and reads one key. "+
			"The cache is empty, then has ten million entries of 116 bytes, and then half as many writes again, at random.",
			worker.HostRate, duration, worker.HostGarbage>>10),
		Columns: []string{"Cache", "Live heap, MiB", "CPU for one collection, s", "Collections", "Host's CPU", "p50 ms", "p99 ms", "Slowest ms"},
	}
	p, allowed := f.workers[0], 0.0
	for _, stage := range []struct{ name, method string }{{"empty", "Prepare"}, {"filled", "Fill"}, {"overwritten", "Overwrite"}} {
		if err := f.step(stage.method); err != nil {
			return nil, err
		}
		heap, err := call[int64](p, "Heap", worker.None{})
		if err != nil {
			return nil, err
		}
		collection, err := call[time.Duration](p, "Collect", worker.None{})
		if err != nil {
			return nil, err
		}
		var served worker.Hosting
		for _, d := range []time.Duration{warmup, duration} {
			if served, err = call[worker.Hosting](p, "Host", d); err != nil {
				return nil, err
			}
		}
		ms := func(q float64) float64 { return latency(q, time.Millisecond)(sample{Tally: served.Tally}) }
		section.Lines = append(section.Lines, []string{
			stage.name, report.Number(float64(heap) / (1 << 20)), report.Number(collection.Seconds()), fmt.Sprint(served.Collections),
			report.Number(100*served.Busy) + "%", report.Number(ms(0.5)), report.Number(ms(0.99)), report.Number(ms(1)),
		})
		if allowed == 0 {
			allowed = max(2*ms(0.99), 20)
			continue
		}
		section.Targets = append(section.Targets,
			report.Target{What: "CPU for one collection, " + stage.name, Got: collection.Seconds(), Bound: 1, AtMost: true, Unit: " s"},
			report.Target{What: "A busy host's p99, " + stage.name, Got: ms(0.99), Bound: allowed, AtMost: true, Unit: " ms"})
	}
	return section, nil
}
