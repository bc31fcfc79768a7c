package engine

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/loading"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/observe"
	"github.com/shoalcache/shoal/internal/proto"
)

// load is one caller's wait for its keys.
type load struct {
	*Cache
	ctx      context.Context
	spec     *LoadSpec
	deadline clock.Time
	wanted   loading.Wanted // what is left
	results  map[string]loading.Result
	since    uint64          // the count of endings when it began
	private  map[string]bool // the keys for which it waits for nobody any more
	polling  bool            // it has found another caller loading, and so adds no load by asking again

	outwaited map[string]bool // the keys whose first load had a tag that may have been deleted
}

// Load returns the values of those wanted keys that exist, each loaded once for
// the whole cluster. The owners of those that are also in unreached are known to
// be out of reach. The keys must be copies, as the load may outlast the call.
func (c *Cache) Load(ctx context.Context, wanted loading.Wanted, spec *LoadSpec, unreached []string) (map[string]loading.Result, error) {
	keys := slices.Sorted(maps.Keys(wanted))
	if err := chainOf(ctx).check(c.Local, keys); err != nil {
		return nil, err
	}
	ld := &load{Cache: c, ctx: ctx, spec: spec, deadline: c.node.Within(spec.Timeout), wanted: wanted, results: make(map[string]loading.Result, len(keys))}
	if ctx.Err() != nil {
		return nil, ld.interrupted()
	}
	if t := c.TraceOf(ctx); t != nil {
		t.Loaded(false)
		defer t.WaitedSince(observe.ForLoad, time.Now())
	}
	c.Local.Flights(func(f *loading.Flights) { f.Enter(keys); ld.since = f.Endings() })
	defer c.leave(keys)
	slices.Sort(unreached)
	err := ld.withoutOwner(slices.Compact(unreached))
	for err == nil && len(ld.wanted) > 0 {
		err = ld.round()
	}
	if err != nil {
		return nil, err
	}
	return ld.results, nil
}

// round loads the keys that this caller wins before it waits for anyone else's,
// so callers with overlapping keys cannot wait for each other.
func (ld *load) round() error {
	var endings uint64
	ld.Local.Flights(func(f *loading.Flights) { endings = f.Endings() })
	g, own, err := ld.acquireDetached()
	if err == nil && own != nil {
		err = ld.take(own)
	}
	if err != nil {
		return err
	}
	ld.polling = ld.polling || len(g.Others) > 0
	poll := min(ld.node.Within(loadPoll), ld.deadline)
	var stored, alone []string
	for _, other := range g.Others {
		if other.Holder != 0 && ld.private[other.Key] {
			alone = append(alone, other.Key)
			continue
		}
		if other.Holder != 0 {
			if err := ld.watch(other, endings, poll); err != nil {
				return err
			}
		}
		if _, left := ld.wanted[other.Key]; left && (other.Holder == 0 || !ld.private[other.Key]) {
			stored = append(stored, other.Key)
		}
	}
	ld.fetch(stored)
	if err := ld.alone(alone); err != nil {
		return err
	}
	if err := ld.withoutOwner(g.Unreached); err != nil {
		return err
	}
	if len(ld.wanted) > 0 && (ld.ctx.Err() != nil || ld.node.Clock.Now() >= ld.deadline) {
		return ld.interrupted()
	}
	return nil
}

// acquireDetached goes on if the caller gives up, or a lease could be won and not used.
func (ld *load) acquireDetached() (loading.Grant, *loading.Flight, error) {
	deadline := max(min(ld.beginRead(ld.ctx, proto.ReadToLoad).deadline, ld.deadline), ld.node.Within(loadPoll))
	keys, wanted := slices.Collect(maps.Keys(ld.wanted)), maps.Clone(ld.wanted)
	var g loading.Grant
	var own *loading.Flight
	var err error
	done := make(chan struct{})
	ld.enter(keys)
	if !ld.run.Go(func() {
		defer ld.leave(keys)
		defer close(done)
		g, own, err = ld.acquire(ld.ctx, deadline, wanted, ld.spec, ld.polling)
	}) {
		ld.leave(keys)
	}
	if !ld.run.Await(ld.ctx, clock.Never, done) || ld.run.running() != nil {
		return loading.Grant{}, nil, ld.interrupted()
	}
	return g, own, err
}

// await waits until a flight in this process has its results.
func (ld *load) await(fl *loading.Flight) error {
	if !ld.run.Await(ld.ctx, ld.deadline, fl.Done) && !fl.HasLoaded() {
		return ld.interrupted()
	}
	return nil
}

// take takes every key from a flight that runs this caller's loader.
func (ld *load) take(fl *loading.Flight) error {
	if err := ld.await(fl); err != nil {
		return err
	}
	for _, key := range fl.Keys {
		ld.settle(key, fl.Results[key])
	}
	return fl.Err
}

// share takes keys from another caller's flight, unless their results are private.
func (ld *load) share(fl *loading.Flight, keys ...string) error {
	if err := ld.await(fl); err != nil {
		return err
	}
	for _, key := range keys {
		switch r := fl.Results[key]; {
		case r.Private:
			ld.stopWaiting(key)
		case fl.Err != nil:
			return fl.Err
		case fl.MayBeOutdated(key) && !ld.outwaited[key]:
			// The next load begins after this call did, so it will do whatever becomes of it.
			if ld.outwaited == nil {
				ld.outwaited = map[string]bool{}
			}
			ld.outwaited[key] = true
		default:
			ld.saved(key, r)
		}
	}
	return nil
}

