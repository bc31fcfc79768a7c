package shard

import (
	"context"
	"errors"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// This file is what a bridge asks of the ranges.

// Bridge gives each range its outbox, and names the caches that they are for. It is called
// before the node starts.
func (n *Node) Bridge(outboxes []Outbox, caches []Bridged) error {
	n.catalogMu.Lock()
	defer n.catalogMu.Unlock()
	if n.outboxes != nil {
		return errors.New("shoal: the node has a bridge already; give one region.Config all the peers and caches")
	}
	for _, c := range n.Caches() {
		if err := checkBridged(caches, c.Name); err != nil {
			return err
		}
	}
	n.outboxes, n.bridged = outboxes, caches
	for _, c := range n.Caches() {
		c.Mode = n.modeOf(c.ID)
	}
	return nil
}

// Locked calls fn under the range's lock.
func (r *Range) Locked(fn func(role ownership.Role)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	fn(r.own.Role())
}

// NoteMemo logs what memo returns, unless that is empty. It reports false, and does not
// call it, if the range takes no writes.
func (r *Range) NoteMemo(memo func() string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := r.env.Clock.Now()
	if !r.writable(now) {
		return false
	}
	if text := memo(); text != "" {
		r.appendNote(proto.Note{Memo: text}, now)
	}
	return true
}

// Importer applies a batch of changes from another region to the ranges that this node
// owns. A range succeeds or fails as a whole, and one that fails is sent again.
type Importer struct {
	node   *Node
	ctx    context.Context
	order  []slot.Range
	ranges map[slot.Range]swept
}

// NewImporter begins a batch.
func (n *Node) NewImporter(ctx context.Context) *Importer {
	return &Importer{node: n, ctx: ctx, ranges: map[slot.Range]swept{}}
}

// Enter adds a range to the batch, and reports whether it has not failed. first is called
// under its lock the first time.
func (im *Importer) Enter(id slot.Range, first func(now clock.Time)) bool {
	r, found := im.ranges[id]
	if !found {
		r.Range = im.node.Range(id)
		r.mu.Lock()
		if now := im.node.Clock.Now(); r.writable(now) {
			first(now)
			r.status, r.generation = proto.OK, r.own.Generation()
		}
		r.mu.Unlock()
		im.ranges[id], im.order = r, append(im.order, id)
	}
	return r.status == proto.OK
}

// Fail marks a range that has been entered.
func (im *Importer) Fail(id slot.Range) {
	r := im.ranges[id]
	r.status = proto.Retry
	im.ranges[id] = r
}

// Apply carries out writes that have an Import, and returns those that found no room.
func (im *Importer) Apply(writes []Write) (unfit []int) {
	im.node.ApplyAll(im.ctx, im.node.Within(im.node.Config.FailAfter), writes, nil)
	for i := range writes {
		switch writes[i].Result.Status {
		case proto.OK, proto.Present:
		case proto.Full, proto.TooLarge:
			unfit = append(unfit, i)
		default:
			im.Fail(slot.RangeOf(writes[i].Key))
		}
	}
	return unfit
}

// Sweep is another region's deletion of a prefix or a tag, in one range.
type Sweep struct {
	Cache *Cache
	Text  string
	Tag   bool
	// Begin is called first, under the lock. It returns a note's memo or "", and whether
	// to look at the entries.
	Begin  func(now clock.Time) (memo string, needed bool)
	Decide Decider
	Quiet  string // the memo that keeps a deletion from travelling
}

// Sweep voids the loads that s selects, and does what it decides to the entries.
func (im *Importer) Sweep(id slot.Range, s *Sweep) {
	r, c := im.ranges[id], s.Cache
	d := im.node.newDeletion(im.ctx, c, proto.DeletePrefixRequest{}, deletionOf(c, s.Text, s.Tag))
	d.deadline = clock.Never
	var now clock.Time
	proceed := func() bool {
		now = im.node.Clock.Now()
		return d.proceeds(&r, now)
	}
	r.mu.Lock()
	ok, needed := proceed(), false
	if ok {
		var memo string
		if memo, needed = s.Begin(now); memo != "" {
			r.appendNote(proto.Note{Memo: memo}, now)
		}
		d.what.Below = r.log.Offset() + 1
		d.voidLoads(r.Range)
	}
	r.mu.Unlock()

	var busy []Write
	ok = ok && (!needed || r.sweepSelection(d.selection, proceed, func(en *store.Entry) {
		switch out := s.Decide(en, now); {
		case out.Keep && out.Memo == "":
		case out.Keep || out.Entry != nil || r.latches.held(en.Key()) || r.holdersOf(c.Key(en.Key()), en, now) != 0:
			busy = append(busy, Write{Mutation: proto.Mutation{Kind: proto.Remove, Key: en.Key()}, Cache: c, Import: s.Decide})
		default:
			r.remove(c, en, now)
			r.report(c, en, proto.KeyDeleted, now)
		}
	}))
	if ok = ok && len(im.Apply(busy)) == 0; ok && needed && c.Mode == proto.Invalidate {
		r.mu.Lock()
		if ok = proceed(); ok { // for a merge with a copy that missed it
			d.what.Left = c.Store.Len(r.data()) + 1
			r.appendNote(proto.Note{Prefix: &d.what, Memo: proto.NoteMemo(proto.Key{}, s.Quiet)}, now)
		}
		r.mu.Unlock()
	}
	if !ok {
		im.Fail(id)
	}
}

// Finish waits until the batch would outlive this node, since its sender will then forget
// it, and returns the ranges that have failed.
func (im *Importer) Finish() (failed []slot.Range) {
	n, acks := im.node, make([]ack, len(im.order))
	for i, id := range im.order {
		r := im.ranges[id]
		r.mu.Lock()
		if r.status == proto.OK && r.own.Generation() == r.generation {
			acks[i] = r.ackFor(0, true)
		} else {
			im.Fail(id)
		}
		r.mu.Unlock()
	}
	deadline := n.Within(n.Config.Timeout)
	if d := n.disk.Load(); d != nil && !n.Config.SyncAlways && len(im.order) > 0 {
		const gather = 100 * time.Millisecond // so that many batches share a sync
		last := (*d).Last()
		n.Sleep(gather)
		_ = (*d).Wait(im.ctx, deadline, last) // a failing disk is reported, and must not stop the region
	}
	for i, id := range im.order {
		if r := im.ranges[id]; r.confirm(im.ctx, deadline, r.status, acks[i]) != proto.OK || n.Stopped() {
			failed = append(failed, id)
		}
	}
	return failed
}
