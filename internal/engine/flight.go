package engine

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/admission"
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/loading"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/observe"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/stampede"
)

// This file wins load leases, and runs the user's loader under them.

// loadPoll is how often a waiter asks again, in case no word comes.
const loadPoll = 250 * time.Millisecond

// LoadSpec says how to load keys.
type LoadSpec struct {
	// Load runs the loader. It must not change keys. With an error, the results
	// say only which keys are private.
	Load func(ctx context.Context, keys []string) (map[string]loading.Result, error)
	// Usable reports whether a value that another node stored can be decoded.
	Usable               func(value string) bool
	NegativeTTL, Timeout time.Duration

	stale      bool // it replaces values that are past their TTL
	background bool // nobody waits for it
}

// loadChain is the loads that a context is inside of, to tell a cycle.
type loadChain struct {
	outer  *loadChain
	cache  *shard.Cache
	flight *loading.Flight
}

type loadChainKey struct{}

func chainOf(ctx context.Context) *loadChain {
	chain, _ := ctx.Value(loadChainKey{}).(*loadChain)
	return chain
}

func (chain *loadChain) check(c *shard.Cache, keys []string) error {
	// A context may outlive its load, and then nothing further out waits for it.
	for ; chain != nil && !chain.flight.HasLoaded(); chain = chain.outer {
		for i := 0; chain.cache == c && i < len(keys); i++ {
			if _, found := slices.BinarySearch(chain.flight.Keys, keys[i]); found {
				return fmt.Errorf("shoal: a loader of cache %q asked for key %q, which it is itself loading; break the cycle", c.Name, keys[i])
			}
		}
	}
	return nil
}

func (c *Cache) enter(keys []string) { c.Local.Flights(func(f *loading.Flights) { f.Enter(keys) }) }
func (c *Cache) leave(keys []string) { c.Local.Flights(func(f *loading.Flights) { f.Leave(keys) }) }

// acquire asks for the leases on keys that the caller has entered, and launches a
// flight for those that it wins. One that is exempt passes no gate. The error is
// nil unless it was refused.
func (c *Cache) acquire(ctx context.Context, deadline clock.Time, wanted loading.Wanted, spec *LoadSpec, exempt bool) (g loading.Grant, own *loading.Flight, _ error) {
	token := rand.Uint64() | 1
	ms, call := wanted.Acquire(token), c.begin(c.run.ctx)
	call.deadline, call.exempt = deadline, exempt
	results, err := c.writeMany(&call, ms)
	if errors.Is(err, proto.ErrOverloaded) {
		return g, nil, err
	}
	for i, res := range results {
		g.Add(&ms[i], res)
	}
	if errors.Is(err, errCrowded) {
		g.Unreached = nil // they stay wanted
	}
	if len(g.Won) > 0 {
		own = loading.NewFlight(token, g.Won)
		c.Local.Flights(func(f *loading.Flights) { f.Add(own) })
		c.launch(ctx, own, spec, g.Delay)
	}
	c.tellOwners(g.Abandon, loadPoll, true)
	return g, own, nil
}

// tellOwners sends mutations that may be lost: a load lease lapses by itself. They
// are never refused, as that would waste a load, but may wait unless they are exempt.
func (c *Cache) tellOwners(ms []proto.Mutation, patience time.Duration, exempt bool) (results []proto.Result) {
	if len(ms) > 0 {
		call := c.begin(c.run.ctx)
		call.deadline = min(call.deadline, call.start.Add(patience))
		call.admitted, call.exempt = true, exempt
		results, _ = c.writeMany(&call, ms)
	}
	return results
}

// launch runs a flight that has been added. It keeps the values of its first
// caller's context, and nothing else of it.
func (c *Cache) launch(ctx context.Context, fl *loading.Flight, spec *LoadSpec, delay time.Duration) {
	finish := func() {
		close(fl.Done)
		c.leave(fl.Keys)
	}
	if !c.run.Go(func() {
		defer finish()
		c.fly(context.WithoutCancel(ctx), fl, spec, delay)
	}) {
		fl.Err = c.run.running()
		close(fl.Loaded)
		finish()
	}
}

