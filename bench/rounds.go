package main

import (
	"context"
	"slices"
	"time"

	"github.com/shoalcache/shoal/bench/internal/load"
	"github.com/shoalcache/shoal/bench/internal/report"
	"github.com/shoalcache/shoal/bench/internal/worker"
)

// series is a contender and its rounds.
type series struct {
	contender
	samples []sample
}

func (s series) figures(of func(sample) float64) (all []float64) {
	for _, sample := range s.samples {
		all = append(all, of(sample))
	}
	return all
}

func (s series) median(of func(sample) float64) float64 { return load.Median(s.figures(of)) }

// span gives the lowest and highest round.
func (s series) span(of func(sample) float64) string {
	all := s.figures(of)
	return report.Number(slices.Min(all)) + "–" + report.Number(slices.Max(all))
}

// latency returns a figure: the quantile q of a round's latencies, in the given unit.
func latency(q float64, unit time.Duration) func(sample) float64 {
	return func(s sample) float64 { return float64(s.Latency.Quantile(q)) / float64(unit) }
}

// alternate gives each contender one round in turn. Each round begins with the
// next contender, so that none always runs first.
func (t trial) alternate(contenders []contender, play func(i, round int) (sample, error)) ([]series, error) {
	all := make([]series, len(contenders))
	for round := range t.rounds {
		for turn := range contenders {
			i := (round + turn) % len(contenders)
			s, err := play(i, round+1)
			if err != nil {
				return nil, err
			}
			all[i] = series{contenders[i], append(all[i].samples, s)}
		}
	}
	return all, nil
}

// stable holds fleets that stay up, idle, between their rounds.
type stable []*fleet

// add launches a contender and warms it up.
func (s *stable) add(ctx context.Context, t trial, c contender) (*fleet, error) {
	f, err := t.launch(ctx, c)
	if err != nil {
		return nil, err
	}
	*s = append(*s, f)
	return f, f.warm(ctx)
}

func (s *stable) close() {
	for _, f := range *s {
		f.close()
	}
}

// race alternates the fleets on rounds like r.
func (s *stable) race(ctx context.Context, t trial, r worker.Round) ([]series, error) {
	var contenders []contender
	for _, f := range *s {
		contenders = append(contenders, f.contender)
	}
	return t.alternate(contenders, func(i, round int) (sample, error) {
		r.Number = round
		return (*s)[i].measure(ctx, r)
	})
}

// together starts every contender once, and alternates them.
func (t trial) together(ctx context.Context, contenders []contender, r worker.Round) ([]series, error) {
	var s stable
	defer s.close()
	for _, c := range contenders {
		if _, err := s.add(ctx, t, c); err != nil {
			return nil, err
		}
	}
	return s.race(ctx, t, r)
}

// afresh alternates contenders that are started anew for each round, so that the
// background work of one cannot slow the next.
func (t trial) afresh(ctx context.Context, contenders []contender, r worker.Round) ([]series, error) {
	return t.alternate(contenders, func(i, round int) (sample, error) {
		var s stable
		defer s.close()
		f, err := s.add(ctx, t, contenders[i])
		if err != nil {
			return sample{}, err
		}
		r.Number = round
		return f.measure(ctx, r)
	})
}

// inTurn gives each contender all its rounds with no other running. It is for
// fleets that are too large to idle beside another or to start for each round.
func (t trial) inTurn(ctx context.Context, contenders []contender, r worker.Round) (all []series, err error) {
	for _, c := range contenders {
		one, err := t.together(ctx, []contender{c}, r)
		if err != nil {
			return nil, err
		}
		all = append(all, one...)
	}
	return all, nil
}

// bars charts one figure of each series.
func bars(title, unit string, all []series, of func(sample) float64) *report.Bars {
	chart := &report.Bars{Title: title, Unit: unit}
	for _, s := range all {
		chart.Bars = append(chart.Bars, report.Bar{Label: s.name, Value: s.median(of), Ours: s.Library == worker.Shoal})
	}
	return chart
}
