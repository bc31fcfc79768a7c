//go:build linux

package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/shoalcache/shoal"
)

const waitedKeys = 20_000

// killUnderLoad kills one of three members while the replicas cannot keep up.
func killUnderLoad(c *cluster, f *findings) error {
	c.spec.Rate = 0
	if err := steps(c.join, c.join, c.join, c.settle, func() error { return tell(c.live[0], "FillWaiting", None(true)) }); err != nil {
		return err
	}
	c.ledger.turmoil.begin()
	err := steps(func() error {
		return each(c.live, func(_ int, p *process) error { return tell(p, "WriteLarge", None(true)) })
	}, c.wait(3*time.Second+rand.N(2*time.Second)))
	if err != nil {
		return err
	}
	writes := c.totals(c.all...)
	c.remove(c.live[rand.N(len(c.live))])
	err = steps(c.wait(2*time.Second), func() error {
		return each(c.live, func(_ int, p *process) error { _, err := ask[[]Call](p, "Drain", None(true)); return err })
	}, c.settle, c.sweep)
	if err != nil {
		return err
	}
	t := c.totals(c.all...)
	f.require(t.events[lost]+t.events[wrong] == 0, "No key that waited for a replica is lost", "%d misses and %d wrong, in reading %d keys through both survivors", t.events[lost], t.events[wrong], waitedKeys)
	f.require(writes.events[calls] > writes.errors(), "Large values were being written", "%d before the kill, and %d calls failed", writes.events[calls]-writes.errors(), writes.errors())
	return nil
}

// FillWaiting makes the first write of some keys, and waits for a replica.
func (w *Worker) FillWaiting(None, *None) error {
	for batch := range slices.Chunk(keyRange(0, waitedKeys), batchSize) {
		items := map[string]string{}
		for _, key := range batch {
			items[keyName(key)] = valueOf(key, 1)
		}
		if err := w.keys.SetMany(context.Background(), items, shoal.WaitReplicas(1)); err != nil {
			return err
		}
		for _, key := range batch {
			w.ledger.keys[key].begun.Store(1)
			w.ledger.keys[key].firm.Store(1)
		}
	}
	return nil
}

// WriteLarge has 32 callers write values of 1 MiB to another cache, until the traffic stops.
func (w *Worker) WriteLarge(None, *None) error {
	value := strings.Repeat("x", 1<<20)
	for range 32 {
		w.every(0, func() {
			w.call("large write", func(ctx context.Context) error { return w.timed.Set(ctx, fmt.Sprint("large:", rand.N(1000)), value) })
		})
	}
	return nil
}
