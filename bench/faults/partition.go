//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/shoalcache/shoal"
)

// split cuts the oldest node off, has both sides write and delete, and heals.
func (wall firewall) split(c *cluster, f *findings) error {
	if err := steps(c.isolate, func() error { return c.warm(3) }); err != nil {
		return err
	}
	one, others := c.live[0], c.live[1:]
	// Neither side can see the other's writes, so each keeps to keys of its own.
	c.tally(one).side.Store(1)
	for _, p := range others {
		c.tally(p).side.Store(2)
	}
	parting := c.part()
	c.ledger.turmoil.begin()
	// Both sides write these, in both orders.
	rewrite := func(p *process, from int) func() error {
		return func() error { _, err := ask[[]int](p, "Rewrite", keyRange(from, from+500)); return err }
	}
	const first, second = sidedKeys, sidedKeys + 500
	err := steps(c.wait(500*time.Millisecond), // for calls on the other side's keys to end
		func() error { return c.strike(func() error { return c.network.cut(wall, one, others) }) },
		func() error { return settle(others) }, func() error { return settle([]*process{one}) },
		rewrite(one, first), rewrite(others[0], second), rewrite(others[1], first), rewrite(one, second),
		c.wait(3*time.Second), func() error { return c.network.heal(c.live) })
	if err != nil {
		return err
	}
	healed := now()
	if err := c.settle(); err != nil {
		return err
	}
	merged := now() - healed
	if err := c.sweep(); err != nil {
		return err
	}
	remained, err := parting.mend()
	if err != nil {
		return err
	}
	t := c.totals(c.all...)
	f.fresh(t)
	deletes := 0
	for key := range keyCount {
		if write := c.ledger.keys[key].firm.Load(); write > parting.writes[key] && isDelete(key, write) {
			deletes++
		}
	}
	f.require(t.events[stale] == 0 && deletes > 0, "Deletes stay deleted", "%d deleted keys read through every node", deletes)
	f.untouched(remained)
	f.clear(t)
	f.note("merged and settled %s after the heal", ms(merged))
	return nil
}

func (f *findings) clear(t totals) {
	f.require(t.events[unclear] == 0, "Errors say what happened", "%d did and %d did not, in %d calls", t.errors()-t.events[unclear], t.events[unclear], t.events[calls])
}

// quorum cuts the oldest node off from the two that make a quorum, and heals.
func (wall firewall) quorum(c *cluster, f *findings) error {
	c.spec.Quorum = 2
	c.ledger.turmoil.begin() // the first node has no quorum either
	if err := steps(c.isolate, func() error { return c.warm(3) }); err != nil {
		return err
	}
	one, others := c.live[0], c.live[1:]
	key, err := ask[string](one, "OwnKey", None(true))
	if err != nil {
		return err
	}
	parting := c.part()
	var refusal Refusal
	var cut, takeover time.Duration
	var g errgroup.Group
	err = c.strike(func() error {
		c.tally(one).doomed.Store(true)
		g.Go(func() (err error) { refusal, err = ask[Refusal](one, "AwaitRefusal", key); return err })
		g.Go(func() (err error) { takeover, err = ask[time.Duration](others[0], "AwaitTakeover", key); return err })
		cut = now()
		return c.network.cut(wall, one, others)
	})
	if err != nil {
		return err
	}
	err = steps(g.Wait, func() error { return settle(others) }, c.wait(time.Second),
		func() error { return c.network.heal(c.live) }, c.settle, c.sweep)
	if err != nil {
		return err
	}
	remained, err := parting.mend()
	if err != nil {
		return err
	}
	f.require(refusal.LastServed < takeover, "The minority stops serving before the majority takes over",
		"last served %s after the cut; taken over after %s", ms(refusal.LastServed-cut), ms(takeover-cut))
	f.require(refusal.First < takeover, "The minority gives `ErrNoQuorum` before then", "to a call made after %s", ms(refusal.First-cut))
	f.fresh(c.totals(c.all...))
	f.untouched(remained)
	f.clear(c.totals(c.all...))
	return nil
}

// OwnKey stores and returns a key that this node owns.
func (w *Worker) OwnKey(_ None, key *string) error {
	for i := range keyCount {
		if *key = fmt.Sprint("probe:", i); w.node.Locate(*key).Owner == w.spec.Name {
			return w.timed.Set(context.Background(), *key, "")
		}
	}
	return errors.New("the node owns no key")
}

// Refusal says when the last call that was served began, and the first that gave ErrNoQuorum.
type Refusal struct{ LastServed, First time.Duration }

// AwaitRefusal reads key until it has been refused for three seconds.
func (w *Worker) AwaitRefusal(key string, r *Refusal) error {
	for deadline := now() + patience; now() < deadline; time.Sleep(time.Millisecond) {
		ctx, cancel := context.WithTimeout(context.Background(), 20*time.Millisecond)
		began := now()
		_, err := w.timed.Get(ctx, key)
		cancel()
		switch {
		case err == nil || errors.Is(err, shoal.ErrNotFound):
			*r = Refusal{LastServed: began}
		case !errors.Is(err, shoal.ErrNoQuorum):
		case r.First == 0:
			r.First = began
		case began-r.First > 3*time.Second:
			return nil
		}
	}
	return errors.New("the node does not give ErrNoQuorum")
}

// AwaitTakeover returns the time at which this node sees key under a new owner.
func (w *Worker) AwaitTakeover(key string, at *time.Duration) error {
	former := w.node.Locate(key).Owner
	for deadline := now() + patience; now() < deadline; time.Sleep(time.Millisecond) {
		if owner := w.node.Locate(key).Owner; owner != former && owner != "" {
			*at = now()
			return w.timed.Set(context.Background(), key, owner)
		}
	}
	return errors.New("nobody takes the slot over")
}
