package engine

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/meter"
)

const (
	// loadPoll is how often a waiter asks again, in case no word comes.
	loadPoll = 250 * time.Millisecond
	// maxRefreshes bounds the keys of one cache being reloaded in the background.
	maxRefreshes = 4096
)

// LoadSpec says how to load keys.
type LoadSpec struct {
	// Load returns the encoded values of those keys that exist. It must not change keys.
	Load func(ctx context.Context, keys []string) (map[string]string, error)
	// Usable reports whether a value that another node stored can be decoded.
	Usable func(value string) bool
	// Write holds the options with which a value is stored.
	Write                Write
	Jitter               float64
	NegativeTTL, Timeout time.Duration
}

// Wanted maps each key to load to the version that is there and will not do, or
// to zero.
type Wanted map[string]uint64

// Unreachable reports whether err leaves the loader as the only way to answer.
func Unreachable(err error) bool {
	return errors.Is(err, ErrUnavailable) || errors.Is(err, ErrNoQuorum)
}

// reach starts a call for GetOrLoad, which leaves half of ctx's time to the loader.
func (e *Engine) reach(ctx context.Context) call {
	call := e.begin(ctx)
	if _, ok := ctx.Deadline(); ok {
		left := call.deadline.Sub(call.start)
		call.deadline = call.start.Add(min(max(left/2, min(left, 20*time.Millisecond)), e.cfg.Timeout))
	}
	return call
}

// loading is one caller's wait for its keys.
type loading struct {
	c        *Cache
	ctx      context.Context
	spec     *LoadSpec
	deadline clock.Time
	wanted   Wanted // what is left
	values   map[string]string
}

// Load returns the values of those wanted keys that exist, each loaded once for
// the whole cluster. The owners of those that are also in unreached are known to
// be out of reach.
func (c *Cache) Load(ctx context.Context, wanted Wanted, spec *LoadSpec, unreached []string) (map[string]string, error) {
	keys := slices.Sorted(maps.Keys(wanted))
	if err := chainOf(ctx).check(c, keys); err != nil {
		return nil, err
	}
	ld := &loading{c: c, ctx: ctx, spec: spec, deadline: c.e.within(spec.Timeout), wanted: wanted, values: make(map[string]string, len(keys))}
	if ctx.Err() != nil {
		return nil, ld.interrupted()
	}
	c.flights.enter(keys)
	defer c.flights.leave(keys)
	slices.Sort(unreached)
	if err := ld.alone(slices.Compact(unreached)); err != nil {
		return nil, err
	}
	for len(ld.wanted) > 0 {
		if err := ld.round(); err != nil {
			return nil, err
		}
	}
	return ld.values, nil
}

// grant is the owners' answer to a request for load leases.
type grant struct {
	own       *flight // already launched
	others    []Write // the keys that are loaded or being loaded
	unreached []string
}

// acquire asks for the leases on keys that the caller has entered, and starts a
// flight for those that it wins.
func (c *Cache) acquire(ctx context.Context, deadline clock.Time, wanted Wanted, spec *LoadSpec) (g grant) {
	token := rand.Uint64() | 1
	writes := newFlight(token, slices.Sorted(maps.Keys(wanted))).writes(acquireLoad)
	for i := range writes {
		writes[i].ticket = wanted[writes[i].Key]
	}
	call := c.e.begin(c.e.ctx)
	call.deadline = deadline
	_ = c.writeMany(&call, writes) // each write says how it went

	var won []string
	var delay time.Duration
	var doubtful []Write
	for _, w := range writes {
		switch {
		case w.status == statusOK && w.repeat:
			// The first request may yet reach the owner, and revive this token's
			// lease after a write has voided it. The next round has a new token.
			doubtful = append(doubtful, Write{Kind: abandonLoad, Key: w.Key, expect: token})
		case w.status == statusOK:
			won, delay = append(won, w.Key), max(delay, time.Duration(w.Result))
		case w.status == statusRefused, w.status == statusPresent:
			g.others = append(g.others, w)
		default:
			g.unreached = append(g.unreached, w.Key)
		}
	}
	if len(won) > 0 {
		g.own = newFlight(token, won)
		c.flights.mu.Lock()
		c.flights.add(g.own)
		c.flights.mu.Unlock()
		c.launch(ctx, g.own, spec, delay)
	}
	if len(doubtful) > 0 {
		c.tellOwners(doubtful, loadPoll)
	}
	return g
}

