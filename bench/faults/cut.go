//go:build linux

package main

import (
	"slices"
	"time"
)

// cutLink cuts the link between two of five members, one of which is the given one.
// While the cut lasts, a third is killed, a new one joins, and a fourth shuts down.
func cutLink(member, quorum int) func(*cluster, *findings) error {
	return func(c *cluster, f *findings) error {
		c.spec.Rate = 1_000
		if err := steps(c.isolate, func() error { return c.warmWith(5, quorum) }); err != nil {
			return err
		}
		a, b, victim, leaver := c.live[member], c.live[2], c.live[3], c.live[4]
		if err := steps(func() error { return c.network.cut(drop, a, []*process{b}) }, c.wait(3*failAfter)); err != nil {
			return err
		}
		during := c.totals(c.all...)
		relays, err := ask[map[string]string](a, "Relayed", None(true))
		if err != nil {
			return err
		}
		var failedOver, left time.Duration
		timed := func(took *time.Duration, step func() error) func() error {
			return func() error {
				began := now()
				defer func() { *took = now() - began }()
				return step()
			}
		}
		err = steps(func() error { return c.crash(victim) }, timed(&failedOver, c.settle), c.join, c.settle,
			timed(&left, func() error { return c.leave(leaver) }), c.settle, c.sweep,
			func() error { return c.network.heal([]*process{a, b}) }, c.wait(failAfter), c.settle, c.sweep)
		if err != nil {
			return err
		}
		f.require(during.slowest < 2*failAfter, "Calls succeed again within twice `FailAfter`", "the slowest took %s", ms(during.slowest))
		f.require(relays[b.spec.Name] != "" && len(relays) == 1, "`Stats` names the cut", "%v", relays)
		f.noErrors(c.totals(slices.DeleteFunc(slices.Clone(c.all), func(p *process) bool { return p == victim })...))
		f.intact(c.totals(c.all...))
		f.note("settled %s after the kill; `Shutdown` took %s", ms(failedOver), ms(left))
		return nil
	}
}

// Relayed returns the members that Stats says are reached through another.
func (w *Worker) Relayed(_ None, relays *map[string]string) error {
	*relays = w.node.Stats().Relayed
	return nil
}
