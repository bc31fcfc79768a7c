package engine

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/stampede"
)

// flight is one call of a loader, which any caller in the process may share.
// A caller joins only the flight that the owner has just named as the lease's
// holder, so one who arrives after a Set or Delete never gets an older result.
type flight struct {
	token uint64   // zero if it has no lease, because no owner could be reached
	keys  []string // sorted

	loaded chan struct{} // closed once values and err are set
	done   chan struct{} // closed once the owners have been told too
	values map[string]string
	err    error
}

func newFlight(token uint64, keys []string) *flight {
	return &flight{token: token, keys: keys, loaded: make(chan struct{}), done: make(chan struct{})}
}

// flights holds what this process knows of the keys that its callers are loading.
type flights struct {
	mu         sync.Mutex
	keys       map[string]*loadState
	refreshing map[string]bool
	endings    atomic.Uint64 // counts the leases heard to end; changed under mu
}

// loadState exists while any caller or flight is at work on its key. Callers
// enter before they ask the owner, so they miss nothing that happens meanwhile.
type loadState struct {
	users   int
	flights []*flight // the latest few
	ended   uint64    // the lease that ended last
	absent  bool      // and found no record
	ending  uint64    // the count of endings then
	changed signal
}

func (f *flights) enter(keys []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.keys == nil {
		f.keys = map[string]*loadState{}
	}
	for _, key := range keys {
		if f.keys[key] == nil {
			f.keys[key] = &loadState{}
		}
		f.keys[key].users++
	}
}

func (f *flights) leave(keys []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, key := range keys {
		if f.keys[key].users--; f.keys[key].users == 0 {
			delete(f.keys, key)
		}
	}
	if len(f.keys) == 0 {
		f.keys = nil
	}
}

// add announces a flight. The caller holds mu, and has entered its keys.
func (f *flights) add(fl *flight) {
	const kept = 4
	for _, key := range fl.keys {
		s := f.keys[key]
		s.users++
		s.flights = append(slices.Delete(s.flights, 0, max(len(s.flights)-kept, 0)), fl)
		s.changed.fire()
	}
}

func (f *flights) ended(key string, token uint64, absent bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if s := f.keys[key]; s != nil {
		s.ended, s.absent, s.ending = token, absent, f.endings.Add(1)
		s.changed.fire()
	}
}

func closed(ch <-chan struct{}) bool {
	select {
	case <-ch:
		return true
	default:
		return false
	}
}

// loadChain is the loads that a context is inside of, to tell a cycle.
type loadChain struct {
	outer  *loadChain
	cache  *Cache
	flight *flight
}

type loadChainKey struct{}

func chainOf(ctx context.Context) *loadChain {
	chain, _ := ctx.Value(loadChainKey{}).(*loadChain)
	return chain
}

func (chain *loadChain) check(c *Cache, keys []string) error {
	// A context may outlive its load, and then nothing further out waits for it.
	for ; chain != nil && !closed(chain.flight.loaded); chain = chain.outer {
		for i := 0; chain.cache == c && i < len(keys); i++ {
			if _, found := slices.BinarySearch(chain.flight.keys, keys[i]); found {
				return fmt.Errorf("shoal: a loader of cache %q asked for key %q, which it is itself loading; break the cycle", c.name, keys[i])
			}
		}
	}
	return nil
}

// launch runs a flight that has been added. It keeps the values of its first
// caller's context, and nothing else of it.
func (c *Cache) launch(ctx context.Context, fl *flight, spec *LoadSpec, delay time.Duration) {
	finish := func() {
		close(fl.done)
		c.flights.leave(fl.keys)
	}
	if !c.e.spawn(func() {
		defer finish()
		c.fly(context.WithoutCancel(ctx), fl, spec, delay)
	}) {
		fl.err = c.e.running()
		close(fl.loaded)
		finish()
	}
}

func (c *Cache) fly(ctx context.Context, fl *flight, spec *LoadSpec, delay time.Duration) {
	e := c.e
	if delay > 0 {
		e.await(e.ctx, e.within(min(delay, time.Second)), nil) // the source has been failing
	}
	ctx, release := e.bound(context.WithValue(ctx, loadChainKey{}, &loadChain{outer: chainOf(ctx), cache: c, flight: fl}))
	defer release()
	ctx, cancel := context.WithTimeout(ctx, spec.Timeout)
	defer cancel()

	began := e.clock.Now()
	result := make(chan loadResult, 1)
	go c.callLoader(ctx, spec, fl.keys, result)
	out := c.supervise(ctx, fl, spec, result)
	took := e.clock.Now().Sub(began)

	if fl.values, fl.err = out.values, out.err; errors.Is(fl.err, ErrNotFound) {
		fl.values, fl.err = nil, nil
	}
	if c.meter.Count(meter.Load); fl.err != nil {
		c.meter.Count(meter.LoadError)
	}
	c.meter.Loaded(took)
	e.meter.Observe(meter.OpLoad, took, c.name, fl.keys[0])
	close(fl.loaded)
	if fl.token != 0 {
		c.land(fl, spec, took)
	}
}

