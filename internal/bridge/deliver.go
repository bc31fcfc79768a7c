package bridge

import (
	"encoding/binary"
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/mirror"
	"github.com/shoalcache/shoal/internal/outbox"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
)

// share is the part of a batch that is for one owner.
type share struct {
	link    *shard.Link // nil for this node
	changes []byte
	ranges  []slot.Range
	failed  []slot.Range
}

// deliver takes a region's batch to the owners of its ranges, and returns the reply. It
// tries once: the sender has what fails.
func (b *Bridge) deliver(peer int, batch []byte) (reply []byte) {
	n := b.node
	var shares []share
	var failed []slot.Range
	for len(batch) > 0 {
		id, change, rest, ok := mirror.Cut(batch)
		if !ok {
			return nil
		}
		l := n.Route(id)
		if batch = rest; l == nil && !n.Owns(id) {
			failed = append(failed, id)
			continue
		}
		i := slices.IndexFunc(shares, func(s share) bool { return s.link == l })
		if i < 0 {
			i, shares = len(shares), append(shares, share{link: l})
		}
		shares[i].changes, shares[i].ranges = append(shares[i].changes, change...), append(shares[i].ranges, id)
	}
	n.Each(len(shares), len(shares), func(i int) {
		if s := &shares[i]; s.link == nil {
			s.failed = b.apply(peer, s.changes)
		} else {
			s.failed = b.forward(peer, s)
		}
	})
	for i := range shares {
		failed = append(failed, shares[i].failed...)
	}
	return appendFailed(failed)
}

// A request of OpImport is the region that the changes came from, and then the changes.
// An empty one asks whether the member has a bridge.

func (b *Bridge) forward(peer int, s *share) (failed []slot.Range) {
	var reply []byte
	if s.link.Speaks(proto.Wire2) { // a reply that does not come is an empty one
		head := binary.AppendUvarint(nil, uint64(b.shared.Peers[peer]))
		reply, _ = s.link.Conn.AskWith(b.node.Context(), clock.Never, proto.OpImport, head, proto.View(s.changes))
	}
	if lacksBridge(s.link, reply) {
		return b.deleteOn(s)
	}
	if failed, ok := readFailed(reply); ok {
		return failed
	}
	return s.ranges
}

// Serve implements [engine.Bridge].
func (b *Bridge) Serve(body []byte) []byte {
	if len(body) == 0 {
		return appendFailed(nil)
	}
	in := proto.NewReader(body)
	if peer := slices.Index(b.shared.Peers, mirror.Region(in.Uvarint())); peer >= 0 {
		return appendFailed(b.apply(peer, in.Rest()))
	}
	return nil
}

// scratch is the memory for applying a batch, which is many times the batch's size. It is
// all zero between uses.
type scratch struct {
	imports []outbox.Import
	writes  []shard.Write
}

// imports decodes changes, into room if they fit. It gives a malformed one no Op.
func (b *Bridge) imports(peer int, changes []byte, room []outbox.Import) []outbox.Import {
	count := 0
	for _, _, rest, ok := mirror.Cut(changes); ok; _, _, rest, ok = mirror.Cut(rest) {
		count++
	}
	all, now := slices.Grow(room[:0], count)[:count], b.node.Clock.Now()
	for i := range all {
		in, ok := &all[i], false
		var change []byte
		_, change, changes, _ = mirror.Cut(changes)
		if in.Change, ok = mirror.Decode(change, now); !ok {
			in.Op = 0
		}
		in.From, in.Mode = b.shared.Peers[peer], b.modes[in.Key.Cache]
	}
	return all
}

