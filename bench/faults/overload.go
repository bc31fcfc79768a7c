//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime/metrics"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal"
)

const (
	floodDeadline = 250 * time.Millisecond
	floodKeys     = 256
	// overrunLimit allows for thousands of callers waiting their turn for a core.
	overrunLimit = time.Second
	heapLimit    = 512 << 20
)

// work is what a flood's callers do.
type work uint8

const (
	plainWrites work = iota
	replicatedWrites
	slowFunctions
)

type floodTargets struct {
	blobs *shoal.Cache[string]
	slow  *shoal.Func[time.Duration, bool]
	blob  string
}

func newFloodTargets(node *shoal.Node, budget int64) (*floodTargets, error) {
	blobs, err := shoal.NewCache[string](node, "blobs", shoal.CacheConfig{MaxBytes: budget})
	slow, funcErr := shoal.NewFunc(node, "slow", func(_ *shoal.Tx, d time.Duration) (bool, error) {
		time.Sleep(d)
		return true, nil
	})
	return &floodTargets{blobs, slow, strings.Repeat("x", 64<<10)}, errors.Join(err, funcErr)
}

func (t *floodTargets) do(kind work) error {
	ctx, cancel := context.WithTimeout(context.Background(), floodDeadline)
	defer cancel()
	key := keyName(rand.N(floodKeys))
	switch kind {
	case plainWrites:
		return t.blobs.Set(ctx, key, t.blob)
	case replicatedWrites:
		return t.blobs.Set(ctx, key, t.blob, shoal.WaitReplicas(1))
	}
	_, err := t.slow.Call(ctx, []string{key}, time.Millisecond)
	return err
}

// Flood is a number of callers that each make one call after another.
type Flood struct {
	Work    work
	Callers int
	For     time.Duration
}

// Outcome is what came of a flood.
type Outcome struct {
	Served, Failed, Unclear int64
	Slowest                 time.Duration
	LateTimer               time.Duration // the most that a plain sleep overran, which shoal cannot beat
	PeakHeap                int64         // of one process
}

func liveHeap() int64 {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	return int64(sample[0].Value.Uint64())
}

// Flood runs one on this node.
func (w *Worker) Flood(flood Flood, o *Outcome) error {
	var served, refused, vague, slowest atomic.Int64
	var callers sync.WaitGroup
	end := now() + flood.For
	for range flood.Callers {
		callers.Go(func() {
			time.Sleep(rand.N(floodDeadline)) // they do not all arrive at once
			for began := now(); began < end; began = now() {
				err := w.flood.do(flood.Work)
				raise(&slowest, int64(now()-began))
				switch {
				case err == nil:
					served.Add(1)
					continue
				case documented(err):
					refused.Add(1)
				case vague.Add(1) == 1:
					w.complain(unclear, "flood: %v", err)
				}
				time.Sleep(began + floodDeadline - now()) // an early refusal is not retried at once
			}
		})
	}
	for began := now(); began < end; began = now() {
		const nap = 20 * time.Millisecond
		time.Sleep(nap)
		o.LateTimer, o.PeakHeap = max(o.LateTimer, now()-began-nap), max(o.PeakHeap, liveHeap())
	}
	callers.Wait()
	o.Served, o.Failed, o.Unclear, o.Slowest = served.Load(), refused.Load(), vague.Load(), time.Duration(slowest.Load())
	return nil
}

func floodAll(ps []*process, flood Flood) (sum Outcome, err error) {
	outcomes := make([]Outcome, len(ps))
	err = each(ps, func(i int, p *process) (err error) { outcomes[i], err = ask[Outcome](p, "Flood", flood); return err })
	for _, o := range outcomes {
		sum.Served, sum.Failed, sum.Unclear = sum.Served+o.Served, sum.Failed+o.Failed, sum.Unclear+o.Unclear
		sum.Slowest, sum.LateTimer, sum.PeakHeap = max(sum.Slowest, o.Slowest), max(sum.LateTimer, o.LateTimer), max(sum.PeakHeap, o.PeakHeap)
	}
	return sum, err
}

