package bridge

import (
	"sync/atomic"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/outbox"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// rangeState is a range's outbox, which wakes the senders. The range's lock guards it.
type rangeState struct {
	bridge *Bridge
	id     slot.Range
	// standsIn is set while the range's owner has no bridge. Its replicas speak for it then.
	standsIn atomic.Bool
	outbox.Outbox
}

func (r *rangeState) Amend(p proto.Proposal, now clock.Time) (proto.Outcome, proto.Status) {
	return r.Outbox.Amend(&p, now)
}

func (r *rangeState) Changed(mode proto.Mode, key proto.Key, en *store.Entry, memo string, write bool, offset replicate.Offset, now clock.Time) {
	owner := r.bridge.node.Owns(r.id)
	if r.Outbox.Changed(mode, key, en, memo, write, owner, offset, now); owner || r.standsIn.Load() {
		r.wake()
	}
}

func (r *rangeState) Noted(n *proto.Note, mode proto.Mode, offset replicate.Offset, now clock.Time) {
	r.Outbox.Noted(n, mode, offset, now)
	r.wake() // a new owner begins with a note, before it serves
}

func (r *rangeState) Found(offset replicate.Offset, now clock.Time) {
	r.Outbox.Found(offset, now)
	r.wake()
}

func (r *rangeState) wake() {
	for _, p := range r.bridge.peers {
		for lane := range outbox.Lanes {
			if r.Due(p.index, lane) {
				p.due[lane].add(r.id)
			}
		}
	}
}

func (r *rangeState) decider(in *outbox.Import) shard.Decider {
	return func(old *store.Entry, now clock.Time) proto.Outcome { return r.Decide(in, old, now) }
}

// locked calls fn under the range's lock.
func (r *rangeState) locked(fn func(speaks bool)) {
	r.bridge.node.Range(r.id).Locked(func(role ownership.Role) {
		fn(role == ownership.Owner || role == ownership.Replica && r.standsIn.Load())
	})
}

// Lookup implements [outbox.Source].
func (r *rangeState) Lookup(key proto.Key) (proto.Mode, *store.Entry) {
	mode := r.bridge.modes[key.Cache]
	if mode == proto.Mirror {
		if c := r.bridge.node.Cache(key.Cache); c != nil {
			return mode, c.Store.Get(store.Data(r.id), key.Name)
		}
	}
	return mode, nil
}

// upkeep does the chores of each beat, until the node stops.
func (b *Bridge) upkeep() {
	n, ctx := b.node, b.node.Context()
	var bridged map[*shard.Link]bool
	var overflows uint64
	for round := 0; ctx.Err() == nil; round++ {
		b.env.Hold(ctx.Done())
		b.witnessWall()
		if bridged = b.survey(bridged); round%2 == 0 {
			b.notePositions()
			b.tidy()
		}
		if total := b.shared.Queues.Overflows.Load() + b.shared.Tombstones.Overflows.Load(); total != overflows {
			overflows = total
			b.warn("", "more changes are waiting for another region than the buffer holds, so it will be resynchronised, and will drop what may be stale; check the link and that region's load")
		}
		n.Sleep(beat)
	}
}

func (b *Bridge) notePositions() {
	for i := range b.ranges {
		if r := &b.ranges[i]; b.node.Owns(r.id) {
			b.node.Range(r.id).NoteMemo(r.Positions)
		}
	}
}

func (b *Bridge) tidy() {
	linked, now := true, b.node.Clock.Now()
	for _, p := range b.peers {
		linked = linked && p.connected.Load()
	}
	for i := range b.ranges {
		r := &b.ranges[i]
		r.locked(func(speaks bool) {
			if r.Tidy(linked, now); speaks {
				r.wake()
			}
		})
	}
}

// survey finds out which owners have a bridge, given what was known.
func (b *Bridge) survey(known map[*shard.Link]bool) map[*shard.Link]bool {
	n, bridged, asked := b.node, map[*shard.Link]bool{}, map[*shard.Link]bool{}
	for i := range b.ranges {
		l := n.Route(slot.Range(i))
		if l != nil && !asked[l] {
			has, found := known[l]
			if asked[l] = true; !found {
				reply, err := l.Conn.Ask(n.Context(), n.Within(beat), proto.OpImport, nil)
				has, found = !lacksBridge(l, reply), err == nil && (len(reply) > 0 || !l.Speaks(proto.Wire2))
			}
			if found {
				bridged[l] = has
			}
			if found && !has {
				b.warn(l.Member.Name, "a member has no bridge, so other regions may be stale for its slots; call region.NewBridge on every node", "member", l.Member.Name)
			}
		}
		has, found := bridged[l]
		b.ranges[i].standsIn.Store(found && !has)
	}
	return bridged
}

func lacksBridge(l *shard.Link, reply []byte) bool {
	return !l.Speaks(proto.Wire2) || len(reply) > 0 && proto.Status(reply[0]) == proto.UnknownFunc
}
