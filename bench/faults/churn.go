//go:build linux

package main

import "time"

func deploy(c *cluster, f *findings) error {
	if err := c.warm(3); err != nil {
		return err
	}
	began := now()
	if err := steps(c.join, c.leaveOldest, c.join, c.leaveOldest, c.join, c.leaveOldest); err != nil {
		return err
	}
	took := now() - began
	if err := c.settle(); err != nil {
		return err
	}
	timed := c.totals(c.all...)
	if err := c.sweep(); err != nil {
		return err
	}
	f.intact(c.totals(c.all...))
	f.noErrors(timed)
	f.quick(timed, 250*time.Millisecond)
	f.note("three nodes replaced in %s", ms(took))
	return nil
}

func killTwice(c *cluster, f *findings) error {
	if err := steps(func() error { return c.warm(3) }, c.crashOldest); err != nil {
		return err
	}
	began := now()
	if err := c.settle(); err != nil {
		return err
	}
	rebuilt := now() - began
	// The last node will have no replica to wait for.
	c.ledger.spare.Store(false)
	if err := steps(c.wait(time.Second), c.crashOldest, c.settle, c.wait(time.Second)); err != nil {
		return err
	}
	timed := c.totals(c.all...)
	if err := c.sweep(); err != nil {
		return err
	}
	f.intact(c.totals(c.all...))
	f.noErrors(timed)
	f.quick(timed, time.Second)
	f.note("the first node's copies were rebuilt in %s", ms(rebuilt))
	return nil
}

func returnEmpty(c *cluster, f *findings) error {
	if err := c.warm(3); err != nil {
		return err
	}
	spec := c.live[0].spec // the first node never had seeds
	// Until it is found, the node is one side of a partition: it is rightly empty,
	// and its writes would rightly turn keys into misses. So it makes no calls.
	spec.Rate = 0
	if err := c.crashOldest(); err != nil {
		return err
	}
	began := now()
	if err := steps(func() error { return c.start(spec) }, c.settle); err != nil {
		return err
	}
	f.require(true, "Peers find it", "three members, settled, %s after the kill", ms(now()-began))
	if err := steps(c.wait(time.Second), c.sweep); err != nil {
		return err
	}
	f.intact(c.totals(c.all...))
	f.noErrors(c.totals(c.all...))
	return nil
}

func pause(c *cluster, f *findings) error {
	if err := c.warm(3); err != nil {
		return err
	}
	sleeper, others := c.live[0], c.live[1:]
	parting := c.part()
	held := c.totals(sleeper).events[nearHits]
	if err := c.freeze(sleeper); err != nil {
		return err
	}
	wake := now() + 5*time.Second
	// What the sleeper owns, and every near copy that it holds, goes out of date.
	if _, err := ask[[]int](others[0], "Rewrite", keyRange(0, 2_000)); err != nil {
		return err
	}
	if err := steps(c.wait(wake-now()), sleeper.thaw, c.sweep, c.settle, c.sweep); err != nil {
		return err
	}
	remained, err := parting.mend()
	if err != nil {
		return err
	}
	f.noErrors(c.totals(others...))
	f.quick(c.totals(others...), 4*time.Second)
	f.fresh(c.totals(c.all...))
	f.require(held > 0, "The sleeper held near copies", "it had read them %d times", held)
	f.untouched(remained)
	return nil
}

func (f *findings) untouched(remained float64) {
	f.require(remained >= 0.98, "98% of untouched keys remain", "%.3f%%", 100*remained)
}
