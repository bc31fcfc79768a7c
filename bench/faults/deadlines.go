//go:build linux

package main

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/shoalcache/shoal"
)

const (
	shortTTL = 12 * time.Second
	// A deadline travels as the time remaining, so each move adds its time in transit.
	driftLimit = 250 * time.Millisecond
)

// Window is the earliest and the latest that a deadline can be.
type Window struct{ From, To time.Duration }

// FillTimed writes entries with a TTL, short for one batch in five, and returns
// each batch's deadline.
func (w *Worker) FillTimed(_ None, deadlines *[]Window) error {
	for batch := range slices.Chunk(keyRange(0, keyCount), batchSize) {
		ttl := time.Hour + time.Duration(batch[0])*time.Second
		if len(*deadlines)%5 == 0 {
			ttl = shortTTL
		}
		items := map[string]string{}
		for _, key := range batch {
			items[keyName(key)] = valueOf(key, 1)
		}
		began := now()
		if err := w.timed.SetMany(context.Background(), items, shoal.WithTTL(ttl)); err != nil {
			return err
		}
		*deadlines = append(*deadlines, Window{began + ttl, now() + ttl})
	}
	return nil
}

// Drift compares entries with their deadlines.
type Drift struct {
	Present, Expired int
	Early            int           // gone before their time
	Worst            time.Duration // the most that a deadline has certainly moved
}

// MeasureDrift asks for the TTL of each entry that FillTimed wrote.
func (w *Worker) MeasureDrift(deadlines []Window, d *Drift) error {
	var mu sync.Mutex
	var g errgroup.Group
	g.SetLimit(16)
	for key := range keyCount {
		g.Go(func() error {
			due, began := deadlines[key/batchSize], now()
			left, err := w.timed.TTL(context.Background(), keyName(key))
			ended := now()
			mu.Lock()
			defer mu.Unlock()
			switch {
			case err == nil:
				d.Present++
				d.Worst = max(d.Worst, due.From-(ended+left), began+left-due.To)
			case !errors.Is(err, shoal.ErrNotFound):
				return err
			case ended < due.From-driftLimit:
				d.Early++
			default:
				d.Expired++
			}
			return nil
		})
	}
	return g.Wait()
}

func keepDeadlines(c *cluster, f *findings) error {
	if err := c.warm(3); err != nil {
		return err
	}
	deadlines, err := ask[[]Window](c.live[0], "FillTimed", None(true))
	if err != nil {
		return err
	}
	expired := now() + shortTTL + driftLimit
	var moved, later Drift
	measure := func(d *Drift) func() error {
		return func() (err error) { *d, err = ask[Drift](c.live[0], "MeasureDrift", deadlines); return err }
	}
	// The wait makes a TTL that starts afresh stand out. No node that took the writes is left at the end.
	err = steps(c.wait(time.Second), c.join, c.leaveOldest, c.join, c.crashOldest, c.settle, c.join, c.crashOldest, c.settle,
		measure(&moved), func() error { return c.wait(expired - now())() }, measure(&later), c.sweep)
	if err != nil {
		return err
	}
	worst := max(moved.Worst, later.Worst)
	f.require(worst < driftLimit && moved.Early+later.Early == 0, "Each keeps its deadline, within "+driftLimit.String(),
		"%d entries moved by %s at most; %d went early", moved.Present, ms(worst), max(moved.Early, later.Early))
	f.require(later.Expired == keyCount/5, "Those that are due expire", "%d of %d", later.Expired, keyCount/5)
	f.intact(c.totals(c.all...))
	return nil
}
