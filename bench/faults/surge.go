//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/shoalcache/shoal"
)

const (
	surgeBudget   = 64 << 20
	surgeValue    = 64 << 10
	surgeDeadline = time.Second
	// atOnce is how long a refusal may take. It allows for a wait for a core.
	atOnce = 10 * time.Millisecond

	// crowd is how many callers a node takes in before it may refuse one.
	crowd = 1_000

	hugeBudget = 256 << 20
	hugeValue  = 32 << 20
)

// Demand is what a surge's callers do.
type Demand uint8

const (
	surgeWrites Demand = iota // over more keys than fit
	surgeReads                // of keys that are all there
	surgeLoads                // the same, by GetOrLoad
	hugeWrites
)

// surgeTargets is declared only in the rows that use it.
type surgeTargets struct {
	cache  *shoal.Cache[[]byte]
	value  []byte
	keys   int
	loaded atomic.Int64
}

// Aim declares the cache for a demand.
func (w *Worker) Aim(d Demand, _ *None) (err error) {
	t, cfg := &surgeTargets{value: make([]byte, surgeValue), keys: 512}, shoal.CacheConfig{MaxBytes: surgeBudget, DisableNear: true}
	switch d {
	case surgeWrites:
		t.keys = 4096
	case hugeWrites:
		t.value, t.keys, cfg.MaxBytes = make([]byte, hugeValue), 32, hugeBudget
	case surgeReads, surgeLoads:
	}
	for i := range t.value {
		t.value[i] = byte(i) // so that its pages are resident from the start
	}
	w.surge = t
	t.cache, err = shoal.NewCache[[]byte](w.node, "surge", cfg)
	return err
}

// Stock writes every key of the surge's cache.
func (w *Worker) Stock(None, *None) error {
	return within(func(ctx context.Context) (err error) {
		for key := 0; key < w.surge.keys && err == nil; key++ {
			err = w.surge.cache.Set(ctx, keyName(key), w.surge.value)
		}
		return err
	})
}

// Disarm lets go of the value on a node that will write none.
func (w *Worker) Disarm(None, *None) error {
	w.surge.value = nil
	return nil
}

func (t *surgeTargets) do(d Demand, deadline time.Duration) (err error) {
	ctx, cancel := context.WithTimeout(context.Background(), deadline)
	defer cancel()
	switch key := keyName(rand.N(t.keys)); d {
	case surgeReads:
		_, err = t.cache.Get(ctx, key)
	case surgeLoads:
		_, err = t.cache.GetOrLoad(ctx, key, func(context.Context) ([]byte, error) {
			t.loaded.Add(1)
			return t.value, nil
		})
	case surgeWrites, hugeWrites:
		err = t.cache.Set(ctx, key, t.value)
	}
	return err
}

// Surge is load on one node: so many callers who each wait for their reply, or
// else so many calls a second, however the earlier ones fare.
type Surge struct {
	Demand        Demand
	Callers       int
	Rate          float64
	For, Deadline time.Duration
}

// Toll is what came of a surge. Its sizes are those of one process.
type Toll struct {
	Served, InTime           int64 // InTime: before the surge ended
	Refused, AtOnce, Failed  int64
	Loaded                   int64
	Failovers, Moves         uint64
	CPU                      time.Duration
	Resident, PeakResident   int64
	PeakHeap, FullSyncsSoFar int64
}

func resident() int64 {
	var size, pages int64
	statm, _ := os.ReadFile("/proc/self/statm")
	if _, err := fmt.Sscan(string(statm), &size, &pages); err != nil {
		panic(err) // every Linux has it
	}
	return pages * int64(os.Getpagesize())
}

func cpuTime() time.Duration {
	var u syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &u) // its arguments are valid
	return time.Duration(u.Utime.Nano() + u.Stime.Nano())
}

