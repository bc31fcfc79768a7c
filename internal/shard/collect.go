package shard

import (
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// This file runs requests on collections, on their owner.

// Request is an operation on the collections under some keys of one slot.
type Request struct {
	kind.Request
	Cache *Cache
	Keys  []string
	Apply kind.Func
	Slide time.Duration // the TTL that each use renews, or zero
}

func keyOf(name string, en *store.Entry) kind.Key {
	switch {
	case en == nil:
		return kind.Key{Name: name}
	case en.IsTree():
		return kind.Key{Name: name, Kind: en.Kind(), Root: en.Root(), Version: en.Version()}
	}
	return kind.Key{Name: name, Kind: kind.Plain, Value: en.Value(), Version: en.Version()}
}

func (e *env) kindEnv(c *Cache, now clock.Time, s *kind.Scratch) kind.Env {
	return kind.Env{Now: (int64(now) + e.wallShift.Load()) / int64(time.Millisecond), Seed: e.Config.Random(), Readds: c.Mode == proto.Mirror, Scratch: s}
}

// Quick reports whether a request may run on a link's reader.
func (q *Request) Quick() bool {
	const small = 64 << 10
	size := int64(len(q.Request))
	for i := 0; i < len(q.Keys) && size <= small && q.Request[0]&kind.FlagQuick == 0; i++ {
		if en := q.Cache.Store.Get(store.Data(slot.RangeOf(q.Keys[0])), q.Keys[i]); en != nil {
			size += en.Size()
		}
	}
	return size <= small
}

// Inspect runs a request that writes nothing, with no latch. It returns false if this
// node may not answer.
func (n *Node) Inspect(q *Request) (reply string, ok bool) {
	s := n.scratch.Get().(*kind.Scratch)
	defer n.scratch.Put(s)
	r, keys := n.rangeOf(q.Keys[0]), s.Keys(len(q.Keys))
	var one [1]*store.Entry
	var now clock.Time
	entries := one[:]
	if len(keys) == 1 {
		entries[0], now, ok = n.lookup(q.Cache, r.id, q.Keys[0], 0)
	} else {
		entries = entries[:0]
		r.mu.Lock()
		for _, key := range q.Keys {
			entries = append(entries, q.Cache.Store.Get(r.data(), key))
		}
		now = n.Clock.Now()
		ok = r.serves() && n.Valid(now)
		r.mu.Unlock()
	}
	for i := 0; ok && i < len(keys); i++ {
		en := fresh(entries[i], now)
		keys[i], ok = keyOf(q.Keys[i], en), r.used(q, q.Keys[i], en, now)
	}
	if !ok {
		return "", false
	}
	return q.Apply(q.Request, keys, n.kindEnv(q.Cache, now, s)).Reply, true
}

// used counts a read of a collection, which found en or nil, and renews it in a sliding
// cache. It reports false if a renewal is due while the range takes no writes. The caller
// does not hold the lock.
func (r *Range) used(q *Request, key string, en *store.Entry, now clock.Time) bool {
	c := q.Cache
	if en == nil {
		c.Meter.Count(meter.Miss)
		return true
	}
	if c.Store.Touch(en, now); en.Deadline() != 0 && en.Deadline().Sub(now) < q.Slide-q.Slide/16 {
		r.mu.Lock()
		defer r.mu.Unlock()
		if !r.writable(now) {
			return false
		}
		r.renew(c, &proto.Mutation{Key: key, Expect: en.Version(), TTL: q.Slide})
	}
	c.Meter.Hit(meter.HitOwned, key)
	return true
}

// collected returns the edit that leaves k, which was old or nil, as a request made it.
// d is how old came from the stored entry.
func collected(q *Request, k *kind.Key, old *store.Entry, d *delta, o *proto.Options, now clock.Time) edit {
	ed := removal(q.Cache, k.Name)
	ed.intent = proto.Collected
	ed.event = k.Events(o.Event, slices.Index(q.Keys, k.Name))
	created := old == nil || k.Replaced
	timed := created || (o.HasTTL || q.Slide > 0 && old.Deadline() != 0 && old.Deadline().Sub(now) < q.Slide) && !o.KeepTTL
	if k.Kind == kind.Missing || timed && o.TTL < 0 {
		return ed
	}
	if ed.delta = d; !timed && !o.Retag && old.Kind() == k.Kind {
		ed.Entry = old.WithRoot(k.Root)
	} else {
		var a store.Attrs
		if old != nil {
			a.Deadline, a.Tags = old.Deadline(), old.Tags()
		}
		if timed && o.TTL > 0 {
			a.Deadline = now.Add(o.TTL)
		} else if timed {
			a.Deadline = 0
		}
		if o.Retag {
			a.Tags = o.Tags
		}
		ed.Entry = store.NewTree(k.Name, k.Kind, k.Root, a)
	}
	d.add(k.Patch)
	ed.Key.Name = ed.Entry.Key()
	return ed
}

// changedNothing has other regions drop the key of a write that had no effect here, since
// their copies may hold what it was to remove.
func (r *Range) changedNothing(q *Request, now clock.Time) {
	if q.Cache.Mode == proto.Invalidate && !q.Waits() && r.writable(now) {
		r.appendNote(proto.Note{Memo: proto.NoteMemo(q.Cache.Key(q.Keys[0]), "")}, now)
	}
}

// TryCollect runs a quick write of one key as Incr does, in one critical section, so
// that a busy collection's writers need not queue for its latch. It reports false, with
// nothing changed, if the request needs a Tx: because it or its commit has to wait.
func (n *Node) TryCollect(q *Request, o *proto.Options, d *proto.Delivery) (reply string, ok bool) {
	if len(q.Keys) > 1 || !q.Writes() || d.Resent || !n.Prompt(&proto.Mutation{Replicas: o.Replicas}) || !q.Quick() {
		return "", false
	}
	s := n.scratch.Get().(*kind.Scratch)
	defer n.scratch.Put(s)
	r, c, keys := n.rangeOf(q.Keys[0]), q.Cache, s.Keys(1)
	var edits [1]edit
	defer release(edits[:])
	st, _ := r.withRoom(edits[:], false, n.Clock.Now(), func(now clock.Time) proto.Status {
		if !r.writable(now) || r.latches.held(q.Keys[0]) || q.Waits() && r.waiters[c.Key(q.Keys[0])] != nil {
			return proto.Retry
		}
		old := fresh(c.Store.Get(r.data(), q.Keys[0]), now)
		keys[0] = keyOf(q.Keys[0], old)
		out := q.Apply(q.Request, keys, n.kindEnv(c, now, s))
		if reply = out.Reply; out.Wait || len(keys[0].Patch) > maxTxBytes {
			return proto.Retry
		} else if keys[0].Patch == "" {
			r.changedNothing(q, now)
			return proto.Present
		}
		ed := collected(q, &keys[0], old, newDelta(old), o, now)
		edits[0].Change, edits[0].cache, edits[0].delta, edits[0].event = ed.Change, c, ed.delta, ed.event // it keeps the room that was made for it
		edits[0].intent, edits[0].amended = ed.intent, false
		st := r.prepare(edits[:], now)
		if st == proto.OK {
			r.commit(edits[:], d, &proto.Receipt{Text: reply}, now)
			c.Count(proto.Put, st)
		}
		return st
	})
	return reply, st == proto.OK || st == proto.Present
}

// Collect runs a request inside a function. o.TTL is that of a collection that it
// creates. A request that finds nothing to take puts w in line, if there is one, and
// its reply is empty.
func (tx *Tx) Collect(q *Request, o *proto.Options, w *Waiter) (reply string, err error) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	c, keys := q.Cache, make([]kind.Key, len(q.Keys))
	var one [1]*store.Entry
	olds := one[:0]
	for i, name := range q.Keys {
		if err := tx.check(c, name); err != nil {
			return "", err
		}
		if olds = append(olds, fresh(tx.current(c, name).Entry, tx.began)); !q.Writes() {
			tx.r.used(q, name, olds[i], tx.began)
		}
		keys[i] = keyOf(name, olds[i])
	}
	if w != nil && tx.r.yields(q, w, olds) {
		return "", nil
	}
	env := tx.node.kindEnv(c, tx.began, nil)
	env.Woken = w != nil && w.waited
	out := q.Apply(q.Request, keys, env)
	if out.Wait && w != nil {
		w.waited = true
		tx.r.enlist(q, w, olds)
		return "", nil
	}
	if c.Mode == proto.Invalidate && q.Writes() && keys[0].Patch == "" {
		tx.r.mu.Lock()
		tx.r.changedNothing(q, tx.node.Clock.Now())
		tx.r.mu.Unlock()
	}
	size := tx.bytes
	for i := range keys {
		if k := &keys[i]; k.Patch != "" {
			size += perEdit + len(k.Name) + len(k.Patch)
		}
	}
	if size > maxTxBytes {
		return "", errTxTooLarge()
	}
	for i := range keys {
		if k := &keys[i]; k.Patch != "" {
			at := tx.find(c.Key(k.Name))
			var d *delta
			if at >= 0 {
				d = tx.edits[at].delta
			}
			if d == nil {
				d = newDelta(olds[i])
			}
			tx.stage(at, collected(q, k, olds[i], d, o, tx.began), size, o.Replicas)
		}
	}
	return out.Reply, nil
}