// overload measures how many callers the cluster can serve within their
// deadline, which is its throughput times that deadline, and sends ten times as many.
func (kind work) overload(c *cluster, f *findings) error {
	c.spec.Rate = 1_000
	if err := c.warm(3); err != nil {
		return err
	}
	gentle := Flood{Work: kind, Callers: 16, For: 2 * time.Second}
	before, err := floodAll(c.live, gentle)
	if err != nil {
		return err
	}
	rate := float64(before.Served) / (gentle.For - floodDeadline/2).Seconds()
	flood := Flood{Work: kind, Callers: int(10*rate*floodDeadline.Seconds())/len(c.live) + 1, For: 8 * time.Second}
	f.note("serves %.0f calls a second; %d callers sent, with a deadline of %v", rate, flood.Callers*len(c.live), floodDeadline)
	return c.endure(f, gentle, func() (Outcome, error) { return floodAll(c.live, flood) })
}

// deafPeer stops a process that FailAfter keeps a member, so all that is sent to it piles up.
func deafPeer(c *cluster, f *findings) error {
	c.spec.Rate, c.spec.FailAfter = 1_000, 30*time.Second
	if err := c.warm(3); err != nil {
		return err
	}
	deaf, others := c.live[2], c.live[:2]
	return c.endure(f, Flood{Work: plainWrites, Callers: 16, For: time.Second}, func() (Outcome, error) {
		if err := deaf.freeze(c.ctx); err != nil {
			return Outcome{}, err
		}
		o, err := floodAll(others, Flood{Work: plainWrites, Callers: 1_000, For: 8 * time.Second})
		return o, errors.Join(err, deaf.thaw())
	})
}

// endure judges the cluster during an ordeal, and under a gentle flood afterwards.
func (c *cluster) endure(f *findings, gentle Flood, ordeal func() (Outcome, error)) error {
	before, err := ask[Usage](c.live[0], "Usage", None(true))
	if err != nil {
		return err
	}
	c.ledger.turmoil.begin()
	o, err := ordeal()
	if err != nil {
		return err
	}
	f.require(o.Unclear+c.totals(c.all...).events[unclear] == 0, "Calls fail clearly", "%d served, %d failed clearly, %d otherwise", o.Served, o.Failed, o.Unclear)
	f.require(o.Slowest < floodDeadline+overrunLimit, fmt.Sprintf("Calls end within %v of their deadline", overrunLimit),
		"the slowest took %s; a plain sleep overran by %s", ms(o.Slowest), ms(o.LateTimer))
	f.require(o.PeakHeap < heapLimit, fmt.Sprintf("Live heap under %.0f MiB", mib(heapLimit)), "%.0f MiB at most, from %.0f MiB", mib(o.PeakHeap), mib(before.Heap))

	ended := now()
	if err := c.settle(); err != nil {
		return err
	}
	settled := now() - ended
	c.ledger.turmoil.end()
	if o, err = floodAll(c.live, gentle); err != nil {
		return err
	}
	if err := steps(c.sweep, c.wait(time.Second)); err != nil {
		return err
	}
	after, err := ask[Usage](c.live[0], "Usage", None(true))
	if err != nil {
		return err
	}
	t := c.totals(c.all...)
	errs := o.Failed + o.Unclear + t.events[failed]
	f.require(errs == 0 && o.Served > 0, "Recovers by itself", "settled in %s, then served %d calls with %d errors", ms(settled), o.Served, errs)
	f.require(after.Goroutines <= before.Goroutines+50, "Leaves no goroutines behind", "%d before, %d after; the heap is %.0f MiB", before.Goroutines, after.Goroutines, mib(after.Heap))
	f.intact(t)
	return nil
}
