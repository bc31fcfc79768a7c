package shard

import (
	"fmt"
	"math"
	"time"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/tree"
)

// This file lets a function work on keys of any kind, in any cache: it looks at them
// all first, and then stages one write for each.

const milli = int64(time.Millisecond)

func (tx *Tx) stored(key proto.Key) (*Cache, *store.Entry, error) {
	c := tx.node.Cache(key.Cache)
	if c == nil {
		return nil, nil, fmt.Errorf("%w (the key's owner has not heard of its cache yet)", proto.ErrUnavailable)
	}
	if err := tx.check(c, key.Name); err != nil {
		return nil, nil, err
	}
	return c, fresh(c.Store.Get(tx.r.data(), key.Name), tx.began), nil
}

// Look returns what a key held when the function began.
func (tx *Tx) Look(key proto.Key, look proto.Look) (s proto.KeyState, err error) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	c, en, err := tx.stored(key)
	if err != nil {
		return s, err
	}
	if s.Missing = en == nil; s.Missing {
		if look&proto.LookCounted != 0 {
			c.Meter.Count(meter.Miss)
		}
		if look&proto.LookWatch != 0 {
			s.Version = tx.r.watchMissing(key)
		}
		return s, nil
	}
	k := keyOf(key.Name, en)
	if s.Version, s.Kind = k.Version, k.Kind; look&proto.LookContent != 0 {
		s.Value, s.Root = k.Value, k.Root
		c.Store.Touch(en, tx.began)
	} else {
		s.Size, s.Frequency = en.Size(), c.Meter.Frequency(key.Name)
		if p := c.settings.Load().Policy; p == evict.AllKeysLFU || p == evict.VolatileLFU {
			s.Frequency = uint8(c.Store.Heat(en))
		}
	}
	if look&proto.LookCounted != 0 {
		c.Meter.Hit(meter.HitOwned, key.Name)
	}
	if d := en.Deadline(); d != 0 {
		left := int64(d.Sub(tx.began))
		s.Deadline = tx.wall/milli + left/milli + (tx.wall%milli+left%milli)/milli
	}
	return s, nil
}

// Holds reports whether a key still has a stamp that Look gave.
func (tx *Tx) Holds(c proto.Unchanged) (bool, error) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	_, en, err := tx.stored(c.Key)
	if en != nil {
		return !c.Missing && en.Version() == c.Version, nil
	}
	return c.Missing && (c.Version == 0 || tx.r.stillMissing(c.Key, c.Version)), err
}

// deadlineAt returns the middle of a millisecond of the wall clock, which is read back the
// same though the two clocks drift a little.
func (tx *Tx) deadlineAt(unixMilli int64) clock.Time {
	if unixMilli == 0 {
		return 0
	}
	left := min(max(unixMilli-tx.wall/milli, 0), math.MaxInt64/milli-1)
	return tx.began.Add(time.Duration(max(left*milli+milli/2-tx.wall%milli, 1)))
}

// Stage buffers the function's one write of a key. The key keeps its tags.
func (tx *Tx) Stage(w *proto.KeyWrite) error {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	c, old, err := tx.stored(w.Key)
	if err != nil {
		return err
	}
	ed := removal(c, w.Name)
	if w.Kind != kind.Missing {
		if ed, err = tx.drafted(c, old, w); err != nil {
			return err
		}
	} else if w.Patch != "" { // its last element has gone
		ed.intent = proto.Collected
	}
	ed.event = w.Event
	bytes := tx.bytes + perEdit + len(w.Name) + len(w.Value) + len(w.Patch)
	if bytes > maxTxBytes {
		return errTxTooLarge()
	}
	tx.stage(tx.find(ed.Key), ed, bytes, 0)
	return nil
}

func (tx *Tx) drafted(c *Cache, old *store.Entry, w *proto.KeyWrite) (ed edit, err error) {
	ed = removal(c, w.Name)
	var a store.Attrs
	was := keyOf(w.Name, old)
	switch {
	case old == nil && w.Replaces && w.Retimes:
	case old == nil || !w.Replaces && was.Kind != w.Kind: // it has been evicted since the function looked
		tx.generation = math.MaxUint64 // which the commit will not match
		return ed, nil
	default:
		kept := old.Attrs()
		a = store.Attrs{Deadline: kept.Deadline, Grace: kept.Grace, LoadTime: kept.LoadTime, Tags: kept.Tags}
		ed.inherits, ed.retimed = old, !w.Replaces && w.Patch == ""
	}
	if w.Retimes {
		if a.Deadline = tx.deadlineAt(w.Deadline); a.Deadline == 0 {
			a.Grace, a.LoadTime = 0, 0
		}
	}
	if w.Replaces {
		old, was = nil, kind.Key{Value: w.Value}
	}
	if w.Kind == kind.Plain {
		ed.Entry = c.newEntry(w.Name, was.Value, a)
		if ed.added = w.Added; w.Counts && w.Decimal {
			ed.intent = proto.Spelled
		} else if w.Counts {
			ed.intent = proto.Counted
		}
	} else {
		root := w.Root
		if root == (tree.Root{}) {
			if root, err = was.Root.Apply(w.Patch); err != nil {
				return ed, err
			}
		}
		ed.Entry, ed.delta = store.NewTree(w.Name, w.Kind, root, store.Attrs{Deadline: a.Deadline, Tags: a.Tags}), newDelta(old)
		ed.delta.add(w.Patch)
	}
	ed.Key.Name = ed.Entry.Key()
	return ed, nil
}

// Serve carries out a request of [proto.DraftFunction].
func (tx *Tx) Serve(q *proto.DraftRequest) (a proto.DraftReply, err error) {
	a.Now = tx.wall / milli
	for i, c := range q.Conditions {
		if holds, err := tx.Holds(c); !holds {
			a.Failed = i + 1
			return a, err
		}
	}
	for i := 0; i < len(q.Writes) && err == nil; i++ {
		err = tx.Stage(&q.Writes[i])
	}
	a.States = make([]proto.KeyState, len(q.Fetches))
	for i := 0; i < len(q.Fetches) && err == nil; i++ {
		a.States[i], err = tx.Look(q.Fetches[i], q.Look)
	}
	return a, err
}