// Surge runs one on this node.
func (w *Worker) Surge(s Surge, t *Toll) error {
	var served, inTime, refused, quickly, failed atomic.Int64
	var callers sync.WaitGroup
	start, loaded := now(), w.surge.loaded.Load()
	end := start + s.For
	call := func() {
		began := now()
		switch err := w.surge.do(s.Demand, s.Deadline); {
		case err == nil:
			if served.Add(1); now() < end {
				inTime.Add(1)
			}
		case errors.Is(err, shoal.ErrOverloaded):
			if refused.Add(1); now()-began < atOnce {
				quickly.Add(1)
			}
		default:
			if failed.Add(1); !documented(err) {
				w.complain(unclear, "surge: %v", err)
			}
		}
	}
	t.Resident, t.CPU = resident(), cpuTime()
	for range s.Callers {
		callers.Go(func() {
			for now() < end {
				call()
			}
		})
	}
	callers.Go(func() {
		for sent := 0.0; s.Rate > 0 && now() < end; time.Sleep(time.Millisecond) {
			for due := s.Rate * (now() - start).Seconds(); sent < due; sent++ {
				callers.Go(call)
			}
		}
	})
	for ; now() < end; time.Sleep(10 * time.Millisecond) {
		t.PeakResident, t.PeakHeap = max(t.PeakResident, resident()), max(t.PeakHeap, liveHeap())
	}
	t.CPU = cpuTime() - t.CPU
	callers.Wait()
	t.Served, t.InTime, t.Refused, t.AtOnce, t.Failed = served.Load(), inTime.Load(), refused.Load(), quickly.Load(), failed.Load()
	stats := w.node.Stats()
	t.Moves = stats.Slots.Moves
	t.Loaded, t.Failovers, t.FullSyncsSoFar = w.surge.loaded.Load()-loaded, stats.Slots.Failovers, int64(stats.Replication.FullSyncs)
	return nil
}

// surge runs s on each of ps. The sizes that it returns are the worst process's.
func surge(ps []*process, s Surge) (sum Toll, tolls []Toll, err error) {
	tolls = make([]Toll, len(ps))
	err = each(ps, func(i int, p *process) (err error) { tolls[i], err = ask[Toll](p, "Surge", s); return err })
	for _, t := range tolls {
		sum.Served, sum.InTime, sum.Failed = sum.Served+t.Served, sum.InTime+t.InTime, sum.Failed+t.Failed
		sum.Refused, sum.AtOnce, sum.Loaded = sum.Refused+t.Refused, sum.AtOnce+t.AtOnce, sum.Loaded+t.Loaded
		sum.Failovers, sum.FullSyncsSoFar = sum.Failovers+t.Failovers, sum.FullSyncsSoFar+t.FullSyncsSoFar
		sum.CPU, sum.Moves = sum.CPU+t.CPU, sum.Moves+t.Moves
		sum.PeakResident, sum.PeakHeap = max(sum.PeakResident, t.PeakResident), max(sum.PeakHeap, t.PeakHeap)
	}
	return sum, tolls, err
}

// stock starts three members with little other traffic, and fills the surge's cache.
func (d Demand) stock(c *cluster) error {
	c.spec.Rate = 100
	return steps(
		func() error { return c.warm(3) },
		func() error { return each(c.live, func(_ int, p *process) error { return tell(p, "Aim", d) }) },
		func() error { return tell(c.live[0], "Stock", None(true)) },
		c.settle,
	)
}