// round loads the keys that this caller wins before it waits for anyone else's,
// so callers with overlapping keys cannot wait for each other.
func (ld *loading) round() error {
	endings := ld.c.flights.endings.Load()
	g, err := ld.acquire()
	if err != nil {
		return err
	}
	if g.own != nil {
		if err := ld.share(g.own, g.own.keys...); err != nil {
			return err
		}
	}
	poll := min(ld.c.e.within(loadPoll), ld.deadline)
	var stored []string
	for _, w := range g.others {
		if w.status == statusRefused {
			if err := ld.follow(w.Key, uint64(w.Result), endings, poll); err != nil {
				return err
			}
		}
		if _, left := ld.wanted[w.Key]; left {
			stored = append(stored, w.Key)
		} else {
			ld.c.meter.Count(meter.LoadSaved)
		}
	}
	ld.fetch(stored)
	if err := ld.alone(g.unreached); err != nil {
		return err
	}
	if len(ld.wanted) > 0 && (ld.ctx.Err() != nil || ld.c.e.clock.Now() >= ld.deadline) {
		return ld.interrupted()
	}
	return nil
}

// acquire goes on if the caller gives up, or a lease could be won and not used.
func (ld *loading) acquire() (grant, error) {
	c, e := ld.c, ld.c.e
	deadline := max(min(e.reach(ld.ctx).deadline, ld.deadline), e.within(loadPoll))
	keys, wanted := slices.Collect(maps.Keys(ld.wanted)), maps.Clone(ld.wanted)
	var g grant
	done := make(chan struct{})
	c.flights.enter(keys)
	if !e.spawn(func() {
		defer c.flights.leave(keys)
		defer close(done)
		g = c.acquire(ld.ctx, deadline, wanted, ld.spec)
	}) {
		c.flights.leave(keys)
	}
	if !e.await(ld.ctx, clock.Never, done) || e.running() != nil {
		return grant{}, ld.interrupted()
	}
	return g, nil
}

// share takes keys from a flight in this process.
func (ld *loading) share(fl *flight, keys ...string) error {
	if !ld.c.e.await(ld.ctx, ld.deadline, fl.done) && !closed(fl.loaded) {
		return ld.interrupted()
	}
	if fl.err != nil {
		return fl.err
	}
	for _, key := range keys {
		if value, found := fl.values[key]; found {
			ld.values[key] = value
		}
		delete(ld.wanted, key)
	}
	return nil
}

// follow waits for the holder of a key's lease, until it is time to ask again.
// Only an ending heard since the owner was asked is news: a lease that has ended
// on one owner lives on, with the same token, on its heir.
func (ld *loading) follow(key string, holder, endings uint64, poll clock.Time) error {
	f := &ld.c.flights
	for {
		f.mu.Lock()
		s := f.keys[key]
		var local *flight
		if i := slices.IndexFunc(s.flights, func(fl *flight) bool { return fl.token == holder }); i >= 0 {
			local = s.flights[i]
		}
		ended, absent, changed := s.ending > endings, s.ended == holder && s.absent, s.changed.wait()
		f.mu.Unlock()
		switch {
		case local != nil:
			return ld.share(local, key)
		case absent:
			delete(ld.wanted, key)
			return nil
		case ended || !ld.c.e.await(ld.ctx, poll, changed):
			return nil
		}
	}
}

// fetch reads what others may have stored. Whatever it cannot get stays wanted.
func (ld *loading) fetch(keys []string) {
	if len(keys) == 0 {
		return
	}
	call := ld.c.e.reach(ld.ctx)
	call.deadline = min(call.deadline, ld.deadline)
	items, _ := ld.c.readMany(&call, keys, readOwner)
	for i, it := range items {
		switch key := keys[i]; {
		case it.Version == 0 || it.Left < 0 || it.Version == ld.wanted[key]:
		case !it.Absent && !ld.spec.Usable(it.Value):
			ld.wanted[key] = it.Version
		default:
			if !it.Absent {
				ld.values[key] = it.Value
			}
			delete(ld.wanted, key)
			ld.c.meter.Count(meter.LoadSaved)
		}
	}
}

// alone loads keys without their owners, once for this process's concurrent
// callers, and stores nothing.
func (ld *loading) alone(keys []string) error {
	if len(keys) == 0 {
		return nil
	}
	f := &ld.c.flights
	own := newFlight(0, nil)
	shares := map[*flight][]string{}
	f.mu.Lock()
	for _, key := range keys {
		flights := f.keys[key].flights
		if i := slices.IndexFunc(flights, func(fl *flight) bool { return fl.token == 0 && !closed(fl.loaded) }); i >= 0 {
			shares[flights[i]] = append(shares[flights[i]], key)
		} else {
			own.keys = append(own.keys, key)
		}
	}
	f.add(own)
	f.mu.Unlock()
	ld.c.meter.Add(meter.LoadSaved, len(keys)-len(own.keys))
	if len(own.keys) > 0 {
		shares[own] = own.keys
		ld.c.launch(ld.ctx, own, ld.spec, 0)
	}
	for fl, keys := range shares {
		if err := ld.share(fl, keys...); err != nil {
			return err
		}
	}
	return nil
}

func (ld *loading) interrupted() error {
	if err := ld.c.e.running(); err != nil {
		return err
	}
	if err := ld.ctx.Err(); err != nil {
		return fmt.Errorf("shoal: the context ended before the load did: %w", err)
	}
	return ld.c.loadTimedOut(ld.spec)
}
