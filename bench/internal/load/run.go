package load

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// Calls are a contender's two operations on a key's number.
type Calls struct {
	Read, Write func(key int) error
	// Due, if it is set, takes their place in an open loop, and is told when the call fell due.
	Due func(key int, due time.Time) error
}

// Tally is what a run counted.
type Tally struct {
	Calls, Misses, Errors uint64
	FirstError            string
	Latency               Histogram // empty unless the run was timed
}

// Merge adds other to t.
func (t *Tally) Merge(other Tally) {
	t.Calls += other.Calls
	t.Misses += other.Misses
	t.Errors += other.Errors
	if t.FirstError == "" {
		t.FirstError = other.FirstError
	}
	t.Latency.Merge(other.Latency)
}

// Err returns an error unless calls were made and all of them succeeded.
func (t *Tally) Err() error {
	switch {
	case t.Errors > 0:
		return fmt.Errorf("%d errors and %d misses in %d calls; the first error: %s", t.Errors, t.Misses, t.Calls, t.FirstError)
	case t.Misses > 0:
		return fmt.Errorf("%d misses in %d calls, though every key was stored", t.Misses, t.Calls)
	case t.Calls == 0:
		return errors.New("no call was made: use a longer -duration")
	}
	return nil
}

func (t *Tally) fail(err error) {
	if errors.Is(err, ErrMiss) {
		t.Misses++
		return
	}
	if t.Errors++; t.FirstError == "" {
		t.FirstError = err.Error()
	}
}

// Run is a number of callers that follow a plan.
type Run struct {
	Calls   Calls
	Plan    *Plan
	Callers int
	Seed    uint64 // picks the callers' places in the plan
}

// next makes the cursor's next call.
func (r *Run) next(c *Cursor, t *Tally) {
	call := r.Calls.Read
	key, write := c.Next()
	if write {
		call = r.Calls.Write
	}
	t.Calls++
	if err := call(key); err != nil {
		t.fail(err)
	}
}

// fan runs each caller, and meanwhile conduct, which must make the callers end.
// Cursors and tallies pass by value so that each lives on its caller's stack and
// shares no cache line.
func (r *Run) fan(caller func(Cursor) Tally, conduct func()) Tally {
	tallies := make([]Tally, r.Callers)
	var wg sync.WaitGroup
	for i := range tallies {
		wg.Go(func() { tallies[i] = caller(r.Plan.Cursor(r.Seed, i)) })
	}
	conduct()
	wg.Wait()
	var sum Tally
	for _, t := range tallies {
		sum.Merge(t)
	}
	return sum
}

// flag is an atomic.Bool with a cache line to itself.
type flag struct {
	_ [128]byte
	atomic.Bool
	_ [128]byte
}

// Closed has each caller make one call after another until wait returns.
func (r *Run) Closed(wait func()) Tally {
	var stop flag
	return r.fan(func(c Cursor) (t Tally) {
		for !stop.Load() {
			r.next(&c, &t)
		}
		return t
	}, func() { wait(); stop.Store(true) })
}

// Timed is Closed with the latency of each call recorded.
func (r *Run) Timed(wait func()) Tally {
	var stop flag
	start := time.Now()
	return r.fan(func(c Cursor) (t Tally) {
		for !stop.Load() {
			began := time.Since(start)
			r.next(&c, &t)
			t.Latency.Add(time.Since(start) - began)
		}
		return t
	}, func() { wait(); stop.Store(true) })
}

// Tick is the interval at which an open loop's calls fall due.
const Tick = 250 * time.Microsecond

// Open makes rate calls a second for d, whether or not earlier ones have
// returned. Latency runs from when a call fell due, so a stall is charged to
// every call that it held up. sleep paces the calls.
func (r *Run) Open(rate float64, d time.Duration, sleep func(time.Duration)) Tally {
	due := make(chan time.Duration, 1<<14)
	start := time.Now()
	return r.fan(func(c Cursor) (t Tally) {
		for at := range due {
			if r.Calls.Due == nil {
				r.next(&c, &t)
			} else {
				key, _ := c.Next()
				t.Calls++
				if err := r.Calls.Due(key, start.Add(at)); err != nil {
					t.fail(err)
				}
			}
			t.Latency.Add(time.Since(start) - at)
		}
		return t
	}, func() {
		defer close(due)
		for i := range int(rate * d.Seconds()) {
			at := time.Duration(float64(i) / rate * float64(time.Second)).Truncate(Tick)
			if early := at - time.Since(start); early > 0 {
				sleep(early)
			}
			due <- at
		}
	})
}

// Each calls do for first, first+stride and so on below n, on several
// goroutines, each of which stops at its first error.
func Each(first, stride, n, callers int, do func(key int) error) error {
	errs := make([]error, callers)
	var wg sync.WaitGroup
	for c := range errs {
		wg.Go(func() {
			for key := first + c*stride; key < n; key += callers * stride {
				if err := do(key); err != nil {
					errs[c] = fmt.Errorf("key %d: %w", key, err)
					return
				}
			}
		})
	}
	wg.Wait()
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}
