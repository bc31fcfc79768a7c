package shard

import (
	"context"
	"strings"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lease"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// deletion is a DeletePrefix or a DeleteTag on one owner. It sweeps each range,
// removes the entries that had to wait, and then logs a note in each range for the
// entries that only other copies hold.
type deletion struct {
	node     *Node
	ctx      context.Context
	deadline clock.Time
	what     proto.PrefixDelete
	selection

	busy   []Write    // a function may have read these, or a peer holds a copy
	unsure lease.Mask // these may not have heard yet that an entry was evicted
	failed bool       // one of the busy entries may be left
	work   int        // entries looked at, and removalWork for each that is to go
	reply  proto.DeletePrefixReply
}

// removalWork weighs a removal, which every copy repeats, against a look at an entry.
const removalWork = 8

// swept is a range's place in a deletion.
type swept struct {
	*Range
	status     proto.Status
	generation uint64
	below      replicate.Offset
	ack        ack
}

// ServeDeletePrefix answers OpDeletePrefix. It ends all the cache's near copies at
// once, since any number of them may have the prefix.
func (n *Node) ServeDeletePrefix(ctx context.Context, q proto.DeletePrefixRequest) (a proto.DeletePrefixReply) {
	c := n.Cache(q.Cache)
	if c == nil {
		return a
	}
	d := n.newDeletion(ctx, c, q, deletionOf(c, q.Prefix, false))
	resume, ok := n.SuspendLeases(ctx, d.deadline, c, q.Ranges)
	defer resume()
	if !ok {
		return a
	}
	return d.run(q)
}

// ServeDeleteTag answers OpDeleteTag. It ends only the near copies of what it removes.
func (n *Node) ServeDeleteTag(ctx context.Context, q proto.DeletePrefixRequest) (a proto.DeletePrefixReply) {
	c := n.Cache(q.Cache)
	if c == nil {
		return a
	}
	return n.newDeletion(ctx, c, q, deletionOf(c, q.Prefix, true)).run(q)
}

func deletionOf(c *Cache, text string, tag bool) proto.PrefixDelete {
	if tag {
		return proto.PrefixDelete{Prefix: replicate.Prefix{Cache: c.ID.TagSpace(), Text: text}, Tagged: c.ID}
	}
	return proto.PrefixDelete{Prefix: replicate.Prefix{Cache: uint64(c.ID), Text: text}}
}

func (n *Node) newDeletion(ctx context.Context, c *Cache, q proto.DeletePrefixRequest, what proto.PrefixDelete) *deletion {
	what.Prefix.Text = strings.Clone(what.Prefix.Text) // the log keeps it
	d := &deletion{node: n, ctx: ctx, deadline: n.Within(q.Allowed), what: what}
	d.selection = selectionOf(c, &d.what)
	return d
}

// run takes one step: the first ranges, or as much of one as there is time for. The
// caller asks again for the rest, so the replicas get their notes a few at a time.
func (d *deletion) run(q proto.DeletePrefixRequest) proto.DeletePrefixReply {
	const maxBusy, maxWork = 1024, 64 << 10
	n, ranges := d.node, make([]swept, 0, len(q.Ranges))
	enough := n.Within(q.Allowed / 4)
	for _, id := range q.Ranges {
		if d.work >= maxWork || d.work > 0 && n.Clock.Now() > enough {
			break
		}
		if ranges = append(ranges, swept{Range: n.Range(id)}); d.ctx.Err() == nil && n.Range(id).throttle(d.ctx, d.deadline) {
			d.sweep(&ranges[len(ranges)-1])
		}
		if len(d.busy) >= maxBusy {
			d.removeBusy()
		}
	}
	d.removeBusy()
	// A revocation of no range comes after the notices of eviction, so its answer vouches for them.
	if d.failed || d.unsure != 0 && !n.revoke(d.ctx, d.deadline, d.unsure, proto.OpRevokeRanges, d.cache.ID.Append(nil)) {
		return d.reply
	}
	for i := range ranges {
		if ranges[i].status == proto.OK {
			d.note(&ranges[i], q.Replicas&(proto.InSync|proto.MaxReplicas))
		}
	}
	for i, id := range q.Ranges[:len(ranges)] {
		switch st := ranges[i].confirm(d.ctx, d.deadline, ranges[i].status, ranges[i].ack); st {
		case proto.OK:
			d.reply.Done = append(d.reply.Done, id)
		case proto.NoReplicas, proto.Unsaved, proto.Alone:
			d.reply.Status = max(d.reply.Status, st)
		}
	}
	return d.reply
}

// proceeds reports whether the range is as writable as when its sweep began. The
// caller holds its lock.
func (d *deletion) proceeds(r *swept, now clock.Time) bool {
	return r.own.Generation() == r.generation && r.writable(now) && now < d.deadline && d.ctx.Err() == nil
}

// sweep outdates one range's loads, and removes those of its entries that need no wait.
func (d *deletion) sweep(r *swept) {
	c := d.cache
	r.mu.Lock()
	now := d.node.Clock.Now()
	if r.generation, r.below = r.own.Generation(), r.log.Offset()+1; d.proceeds(r, now) {
		r.status = r.prepare(nil, now)
	}
	if d.voidLoads(r.Range); c.Mode == proto.Mirror && r.status == proto.OK {
		r.appendNote(proto.Note{Memo: r.env.outboxes[r.id].Deleting(&d.what, now)}, now)
	}
	if r.mu.Unlock(); r.status != proto.OK {
		return
	}

	if d.reply.Touched = true; d.tag == nil {
		d.work += c.Store.Len(r.data())
	}
	proceed := func() bool {
		if now = d.node.Clock.Now(); d.tag != nil && r.grantor.HasTombstones() {
			d.unsure |= r.grantor.Any()
		}
		return d.proceeds(r, now)
	}
	if !r.sweepSelection(d.selection, proceed, func(en *store.Entry) {
		newer := c.Mode == proto.Mirror && en.Version() >= uint64(r.below) // other regions would spare it
		if d.work += removalWork; newer || r.latches.held(en.Key()) || d.tag != nil && r.holdersOf(c.Key(en.Key()), en, now) != 0 {
			d.busy = append(d.busy, Write{Mutation: proto.Mutation{Kind: proto.Remove, Key: en.Key()}, Cache: c, ifTagged: d.tag})
		} else {
			r.remove(c, en, now)
			r.report(c, en, proto.KeyDeleted, now)
			d.reply.Removed = d.reply.Removed || en.Version() < uint64(r.below)
		}
	}) {
		r.status = proto.Retry
	}
}

// voidLoads outdates a range's loads. The caller holds its lock.
func (d *deletion) voidLoads(r *Range) {
	if id, text := d.cache.ID, d.what.Prefix.Text; d.tag != nil {
		r.loads.DeleteTag(id, text)
	} else {
		d.node.loadsEnded(r.loads.EndAll(func(key proto.Key) bool { return key.Cache == id && strings.HasPrefix(key.Name, text) })...)
	}
}

func (d *deletion) removeBusy() {
	d.node.ApplyAll(d.ctx, d.deadline, d.busy, nil)
	for i := range d.busy {
		st := d.busy[i].Result.Status
		d.failed = d.failed || st != proto.OK && st != proto.Refused
	}
	d.busy = nil
}

func (d *deletion) note(r *swept, replicas int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := d.node.Clock.Now()
	if !d.proceeds(r, now) {
		r.status = proto.Retry
		return
	}
	// A lone node has no other copy, so it notes a tag only where that changed something.
	if d.tag == nil || !d.node.Config.Lone || d.cache.Mode != 0 || r.log.Offset() >= r.below {
		what := d.what
		what.Below, what.Left = r.below, d.cache.Store.Len(r.data())+1
		r.appendNote(proto.Note{Prefix: &what}, now)
	}
	r.ack = r.ackFor(replicas, true)
}
