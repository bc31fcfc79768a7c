package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/shoalcache/shoal/bench/internal/load"
	"github.com/shoalcache/shoal/bench/internal/report"
	"github.com/shoalcache/shoal/bench/internal/worker"
	"github.com/shoalcache/shoal/region"
)

const (
	roundTrip    = 150 * time.Millisecond
	regionWrites = 20_000 // a second
)

// regions measures how soon a change shows in another region, and what a bridge costs local calls.
func regions(ctx context.Context, t trial) (*report.Section, error) {
	section := &report.Section{
		Method: fmt.Sprintf("Two regions, %v apart by a relay that delays their encrypted link. For the delay each has two nodes, and one takes %s writes a second "+
			"of 100 bytes, on 100,000 keys; 500 further keys a second are timed from when they fell due until a watcher in the other region saw them change. "+
			"For local calls each has three nodes or one, whose callers run flat out with Zipf's keys; the other region shares the machine's cores.",
			roundTrip, report.Number(regionWrites)),
		Columns: []string{"Cache", "p50 ms", "p99 ms"},
	}
	sorts := []bridging{{"Invalidate", region.Invalidate, "bench"}, {"Mirror", region.Mirror, "bench"}, {"Not bridged, beside one that is", region.Mirror, "other"}}
	for _, b := range sorts {
		line := []string{b.name, "", ""}
		if b.cache == "bench" {
			delay, err := b.delay(ctx, t)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", b.name, err)
			}
			p99 := delay.Quantile(0.99).Seconds() * 1e3
			line[1], line[2] = report.Number(delay.Quantile(0.5).Seconds()*1e3), report.Number(p99)
			section.Targets = append(section.Targets, report.Target{What: b.name + ": p99 until a change shows", Got: p99, Bound: 250, AtMost: true, Unit: " ms"})
		}
		section.Lines = append(section.Lines, line)
	}
	for _, l := range []worker.Load{
		clusterLoad(skew, 0.1), clusterLoad(skew, 1), localLoad(worker.Strings, 0), localLoad(worker.Strings, 0.1), localLoad(worker.Strings, 1),
	} {
		ratios, err := localCost(ctx, t, l, sorts)
		if err != nil {
			return nil, err
		}
		work := fmt.Sprintf("%.0f%% writes on %d", 100*l.Writes, l.Processes)
		section.Columns = append(section.Columns, work)
		for i, ratio := range ratios {
			if section.Lines[i] = append(section.Lines[i], report.Number(ratio)+"×"); sorts[i].cache == "bench" {
				what := fmt.Sprintf("%s: calls with %s, to no bridge", sorts[i].name, work)
				section.Targets = append(section.Targets, report.Target{What: what, Got: ratio, Bound: 0.8, Unit: "×"})
			}
		}
	}
	return section, nil
}

// bridging is one way to join two regions.
type bridging struct {
	name  string
	mode  region.Mode
	cache string
}

// pair is two regions, of which the first takes the calls.
type pair struct {
	near, far *fleet
	relays    []net.Listener
}

// start returns a pair that must be closed, even with an error.
func (b bridging) start(ctx context.Context, t trial, l worker.Load) (p *pair, err error) {
	p = &pair{near: &fleet{contender: plain(worker.Shoal, l), trial: t}, far: &fleet{contender: plain(worker.Shoal, l), trial: t}}
	var first [2]string // of each region's nodes, which takes all its changes
	for i := range first {
		if first[i], err = freeAddr(); err != nil {
			return p, err
		}
		in, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return p, err
		}
		p.relays = append(p.relays, in)
		go relay(in, first[i], roundTrip/2)
	}
	names, secret := [2]string{"near", "far"}, rand.Text()
	for i, f := range []*fleet{p.near, p.far} {
		f.Region = &worker.Region{Name: names[i], Addr: first[i], Peer: names[1-i], PeerAddr: p.relays[1-i].Addr().String(), Secret: secret, Mode: b.mode, Cache: b.cache}
		if err := f.start(ctx); err != nil {
			return p, err
		}
	}
	return p, errors.Join(p.catchUp(), p.near.step("Prepare", "Fill", "Settle"), p.catchUp())
}

func (p *pair) catchUp() error {
	_, err := broadcast[worker.None](slices.Concat(p.near.workers, p.far.workers), "CatchUp", worker.None{})
	return err
}

func (p *pair) close() {
	_ = p.far.step("Hush") // a worker may have died already
	p.near.stop()
	p.far.stop()
	for _, l := range p.relays {
		_ = l.Close() // it has nothing to flush
	}
}

func (b bridging) delay(ctx context.Context, t trial) (all load.Histogram, _ error) {
	l := worker.Load{Keys: 100_000, ValueSize: 100, Writes: 1, Processes: 2, Callers: 64}
	p, err := b.start(ctx, t, l)
	defer p.close()
	for round := 0; round < t.rounds && err == nil; round++ {
		const every = 2 * time.Millisecond
		probes := worker.Probes{Round: round, Count: int(t.duration / every), Every: every}
		if b.mode == region.Invalidate {
			if _, err := broadcast[worker.None](p.far.workers, "LoadProbes", probes); err != nil {
				return all, err
			}
		}
		// The probes begin once the link is as full as it will be.
		start := time.Now().Add(100 * time.Millisecond)
		probes.Start = start.Add(2 * roundTrip)
		r := worker.Round{Start: start, Duration: t.duration + 4*roundTrip, Number: round, Rate: regionWrites / float64(l.Processes)}
		var heard worker.Heard
		var watched, written error
		var probing sync.WaitGroup
		probing.Go(func() { heard, watched = call[worker.Heard](p.far.workers[1], "WatchProbes", probes) })
		probing.Go(func() { _, written = call[worker.None](p.near.workers[0], "WriteProbes", probes) })
		outcomes, ran := broadcast[worker.Outcome](p.near.workers, "Run", r)
		probing.Wait()
		all.Merge(heard.Delay)
		err = errors.Join(ran, watched, written)
		for _, o := range outcomes {
			err = errors.Join(err, o.Tally.Err())
		}
	}
	return all, err
}

// localCost returns the speed of calls under each bridging, as a share of that with none.
func localCost(ctx context.Context, t trial, l worker.Load, sorts []bridging) (ratios []float64, _ error) {
	var s stable
	defer s.close()
	if _, err := s.add(ctx, t, plain(worker.Shoal, l)); err != nil {
		return nil, err
	}
	contenders, pairs := []contender{s[0].contender}, []*pair{nil}
	for _, b := range sorts {
		p, err := b.start(ctx, t, l)
		defer p.close() //nolint:gocritic // all take turns until the end
		if err == nil {
			err = errors.Join(p.near.warm(ctx), p.catchUp())
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", b.name, err)
		}
		contenders, pairs = append(contenders, p.near.contender), append(pairs, p)
	}
	all, err := t.alternate(contenders, func(i, round int) (sample, error) {
		r := worker.Round{Duration: t.duration, Number: round}
		if i == 0 {
			return s[0].measure(ctx, r)
		}
		x, err := pairs[i].near.measure(ctx, r)
		return x, errors.Join(err, pairs[i].catchUp()) // so that it does not slow the next
	})
	for i := 1; i < len(all) && err == nil; i++ {
		ratios = append(ratios, all[i].median(sample.rate)/all[0].median(sample.rate))
	}
	return ratios, err
}