// openLoop finds the cluster's peak, and then offers a multiple of it.
func (d Demand) openLoop(times float64) func(*cluster, *findings) error {
	return func(c *cluster, f *findings) error {
		if err := d.stock(c); err != nil {
			return err
		}
		closed := Surge{Demand: d, Callers: 16, For: 2 * time.Second, Deadline: 5 * time.Second}
		before, idle, err := surge(c.live, closed)
		if err != nil {
			return err
		}
		peak := float64(before.InTime) / closed.For.Seconds()
		open := Surge{Demand: d, Rate: times * peak / float64(len(c.live)), For: 8 * time.Second, Deadline: surgeDeadline}
		c.ledger.turmoil.begin()
		ends := now() + open.For
		during, tolls, err := surge(c.live, open)
		if err != nil {
			return err
		}
		// The last measurement ends 3 s after the overload did.
		closed.For = time.Second
		if err := c.wait(ends + 2*time.Second - now())(); err != nil {
			return err
		}
		c.ledger.turmoil.end()
		after, _, err := surge(c.live, closed)
		if err != nil {
			return err
		}

		var growth int64
		for i := range tolls {
			growth = max(growth, tolls[i].PeakResident-idle[i].Resident)
		}
		goodput, excess := float64(during.InTime)/open.For.Seconds(), during.Refused+during.Failed
		f.note("the peak is %.0f calls a second; %.0f offered, each with a deadline of %v", peak, float64(during.Served+excess)/open.For.Seconds(), open.Deadline)
		f.note("the nodes used %.1f cores at the peak, %.1f during and %.1f after", before.CPU.Seconds()/2, during.CPU.Seconds()/open.For.Seconds(), after.CPU.Seconds()/closed.For.Seconds())
		f.require(goodput >= peak/2, "Half of the peak is served", "%.0f a second, or %.0f%%", goodput, 100*goodput/peak)
		f.require(during.AtOnce >= (excess-crowd*int64(len(c.live)))*95/100,
			fmt.Sprintf("Past the first %d on each node, 95%% of the excess get `ErrOverloaded` within %v", crowd, atOnce),
			"%d of %d; %d got it later, and %d another error", during.AtOnce, excess, during.Refused-during.AtOnce, during.Failed)
		f.require(growth < 2*surgeBudget, fmt.Sprintf("Resident memory grows by under %.0f MiB", mib(2*surgeBudget)),
			"%.0f MiB; the live heap peaked at %.0f MiB", mib(growth), mib(during.PeakHeap))
		f.require(after.Failovers == before.Failovers, "No failover", "%d slots; %d were moved, and %d replicas started again",
			after.Failovers-before.Failovers, after.Moves-before.Moves, after.FullSyncsSoFar-before.FullSyncsSoFar)
		if d == surgeLoads {
			f.require(during.Loaded == 0, "No load of a key that is cached", "%d", during.Loaded)
		}
		speed := float64(after.InTime) / closed.For.Seconds()
		f.require(speed >= 0.8*peak && after.Refused+after.Failed == 0, "80% of the peak, and no error, in the third second after",
			"%.0f%%, and %d errors", 100*speed/peak, after.Refused+after.Failed)
		err = steps(c.settle, c.sweep)
		t := c.totals(c.all...)
		f.require(t.events[lost]+t.events[stale]+t.events[wrong]+t.events[unclear] == 0, "Other keys are intact, and errors are the documented ones",
			"%d lost, %d stale, %d wrong, %d other errors", t.events[lost], t.events[stale], t.events[wrong], t.events[unclear])
		return err
	}
}

// patientCallers has as many callers on each node as may never be refused.
func patientCallers(c *cluster, f *findings) error {
	if err := surgeWrites.stock(c); err != nil {
		return err
	}
	s := Surge{Demand: surgeWrites, Callers: crowd, For: 5 * time.Second, Deadline: 5 * time.Second}
	t, _, err := surge(c.live, s)
	f.require(t.Served > 0 && t.Refused+t.Failed == 0, "None is refused or fails", "%.0f served a second; %d refused, %d failed", float64(t.InTime)/s.For.Seconds(), t.Refused, t.Failed)
	return err
}

// hugeWriters has eight callers on one node write the largest values to a full cache.
func hugeWriters(c *cluster, f *findings) error {
	if err := hugeWrites.stock(c); err != nil {
		return err
	}
	s := Surge{Demand: hugeWrites, For: 10 * time.Second, Deadline: 30 * time.Second}
	tolls := make([]Toll, len(c.live))
	err := each(c.live, func(i int, p *process) (err error) {
		s := s
		if i == 0 {
			s.Callers = 8
		} else if err := tell(p, "Disarm", None(true)); err != nil {
			return err
		}
		tolls[i], err = ask[Toll](p, "Surge", s)
		return err
	})
	t := tolls[0]
	f.require(t.Served > 0 && t.Refused+t.Failed == 0, "None is refused or fails", "%.0f MiB a second; %d refused, %d failed", mib(t.InTime*hugeValue)/s.For.Seconds(), t.Refused, t.Failed)
	for i, t := range tolls {
		f.require(t.PeakResident < 3*hugeBudget, fmt.Sprintf("%s stays under %.0f MiB resident", c.live[i].spec.Name, mib(3*hugeBudget)),
			"%.0f MiB; the live heap peaked at %.0f MiB", mib(t.PeakResident), mib(t.PeakHeap))
	}
	return err
}
