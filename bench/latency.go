package main

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/shoalcache/shoal/bench/internal/report"
	"github.com/shoalcache/shoal/bench/internal/worker"
)

// latencyRow compares latencies in an open loop at half of Redis's top rate.
func latencyRow(name, title string, l worker.Load) row {
	return row{name, title, func(ctx context.Context, t trial) (*report.Section, error) {
		var s stable
		defer s.close()
		redis, top, err := fastestRedis(ctx, t, l)
		if err != nil {
			return nil, err
		}
		s = append(s, redis)
		// A flush delay raises the top rate, but may lengthen calls at a lower one.
		for _, c := range []contender{redis.undelayed(), plain(worker.Shoal, l)} {
			if _, err := s.add(ctx, t, c); err != nil {
				return nil, err
			}
		}
		floor, err := t.launch(ctx, plain(worker.Nothing, l).named("the harness alone"))
		if err != nil {
			return nil, err
		}
		s = stable{s[2], s[0], s[1], floor}
		all, err := s.race(ctx, t, worker.Round{Duration: t.duration, Rate: top / 2 / float64(l.Processes)})
		if err != nil {
			return nil, err
		}
		section := latencySection(title, all)
		section.Method = describe(l) + fmt.Sprintf("Open loop at %s calls a second, half the top rate of the faster Redis client. "+
			"Latency runs from when a call fell due.", report.Number(top/2))
		return section, nil
	}}
}

// fastestRedis returns the fastest way to call Redis or Valkey, still running, and its rate.
func fastestRedis(ctx context.Context, t trial, l worker.Load) (*fleet, float64, error) {
	var s stable
	defer s.close()
	for _, c := range t.withValkey(rueidis(l), rueidisCached(l)) {
		if _, err := s.add(ctx, t, c); err != nil {
			return nil, 0, err
		}
	}
	all, err := s.race(ctx, t, worker.Round{Duration: t.duration / time.Duration(t.rounds)})
	if err != nil {
		return nil, 0, err
	}
	best := 0
	for i := range all {
		if all[i].median(sample.rate) > all[best].median(sample.rate) {
			best = i
		}
	}
	f := s[best]
	s = slices.Delete(s, best, best+1)
	return f, all[best].median(sample.rate), nil
}

func latencySection(title string, all []series) *report.Section {
	at := func(q float64) func(sample) float64 { return latency(q, time.Microsecond) }
	section := &report.Section{
		Columns: []string{"Contender", "Calls/s", "p50 µs", "p99 µs", "p99 of rounds", "p99.9 µs"},
		Bars:    bars(title+": p99, shorter is better", " µs", all, at(0.99)),
	}
	best := math.Inf(1)
	for _, s := range all {
		if s.rival {
			best = min(best, s.median(at(0.99)))
		}
		section.Lines = append(section.Lines, []string{
			s.name, report.Number(s.median(sample.rate)), report.Number(s.median(at(0.5))),
			report.Number(s.median(at(0.99))), s.span(at(0.99)), report.Number(s.median(at(0.999))),
		})
	}
	section.Targets = []report.Target{{What: title + ": p99 to Redis's", Got: all[0].median(at(0.99)) / best, Bound: 1, AtMost: true, Unit: "×"}}
	return section
}

// stampede counts the loads that reach a slow source as a hot key keeps expiring.
func stampede(ctx context.Context, t trial) (*report.Section, error) {
	const rate = 1000 // for each process
	l := worker.Load{Work: worker.HotKey, Keys: 1, ValueSize: 100, Processes: 3, Callers: 64}
	var contenders []contender
	for guard, name := range []string{
		worker.Unguarded: "no protection", worker.Singleflight: "singleflight in each process",
		worker.GetOrLoad: "GetOrLoad", worker.ServeStale: "GetOrLoad with StaleFor",
	} {
		c := plain(worker.Shoal, l).named(name)
		c.Guard = worker.Guard(guard)
		contenders = append(contenders, c)
	}
	// One long round each, since the key would expire unread between rounds.
	r := worker.Round{Duration: max(t.duration*time.Duration(t.rounds), 4*worker.HotTTL), Rate: rate}
	t.rounds, t.warmup = 1, min(t.warmup, worker.HotTTL)
	all, err := t.inTurn(ctx, contenders, r)
	if err != nil {
		return nil, err
	}
	loads := func(s sample) float64 { return float64(s.Loads) / r.Duration.Seconds() * worker.HotTTL.Seconds() }
	section := &report.Section{
		Method: describe(l) + fmt.Sprintf("Each process reads it %d times a second in an open loop, for %v. Its TTL is %v and its source takes %v. "+
			"Every line keeps the key in shoal; the first two use `Get` and `Set`. `GetOrLoad` refreshes early, so it may load more than once in a TTL.", rate, r.Duration, worker.HotTTL, worker.SourceDelay),
		Columns: []string{"Loading", "Loads", "Loads for each TTL", "p50 ms", "p99 ms", "Slowest ms"},
		Bars:    bars("Loads that reach the source for each TTL", "", all, loads),
	}
	for i, s := range all {
		section.Bars.Bars[i].Ours = s.Guard >= worker.GetOrLoad
		line := []string{s.name, fmt.Sprint(s.samples[0].Loads), report.Number(s.median(loads))}
		for _, q := range []float64{0.5, 0.99, 1} {
			line = append(line, report.Number(s.median(latency(q, time.Millisecond))))
		}
		section.Lines = append(section.Lines, line)
	}
	return section, nil
}
