//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/shoalcache/shoal"
)

const (
	hotKeys   = 64    // get half of the reads, and so near copies
	sidedKeys = 5_000 // all that traffic touches during a partition with no quorum
	callers   = 4
	burst     = 8 // calls that a caller makes in a row
)

// startTraffic reads and writes the ledger's keys, nine reads to a write.
func (w *Worker) startTraffic() {
	if w.spec.Rate == 0 {
		return
	}
	for range callers {
		w.every(time.Second*callers*burst/time.Duration(w.spec.Rate), func() {
			for range burst {
				w.oneCall()
			}
		})
	}
	w.every(500*time.Millisecond, w.countNearHits)
}

func (w *Worker) oneCall() {
	side := int(w.tally.side.Load())
	writing := rand.N(10) == 0
	key := rand.N(keyCount)
	if writing && rand.N(20) == 0 || !writing && rand.N(2) == 0 {
		key %= hotKeys
	}
	if side != 0 {
		key = key%sidedKeys&^1 + side - 1
	}
	r := &w.ledger.keys[key]
	// A node alone on its side of a partition has no replica to wait for.
	replicated := rand.N(10) == 0 && side == 0 && w.ledger.spare.Load()
	if writing && r.firm.Load() != 0 && r.writer.CompareAndSwap(0, int64(w.spec.ID)) {
		w.call("write", func(ctx context.Context) error { return w.write(ctx, key, replicated) })
		return
	}
	w.call("read", func(ctx context.Context) error {
		e, parted := r.expect(), w.ledger.parted.mark()
		value, err := w.keys.Get(ctx, keyName(key))
		if err != nil && !errors.Is(err, shoal.ErrNotFound) {
			return err
		}
		w.check(key, e, parted, value, err == nil)
		return nil
	})
}

// call times f, and counts it and its error.
func (w *Worker) call(what string, f func(context.Context) error) {
	turmoil, began := w.ledger.turmoil.mark(), now()
	err := f(context.Background())
	took := now() - began
	raise(&w.tally.slowest, int64(took))
	w.tally.events[calls].Add(1)
	switch {
	case err == nil:
	case !documented(err):
		w.complain(unclear, "%s, after %s: %v", what, ms(took), err)
	case w.ledger.turmoil.since(turmoil):
		w.tally.events[excused].Add(1)
	default:
		w.complain(failed, "%s, after %s: %v", what, ms(took), err)
	}
}

// documented reports whether err says what became of a call that met a fault.
func documented(err error) bool {
	return notApplied(err) || errors.Is(err, shoal.ErrUnknownOutcome) || errors.Is(err, errGaveUp)
}

func notApplied(err error) bool {
	return errors.Is(err, shoal.ErrUnavailable) || errors.Is(err, shoal.ErrNoQuorum)
}

// write makes key's next write. The caller has become the key's writer.
func (w *Worker) write(ctx context.Context, key int, replicated bool) (err error) {
	r := &w.ledger.keys[key]
	defer r.writer.Store(0)
	var option shoal.WriteOption
	if replicated {
		option = shoal.WaitReplicas(1)
	}
	risk, doomed, began := w.ledger.risk.mark(), w.tally.doomed.Load(), now()
	write := r.begun.Add(1)
	if isDelete(key, write) {
		err = w.keys.Delete(ctx, keyName(key), option)
	} else {
		err = w.keys.Set(ctx, keyName(key), valueOf(key, write), option)
	}
	switch {
	case notApplied(err):
		r.refused.Store(write)
	case err != nil:
		r.doubt()
	case replicated || !doomed && !w.ledger.risk.since(risk):
		r.confirm(write, began)
	}
	return err
}

// check judges a read, and reports whether it missed a key that was not deleted.
func (w *Worker) check(key int, e expectation, parted uint64, value string, found bool) (missing bool) {
	r := &w.ledger.keys[key]
	broke, broken := r.judge(key, e, value, found)
	if broken && (broke != lost || !w.ledger.parted.since(parted)) {
		w.complain(broke, "%s: read %.16q (found: %t) after write %d was firm; write %d was made %s ago by worker %d; %d is the latest, %d was refused; %+v",
			keyName(key), value, found, e.firm, r.firm.Load(), ms(now()-time.Duration(r.firmAt.Load())), r.firmBy.Load(),
			r.begun.Load(), r.refused.Load(), w.node.Locate(keyName(key)))
	}
	return broken && broke == lost
}

func (w *Worker) countNearHits() {
	for _, c := range w.node.Stats().Caches {
		if c.Name == "keys" && !w.spec.History || c.Name == "registers" && w.spec.History {
			w.tally.events[nearHits].Store(int64(c.Hits.Near))
		}
	}
}

const batchSize = 500

func keyRange(from, to int) []int {
	keys := make([]int, 0, to-from)
	for key := from; key < to; key++ {
		keys = append(keys, key)
	}
	return keys
}

// Fill makes every key's first write.
func (w *Worker) Fill(None, *None) error {
	for batch := range slices.Chunk(keyRange(0, keyCount), batchSize) {
		items := map[string]string{}
		for _, key := range batch {
			w.ledger.keys[key].begun.Store(1)
			items[keyName(key)] = valueOf(key, 1)
		}
		if err := w.keys.SetMany(context.Background(), items); err != nil {
			return err
		}
		for _, key := range batch {
			w.ledger.keys[key].firm.Store(1)
		}
	}
	return nil
}

// Rewrite writes each key once more, and returns those that another caller was writing.
func (w *Worker) Rewrite(keys []int, busy *[]int) error {
	for _, key := range keys {
		if !w.ledger.keys[key].writer.CompareAndSwap(0, int64(w.spec.ID)) {
			*busy = append(*busy, key)
		} else if err := w.write(context.Background(), key, false); err != nil {
			return fmt.Errorf("%s: %w", keyName(key), err)
		}
	}
	return nil
}

// Sweep reads and judges every key, and returns those that are missing though not deleted.
func (w *Worker) Sweep(_ None, missing *[]int) error {
	for batch := range slices.Chunk(keyRange(0, keyCount), batchSize) {
		names, expected, parted := make([]string, len(batch)), make([]expectation, len(batch)), w.ledger.parted.mark()
		for i, key := range batch {
			names[i], expected[i] = keyName(key), w.ledger.keys[key].expect()
		}
		values, err := w.keys.GetMany(context.Background(), names)
		if err != nil {
			return err
		}
		for i, key := range batch {
			if value, found := values[names[i]]; w.check(key, expected[i], parted, value, found) {
				*missing = append(*missing, key)
			}
		}
	}
	return nil
}