// apply carries out changes to this node's own ranges, and returns those that failed.
func (b *Bridge) apply(peer int, changes []byte) (failed []slot.Range) {
	n, s := b.node, b.scratch.Get().(*scratch)
	all := b.imports(peer, changes, s.imports)
	im, enough := n.NewImporter(n.Context()), n.Within(n.Config.FailAfter)
	writes, written := slices.Grow(s.writes[:0], len(all)), make([]*outbox.Import, 0, len(all))
	var deaf [slot.Ranges]bool
	for i := range all {
		in := &all[i]
		r, c := &b.ranges[in.Range], n.Cache(in.Key.Cache)
		decide := r.decider(in)
		if c != nil {
			in.Boxed, in.Unfit = c.Boxed(), in.Size > c.MaxBytes()
		}
		switch {
		case !im.Enter(in.Range, func(now clock.Time) { deaf[in.Range] = r.Deaf(peer, now) }):
		case in.Op == mirror.Merge && deaf[in.Range]:
			im.Fail(in.Range)
		case in.Op == mirror.Pull:
			if !n.Range(in.Range).NoteMemo(func() string { r.Pulled(peer, n.Clock.Now()); return r.Positions() }) {
				im.Fail(in.Range)
			}
		case in.Op == 0, c == nil && in.Mode == proto.Mirror && in.Op == mirror.Merge: // a greeting will tell of the cache
			im.Fail(in.Range)
		case c == nil || in.Mode == 0:
		case !in.Sweeps():
			writes, written = append(writes, shard.Write{Mutation: proto.Mutation{Kind: proto.Remove, Key: in.Key.Name}, Cache: c, Import: decide}), append(written, in)
		case n.Clock.Now() > enough: // so that what has been done is acknowledged
			im.Fail(in.Range)
		default:
			im.Sweep(in.Range, &shard.Sweep{
				Cache: c, Text: in.Key.Name, Tag: in.Op == mirror.DeleteTag, Decide: decide, Quiet: outbox.Quiet,
				Begin: func(now clock.Time) (string, bool) { return r.Begin(in, now) },
			})
		}
	}
	var removals []shard.Write
	for _, i := range im.Apply(writes) {
		w := &writes[i]
		written[i].Unfit, removals = true, append(removals, shard.Write{Mutation: w.Mutation, Cache: w.Cache, Import: w.Import})
	}
	if len(removals) > 0 {
		im.Apply(removals)
		name := removals[0].Cache.Name
		b.warn(name, "a value from another region has no room, and is a miss here; raise the cache's MaxBytes", "cache", name, "region", b.peers[peer].name)
	}
	clear(all)
	clear(writes)
	s.imports, s.writes = all, writes
	b.scratch.Put(s)
	return im.Finish()
}

// deleteOn has an owner with no bridge carry out invalidations as a caller's deletes.
// Mirrored changes have to wait until it has one.
func (b *Bridge) deleteOn(s *share) (failed []slot.Range) {
	type deletion struct {
		op  mirror.Op
		key proto.Key
	}
	n := b.node
	keys, deletions := map[proto.CacheID][]string{}, map[deletion][]slot.Range{}
	for _, in := range b.imports(0, s.changes, nil) {
		switch {
		case in.Op == 0 || in.Op == mirror.Pull || in.Mode == proto.Mirror:
			failed = append(failed, in.Range)
		case in.Mode == 0 || n.Cache(in.Key.Cache) == nil || in.Op == mirror.DeleteTag && !s.link.Speaks(proto.Wire2):
		case in.Sweeps():
			deletions[deletion{in.Op, in.Key}] = append(deletions[deletion{in.Op, in.Key}], in.Range)
		default:
			keys[in.Key.Cache] = append(keys[in.Key.Cache], in.Key.Name)
		}
	}
	ctx, allowed := n.Context(), n.Config.FailAfter
	for cache, names := range keys {
		request := proto.WriteHeader{Cache: cache, Allowed: allowed}.Append(nil)
		for _, key := range names {
			request = (&proto.Mutation{Kind: proto.Remove, Key: key}).AppendHead(request)
		}
		reply, _ := s.link.Conn.Ask(ctx, n.Within(2*allowed), proto.OpWrite, request) // no reply reads as Retry
		results := proto.NewReader(reply)
		for _, key := range names {
			if results.Result().Status != proto.OK {
				failed = append(failed, slot.RangeOf(key))
			}
		}
	}
	for d, ranges := range deletions {
		op := proto.OpDeletePrefix
		if d.op == mirror.DeleteTag {
			op = proto.OpDeleteTag
		}
		q := proto.DeletePrefixRequest{Cache: d.key.Cache, Prefix: d.key.Name, Ranges: ranges, Allowed: allowed}
		a, _ := shard.Ask[proto.DeletePrefixRequest, proto.DeletePrefixReply](ctx, n.Within(2*allowed), s.link, op, q, nil) // nothing is then done
		failed = append(failed, slices.DeleteFunc(ranges, func(id slot.Range) bool { return slices.Contains(a.Done, id) })...)
	}
	return failed
}