func (c *Cache) fly(ctx context.Context, fl *loading.Flight, spec *LoadSpec, delay time.Duration) {
	if delay > 0 {
		c.node.Sleep(min(delay, time.Second))
	}
	ctx, release := c.run.bound(context.WithValue(ctx, loadChainKey{}, &loadChain{outer: chainOf(ctx), cache: c.Local, flight: fl}))
	defer release()
	ctx, cancel := context.WithTimeout(ctx, spec.Timeout)
	defer cancel()

	began := c.node.Clock.Now()
	out := c.runLoader(ctx, fl, spec)
	took := c.node.Clock.Now().Sub(began)

	fl.Results, fl.Err = out.results, out.err
	failed := fl.Err != nil
	for _, r := range fl.Results {
		failed = failed || r.Refused
	}
	if c.Local.Meter.Count(meter.Load); failed {
		c.Local.Meter.Count(meter.LoadError)
	}
	c.Local.Meter.Loaded(took)
	c.meter.Observe(meter.OpLoad, took, c.Local.Name, fl.Keys[0])
	close(fl.Loaded)
	if fl.Token != 0 {
		c.land(fl, spec, took)
	}
}

type loadResult struct {
	results map[string]loading.Result
	err     error
}

func (c *Cache) runLoader(ctx context.Context, fl *loading.Flight, spec *LoadSpec) (out loadResult) {
	if c.Observed() {
		defer c.Begin(&ctx, observe.Call{Op: "Load", Target: c.Local.Name, Kind: observe.Load}, fl.Keys[0], len(fl.Keys)).End(&out.err)
	}
	result := make(chan loadResult, 1)
	go c.callLoader(ctx, spec, fl.Keys, result)
	return c.supervise(ctx, fl, spec, result)
}

// callLoader runs the user's code, which may panic, exit or never return.
func (c *Cache) callLoader(ctx context.Context, spec *LoadSpec, keys []string, result chan<- loadResult) {
	var out loadResult
	returned := false
	defer func() {
		if v := recover(); v != nil {
			out.err = fmt.Errorf("shoal: the loader of cache %q panicked: %v", c.Local.Name, v)
			c.node.Config.Logger.Error("shoal: a loader panicked", "cache", c.Local.Name, "panic", v, "stack", string(debug.Stack()))
		} else if !returned {
			out.err = fmt.Errorf("shoal: the loader of cache %q called runtime.Goexit; have it return an error", c.Local.Name)
		}
		result <- out
	}()
	out.results, out.err = spec.Load(ctx, keys)
	returned = true
}

// supervise keeps the leases alive until the loader returns or its time is up.
func (c *Cache) supervise(ctx context.Context, fl *loading.Flight, spec *LoadSpec, result <-chan loadResult) loadResult {
	const renewEvery = stampede.LeaseTerm / 4
	renew := time.NewTicker(renewEvery)
	defer renew.Stop()
	for {
		select {
		case out := <-result:
			return out
		case <-renew.C:
			if fl.Token != 0 {
				c.tellOwners(fl.Renew(), renewEvery/2, true)
			}
		case <-ctx.Done():
			if c.run.ctx.Err() == nil {
				return loadResult{err: c.loadTimedOut(spec)}
			}
			// Close waits for a loader that heeds its context, but not for ever.
			select {
			case <-result:
			case <-time.After(100 * time.Millisecond):
			}
			return loadResult{err: c.run.running()}
		}
	}
}

func (c *Cache) loadTimedOut(spec *LoadSpec) error {
	return fmt.Errorf("shoal: a load in cache %q took over %v; check the source, or raise LoadTimeout: %w", c.Local.Name, spec.Timeout, context.DeadlineExceeded)
}

// land stores what a flight loaded, wherever its lease still holds, and gives
// back the other leases.
func (c *Cache) land(fl *loading.Flight, spec *LoadSpec, took time.Duration) {
	patience, ms := c.node.Config.FailAfter, fl.Land(spec.NegativeTTL, spec.stale)
	for i := range ms {
		if m := &ms[i]; m.Kind == proto.Fill && !m.Absent {
			m.LoadTime = took
			c.stored.Note(len(m.Value))
		}
		if ms[i].Replicas != 0 || len(ms[i].Value) > admission.Bulk { // it may have to wait its turn
			patience = c.node.Config.Timeout
		}
	}
	var unstored []proto.Mutation
	for i, res := range c.tellOwners(ms, patience, spec.background) {
		fl.Landed(&ms[i], res)
		abandon, refused := loading.Unstored(&ms[i], res.Status)
		if !refused {
			continue
		}
		unstored = append(unstored, abandon)
		if res.Status == proto.Full {
			c.Local.Meter.Count(meter.Full)
		}
		c.NotStored(ms[i].Key, res.Status.Err())
	}
	c.tellOwners(unstored, patience, true)
}

// NotStored notes that a loaded value was refused. Its callers get no error, so
// this is the only sign that the cache is not shielding its source.
func (c *Cache) NotStored(key string, why error) {
	if c.Local.Meter.Count(meter.Rejected); c.Advice.First("not stored") {
		c.Advice.Warn("shoal: a loaded value was returned but could not be stored, so each read will load it again",
			"key", fmt.Sprintf("%.64s", key), "error", why)
	}
}