func (ld *load) settle(key string, r loading.Result) {
	if delete(ld.wanted, key); r.Found {
		ld.results[key] = r
	}
}

// saved settles a key that another caller has loaded.
func (ld *load) saved(key string, r loading.Result) {
	ld.settle(key, r)
	ld.Local.Meter.Count(meter.LoadSaved)
	ld.TraceOf(ld.ctx).Loaded(true)
}

// stopWaiting notes that the load which this caller waited for was private. It asks
// for the lease once more, in case its own result may be stored, but loads the key
// whether it wins or not. The wait does not come out of its loader's time.
func (ld *load) stopWaiting(key string) {
	if ld.private == nil {
		ld.private = map[string]bool{}
	}
	ld.private[key], ld.deadline = true, ld.node.Within(ld.spec.Timeout)
}

// alone loads sorted keys in a flight that has no lease, and that nobody can join.
func (ld *load) alone(keys []string) error {
	if len(keys) == 0 {
		return nil
	}
	fl := loading.NewFlight(0, keys)
	ld.enter(keys)
	ld.launch(ld.ctx, fl, ld.spec, 0)
	return ld.take(fl)
}

// watch waits for the holder of a key's lease, until it is time to ask again.
func (ld *load) watch(other loading.Other, endings uint64, poll clock.Time) error {
	for {
		var o loading.Outlook
		var private bool
		ld.Local.Flights(func(f *loading.Flights) { o, private = f.Watch(other, endings), f.Private(other.Key, ld.since) })
		switch {
		case private:
			ld.stopWaiting(other.Key)
			return nil
		case o.Local != nil:
			return ld.share(o.Local, other.Key)
		case o.Absent:
			ld.saved(other.Key, loading.Result{})
			return nil
		case o.Changed == nil || !ld.run.Await(ld.ctx, poll, o.Changed):
			return nil
		}
	}
}

// fetch reads what others may have stored. Whatever it cannot get stays wanted.
func (ld *load) fetch(keys []string) {
	if len(keys) == 0 {
		return
	}
	call := ld.beginRead(ld.ctx, proto.ReadToLoad)
	call.deadline, call.latest, call.admitted = min(call.deadline, ld.deadline), min(call.latest, ld.deadline), true
	items, _ := ld.readMany(&call, keys, proto.ReadOwner)
	for i, it := range items {
		switch key := keys[i]; {
		case it.Version == 0 || it.Left < 0 || it.Version == ld.wanted[key]:
		case !it.Absent && !ld.spec.Usable(it.Value):
			ld.wanted[key] = it.Version
		default:
			ld.saved(key, loading.Result{Found: !it.Absent, Write: proto.Mutation{Value: it.Value}})
		}
	}
}

// withoutOwner loads keys once for this process's concurrent callers, and stores nothing.
func (ld *load) withoutOwner(keys []string) error {
	if len(keys) == 0 {
		return nil
	}
	var own *loading.Flight
	var shares map[*loading.Flight][]string
	public := slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return ld.private[key] })
	ld.Local.Flights(func(f *loading.Flights) { own, shares = f.WithoutOwner(public) })
	if delete(shares, own); len(own.Keys) > 0 {
		ld.launch(ld.ctx, own, ld.spec, 0)
		if err := ld.take(own); err != nil {
			return err
		}
	}
	for fl, keys := range shares {
		if err := ld.share(fl, keys...); err != nil {
			return err
		}
	}
	return ld.alone(slices.DeleteFunc(keys, func(key string) bool { _, left := ld.wanted[key]; return !left }))
}

func (ld *load) interrupted() error {
	if err := ld.run.running(); err != nil {
		return err
	}
	if err := ld.ctx.Err(); err != nil {
		return fmt.Errorf("shoal: the context ended before the load did: %w", err)
	}
	return ld.loadTimedOut(ld.spec)
}

// Refreshing reports whether key is being reloaded in the background.
func (c *Cache) Refreshing(key string) (refreshing bool) {
	c.Local.Flights(func(f *loading.Flights) { refreshing = f.Refreshing(key) })
	return refreshing
}

// Refresh reloads keys in the background, but for those that are being reloaded
// already. early says that their values have not expired yet. The keys must be copies.
func (c *Cache) Refresh(ctx context.Context, wanted loading.Wanted, spec *LoadSpec, early bool) {
	if c.shedder.shedding(c.node.Clock.Now()) {
		return // the old values will do
	}
	if c.Local.Flights(func(f *loading.Flights) { f.BeginRefresh(wanted) }); len(wanted) == 0 {
		return
	}
	spec.stale, spec.background = !early, true
	// Nobody waits for a refresh, so it is part of no cycle.
	ctx = context.WithValue(ctx, loadChainKey{}, (*loadChain)(nil))
	c.run.Go(func() {
		keys := slices.Collect(maps.Keys(wanted))
		c.enter(keys)
		_, own, _ := c.acquire(ctx, c.node.Within(c.node.Config.Timeout), wanted, spec, true) // exempt, so not refused
		c.leave(keys)
		if own != nil && early {
			c.Local.Meter.Add(meter.EarlyRefresh, len(own.Keys))
		}
		// If another node is loading, or nothing came to be stored, reads of the old
		// value must not each ask again.
		if own == nil || c.run.Await(context.Background(), clock.Never, own.Done) && !own.Storable() {
			c.node.Sleep(loadPoll / 4)
		}
		c.Local.Flights(func(f *loading.Flights) { f.EndRefresh(wanted) })
	})
}
