//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

const (
	slowFor   = 10 * time.Second
	slowCall  = 100 * time.Millisecond
	failAfter = 2 * time.Second // the default
)

// An affliction slows p down until ctx ends.
type affliction func(ctx context.Context, c *cluster, p *process) error

// stutter stops a process for nine tenths of each period, as a CPU quota would.
func stutter(period time.Duration) affliction {
	return func(ctx context.Context, c *cluster, p *process) (err error) {
		stop := func() error { return p.cmd.Process.Signal(unix.SIGSTOP) }
		for ctx.Err() == nil && err == nil {
			err = steps(stop, c.wait(period-period/10), p.thaw, c.wait(period/10))
		}
		return err
	}
}

// starve has p share one processor with a busy process of some seventy times its weight.
func starve(ctx context.Context, c *cluster, p *process) error {
	var all, one unix.CPUSet
	if err := unix.SchedGetaffinity(0, &all); err != nil {
		return err
	}
	for cpu := 0; one.Count() == 0; cpu++ {
		if all.IsSet(cpu) {
			one.Set(cpu)
		}
	}
	inverted, err := unix.Getpriority(unix.PRIO_PROCESS, 0)
	if err != nil {
		return err
	}
	own := 20 - inverted
	renice := func(to int) func(int) error {
		return func(thread int) error { return unix.Setpriority(unix.PRIO_PROCESS, thread, to) }
	}
	hog, err := spawn(c.ctx, Spec{Name: "hog"}, c.ledgerPath(), false)
	if err != nil {
		return err
	}
	defer hog.kill()
	pin := func(to *unix.CPUSet) func(int) error {
		return func(thread int) error { return unix.SchedSetaffinity(thread, to) }
	}
	err = errors.Join(tell(hog, "Spin", None(true)), hog.eachThread(pin(&one)), p.eachThread(pin(&one)), p.eachThread(renice(own+19)))
	if err != nil {
		return err
	}
	<-ctx.Done()
	_ = p.eachThread(renice(own)) // only root may raise it again
	return p.eachThread(pin(&all))
}

func (p *process) eachThread(f func(id int) error) error {
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", p.cmd.Process.Pid))
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		if failed := f(id); !errors.Is(failed, unix.ESRCH) {
			err = errors.Join(err, failed)
		}
	}
	return err
}

// Spin keeps the process busy until it is killed.
func (w *Worker) Spin(None, *None) error {
	go func() {
		for !w.leaving.Load() {
			continue
		}
	}()
	return nil
}

// slowNode slows one of four members down for ten seconds. Member 0 is the coordinator.
// With no steady rhythm it may at times be silent for FailAfter, and so be replaced
// as after a pause.
func slowNode(afflict affliction, steady bool, member, quorum int) func(*cluster, *findings) error {
	return func(c *cluster, f *findings) error {
		c.spec.Rate = 1_000
		if err := c.warmWith(4, quorum); err != nil {
			return err
		}
		slow := c.live[member]
		peers := slices.Delete(slices.Clone(c.live), member, member+1)
		var parting *parting
		if !steady {
			parting = c.part()
			c.ledger.risk.begin()
			if err := c.settle(); err != nil {
				return err
			}
		}
		ctx, cure := context.WithCancel(c.ctx)
		defer cure()
		var fault, watch errgroup.Group
		var drained time.Duration
		began := now()
		fault.Go(func() error { return afflict(ctx, c, slow) })
		watch.Go(func() (err error) {
			drained, err = ask[time.Duration](peers[0], "AwaitShare", Share{slow.spec.Name, false, slowFor})
			return err
		})
		paces := make([]Pace, len(peers))
		err := each(peers, func(i int, p *process) (err error) { paces[i], err = ask[Pace](p, "Pace", slowFor); return err })
		named, namedErr := ask[[]string](peers[0], "Drained", None(true))
		cure()
		if err := errors.Join(err, namedErr, watch.Wait(), fault.Wait()); err != nil {
			return err
		}
		cured := now()
		back, err := ask[time.Duration](peers[0], "AwaitShare", Share{slow.spec.Name, true, patience})
		if err := errors.Join(err, steps(c.settle, c.sweep)); err != nil {
			return err
		}
		var sum Pace
		for _, p := range paces {
			sum.Calls, sum.Slow = sum.Calls+p.Calls, sum.Slow+p.Slow
		}
		f.require(100*sum.Slow < 8*sum.Calls, "Under 8% of its peers' calls take over 100 ms", "%.1f%% of %d", 100*float64(sum.Slow)/float64(sum.Calls), sum.Calls)
		f.require(back != 0, "Its slots return", "%s after it was well", since(cured, back))
		f.noErrors(c.totals(peers...))
		if !steady {
			remained, err := parting.mend()
			f.require(drained != 0, "Its slots move off", "%s", since(began, drained))
			f.fresh(c.totals(c.all...))
			f.untouched(remained)
			return err
		}
		f.require(drained != 0 && drained-began < failAfter*3/2, "Its slots move off in under 1.5 × `FailAfter`", "%s", since(began, drained))
		f.require(slices.Equal(named, []string{slow.spec.Name}), "`Stats` names it, and no other", "%q", named)
		f.intact(c.totals(c.all...))
		return nil
	}
}

func since(began, at time.Duration) string {
	if at == 0 {
		return "never"
	}
	return ms(at - began)
}

// warmWith is warm with a Quorum, which the first members lack for a while.
func (c *cluster) warmWith(n, quorum int) error {
	c.spec.Quorum = quorum
	c.ledger.turmoil.begin()
	err := c.warm(n)
	c.ledger.turmoil.end()
	for _, p := range c.live {
		c.tally(p).events[excused].Store(0)
	}
	return err
}

// Pace counts calls, and those that took over slowCall.
type Pace struct{ Calls, Slow int64 }

// Pace starts a call every 2 ms for so long, whether or not the last has ended.
func (w *Worker) Pace(d time.Duration, pace *Pace) error {
	var slow atomic.Int64
	var calls sync.WaitGroup
	for due, end := now(), now()+d; due < end; due += 2 * time.Millisecond {
		time.Sleep(due - now())
		pace.Calls++
		calls.Go(func() {
			if w.oneCall(); now()-due > slowCall {
				slow.Add(1)
			}
		})
	}
	calls.Wait()
	pace.Slow = slow.Load()
	return nil
}

// Share says what to wait for, and how long: that a member owns some slots, or none.
type Share struct {
	Member string
	Some   bool
	Within time.Duration
}

// AwaitShare returns the time at which that was so, or 0.
func (w *Worker) AwaitShare(s Share, at *time.Duration) error {
	for deadline := now() + s.Within; now() < deadline; time.Sleep(10 * time.Millisecond) {
		for _, m := range w.node.Members() {
			if m.Name == s.Member && m.Slots > 0 == s.Some {
				*at = now()
				return nil
			}
		}
	}
	return nil
}

// Drained returns the members that Stats says are drained.
func (w *Worker) Drained(_ None, names *[]string) error {
	*names = w.node.Stats().Drained
	return nil
}