type loadResult struct {
	values map[string]string
	err    error
}

// callLoader runs the user's code, which may panic, exit or never return.
func (c *Cache) callLoader(ctx context.Context, spec *LoadSpec, keys []string, result chan<- loadResult) {
	var out loadResult
	returned := false
	defer func() {
		if v := recover(); v != nil {
			out.err = fmt.Errorf("shoal: the loader of cache %q panicked: %v", c.name, v)
			c.e.log.Error("shoal: a loader panicked", "cache", c.name, "panic", v, "stack", string(debug.Stack()))
		} else if !returned {
			out.err = fmt.Errorf("shoal: the loader of cache %q called runtime.Goexit; have it return an error", c.name)
		}
		result <- out
	}()
	out.values, out.err = spec.Load(ctx, keys)
	returned = true
}

// supervise keeps the leases alive until the loader returns or its time is up.
func (c *Cache) supervise(ctx context.Context, fl *flight, spec *LoadSpec, result <-chan loadResult) loadResult {
	const renewEvery = stampede.LeaseTerm / 4
	renew := time.NewTicker(renewEvery)
	defer renew.Stop()
	for {
		select {
		case out := <-result:
			return out
		case <-renew.C:
			if fl.token != 0 {
				c.tellOwners(fl.writes(renewLoad), renewEvery/2)
			}
		case <-ctx.Done():
			if c.e.ctx.Err() == nil {
				return loadResult{err: c.loadTimedOut(spec)}
			}
			// Close waits for a loader that heeds its context, but not for ever.
			select {
			case <-result:
			case <-time.After(100 * time.Millisecond):
			}
			return loadResult{err: c.e.running()}
		}
	}
}

func (c *Cache) loadTimedOut(spec *LoadSpec) error {
	return fmt.Errorf("shoal: a load in cache %q took over %v; check the source, or raise LoadTimeout: %w", c.name, spec.Timeout, context.DeadlineExceeded)
}

func (fl *flight) writes(kind Kind) []Write {
	writes := make([]Write, len(fl.keys))
	for i, key := range fl.keys {
		writes[i] = Write{Kind: kind, Key: key, expect: fl.token}
	}
	return writes
}

// tellOwners sends writes that may be lost: a load lease lapses by itself.
func (c *Cache) tellOwners(writes []Write, patience time.Duration) {
	call := c.e.begin(c.e.ctx)
	call.deadline = min(call.deadline, call.start.Add(patience))
	_ = c.writeMany(&call, writes)
}

// land stores what a flight loaded, wherever its lease still holds, and gives
// back the other leases.
func (c *Cache) land(fl *flight, spec *LoadSpec, took time.Duration) {
	patience := c.e.cfg.Timeout
	if spec.Write.Replicas == 0 {
		patience = c.e.cfg.FailAfter
	}
	writes := fl.writes(abandonLoad)
	for i := range writes {
		w := &writes[i]
		value, found := fl.values[w.Key]
		switch {
		case fl.err != nil:
			w.Number = 1
		case found:
			*w = spec.Write
			w.Kind, w.Key, w.Value, w.expect, w.loadTime = fill, fl.keys[i], value, fl.token, took
			w.TTL = stampede.Jitter(w.TTL, spec.Jitter)
		default:
			if w.Kind, w.absent, w.TTL = fill, true, spec.NegativeTTL; w.TTL == 0 {
				w.TTL = -1
			}
		}
	}
	c.tellOwners(writes, patience)

	var unstored []Write
	for i := range writes {
		if w := &writes[i]; w.status == statusFull || w.status == statusTooLarge || w.status == statusNoReplicas {
			unstored = append(unstored, Write{Kind: abandonLoad, Key: w.Key, expect: fl.token, absent: w.absent})
		}
	}
	if len(unstored) > 0 {
		c.tellOwners(unstored, patience)
	}
}
