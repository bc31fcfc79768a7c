package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/shoalcache/shoal/bench/internal/report"
	"github.com/shoalcache/shoal/bench/internal/worker"
)

// messages compares deliveries a second, and then their delay at half of Redis's top rate.
func messages(ctx context.Context, t trial) (*report.Section, error) {
	l := worker.Load{Work: worker.Messages, Keys: 64, ValueSize: 100, Processes: 3, Callers: 64}
	redis := rueidis(l)
	redis.redis = []string{"--client-output-buffer-limit", "pubsub 0 0 0"}
	var s stable
	defer s.close()
	for _, c := range t.withValkey(plain(worker.Shoal, l), redis, redis.undelayed()) {
		if _, err := s.add(ctx, t, c); err != nil {
			return nil, err
		}
	}
	closed, err := s.race(ctx, t, worker.Round{Duration: t.duration})
	if err != nil {
		return nil, err
	}
	top := 0.0
	for _, c := range closed[1:] {
		top = max(top, c.median(sample.rate))
	}
	// Each process makes a share of the messages, and is delivered them all.
	open, err := s.race(ctx, t, worker.Round{Duration: t.duration, Rate: top / 2 / float64(l.Processes*l.Processes)})
	if err != nil {
		return nil, err
	}

	p99 := latency(0.99, time.Microsecond)
	section := &report.Section{
		Method: fmt.Sprintf("%d topics, messages of %d bytes; %d processes, each with %d publishers and a subscriber to every topic. "+
			"Redis has no replica. Delay is measured in an open loop at %s deliveries a second, half of Redis's top rate, "+
			"from when a message fell due until its subscriber has it.", l.Keys, l.ValueSize, l.Processes, l.Callers, report.Number(top/2)),
		Columns: []string{"Contender", "Deliveries/s", "Rounds", "CPU µs/delivery", "p50 µs", "p99 µs", "p99 of rounds"},
		Bars:    bars("Publish and subscribe: deliveries a second", "", closed, sample.rate),
	}
	var delays []float64
	for i, c := range closed {
		delays = append(delays, open[i].median(p99))
		section.Lines = append(section.Lines, []string{
			c.name, report.Number(c.median(sample.rate)), c.span(sample.rate),
			report.Number(c.median(func(x sample) float64 { return x.CPU.Seconds() * 1e6 / float64(x.Calls) })),
			report.Number(open[i].median(latency(0.5, time.Microsecond))), report.Number(delays[i]), open[i].span(p99),
		})
	}
	section.Targets = []report.Target{
		{What: "Deliveries, to Redis", Got: closed[0].median(sample.rate) / top, Bound: 1.5, Unit: "×", Peer: true},
		{What: "Delay of messages: p99 to Redis's", Got: delays[0] / slices.Min(delays[1:]), Bound: 1, AtMost: true, Unit: "×"},
	}
	return section, nil
}

// delivered turns a sample of publications into one of their deliveries.
func (f *fleet) delivered(s *sample, start time.Time) error {
	all, err := broadcast[worker.Heard](f.workers, "Hear", s.Calls)
	*s = sample{}
	for _, heard := range all {
		s.Calls, s.took = s.Calls+heard.Messages, max(s.took, heard.Last.Sub(start))
		s.Latency.Merge(heard.Delay)
	}
	return err
}
