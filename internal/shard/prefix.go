package shard

import (
	"context"
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/replicate"
)

// This file serves the two calls that walk the keys with a prefix.

// ServeKeys answers OpKeys.
func (n *Node) ServeKeys(q proto.KeysRequest) (a proto.KeysReply) {
	// A step stops here, counting the bytes of the keys found and a little for each entry looked at.
	const maxWork = 512 << 10
	c, work := n.Cache(q.Cache), 0
	for i := 0; c != nil && i < len(q.Ranges) && work < maxWork; i++ {
		r := n.Range(q.Ranges[i])
		var keys []string
		var cursor, generation uint64
		for first := true; first || cursor != 0 && work < maxWork; first = false {
			r.mu.Lock()
			now, current := n.Clock.Now(), uint64(n.Config.Self.ID)+r.own.Generation()
			if first && i == 0 && q.Cursor != 0 {
				if a.Restarted = q.Generation != current; !a.Restarted {
					cursor = q.Cursor
				}
			}
			if !r.serves() || !n.Valid(now) || !first && generation != current {
				r.mu.Unlock()
				return a
			}
			generation = current
			cursor = c.Store.Scan(r.data(), cursor, scanStep/4, func(en *store.Entry) {
				if work += 8; en.Fresh(now) && strings.HasPrefix(en.Key(), q.Prefix) {
					keys, work = append(keys, strings.Clone(en.Key())), work+len(en.Key())+16
				}
			})
			r.mu.Unlock()
		}
		a.Keys, a.Cursor, a.Generation = append(a.Keys, keys), cursor, generation
	}
	return a
}

// ServeDeletePrefix answers OpDeletePrefix.
func (n *Node) ServeDeletePrefix(ctx context.Context, q proto.DeletePrefixRequest) (a proto.DeletePrefixReply) {
	c, deadline := n.Cache(q.Cache), n.Within(q.Allowed)
	if c == nil {
		return a
	}
	resume, ok := n.SuspendLeases(ctx, deadline, c, q.Ranges)
	defer resume()
	if !ok {
		return a
	}
	statuses, acks := make([]proto.Status, len(q.Ranges)), make([]ack, len(q.Ranges))
	for i, id := range q.Ranges {
		if ctx.Err() == nil && n.Clock.Now() < deadline && n.Range(id).throttle(ctx, deadline) {
			statuses[i], acks[i] = n.deletePrefix(ctx, deadline, n.Range(id), c, q.Prefix, &a.Touched)
		}
	}
	for i, id := range q.Ranges {
		switch st := n.Range(id).confirm(ctx, deadline, statuses[i], acks[i]); st {
		case proto.OK:
			a.Done = append(a.Done, id)
		case proto.NoReplicas, proto.Unsaved:
			a.Status = max(a.Status, st)
		}
	}
	return a
}

// deletePrefix removes one range's keys, while its leases are suspended.
func (n *Node) deletePrefix(ctx context.Context, deadline clock.Time, r *Range, c *Cache, prefix string, touched *bool) (proto.Status, ack) {
	r.mu.Lock()
	now, generation, below := n.Clock.Now(), r.own.Generation(), r.log.Offset()+1
	st := proto.Retry
	if r.writable(now) {
		st = r.prepare(nil, now)
	}
	n.loadsEnded(r.loads.EndAll(func(key proto.Key) bool { return key.Cache == c.ID && strings.HasPrefix(key.Name, prefix) })...)
	r.mu.Unlock()
	if st != proto.OK {
		return st, ack{}
	}

	*touched = true
	proceed := func() bool {
		now = n.Clock.Now()
		return r.own.Generation() == generation && r.writable(now) && now < deadline && ctx.Err() == nil
	}
	var busy []Write // a function may have read these, so they wait for their latches
	if !r.sweep(c, proceed,
		func(en *store.Entry) bool { return strings.HasPrefix(en.Key(), prefix) },
		func(en *store.Entry) {
			if r.latches.held(en.Key()) {
				busy = append(busy, Write{Mutation: proto.Mutation{Kind: proto.Remove, Key: en.Key()}, Cache: c})
			} else {
				r.remove(c, en, now)
			}
		},
	) {
		return proto.Retry, ack{}
	}
	n.ApplyAll(ctx, deadline, busy, nil)

	r.mu.Lock()
	defer r.mu.Unlock()
	if !proceed() || slices.ContainsFunc(busy, func(w Write) bool { return w.Result.Status != proto.OK }) {
		return proto.Retry, ack{}
	}
	r.appendNote(proto.Note{Prefix: &proto.PrefixDelete{Prefix: replicate.Prefix{Cache: uint64(c.ID), Text: prefix}, Below: below}}, now)
	return proto.OK, r.ackFor(0, true)
}
