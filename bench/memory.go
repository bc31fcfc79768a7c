package main

import (
	"context"
	"fmt"
	"time"

	"github.com/shoalcache/shoal/bench/internal/report"
	"github.com/shoalcache/shoal/bench/internal/worker"
)

// memory checks the promises about the heap.
func memory(ctx context.Context, _ trial) (*report.Section, error) {
	section := &report.Section{
		Method:  "Live heap after a collection, less that of the process before it had a node. Each check has a new process.",
		Columns: []string{"Check", "How"},
	}
	for _, check := range []struct {
		method, how string
		target      report.Target
	}{
		{"EmptyNode", "It listens with a secret and has one cache", report.Target{What: "An empty node", Bound: 2, Unit: " MiB"}},
		{"EntrySize", "A million, each with a 16-byte key, a 100-byte value and a TTL", report.Target{What: "An entry", Bound: 150, Unit: " bytes"}},
		{"Swing", "Values swing between 3 bytes and 20 MiB in a budget of 32 MiB", report.Target{What: "Peak heap to `MaxBytes`", Bound: 1.25, Unit: "×"}},
		{"Expiry", "500,000 entries expire unread; all but 1 MiB must return", report.Target{What: "Memory back after expiry", Bound: 5, Unit: " s"}},
	} {
		p, err := startProcess(ctx)
		if err != nil {
			return nil, err
		}
		target := check.target
		target.AtMost = true
		target.Got, err = call[float64](p, check.method, worker.None{})
		p.stop()
		if err != nil {
			return nil, err
		}
		section.Lines = append(section.Lines, []string{target.What, check.how})
		section.Targets = append(section.Targets, target)
	}
	return section, nil
}

// tenMillion shows how an entry's cost changes from one million to ten.
func tenMillion(ctx context.Context, t trial) (*report.Section, error) {
	section := &report.Section{
		Method: "One node with a caller on each core, and 100-byte values. Every key is stored and read once, in order, then " +
			"overwritten at random for at least one whole cycle of the collector, which is its worst case. Times are for one caller.",
		Columns: []string{"Entries", "Bytes/entry", "Insert, ns", "Read, ns", "Overwrite, ns", "Collector's share of CPU"},
	}
	for _, keys := range []int{1_000_000, 10_000_000} {
		l := localLoad(worker.Strings, 1)
		l.Keys, l.Skew = keys, 0
		f := &fleet{contender: plain(worker.Shoal, l).named(plural(keys, "entry", "entries")), trial: t}
		line, err := scaleLine(ctx, f)
		f.stop()
		if err != nil {
			return nil, fmt.Errorf("%s: %w", f.name, err)
		}
		section.Lines = append(section.Lines, line)
	}
	return section, nil
}

func scaleLine(ctx context.Context, f *fleet) ([]string, error) {
	if err := f.start(ctx); err != nil {
		return nil, err
	}
	if err := f.step("Prepare"); err != nil {
		return nil, err
	}
	p := f.workers[0]
	empty, err := call[int64](p, "Heap", worker.None{})
	if err != nil {
		return nil, err
	}
	perCall := func(took time.Duration, calls uint64) string {
		return report.Number(float64(took) * float64(f.Callers) / float64(calls))
	}
	line := []string{report.Number(float64(f.Keys)), ""}
	err = f.profile(1, func() error {
		for _, method := range []string{"Fill", "Verify"} {
			start := time.Now()
			if err := f.step(method); err != nil {
				return err
			}
			line = append(line, perCall(time.Since(start), uint64(f.Keys)))
		}
		full, err := call[int64](p, "Heap", worker.None{})
		if err != nil {
			return err
		}
		line[1] = report.Number(float64(full-empty) / float64(f.Keys))
		churn, err := call[worker.Churn](p, "Churn", f.trial.duration)
		line = append(line, perCall(churn.Took, churn.Tally.Calls), report.Number(100*churn.Share)+"%")
		return err
	})
	return line, err
}