// yields reports whether w must let an older waiter have its try first, and if so
// puts it in line. It takes the lock.
func (r *Range) yields(q *Request, w *Waiter, entries []*store.Entry) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, en := range entries {
		if en == nil {
			continue
		}
		key := q.Cache.Key(q.Keys[i])
		if first := r.waiters.next(key, en.Version()); first != nil && first != w && first.Since <= w.Since {
			r.waiters.note(key, w, unseen)
			first.Wake.Send()
			return true
		}
	}
	return false
}

// enlist puts w in line for the next change of its keys. It takes the lock.
func (r *Range) enlist(q *Request, w *Waiter, entries []*store.Entry) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, en := range entries {
		key := q.Cache.Key(q.Keys[i])
		r.waiters.note(key, w, versionOf(en))
		r.waiters.wakeNext(key, versionOf(en))
	}
	if !r.serves() { // it has moved since the request began
		w.Wake.Send()
	}
}

// Dismiss takes w out of the lines that it is in.
func (n *Node) Dismiss(q *Request, w *Waiter) {
	r := n.rangeOf(q.Keys[0])
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := 0; i < len(q.Keys) && r.waiters != nil; i++ {
		key := q.Cache.Key(q.Keys[i])
		r.waiters.leave(key, w)
		r.waiters.wakeNext(key, versionOf(fresh(q.Cache.Store.Get(r.data(), key.Name), n.Clock.Now())))
	}
}

// NewWaiter returns the waiter of a caller that has already waited so long.
func (n *Node) NewWaiter(waited time.Duration) Waiter {
	return Waiter{Wake: NewNudge(), Since: n.Clock.Now() - clock.Time(waited)}
}
